"""Each quick way to resample, against the plain one."""

import numpy as np
import pytest

from studyrunner import adjusted
from studyrunner_plugins.propensity._mixed_logit_model import MixedLogitModel
from support import EXACT, TRIAL, analyze, assert_matches, field_study, randomised, trial, warnings_of, with_missing


def largest_gap(quick, exact):
    """Between their standard errors, relatively."""
    return float(abs(quick.sel(stat="se") / exact.sel(stat="se").where(lambda se: se > 1e-9) - 1).max())


def both(frame, **options):
    return [analyze(frame, inference=choice, **options) for choice in ("jackknife", EXACT)]


def gaps(quick, exact):
    return [largest_gap(quick[name], exact[name]) for name, values in exact.data_vars.items() if "stat" in values.dims]


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": "ipw"}, {"estimator": "doubly_robust"}, {"allocation": "bernoulli", "f_alpha": "odds_shift"}],
    ids=str,
)
def test_the_default_jackknife_is_within_its_tolerance_with_a_fraction_of_the_refits(options):
    quick, exact = both(trial(120, sizes=(8, 25)), **options)
    assert np.nanmax(gaps(quick, exact)) < 0.01
    assert int(quick.resamples) < int(exact.resamples) / 3 == 40


@pytest.mark.parametrize("estimator", ["contextual", "regression"])
@pytest.mark.parametrize("is_binary", [False, True])
def test_an_outcome_models_refits_are_predicted_too(estimator, is_binary):
    frame = trial(100, sizes=(15, 25))
    frame = frame.assign(Y=1 * (frame.Y.median() < frame.Y)) if is_binary else frame
    quick, exact = both(frame, estimator=estimator)
    assert np.nanmax(gaps(quick, exact)) < 0.01
    plain = analyze(frame, inference={"name": "jackknife", "refine": False}, estimator=estimator)
    assert int(quick.resamples) < int(plain.resamples) / 2


def mistyped(frame, value=40):
    return frame.assign(x1=frame.x1.mask(frame.index == 7, value))


def skewed(frame, seed):
    income = np.exp(np.random.default_rng(seed).normal(0, 2, len(frame)))
    return frame.assign(x2=income, Y=frame.Y + np.log(income))


def arms(n_clusters, seed):
    return randomised(trial(n_clusters, (8, 14), seed=seed), seed=seed)


AS_TRIAL = {"propensity": TRIAL, "allocation": "as_assigned", "alpha": None}
ROBUST = {"estimator": "doubly_robust"}
#: Small studies in which a few clusters carry some fit. docs/validation.md has the figures over 20 seeds.
STUDIES = {
    "mistyped in the propensity": lambda seed: (mistyped(trial(80, seed=seed)), {}),
    "mistyped in the outcome model": lambda seed: (mistyped(arms(40, seed)), AS_TRIAL | ROBUST),
    "mistyped in the response model": lambda seed: (
        mistyped(with_missing(arms(50, seed), seed), 15),
        AS_TRIAL | {"missing": "drop"},
    ),
    "skewed covariate": lambda seed: (skewed(arms(100, seed), seed), AS_TRIAL | ROBUST),
    "rare outcome": lambda seed: (trial(80, seed=seed).assign(Y=lambda f: 1 * (f.Y.quantile(0.95) < f.Y)), ROBUST),
    "field": lambda seed: (
        with_missing(field_study(50, seed=seed), seed),
        {"eligible": "poor", "subgroups": "sex", "missing": "drop", "weight": "s"},
    ),
    "programme": lambda seed: (skewed(trial(50, seed=seed), seed), {"program": "odds_multiplier"}),
    "compliers": lambda seed: (
        arms(60, seed).assign(D=lambda f: 1 * (np.random.default_rng(seed).random(len(f)) < 0.1 + 0.6 * f.A)),
        AS_TRIAL | ROBUST | {"received": "D"},
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_in_hard_small_studies_it_is_within_twice_that(name):
    frame, options = STUDIES[name](0)
    assert np.nanmax(gaps(*both(frame, **options))) < 0.02


@pytest.mark.parametrize("options", [{}, AS_TRIAL | ROBUST], ids=["propensity", "outcome model"])
def test_a_large_study_still_refits_the_cluster_that_a_fit_bends_to(options):
    frame = arms(1500, 0) if options else trial(4000, (2, 4))
    frame = mistyped(frame, 1e6 * (1 - 2 * frame.A[7]))
    options = options or {"propensity": "logit", "allocation": "bernoulli"}
    whole, without = (analyze(own, inference="jackknife", **options) for own in (frame, frame[frame.g != frame.g[7]]))
    # The exact variance is at least that one cluster's squared deviation.
    change = abs(whole.direct[0] - without.direct[0])
    assert (whole.direct[1] > 0.99 * change).all() and (change > 2 * without.direct[1]).any()


def test_a_term_that_rests_on_one_cluster_is_reported():
    frame, estimator = trial(100).assign(r=lambda f: 1 * (f.g == 5)), {"name": "doubly_robust", "formula": "x1 + r"}
    assert "lost the variation in a term" in warnings_of(analyze(frame, inference="jackknife", estimator=estimator))


def test_a_separated_outcome_model_is_always_refitted():
    frame = trial(60).assign(Y=lambda f: f.A * (f.x2 < 0.5))
    assert int(analyze(frame, inference="jackknife", **ROBUST).resamples) == 60


def test_a_model_that_does_not_give_its_leverage_is_always_refitted(monkeypatch):
    monkeypatch.delattr("studyrunner_plugins.estimator.hajek._HajekModel.fit_leverage")
    assert int(analyze(trial(60), inference="jackknife").resamples) == 60


def test_asking_for_hidden_confounders_changes_no_refit_and_their_errors_are_as_good():
    frame = trial(60)
    quick, exact = both(frame, sensitivity="hidden_confounder")
    assert_matches(quick.indirect, analyze(frame, inference="jackknife").indirect, 1e-9)
    assert largest_gap(*(adjusted(own, "indirect", unit=1.5, kappa=1) for own in (quick, exact))) < 0.01


def test_a_smaller_tolerance_refits_more_and_comes_closer():
    frame = trial(50)
    usual, exact = both(frame)
    strict = analyze(frame, inference={"name": "jackknife", "tolerance": 1e-4})
    assert int(strict.resamples) > int(usual.resamples)
    assert np.nanmax(gaps(strict, exact)) < min(1e-4, np.nanmax(gaps(usual, exact)))


@pytest.mark.parametrize("options", [{"quadrature_points": 1}, {"quadrature_points": 1, "penalty": 1}, {}], ids=str)
def test_resamples_fitted_together_equal_those_fitted_one_by_one(options, monkeypatch):
    def draws():
        choices = {
            "propensity": {"name": "mixed_logit"} | options,
            "inference": {"name": "bootstrap", "replicates": 60},
        }
        return analyze(trial(25, sizes=(2, 20)), **choices).resampled_outcome

    calls, alone = [], MixedLogitModel._maximize
    monkeypatch.setattr(MixedLogitModel, "_maximize", lambda *given, **more: calls.append(1) or alone(*given, **more))
    together = draws()
    assert not options or len(calls) < 5
    monkeypatch.setattr(MixedLogitModel, "anticipate", lambda *_: None)
    assert_matches(together, draws(), 1e-5)
    assert len(calls) > 60

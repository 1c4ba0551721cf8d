"""Each quick way to resample, against the plain one."""

import numpy as np
import pytest

from studyrunner import adjusted
from studyrunner_plugins.propensity._mixed_logit_model import MixedLogitModel
from support import EXACT, TRIAL, analyze, assert_matches, field_study, randomised, trial, with_missing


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


STUDIES = {
    "field": (with_missing(field_study(50)), {"eligible": "poor", "subgroups": "sex", "missing": "drop"}),
    "programme": (trial(40), {"program": "odds_multiplier"}),
    "compliers": (
        randomised().assign(D=lambda f: f.A * (f.x2 < 0.5)),
        {
            "propensity": TRIAL,
            "allocation": "as_assigned",
            "alpha": None,
            "received": "D",
            "estimator": "doubly_robust",
        },
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_in_small_studies_with_many_fitted_parts_it_is_within_twice_that(name):
    frame, options = STUDIES[name]
    assert np.nanmax(gaps(*both(frame, **options))) < 0.02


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

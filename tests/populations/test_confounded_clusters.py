"""Observational clusters with one strong, ordinary complication: the truth, or a warning that names the cause."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import studyrunner
from studyrunner.plugin import Covariates
from support import assert_matches, errors_from, others_mean, plugin, trial, warnings_of

LOW, HIGH = 0.3, 0.6


def analyze(frame, **changes):
    roles = {"outcome": "y", "treatment": "a", "cluster": "g", "covariates": ["x"], "alpha": [LOW, HIGH]}
    return studyrunner.analyze(frame, **roles | {"inference": "sandwich"} | changes)


def spillover(results):
    return results.indirect.sel(treatment=0, alpha_from=LOW, alpha_to=HIGH)


def sentence(results, kind):
    return json.loads(results.attrs["methods"])[kind]["sentence"]


def clusters(rng, count, smallest=6, largest=16):
    size = np.exp(rng.uniform(np.log(smallest), np.log(largest), count)).round().astype(int)
    g = np.repeat(np.arange(count), size)
    frame = pd.DataFrame({"g": g, "size": size[g], "x": rng.normal(0, 0.8, count)[g] + rng.normal(0, 0.6, len(g))})
    return frame.assign(around=others_mean(g, frame.x), keenness=rng.normal(0, 0.5, count)[g])


def treated(frame, log_odds, rng):
    a = 1 * (rng.random(len(frame)) < expit(-0.3 + log_odds + frame.keenness))
    return frame.assign(a=a, share=others_mean(frame.g, a), noise=rng.normal(size=len(frame)))


def over_clusters(frame, values):
    return values.groupby(frame.g).mean().mean()


@pytest.fixture(scope="module")
def by_the_mean():
    rng = np.random.default_rng(0)
    frame = clusters(rng, 1200)
    frame = treated(frame, 0.6 * frame.around, rng)
    return frame.assign(y=frame.x + frame.around * (1 + frame.a) + frame.a + 2 * frame.share + frame.noise)


def test_a_mean_that_confounds_and_changes_the_direct_effect(by_the_mean):
    found = analyze(by_the_mean, estimator="contextual")
    earlier = analyze(by_the_mean, estimator={"name": "contextual", "all_terms": False})
    assert errors_from(spillover(earlier), 0.6) > 4 and errors_from(spillover(found), 0.6) < 3
    assert errors_from(found.direct.sel(alpha=HIGH), 1 + over_clusters(by_the_mean, by_the_mean.around)) < 3
    assert "the interaction of own treatment with x and the neighbours' mean of x" in sentence(found, "estimator")
    assert "fitted that model again with the neighbours' mean of x too" in sentence(found, "propensity")


def test_the_estimand_does_not_change_with_the_estimator(by_the_mean):
    programme = {"program": {"name": "odds_multiplier", "values": [0.5, 2]}}
    found, plain = (analyze(by_the_mean[:3000], estimator=name, **programme) for name in ("contextual", "hajek"))
    assert "fitted that model again" in sentence(found, "propensity")
    for name in ("propensity_coefficient", "propensity_sd", "log_propensity", "program_coverage"):
        assert_matches(found[name], plain[name], 1e-12)


def test_the_weights_are_those_of_the_wider_propensity_under_the_studys_own_allocation(by_the_mean):
    found = analyze(by_the_mean, estimator="contextual")
    slope = {"name": "independent_logit", "coefficients": {"x": found.propensity_coefficient.sel(term="x").item()}}
    by_hand = analyze(
        by_the_mean, propensity={"name": "mixed_logit", "formula": "x + others_mean(x)"}, allocation=slope
    )
    assert_matches(found.mean_weight, by_hand.mean_weight, 1e-6)


def test_the_propensity_saves_an_outcome_model_that_no_term_can_make_right():
    rng = np.random.default_rng(1)
    frame = clusters(rng, 3000, 5, 8)
    frame = treated(frame, 0.6 * frame.around, rng)
    frame["y"] = 2 * frame.a * np.abs(frame.around) + 4 * frame.share * np.abs(frame.around) + frame.noise
    truth = 4 * (HIGH - LOW) * over_clusters(frame, np.abs(frame.around))
    assert errors_from(spillover(analyze(frame, estimator="contextual", allocation="bernoulli")), truth) < 3
    assert errors_from(analyze(frame, estimator="contextual").direct.sel(alpha=LOW), truth / 0.6) < 3
    earlier = analyze(frame, estimator={"name": "contextual", "all_terms": False})
    assert errors_from(earlier.direct.sel(alpha=LOW), truth / 0.6) > 3


def test_a_count_gets_the_log_link(by_the_mean):
    level = np.exp(0.5 + 0.3 * by_the_mean.x + 0.5 * by_the_mean.around)
    counts = np.random.default_rng(2).poisson(level * np.exp(-0.5 * by_the_mean.a - by_the_mean.share))
    found = analyze(by_the_mean.assign(y=counts), estimator="contextual", allocation="bernoulli")
    others = by_the_mean["size"] - 1
    low, high = (over_clusters(by_the_mean, level * (1 + a * np.expm1(-1 / others)) ** others) for a in (LOW, HIGH))
    assert "log-linear" in sentence(found, "estimator") and errors_from(spillover(found), high - low) < 3


def test_a_count_keeps_the_linear_model_if_that_fits_as_well(by_the_mean):
    mean = 12 + 2 * by_the_mean.x + 4 * by_the_mean.a - 3 * by_the_mean.share
    found = analyze(by_the_mean.assign(y=np.random.default_rng(3).poisson(mean)), estimator="contextual")
    assert "a linear regression" in sentence(found, "estimator")


@pytest.fixture(scope="module")
def by_size():
    rng = np.random.default_rng(4)
    frame = clusters(rng, 600, 4, 50)
    frame["large"] = np.log(frame["size"] / 14) / 0.73
    frame = treated(frame, 0.6 * frame.large + 0.3 * frame.x, rng)
    effects = frame.a * (1 + frame.large / 2) + frame.share * (2 + frame.large)
    return frame.assign(y=frame.x + frame.large + effects + frame.noise)


@pytest.mark.parametrize("estimator", ["contextual", "regression"])
def test_a_size_that_confounds_and_changes_the_effects(by_size, estimator):
    found, large = analyze(by_size, estimator=estimator), over_clusters(by_size, by_size.large)
    assert errors_from(spillover(found), (HIGH - LOW) * (2 + large)) < 3
    assert errors_from(found.direct.sel(alpha=HIGH), 1 + large / 2) < 3
    assert "Treatment depends" not in warnings_of(found)


def test_weights_alone_are_told_of_the_size_and_of_nothing_else(by_size):
    found = analyze(by_size)
    assert errors_from(spillover(found), 0.6) > 5
    assert "Treatment depends on the cluster's size" in warnings_of(found) and "mean of" not in warnings_of(found)
    cured = analyze(by_size, propensity={"name": "mixed_logit", "formula": "x + log(cluster_size())"})
    assert "Treatment depends" not in warnings_of(cured)


def test_weights_alone_are_told_of_a_curve_in_a_mean():
    rng = np.random.default_rng(5)
    frame = clusters(rng, 300)
    frame = treated(frame, 0.5 * (frame.around**2 - 0.7), rng)
    assert "Treatment depends on the cluster's mean of x" in warnings_of(analyze(frame.assign(y=frame.noise)))


def test_a_spillover_that_bends_is_followed():
    rng = np.random.default_rng(6)
    frame = treated(clusters(rng, 400), 0, rng)
    found = analyze(
        frame.assign(y=4 * frame.share**2 + frame.noise / 3), estimator="contextual", allocation="bernoulli"
    )
    others = frame["size"] - 1
    low, high = (over_clusters(frame, 4 * (alpha**2 + alpha * (1 - alpha) / others)) for alpha in (LOW, HIGH))
    assert "as a natural spline" in sentence(found, "estimator") and errors_from(spillover(found), high - low) < 3


@pytest.fixture(scope="module")
def whole_clusters():
    rng = np.random.default_rng(7)
    frame = clusters(rng, 1500, 5, 30)
    frame["can"] = rng.random(len(frame)) < rng.uniform(0.3, 1, 1500)[frame.g]
    frame["eligible"], frame["mean"] = frame.groupby("g").can.transform("sum"), frame.groupby("g").x.transform("mean")
    chose = rng.random(1500)[frame.g] < expit(0.15 * (frame.eligible - 9) + 0.7 * frame["mean"])
    return frame.assign(a=1 * (chose & frame.can), y=frame.eligible / 5 + chose + rng.normal(size=len(frame)))


WHOLE = {"eligible": "can", "propensity": "cluster_logit", "allocation": "as_assigned", "alpha": None}


@pytest.mark.parametrize("estimator", ["hajek", "contextual", "regression"])
def test_clusters_that_chose_by_their_number_of_eligible_units(whole_clusters, estimator):
    found = analyze(whole_clusters, estimator=estimator, **WHOLE)
    assert errors_from(found.overall.sel(alpha_from=0, alpha_to=1), 1) < 3
    assert "its number of eligible units" in sentence(found, "propensity")


def test_the_effect_of_treating_a_whole_cluster_may_vary_with_what_it_chose_by(whole_clusters):
    frame = whole_clusters.assign(y=whole_clusters.y + 2 * whole_clusters.a * whole_clusters["mean"])
    found, counted = analyze(frame, estimator="contextual", **WHOLE), frame[frame.can]
    assert "the interaction of" in sentence(found, "estimator")
    assert errors_from(found.overall.sel(alpha_from=0, alpha_to=1), 1 + 2 * over_clusters(counted, counted["mean"])) < 3


def coin_flips(seed, slope):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(100), 10)
    x, noise = rng.normal(size=(2, len(g)))
    a = 1 * (rng.random(len(g)) < expit(slope * x))
    frame = pd.DataFrame({"g": g, "x": x, "p": expit(slope * x), "a": a, "y": 1.5 * x + a + noise})
    return frame, {"propensity": {"name": "known", "column": "p"}, "allocation": "bernoulli", "inference": "jackknife"}


def test_heavy_weights_that_a_sample_hides_are_warned_of():
    def run(seed, slope):
        frame, options = coin_flips(seed, slope)
        return analyze(frame, alpha=[0.4, 0.6], **options)

    heavy = [run(seed, 1) for seed in range(12)]
    assert np.median([found.effective_clusters.min() for found in heavy]) > 6
    assert all("heavier than they look" in warnings_of(found) or "A few" in warnings_of(found) for found in heavy)
    assert all("weak" in str(studyrunner.summary(found)) for found in heavy)
    assert not any("heavier" in warnings_of(run(seed, 0.3)) for seed in range(12))


def test_one_wild_count_does_not_choose_the_terms():
    rng = np.random.default_rng(0)
    frame = treated(clusters(rng, 60), 0, rng).assign(z=lambda table: rng.normal(size=len(table)))
    frame["y"] = rng.poisson(np.exp(0.3 * frame.x + 0.3 * frame.a))
    at_the_edge = frame.x == frame.x.max()
    options = {"estimator": "contextual", "covariates": ["x", "z"]}
    wild = analyze(frame.assign(y=frame.y.mask(at_the_edge, 500)), **options)
    tame = analyze(frame.assign(y=frame.y.mask(at_the_edge, frame.y[~at_the_edge].max())), **options)
    assert sentence(wild, "estimator") == sentence(tame, "estimator") and "no room" not in warnings_of(wild)
    assert not np.allclose(wild.mean_outcome, tame.mean_outcome, atol=0.05)


@pytest.mark.parametrize(
    ("last", "is_warned_of"), [(lambda sample: sample.covariates.values[:, 0], False), (lambda s: s.treatment, True)]
)
def test_a_term_that_the_propensity_cannot_take_does_not_cost_it_the_others(by_the_mean, last, is_warned_of):
    """One that adds nothing is dropped in silence, and one that separates the treated with a warning."""

    class Asking(type(plugin("estimator", "hajek"))):
        def for_design(self, propensity, counterfactual):
            asked.append(propensity.model.sample)
            return self

        def propensity_terms(self):
            mean = asked[0].clusters.share_of_others(asked[0].covariates.values[:, 0])
            return Covariates(np.column_stack([mean, last(asked[0])]), ("the mean", "the last"))

    asked = []
    found = analyze(by_the_mean[by_the_mean.g < 100], estimator=Asking(), propensity="logit")
    assert "again with the mean too" in sentence(found, "propensity")
    assert ("depends on the last, but" in warnings_of(found)) == is_warned_of


def test_regression_warns_of_confounding_by_size_if_it_has_too_few_events_to_adjust():
    frame, rng = trial(150, sizes=(3, 20)), np.random.default_rng(0)
    size = frame.groupby("g").A.transform("size")
    frame["A"] = 1 * (rng.random(len(frame)) < expit(1.5 * np.log(size / 11)))
    lot = rng.permutation(len(frame))
    for events, warns in ((40, True), (400, False)):
        results = analyze(frame.assign(y=1 * (lot < events), a=frame.A, x=frame.x1), estimator="regression")
        assert ("Treatment depends on the cluster's size" in warnings_of(results)) == warns

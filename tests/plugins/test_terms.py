"""The catalogue of terms, the tests that choose among them, and the outcome models that hold them."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit

from studyrunner import StudyError
from studyrunner.plugin import Covariates, EstimatorModel
from studyrunner_plugins._regression.glm import LOG, LOGIT
from studyrunner_plugins._terms.catalogue import Catalogue
from studyrunner_plugins._terms.screen import Regression, Screen
from studyrunner_plugins._terms.selection import Selection
from studyrunner_plugins._terms.term import Factor, by_name
from studyrunner_plugins.estimator._means.modelled import CorrectedMean
from support import EXACT, analyze, assert_matches, others_mean, randomised, sample_of, trial, warnings_of

MEANS = {None: lambda linear: linear, LOGIT: expit, LOG: np.exp}


def drawn(link, linear, rng):
    mean = MEANS[link](linear)
    return 1.0 * {None: rng.normal, LOGIT: lambda p: rng.random(len(p)) < p, LOG: rng.poisson}[link](mean)


@pytest.mark.parametrize("link", MEANS, ids=["linear", "logit", "log"])
@pytest.mark.parametrize("width", [1, 3])
def test_for_independent_units_it_is_the_textbook_score_test(link, width):
    rng = np.random.default_rng(0)
    held, offered = rng.normal(size=(400, 2)), rng.normal(size=(400, width))
    response, matrix = drawn(link, 0.4 * held[:, 0] + 0.1 * offered[:, 0], rng), np.column_stack([np.ones(400), held])
    mean = MEANS[link](matrix @ optimize.root(lambda b: (response - MEANS[link](matrix @ b)) @ matrix, np.zeros(3)).x)
    variance, every = np.ones(400) if link is None else link.variance(mean), np.hstack([matrix, offered])
    score = (response - mean) @ every
    statistic = (
        score @ np.linalg.solve(every.T * variance @ every, score) * variance.sum() / np.sum((response - mean) ** 2)
    )
    screen = Screen(sample_of([1] * 400), Regression(response, held, np.ones(400), link), offered)
    assert screen.p_value(np.arange(width)) == pytest.approx(stats.chi2.sf(statistic, width), rel=1e-5)


@pytest.mark.parametrize("link", MEANS, ids=["linear", "logit", "log"])
def test_it_keeps_its_level_for_a_trait_of_clusters_that_differ_by_chance(link):
    rng, sample = np.random.default_rng(1), sample_of([5, 10, 25] * 20)
    rejected = 0
    for _ in range(300):
        intercept, trait = sample.clusters.expand(rng.normal(size=(60, 2))).T
        regression = Regression(drawn(link, 0.6 * intercept, rng), np.empty((800, 0)), np.ones(800), link)
        rejected += Screen(sample, regression, trait[:, None]).p_value(np.arange(1)) < 0.1
    assert stats.binomtest(rejected, 300, 0.1).pvalue > 0.001


def sample_and_regression(outcome):
    rng, sample = np.random.default_rng(0), sample_of([4, 8, 16] * 100)
    x = rng.normal(size=(2800, 2)) + sample.clusters.expand(rng.normal(size=(300, 2)))
    own = 1.0 * (rng.random(2800) < sample.clusters.expand(rng.random(300)))
    sample = dataclasses.replace(
        sample, treatment=own, covariates=Covariates(x, ("u", "v")), observed=np.ones(2800, bool)
    )
    share, response = sample.share_of_others, outcome(sample, x) + rng.normal(size=2800)
    held = np.column_stack([own, share, own * share, x])
    return sample, Regression(response, held, np.ones(2800), None)


@pytest.mark.parametrize(
    ("outcome", "name"),
    [
        (lambda sample, x: x[:, 1] ** 2, "the square of v"),
        (lambda sample, x: x.prod(axis=1), "the product of u with v"),
        (lambda sample, x: sample.clusters.share_of_others(x[:, 0]), "the neighbours' mean of u"),
        (lambda sample, x: sample.treatment * x[:, 0], "the interaction of own treatment with u"),
        (
            lambda sample, x: 2 * sample.share_of_others * x[:, 1],
            "the interaction of the share of others treated with v",
        ),
        (lambda sample, x: sample.neighbours.sum(sample.treatment) / 2, "the number of neighbours treated"),
    ],
)
def test_the_term_that_made_the_data_is_among_the_first_to_enter(outcome, name):
    sample, regression = sample_and_regression(outcome)
    candidates = Catalogue(sample, sample.covariates).of_loss()
    chosen = Selection(sample, [regression], candidates).forward(room=4, model="model")
    assert name in [term.name for term in chosen]


def test_a_covariate_is_named_before_a_mean_so_that_it_does_not_read_as_one():
    sample, _ = sample_and_regression(lambda sample, x: 0)
    catalogue = Catalogue(sample, sample.covariates)
    products = catalogue.products(Factor.OWN, [catalogue.means[0], catalogue.covariates[1]])
    assert list(by_name(products)) == ["the interaction of own treatment with v and the neighbours' mean of u"]


def varying(outcome):
    """Effects that vary with x1, its mean and the size, and a confounding mean."""
    frame, rng = trial(150, sizes=(3, 12)), np.random.default_rng(1)
    around, size = others_mean(frame.g, frame.x1), frame.groupby("g").g.transform("size")
    frame["A"] = 1 * (rng.random(len(frame)) < expit(-0.3 + 1.5 * around + rng.normal(0, 0.5, 150)[frame.g]))
    linear = around + frame.A * (frame.x1 - 0.5) + others_mean(frame.g, frame.A) * (size / 4 - 2 * frame.x1)
    return frame.assign(Y=drawn(outcome, linear / (2 if outcome is LOG else 1), rng))


@pytest.mark.parametrize("link", MEANS, ids=["linear", "logit", "log"])
@pytest.mark.parametrize("in_arms", [False, True])
def test_the_derivatives_of_a_model_with_varying_effects_match_finite_differences(link, in_arms, monkeypatch):
    frame, options = varying(link), {"estimator": "contextual"}
    if in_arms:
        frame, rng = randomised(trial(60, sizes=(8, 14))), np.random.default_rng(0)
        frame["Y"] = drawn(link, frame.x1 * (frame.A - 0.5) + frame.x2 * (2 * frame.arm - 1), rng)
        options |= {"propensity": {"name": "trial", "arm": "arm"}, "allocation": "as_assigned", "alpha": None}
    found = analyze(frame, **options)
    assert "the interaction of own treatment with" in found.attrs["methods"]
    monkeypatch.setattr(CorrectedMean, "linearize", EstimatorModel.linearize)
    assert_matches(found.joint_cov, analyze(frame, **options).joint_cov, 1e-5)


@pytest.mark.parametrize("link", [None, LOG], ids=["linear", "log"])
def test_the_predicted_refits_follow_both_wider_models(link):
    found, exact = (analyze(varying(link), estimator="contextual", inference=each) for each in ("jackknife", EXACT))
    assert "fitted that model again" in found.attrs["methods"] and found.resamples < 150
    np.testing.assert_allclose(found.mean_outcome[1], exact.mean_outcome[1], rtol=0.02)


def test_the_log_link_against_a_poisson_fit_and_the_binomials_generating_function():
    frame = varying(LOG)
    share, others = others_mean(frame.g, frame.A), frame.groupby("g").g.transform("size") - 1
    matrix = np.column_stack([np.ones(len(frame)), frame.x1, frame.x2, frame.A, share, frame.A * share])
    weight = (1 / (others + 1)).to_numpy()
    slopes = optimize.root(lambda b: weight * (frame.Y.to_numpy() - np.exp(matrix @ b)) @ matrix, np.zeros(6)).x
    untreated = np.exp(matrix[:, :3] @ slopes[:3]) * (1 + 0.3 * np.expm1(slopes[4] / others)) ** others
    estimator = {"name": "regression", "family": "log", "share_df": 1, "design_terms": False}
    found, rescaled = (
        analyze(frame.assign(Y=unit * frame.Y), estimator=estimator, allocation="bernoulli") for unit in (1, 1e-6)
    )
    assert found.mean_outcome[0, 0, 0] == pytest.approx(np.average(untreated, weights=weight), rel=1e-6)
    assert_matches(1e6 * rescaled.mean_outcome, found.mean_outcome, 1e-6)
    with pytest.raises(StudyError, match="family=log needs an outcome that is never negative"):
        analyze(frame.assign(Y=frame.Y - 1), estimator=estimator)


def test_a_small_subgroup_does_without_the_products_that_it_has_no_room_for():
    frame = varying(None).assign(tiny=lambda table: table.g < 7)
    found = analyze(frame, estimator="contextual", subgroups=["tiny"])
    assert np.isfinite(found.subgroup_direct).all()
    assert_matches(found.direct, analyze(frame, estimator="contextual").direct, 1e-10)


def test_a_wider_propensity_that_cannot_be_fitted_is_told_of():
    frame, rng = trial(120, sizes=(1, 6)), np.random.default_rng(0)
    alone = frame.groupby("g").g.transform("size") == 1
    found = analyze(frame.assign(A=1 * (~alone & (rng.random(len(frame)) < 0.7))), estimator="contextual")
    assert "only the outcome model adjusts for it" in warnings_of(found)
    assert "fitted that model again" not in found.attrs["methods"]

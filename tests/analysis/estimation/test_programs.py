"""Programmes that shift the observed uptake, against enumeration and analyses of resampled tables."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import comb, expit

import studyrunner
from studyrunner import StudyError
from studyrunner.analysis.weights.program_law import Shifted
from studyrunner.numerics.given_total import given_total
from studyrunner.numerics.symmetric import log_symmetric, own_given_total
from studyrunner.plugin import Uptake, Weights
from support import (
    analyze,
    as_trial,
    assert_finite_or_explained,
    assert_matches,
    field_study,
    plugin,
    randomised,
    sample_of,
    trial,
    vectors,
    warnings_of,
    with_missing,
)

PROGRAMS = {"odds_multiplier": [1, 1.6], "minimum_coverage": [0, 0.4], "population_coverage": [0.35, 0.55]}
SIZES, SD = [4, 4, 3, 1], 0.9
LOG_ODDS = np.split(np.random.default_rng(0).normal(-0.3, 1, sum(SIZES)), np.cumsum(SIZES)[:-1])


def chosen(name):
    return {"name": name, "values": PROGRAMS[name]}


def chance_of_each_vector(log_odds):
    u, w = np.polynomial.hermite_e.hermegauss(80)
    p = expit(log_odds + SD * u[:, None])
    return np.where(vectors(len(log_odds))[:, None], p, 1 - p).prod(axis=2) @ w / w.sum()


def by_definition(name, value):
    """Q of every vector, for each cluster."""
    totals = [vectors(size).sum(axis=1).astype(int) for size in SIZES]
    if name == "odds_multiplier":
        return [chance_of_each_vector(own + np.log(value)) for own in LOG_ODDS]
    if name == "minimum_coverage":
        kept = [chance_of_each_vector(own) * (s >= value * len(own)) for own, s in zip(LOG_ODDS, totals, strict=True)]
        return [own / own.sum() for own in kept]

    def counts(shift):
        return [np.bincount(s, chance_of_each_vector(own + shift)) for own, s in zip(LOG_ODDS, totals, strict=True)]

    q = counts(
        optimize.brentq(
            lambda g: np.mean([own @ np.linspace(0, 1, len(own)) for own in counts(g)]) - value, -9, 9, xtol=1e-13
        )
    )
    omega = {size: np.mean([own for own in q if len(own) == size + 1], axis=0) for size in SIZES}
    return [omega[size][s] / comb(size, s) for size, s in zip(SIZES, totals, strict=True)]


def outcomes(a):
    """Any function of the whole vector."""
    return np.sin(np.arange(1, len(a) + 1) * (1 + a @ 2.0 ** np.arange(len(a))))


@pytest.mark.parametrize("name", PROGRAMS)
def test_ipw_is_unbiased_over_every_treatment_vector(name):
    sample, value = sample_of(SIZES), PROGRAMS[name][1]
    shifted = Shifted.fitted(
        plugin("program", name, values=(value,)), Uptake(sample, np.concatenate(LOG_ODDS), SD), np.ones(4)
    )
    counterfactual, found = shifted.counterfactual(sample), np.zeros((4, 3))
    for row in range(16):
        drawn = [vectors(size)[row % 2**size] for size in SIZES]
        f = np.array([chance_of_each_vector(own)[row % 2 ** len(own)] for own in LOG_ODDS])
        weights = Weights(
            dataclasses.replace(sample, treatment=np.concatenate(drawn)), counterfactual, np.log(f), np.ones((4, 1))
        )
        found += (f * 2.0 ** np.array(SIZES) / 16)[:, None] * weights.cluster_means(
            np.concatenate([*map(outcomes, drawn)])
        )[..., 0]
    shares = counterfactual.neighbour_share()[..., 0]
    for i, (q, size) in enumerate(zip(by_definition(name, value), SIZES, strict=True)):
        a = vectors(size)
        y, others = np.array([*map(outcomes, a)]), (a.sum(axis=1, keepdims=True) - a) / max(size - 1, 1)
        given_own = [(q[:, None] + 1e-200) * (a == own) for own in (0, 1)]
        expected = [((mass * y).sum(axis=0) / mass.sum(axis=0)).mean() for mass in given_own]
        assert_matches(found[i], [*expected, q @ y.mean(axis=1)], 1e-8)
        units = slice(sample.clusters.starts[i], sample.clusters.starts[i] + size)
        np.testing.assert_allclose(
            shares[:, units], [(mass * others).sum(axis=0) / mass.sum(axis=0) for mass in given_own], atol=1e-8
        )
        assert shifted.coverage[i, 0] == pytest.approx(q @ a.mean(axis=1), abs=1e-8)


@given(st.integers(2, 150), st.floats(0, 6), st.integers(0, 99))
def test_who_is_treated_at_every_total_equals_a_fourier_sum_at_one(size, spread, seed):
    rng = np.random.default_rng(seed)
    log_odds, treatment = rng.normal(-3, spread, (1, size)), 1.0 * (rng.random(size) < rng.random())
    found = own_given_total(log_odds, log_symmetric(log_odds))[
        treatment.astype(int), 0, np.arange(size), int(treatment.sum())
    ]
    np.testing.assert_allclose(found, given_total(sample_of([size]).clusters, treatment, log_odds[0])[1], rtol=1e-6)


@pytest.mark.parametrize("propensity", ["logit", "mixed_logit"])
@pytest.mark.parametrize("estimator", ["ipw", "hajek"])
@pytest.mark.parametrize(("inference", "ddof"), [("jackknife", 1), ("sandwich", 0)])
def test_multiplier_1_gives_the_observed_mean_and_its_textbook_error(propensity, estimator, inference, ddof):
    frame = trial(30)
    program = {"name": "odds_multiplier", "values": [1]}
    results = analyze(frame, program=program, propensity=propensity, estimator=estimator, inference=inference)
    means = frame.groupby("g").Y.mean()
    assert_matches(results.program_marginal_outcome[:2, 0], [means.mean(), means.std(ddof=ddof) / np.sqrt(30)], 1e-9)


FIELD = {"eligible": "poor", "subgroups": "sex", "missing": "drop", "weight": "s"}
CASES = [
    ("odds_multiplier", {"estimator": "doubly_robust"} | FIELD),
    ("minimum_coverage", {"estimator": {"name": "regression", "share_df": 1}, "propensity": "logit"}),
    ("population_coverage", {"estimator": {"name": "hajek", "exposure": "count"}} | FIELD),
    ("population_coverage", {"estimator": "doubly_robust", "outcome": "B"}),
]


@pytest.mark.monte_carlo
@pytest.mark.parametrize(("name", "options"), CASES)
def test_the_jackknife_equals_analysing_the_table_without_each_cluster(name, options):
    frame = (
        with_missing(field_study(20, (7, 9)))
        if "eligible" in options
        else trial(20, (7, 9)).assign(B=lambda f: 1 * (f.Y > 4))
    )
    options = {"program": chosen(name), "alpha": 0.4} | options
    key = "subgroup_program_outcome" if "subgroups" in options else "program_outcome"
    results = analyze(frame, inference="jackknife", **options)
    left_out = np.array([analyze(frame[frame.g != g], **options)[key][0] for g in range(20)])
    assert_matches(results[key][1], left_out.std(axis=0) * np.sqrt(19), 1e-4)
    assert_finite_or_explained(results)


@pytest.mark.parametrize(("name", "options"), CASES)
def test_the_sandwich_is_the_derivative_of_the_resampled_estimate(name, options):
    frame = with_missing(field_study(25)) if "eligible" in options else trial(25).assign(B=lambda f: 1 * (f.Y > 4))

    class Derivative(studyrunner.plugin.Inference):
        def uncertainty(self, estimation, rng):
            changes = [estimation.resample(1 + step) - estimation.resample(1 - step) for step in 0.01 * np.eye(25)]
            return studyrunner.plugin.Uncertainty(np.array(changes) / 0.02)

    found, expected = (
        analyze(frame, program=chosen(name), inference=own, **options) for own in ("sandwich", Derivative())
    )
    for key in (key for key in found.data_vars if key.endswith(("program_outcome", "program_overall"))):
        assert_matches(found[key][1], expected[key][1], 2e-3)


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.monte_carlo
def test_every_estimator_finds_the_truth_in_a_simulation(cli, name):
    methods = (
        "{ipw:{estimator:ipw},dr:{estimator:doubly_robust},oracle:{true_propensity:true},model:{estimator:regression}}"
    )
    design = [
        "design=general",
        "design.n_clusters=400",
        "design.cluster_size=[3,6]",
        "alpha.values=[0.4]",
        "inference=sandwich",
    ]
    cli(
        "simulate",
        *design,
        f"program={name}",
        f"methods={methods}",
        "replicates=12",
        "workers=1",
        "report=false",
        "output=out",
    )
    summary = pd.read_csv("out/summary.csv").query("estimand in ['program_outcome', 'program_overall']")
    assert len(summary) >= 24 and (summary.bias.abs() < 4 * summary.mean_se / np.sqrt(12)).all()


def test_a_programme_leaves_the_other_results_alone_and_joins_them_in_contrasts():
    frame, options = trial(60), {"f_alpha": "odds_shift", "sensitivity": "hidden_confounder"}
    plain, results = analyze(frame, **options), analyze(frame, program="odds_multiplier", **options)
    for name in ("direct", "policy_indirect"):
        assert_matches(
            studyrunner.adjusted(results, name, cluster=0.2), studyrunner.adjusted(plain, name, cluster=0.2), 1e-9
        )
    change = studyrunner.contrast(results, {("marginal", "program=2"): 1, ("marginal", "program=1"): -1})
    assert_matches(change, results.program_overall.sel(program_from=1, program_to=2), 1e-12)
    at = {"program_from": 1, "program_to": 2}
    vanishes = studyrunner.tipping_point(results, "program_overall").sel(at)[0, 0].item()
    assert vanishes < 0 and studyrunner.adjusted(results, "program_overall", cluster=vanishes).sel(at)[
        0
    ] == pytest.approx(0, abs=1e-12)


def test_a_propensity_that_is_no_logit_of_the_treatment_is_refused():
    with pytest.raises(StudyError, match="program=odds_multiplier shifts a logit model .* propensity=trial is not"):
        as_trial(randomised(), program="odds_multiplier")
    frame = trial().assign(
        offer=lambda f: 1 * (f.g % 4 > 0), A=lambda f: f.A * f.offer, B=lambda f: 1 * (f.A | (f.x2 > 1))
    )
    for propensity in (
        {"name": "offered", "column": "offer"},
        {"name": "participation", "column": "B", "probability": 0.7},
    ):
        with pytest.raises(StudyError, match="It works with mixed_logit"):
            analyze(frame, propensity=propensity, program="minimum_coverage")


def test_population_coverage_matches_clusteredinterference(shared, reference):
    expected, frame = reference["population_coverage"], pd.read_csv(shared / "data/households.csv")
    results = studyrunner.analyze(
        frame,
        outcome="Outcome",
        treatment="Treatment",
        cluster="Cluster_ID",
        covariates=["Distance"],
        estimator="ipw",
        inference="sandwich",
        program={"name": "population_coverage", "values": expected["alphas"]},
    )
    pairs = [(results.program_marginal_outcome.sel(program=own["alpha"]), own) for own in expected["marginal_outcome"]]
    pairs += [
        (results.program_overall.sel(program_from=own["from"], program_to=own["to"]), own)
        for own in expected["overall"]
    ]
    for found, own in pairs:
        assert found[0] == pytest.approx(own["estimate"], rel=1e-4) and found[1] == pytest.approx(own["se"], rel=0.002)
    assert_matches(results.program_coverage, expected["alphas"], 1e-8)


def test_a_minimum_that_some_clusters_had_no_chance_of_is_warned_of():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(400), 20)
    x1, x2 = rng.normal(size=400)[g], rng.normal(size=len(g))
    treated = 1 * (rng.random(len(g)) < expit(-0.3 + x1 + 0.3 * x2 + rng.normal(0, 0.3, 400)[g]))
    frame = pd.DataFrame({"Y": x1 - treated + rng.normal(size=len(g)), "A": treated, "g": g, "x1": x1, "x2": x2})
    strict, mild = (
        analyze(frame, x=None, y=None, program={"name": "minimum_coverage", "values": [0, own]}) for own in (0.5, 0.05)
    )
    assert "% of the probability under 'at least 0.5' falls on" in warnings_of(strict) and "too far" not in warnings_of(
        mild
    )
    assert strict.program_expected_clusters[0] == pytest.approx(400)
    assert strict.program_expected_clusters[1] < 20 < strict.program_effective_clusters.min()
    assert re.search(r"Overall +at least 0 → at least 0.5 .* (weak|fair)", str(studyrunner.summary(strict)))

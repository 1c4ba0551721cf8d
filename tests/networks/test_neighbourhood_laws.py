"""The laws of a unit and its neighbours, against all 2ⁿ vectors of treatments."""

import dataclasses
import itertools
from math import comb

import numpy as np
import pytest
from scipy.special import expit

from studyrunner.analysis.weights.binding import bind
from studyrunner.analysis.weights.level_law import could_be_in_every_level, level_law
from studyrunner.analysis.weights.neighbour_counterfactual import NeighbourCounterfactual
from studyrunner.analysis.weights.neighbour_weights import _UnitPropensity, weigh_levels, weigh_neighbours
from studyrunner.analysis.weights.weighting import Fixed
from studyrunner.numerics import Clusters
from studyrunner.plugin import Covariates, FittedPropensity, Neighbourhoods, Network, Sample
from studyrunner.plugin.laws.eligibility import EligiblePart
from support import assert_matches, plugin, vectors

ALPHA = np.array([0.3, 0.6])


def graph(sizes, most=3, ineligible=(), seed=0):
    """Each unit names up to `most` others, anywhere. The first names nobody."""
    rng, n = np.random.default_rng(seed), sum(sizes)
    unit = np.repeat(np.arange(1, n), most)
    clusters = Clusters(np.array(sizes))
    return Sample(
        clusters=clusters,
        network=Network.of_links(n, unit, rng.integers(n, size=len(unit))),
        is_unclustered=max(sizes) == 1,
        treatment=np.zeros(n),
        outcome=np.zeros(n),
        covariates=Covariates(rng.normal(size=(n, 1)), ("x1",)),
        eligible=~np.isin(np.arange(n), ineligible) if ineligible else None,
    )


def logit_normal(sample, log_odds, sd):
    """Each vector with its probability."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(80)
    p = expit(log_odds[:, None] + sd * nodes) * sample.can_be_treated[:, None]
    for treatment in vectors(len(p)):
        by_cluster = np.multiply.reduceat(np.where(treatment[:, None] > 0, p, 1 - p), sample.clusters.starts)
        if chance := np.prod(by_cluster @ mass / mass.sum()):
            yield dataclasses.replace(sample, treatment=1.0 * treatment), chance


def fixed_counts(sample, assignments):
    """For equally likely assignments of the clusters' coverages, which the column `arm` holds."""
    sizes = sample.clusters.sizes
    for arms in assignments:
        counts = np.round(sizes * np.array(arms)).astype(int)
        chance = 1 / len(assignments) / np.prod([comb(*pair) for pair in zip(sizes, counts, strict=True)])
        columns = dict(sample.columns) | {"arm": sample.clusters.expand(np.array(arms))}
        for chosen in itertools.product(*map(itertools.combinations, map(range, sizes), counts)):
            treatment = np.concatenate([np.isin(range(size), some) for size, some in zip(sizes, chosen, strict=True)])
            yield dataclasses.replace(sample, treatment=1.0 * treatment, columns=columns), chance


def outcomes(sample, by_count):
    """They depend on a unit's own treatment, and on which neighbours are treated or only on how many."""
    n = len(sample.treatment)
    pull = np.ones(n) if by_count else 1 + np.arange(n) / n
    return np.cos(np.arange(n) + 2 * sample.treatment + sample.network.sum(pull * sample.treatment))


def true_means(law, by_count):
    """(n, 3): each unit's mean outcome when untreated, when treated and marginally."""
    samples, chances = zip(*law, strict=True)
    treated, y = np.array([s.treatment for s in samples]), np.array([outcomes(s, by_count) for s in samples])
    weights = np.array([1 - treated, treated, 1 + 0 * treated]) * np.array(chances)[:, None]
    return ((weights * y).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300)).T


def fitted(propensity, sample, parameters=None):
    model = EligiblePart(sample).propensity_model(propensity)
    return FittedPropensity(model if parameters is None else Fixed.at(model, parameters, sample))


def expected_terms(design, propensity, allocation, alpha, exposure, predictor=None, parameters=None):
    """The expectation of each unit's weighted outcome, (n, 3, K)."""
    total = 0
    for sample, chance in design:
        fit = fitted(propensity, sample, parameters)
        given = allocation.predictor(sample, fit) if predictor is None else predictor[sample.can_be_treated]
        bound, mass = (
            bind(allocation, sample, given, alpha, 0).counterfactual,
            np.ones((len(sample.clusters), len(alpha))),
        )
        weights = weigh_neighbours(fit, bound, mass, plugin("estimator", "ipw", exposure=exposure)).weights
        terms = weights.by_unit(outcomes(sample, exposure == "count"))
        sums = sample.clusters.sum(terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
        assert_matches(weights.cluster_means(outcomes(sample, exposure == "count")), sums, 1e-12)
        total = total + chance * terms / weights.share[:, None, None]
    return total


@pytest.mark.monte_carlo
@pytest.mark.parametrize("exposure", ["vector", "count"])
@pytest.mark.parametrize(
    ("sizes", "sd", "ineligible"), [([1] * 7, 0, ()), ([3, 2, 3], 1.3, ()), ([2, 1, 3, 2], 0.6, (2, 4))]
)
@pytest.mark.parametrize("shared_effect", [0, 0.9])
def test_weights_are_unbiased_under_logit_models(sizes, sd, ineligible, shared_effect, exposure):
    sample = graph(sizes, ineligible=ineligible)
    x = sample.covariates.values[:, 0]
    propensity = plugin("propensity", "known", coefficients=(-0.3, 0.8), sd=sd)
    allocation = plugin("allocation", "cluster_effect", sd=shared_effect)
    found = expected_terms(logit_normal(sample, -0.3 + 0.8 * x, sd), propensity, allocation, ALPHA, exposure, 0.5 * x)
    whole = dataclasses.replace(sample, clusters=Clusters(np.array([len(x)]))) if sample.is_unclustered else sample
    part = EligiblePart(whole)
    locations = part.by_unit(allocation.law(part.sample, 0.5 * x[part.units], ALPHA, 0).location)
    for column, location in enumerate(locations.T):
        truth = true_means(logit_normal(whole, location, shared_effect), exposure == "count")
        assert_matches(found[..., column], truth, 1e-7)


@pytest.mark.parametrize("exposure", ["vector", "count"])
def test_weights_are_unbiased_for_a_set_number_among_all(exposure):
    sample = graph([1] * 8)
    design = [(dataclasses.replace(sample, treatment=1.0 * a), 1 / 70) for a in vectors(8) if a.sum() == 4]
    found = expected_terms(design, plugin("propensity", "trial"), plugin("allocation", "bernoulli"), ALPHA, exposure)
    for column, alpha in enumerate(ALPHA):
        law = logit_normal(sample, np.full(8, np.log(alpha / (1 - alpha))), 0)
        assert_matches(found[..., column], true_means(law, exposure == "count"), 1e-10)


def trials():
    complete = sorted(set(itertools.permutations([1 / 3, 1 / 3, 2 / 3, 2 / 3])))
    pairs = [first + second for first, second in itertools.product(itertools.permutations([1 / 3, 2 / 3]), repeat=2)]
    return {"complete": (complete, None), "pairs": (pairs, "block")}


@pytest.mark.parametrize("exposure", ["vector", "count"])
@pytest.mark.parametrize("name", trials())
def test_a_trials_law_mixes_over_arms_that_were_drawn_without_replacement(name, exposure):
    assignments, blocks = trials()[name]
    sample = dataclasses.replace(graph([3] * 4, most=4), columns={"block": np.repeat([0, 1], 6)})
    design = list(fixed_counts(sample, assignments))
    propensity = plugin("propensity", "trial", arm="arm", blocks=blocks)
    chances = np.array([chance for _, chance in design])
    treated = np.array([drawn.treatment for drawn, _ in design])
    pull = np.ones(12) if exposure == "count" else 2.0 ** np.arange(12)
    seen = 2 * sample.network.sum((treated * pull).T).T + treated
    for position in range(0, len(design), 37):
        fit, hoods = fitted(propensity, design[position][0]), Neighbourhoods(design[position][0])
        law = fit.model.neighbourhood_law(fit.parameters, hoods)
        others = law.log_count(hoods) if exposure == "count" else law.log_vector(hoods)
        assert_matches(np.exp(law.log_own(hoods) + others), chances @ (seen == seen[position]), 1e-12)


def test_weights_are_unbiased_for_a_trials_own_arms():
    assignments, blocks = trials()["pairs"]
    sample = dataclasses.replace(graph([3] * 4, most=2), columns={"block": np.repeat([0, 1], 6)})
    unit, neighbour = sample.network.ends
    kept = (unit // 3 == neighbour // 3) | ((unit // 6 != neighbour // 6) & (neighbour // 3 % 2 == 0))
    sample = dataclasses.replace(sample, network=Network.of_links(12, unit[kept], neighbour[kept]))  # so all can occur
    propensity, arms = plugin("propensity", "trial", arm="arm", blocks=blocks), np.round([1 / 3, 2 / 3], 12)
    allocation = plugin("allocation", "as_assigned")
    found = expected_terms(fixed_counts(sample, assignments), propensity, allocation, arms, "vector")
    for column, arm in enumerate(arms):
        assert_matches(found[..., column], true_means(list(fixed_counts(sample, [[arm] * 4])), False), 1e-10)


def test_exposure_levels_are_unbiased_among_the_units_that_could_be_in_each():
    sample, levels = graph([3, 2, 3]), (0, 1, 3)
    propensity = plugin("propensity", "known", coefficients=(-0.3, 0.8), sd=0.7)
    total = 0
    for drawn, chance in logit_normal(sample, -0.3 + 0.8 * sample.covariates.values[:, 0], 0.7):
        fit, hoods = fitted(propensity, drawn), Neighbourhoods(drawn)
        law = fit.model.neighbourhood_law(fit.parameters, hoods)
        laws = [level_law(law, hoods, *bounds, hoods.degree == 3).law for bounds in ((0, 1), (1, 3), (3, np.inf))]
        in_levels = NeighbourCounterfactual(drawn, hoods, np.linspace(0, 1, 3), laws.__getitem__)
        weights = weigh_levels(fit, in_levels, np.ones((3, 3)), fit).weights
        level = np.searchsorted(levels, hoods.count, side="right") - 1
        total = total + chance * weights.by_unit(10 * drawn.treatment + level + 1)[:, :2] / weights.share[:, None, None]
    possible = could_be_in_every_level(hoods, law, levels)
    assert np.array_equal(possible, sample.network.degrees == 3) and 0 < possible.sum() < 8
    assert_matches(total[possible], np.broadcast_to([[1, 2, 3], [11, 12, 13]], (possible.sum(), 2, 3)), 1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_counts_are_distributions_whatever_the_degrees(seed):
    """With a hub, isolates and panels of several widths."""
    rng = np.random.default_rng(seed)
    unit = np.concatenate([np.zeros(150, dtype=int), rng.geometric(0.02, 900) % 200])
    sample = dataclasses.replace(
        graph([10] * 20, seed=seed),
        network=Network.of_links(200, unit, rng.integers(200, size=len(unit))),
        treatment=1.0 * (rng.random(200) < 0.5),
    )
    hoods = Neighbourhoods(sample)
    law = fitted(plugin("propensity", "known", coefficients=(0, 1), sd=1), sample).model.neighbourhood_law(None, hoods)
    assert len(hoods.panels) > 2 and sorted(np.concatenate([panel.units for panel in hoods.panels])) == list(range(200))
    assert all(np.allclose(table.sum(axis=-1), 1) for _, table in law.tables(hoods))
    assert_matches((law.own(hoods) * law.expected_count(hoods)).sum(axis=0), hoods.links @ law.own(hoods)[1], 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_whole_clusters_give_by_their_totals_what_their_links_give(seed):
    """With singletons, ineligible units, and a cluster that has no others."""
    rng = np.random.default_rng(seed)
    sizes = [1, 2, *rng.integers(1, 40, 8)]
    eligible = (rng.random(sum(sizes)) < 0.8) & ~np.isin(np.arange(sum(sizes)), [1, 2])
    whole = dataclasses.replace(
        graph(sizes, seed=seed),
        network=None,
        eligible=eligible,
        treatment=1.0 * (rng.random(sum(sizes)) < 0.4 * eligible),
    )
    propensity = plugin("propensity", "known", coefficients=(-0.5, 1.5), sd=seed % 3)
    found = []
    for sample in (whole, dataclasses.replace(whole, network=whole.links)):
        fit, hoods = fitted(propensity, sample), Neighbourhoods(sample)
        law = fit.model.neighbourhood_law(fit.parameters, hoods)
        in_level = level_law(law, hoods, 1, 6, eligible).law
        found.append([law.log_count(hoods), *law.expected_count(hoods), *in_level.expected_count(hoods)])
        found[-1] += [np.exp(in_level.log_count(hoods)), _UnitPropensity(fit, hoods, by_count=True).fitted]
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-8)

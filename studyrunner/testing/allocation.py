"""Checks of an allocation, by enumerating every treatment vector of small clusters."""

import numpy as np

from studyrunner.numerics import Array, expit
from studyrunner.numerics.neighbours import expected_share
from studyrunner.plugin import (
    Allocation,
    AllocationLaw,
    FittedPropensity,
    PropensityModel,
    PropensitySummary,
    Sample,
)
from studyrunner.plugin.laws.counterfactual import ClusterCounterfactual
from studyrunner.plugin.laws.weights import ClusterWeights
from studyrunner.testing.fixtures import (
    close,
    every_treatment,
    made_up_sample,
    repeats,
    require_logit_given_the_total,
    with_other_data,
)
from studyrunner.testing.verdicts import Checks, applies

_ALPHA = np.array([0.15, 0.5, 0.8])
_DRAWS = 20_000


class _Slopes(PropensityModel):
    def log_propensity(self, parameters: Array) -> Array:
        p = expit(self.sample.covariates.values @ [0.8, -0.5])
        return self.sample.clusters.sum(np.log(np.where(self.sample.treatment, p, 1 - p)))

    def summary(self, parameters: Array) -> PropensitySummary:
        return PropensitySummary(coefficients={"x1": 0.8, "x2": -0.5}, sd=0.7)


class _Enumerated:
    """A law with the probability of each of V vectors: `mass` (V, N, K), in which repeats are divided out."""

    def __init__(self, allocation: Allocation) -> None:
        self.sample: Sample = made_up_sample(allocation, [1, 2, 4, 3, 4])
        propensity = FittedPropensity(_Slopes(self.sample))
        self.allocation = allocation = allocation.with_propensity(propensity)
        self.predictor = allocation.predictor(self.sample, propensity)
        self.law: AllocationLaw = allocation.law(self.sample, self.predictor, _ALPHA, 0)
        self.samples = every_treatment(self.sample)
        masses, errors = [], [0.0]
        for sample in self.samples:
            masses.append(np.exp(self.law.log_probability(sample.treatment)) / repeats(sample)[:, None])
            errors.append(0.0 if self.law.error is None else float(self.law.error.max()))
        self.mass = np.array(masses)
        self.tolerance = 1e-6 + 4 * max(errors)
        self.treatments = np.array([sample.treatment for sample in self.samples])
        self.unit_mass = self.mass[:, self.sample.clusters.of_unit]

    def given_own(self, values: Array) -> Array:
        """E[values | own treatment], (2, n, K), for values (V, n). NaN where that treatment is impossible."""
        masses = [self.unit_mass * (self.treatments == treatment)[..., None] for treatment in (0, 1)]
        with np.errstate(invalid="ignore"):
            return np.array([(mass * values[..., None]).sum(axis=0) / mass.sum(axis=0) for mass in masses])


def _sums_to_one(allocation: Allocation) -> None:
    found = _Enumerated(allocation)
    close(found.mass.sum(axis=0), 1, found.tolerance, "The total probability of a cluster's vectors")


def _hits_alpha(allocation: Allocation) -> None:
    found = _Enumerated(allocation)
    marginal = (found.unit_mass * found.treatments[..., None]).sum(axis=0)
    close(found.sample.clusters.mean(marginal), _ALPHA, found.tolerance, "A cluster's mean probability of treatment")
    close(expit(found.law.log_odds), marginal, found.tolerance, "A unit's probability according to log_odds")


def _agrees_with_draws(allocation: Allocation) -> None:
    found = _Enumerated(allocation)
    clusters = found.sample.clusters
    draws = found.law.draw(np.random.default_rng(0), _DRAWS)
    for treatment, mass in zip(found.treatments, found.mass, strict=True):
        probability = mass * repeats(found.sample)[:, None]
        matches = np.logical_and.reduceat(draws == treatment[:, None], clusters.starts, axis=1)
        noise = 5 * np.sqrt(np.abs(probability * (1 - probability)) / _DRAWS) + 3 / _DRAWS
        tolerance = noise + found.tolerance * probability
        close(matches.mean(axis=0), probability, tolerance, "The share of draws that give a vector")
    shares = found.given_own(np.array([clusters.share_of_others(treatment) for treatment in found.treatments]))
    chance = expit(np.array([-found.law.log_odds, found.law.log_odds]))
    for k, mixture in enumerate(found.law.mixtures(np.random.default_rng(0))):
        possible = chance[..., k] > 0.05
        noise = 2.5 / np.sqrt(1024 * chance[..., k][possible]) if np.isin(mixture[0], (0, 1)).all() else 0.02
        share = expected_share(clusters, *mixture)
        close(share[possible], shares[..., k][possible], noise, "The share of neighbours treated in `mixtures`")


def _gives_unbiased_ipw(allocation: Allocation) -> None:
    found = _Enumerated(allocation)
    clusters = found.sample.clusters
    outcomes = np.array(
        [1 + np.sin(3 * clusters.expand(clusters.sum(a * np.cos(np.arange(len(a))))) + a) for a in found.treatments]
    )
    counterfactual = ClusterCounterfactual(found.allocation, found.sample, found.predictor, _ALPHA, 0)
    mean = np.zeros((len(clusters), 3, len(_ALPHA)))
    for sample, outcome in zip(found.samples, outcomes, strict=True):
        log_propensity = _Slopes(sample).log_propensity(np.zeros(0))
        weights = ClusterWeights(sample, counterfactual, log_propensity, np.ones((len(clusters), len(_ALPHA))))
        mean += weights.cluster_means(outcome) * (np.exp(log_propensity) / repeats(sample))[:, None, None]
    for treatment, truth in enumerate(map(clusters.mean, found.given_own(outcomes))):
        defined = ~np.isnan(truth)
        close(mean[:, treatment][defined], truth[defined], 2 * found.tolerance, "The expected ipw estimate")


def _treats_clusters_apart(allocation: Allocation) -> None:
    found = _Enumerated(allocation)
    chosen = np.array([4, 2])
    units = found.sample.clusters.units_of(chosen)
    alone = found.allocation.law(found.sample.take(chosen), found.predictor[units], _ALPHA[1:], 0)
    close(
        expit(alone.log_odds),
        expit(found.law.log_odds[units, 1:]),
        1e-6,
        "A unit's probability without the other clusters",
    )


def _selects_as_it_says(allocation: Allocation) -> None:
    found = _Enumerated(allocation)
    applies((selection := found.law.selection()) is not None, "its law has no `selection`")
    assert selection is not None
    for k in np.flatnonzero(np.isfinite(selection).all(axis=0)):
        require_logit_given_the_total(found.sample.clusters, found.treatments, found.mass[..., k], selection[:, k])


def _ignores_what_happened(allocation: Allocation) -> None:
    found = _Enumerated(allocation)
    other = found.allocation.law(with_other_data(found.sample), found.predictor, _ALPHA, 0)
    close(expit(other.log_odds), expit(found.law.log_odds), 1e-9, "With other treatments and outcomes, a unit's chance")


CHECKS: Checks = {
    "probabilities sum to 1": _sums_to_one,
    "mean probability is α": _hits_alpha,
    "draws agree with the probabilities": _agrees_with_draws,
    "ipw is unbiased": _gives_unbiased_ipw,
    "a cluster's law depends on its own units only": _treats_clusters_apart,
    "the law does not follow the observed treatments or outcomes": _ignores_what_happened,
    "who is treated, given how many, is as `selection` says": _selects_as_it_says,
}

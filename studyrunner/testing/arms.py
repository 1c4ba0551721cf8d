"""Checks of the plugins for trials, whose probabilities are given each cluster's arm and count."""

import dataclasses
import math

import numpy as np

from studyrunner.numerics import Array
from studyrunner.plugin import (
    Allocation,
    FittedPropensity,
    Plugin,
    Propensity,
    PropensityModel,
    PropensitySummary,
)
from studyrunner.plugin.laws.weights import ClusterWeights
from studyrunner.testing.fixtures import close, made_up_sample
from studyrunner.testing.verdicts import Checks

_SIZES = np.tile([4, 5, 7], 20)


def _ways(sizes: Array, treated: Array) -> Array:
    return np.array([math.comb(int(size), int(count)) for size, count in zip(sizes, treated, strict=True)])


class _TwoArms(PropensityModel):
    def log_propensity(self, parameters: Array) -> Array:
        return np.log(0.5 / _ways(self.sample.clusters.sizes, self.sample.clusters.sum(self.sample.treatment)))

    def summary(self, parameters: Array) -> PropensitySummary:
        return PropensitySummary(arms=np.resize([0.3, 0.6], len(self.sample.clusters)))


def is_for_arms(plugin: Plugin) -> bool:
    """Whether a propensity reports arms, or an allocation follows them. One that cannot say has the usual checks."""
    try:
        sample = made_up_sample(plugin, _SIZES)
        if isinstance(plugin, Propensity):
            return FittedPropensity(plugin.model(sample)).summary.arms is not None
        return isinstance(plugin, Allocation) and plugin.grid(FittedPropensity(_TwoArms(sample))) is not None
    except Exception:
        return False


def _stands_for_all_clusters(propensity: Propensity) -> None:
    sample = made_up_sample(propensity, _SIZES)
    fitted = FittedPropensity(propensity.model(sample))
    if not fitted.model.randomised:  # its weights then average 1 only over the arms that a cluster might have had
        untreated, treated = (
            propensity.model(dataclasses.replace(sample, treatment=np.full(len(sample.outcome), whole)))
            for whole in (0.0, 1.0)
        )
        total = sum(np.exp(model.log_propensity(fitted.parameters)) for model in (untreated, treated))
        close(np.asarray(total), 1, 1e-6, "The total probability of treating a cluster whole and not at all")
        return
    chance = np.exp(fitted.log_propensity) * _ways(_SIZES, sample.clusters.sum(sample.treatment))
    _, arm = np.unique(np.asarray(fitted.summary.arms), return_inverse=True)
    close(np.bincount(arm, 1 / chance) / len(arm), 1, 1e-6, "The mean weight of an arm")


def _gives_the_arms_means(allocation: Allocation) -> None:
    sample = made_up_sample(allocation, _SIZES)
    clusters = sample.clusters
    treatment = 1.0 * (np.arange(clusters.n_units) - clusters.expand(clusters.starts) <= clusters.of_unit % 3)
    sample = dataclasses.replace(sample, treatment=treatment)
    fitted = FittedPropensity(_TwoArms(sample))
    alpha = np.array([0.3, 0.6])
    counterfactual = allocation.counterfactual(sample, allocation.predictor(sample, fitted), alpha, 0)
    weights = ClusterWeights(sample, counterfactual, fitted.log_propensity, np.ones((len(clusters), 2)))
    found = weights.cluster_means(sample.outcome)
    for whose, group in enumerate((1 - treatment, treatment, 1 + 0 * treatment)):
        means = clusters.sum(group * sample.outcome) / clusters.sum(group)
        close(found[:, whose].mean(axis=0), means.reshape(-1, 2).mean(axis=0), 1e-9, "The ipw estimate in an arm")


#: For each kind, what takes the place of the checks that enumerate every treatment vector.
CHECKS: dict[str, Checks] = {
    "propensity": {"each arm stands for all the clusters": _stands_for_all_clusters},
    "allocation": {"ipw gives each arm's mean of cluster means": _gives_the_arms_means},
}

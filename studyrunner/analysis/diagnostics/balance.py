"""Whether the weights balance the covariates."""

from typing import NamedTuple

import numpy as np

from studyrunner.analysis.estimation.fitting import TargetFit
from studyrunner.numerics import Array
from studyrunner.plugin import BY_TREATMENT, Mean, Sample


class Balance(NamedTuple):
    """For p covariates, in standard deviations."""

    before: Array  # (p,): the treated's mean minus the untreated's
    after: Array  # (p, G): the same, weighted
    #: (p, G): the untreated's weighted mean minus the target's. Its changes are the spillover found on the covariate.
    by_alpha: Array
    cluster_mean_by_alpha: Array  # (p, G): the same for the cluster's mean of the covariate


def balance(fit: TargetFit, lost: Array, between_arms: bool) -> Balance | None:
    """NaN where the target's means (3, T) are `lost`. Named arms have their covariates' means instead.

    `between_arms`, the treated at α = 1 are set against the untreated at α = 0, for clusters that were treated whole.
    """
    target, sample = fit.target, fit.target.sample
    if lost.all() or target.regimes.named_arms or not sample.covariates.terms:
        return None
    lost = lost[:, target.regimes.on_grid]
    values = _standardised(sample)
    responders = np.array([1 - sample.treatment, sample.treatment]) * (sample.outcome_weight > 0)
    plain = responders @ values.T / np.maximum(responders.sum(axis=1, keepdims=True), 1)
    weighted = _weighted_means(fit, values)
    population = fit.weights.share * sample.clusters.expand(target.mass / target.mass.sum())
    after = np.where(lost[BY_TREATMENT].any(axis=0), np.nan, weighted[Mean.TREATED] - weighted[Mean.UNTREATED])
    if between_arms and target.regimes.grid.tolist() == [0, 1]:
        after[:] = (weighted[Mean.TREATED, :, 1] - weighted[Mean.UNTREATED, :, 0])[:, None]
    return Balance(
        before=plain[Mean.TREATED] - plain[Mean.UNTREATED],
        after=after,
        by_alpha=np.where(lost[Mean.UNTREATED], np.nan, weighted[Mean.UNTREATED] - (values @ population)[:, None]),
        cluster_mean_by_alpha=np.where(lost[Mean.UNTREATED], np.nan, _cluster_mean_shift(fit, values, population)),
    )


def _standardised(sample: Sample) -> Array:
    """The covariates (p, n), with mean 0 and sd 1 in the target. One that is constant there becomes 0."""
    values = np.array(sample.covariates.values.T, order="C")
    inside = slice(None) if sample.weight is None else sample.weight > 0
    values -= values[:, inside].mean(axis=1, keepdims=True)
    spread = np.sqrt(np.einsum("pj,pj->p", values[:, inside], values[:, inside]) / values[:, inside].shape[1])
    values /= np.where(np.ptp(values[:, inside], axis=1) > 0, spread, np.inf)[:, None]
    return values


def _weighted_means(fit: TargetFit, values: Array) -> Array:
    """Of values (p, n), among the untreated and the treated at each α: (2, p, G)."""
    sums = fit.used_weights.sums(np.vstack([np.ones(values.shape[1]), values]).T)  # all in one pass over the weights
    total, weighted = np.split(sums[:, BY_TREATMENT, fit.target.regimes.on_grid], [1])
    return (weighted / np.where(total > 0, total, 1)).swapaxes(0, 1)


def _cluster_mean_shift(fit: TargetFit, values: Array, population: Array) -> Array:
    """In a network, of the neighbours' mean."""
    sample, clusters = fit.target.sample, fit.target.sample.clusters
    if sample.network is not None:
        around = sample.network.sum(values.T).T / np.maximum(sample.network.degrees, 1) * (not sample.network.stand_ins)
        around -= (around @ population)[:, None]
        around /= np.maximum(np.sqrt(around**2 @ population), 1e-6)[:, None]
        return _weighted_means(fit, around)[Mean.UNTREATED]
    means = clusters.mean(values.T)
    means -= clusters.sum(population) @ means
    means /= np.maximum(np.sqrt(clusters.sum(population) @ means**2), 1e-6)
    carried = fit.used_weights.totals[:, Mean.UNTREATED, fit.target.regimes.on_grid] * fit.target.mass[:, None]
    return means.T @ carried / np.maximum(carried.sum(axis=0), 1e-300)

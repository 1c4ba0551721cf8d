"""What describes a trial's arms, apart from their effects. `in_arm` (N, G) has booleans."""

import numpy as np

from studyrunner.analysis.estimation.fitting import TargetFit
from studyrunner.analysis.population.targets import Target
from studyrunner.numerics import Array
from studyrunner.plugin import Mean


def covariate_means(target: Target, cluster_weight: Array) -> Array:
    """Each covariate's mean in each arm, (p, G), with clusters counted by their mass times a weight (N, G)."""
    sample, weight = target.sample, target.sample.target_weight
    totals = np.maximum(sample.clusters.sum(weight), 1e-300)
    means = sample.clusters.sum(sample.covariates.values * weight[:, None]) / totals[:, None]
    mass = cluster_weight * target.mass[:, None]
    with np.errstate(invalid="ignore"):
        return means.T @ mass / mass.sum(axis=0)


def weighted_covariate_means(fit: TargetFit) -> Array:
    """The same, under the weights that stand for each arm."""
    on_grid = fit.target.regimes.on_grid
    if fit.own_weights is None:
        return covariate_means(fit.target, fit.weights.cluster[:, on_grid])
    shares = fit.own_weights.shares[:, Mean.MARGINAL, on_grid]
    with np.errstate(invalid="ignore"):
        return fit.target.sample.covariates.values.T @ shares / shares.sum(axis=0)


def covariate_sd(target: Target) -> Array:
    """Over the target's units, (p,)."""
    return target.sample.covariates.values[target.sample.target_weight > 0].std(axis=0)


def intraclass_correlation(target: Target, in_arm: Array) -> float:
    """By the analysis of variance of the observed outcomes, with a mean for each arm. It may be negative.

    NaN if no cluster has two outcomes, or they do not vary, or some are censored, which would bias it.
    """
    sample = target.sample
    if sample.is_censored:
        return np.nan
    counted = (sample.outcome_weight > 0) & sample.clusters.expand(in_arm.sum(axis=1) > 0)
    sizes = sample.clusters.sum(counted)
    means = sample.clusters.sum(sample.outcome * counted) / np.maximum(sizes, 1)
    arm_sizes = np.maximum(sizes @ in_arm, 1)
    arm_means = (sizes * means) @ in_arm / arm_sizes
    between_freedom = np.count_nonzero(sizes) - np.count_nonzero(sizes @ in_arm)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = sizes @ (means - in_arm @ arm_means) ** 2 / between_freedom
        within = counted @ (sample.outcome - sample.clusters.expand(means)) ** 2 / np.sum(sizes[sizes > 0] - 1)
        typical_size = (sizes.sum() - np.sum(sizes**2 @ in_arm / arm_sizes)) / between_freedom
        return float((between - within) / (between + (typical_size - 1) * within))

"""How far the weights can be trusted."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.estimates import Estimates
from studyrunner.analysis.fitting import TargetFit
from studyrunner.messages import collect_warnings
from studyrunner.numerics import Array
from studyrunner.plugin import Estimator


class Support(NamedTuple):
    """How the weight is spread over clusters, for untreated and treated units of B targets: each (B, 2, T)."""

    mean_weight: Array
    effective_clusters: Array
    largest_weight_share: Array


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """All but `support` concern the main target."""

    support: Support
    constant_outcome: Array  # (3, T): the estimates when every outcome is the overall mean
    numerical_error: Array  # (3, T)
    balance_before: Array  # (p,)
    balance_after: Array  # (p, G)
    balance_by_alpha: Array  # (2, p, G): for a unit's own value, and for its cluster's mean


def diagnose(fits: list[TargetFit], estimator: Estimator, estimates: Estimates) -> Diagnostics:
    fits = [fit for fit in fits if fit.target.of_outcome]
    main, lost = fits[0], np.isnan(estimates.mean[: len(fits)])
    support = Support(*np.stack([_support(fit) for fit in fits], axis=1))
    constant, error = np.full(lost.shape[1:], np.nan), np.full(lost.shape[1:], np.nan)
    before, after, across = np.zeros(0), np.zeros((0, 0)), np.zeros((2, 0, 0))
    if not lost[0].all():
        level = main.target.sample.counted_outcomes.mean()
        constant, error = np.where(lost[0], np.nan, [_constant(main, estimator, level), _numerical_error(main)])
        before, after, across = _balance(main)
        across[..., lost[0, 0, : after.shape[1]]] = np.nan
        after[:, lost[0, :2, : after.shape[1]].any(axis=0)] = np.nan
    return Diagnostics(support, constant, error, before, after, across)


def _support(fit: TargetFit) -> Array:
    mass = fit.weights.mass
    carried = fit.target.report(fit.weights.totals[:, :2] * (mass / np.maximum(mass.sum(axis=0), 1e-300))[:, None])
    mean_weight = carried.sum(axis=0)
    carried /= np.where(mean_weight > 0, mean_weight, 1)
    concentration = np.einsum("itk,itk->tk", carried, carried)
    effective = np.divide(1, concentration, out=np.zeros(mean_weight.shape), where=concentration > 0)
    return np.stack([mean_weight, effective, carried.max(axis=0)])


def _constant(fit: TargetFit, estimator: Estimator, level: float) -> Array:
    sample, ones = fit.target.sample, np.ones(len(fit.target.mass))
    flat = dataclasses.replace(sample, outcome=np.full(len(sample.outcome), level))
    with collect_warnings():  # about an outcome that is not the user's
        return fit.target.report(estimator.for_any_outcome().model(flat, fit.weights).estimate(ones, ones))


def _numerical_error(fit: TargetFit) -> Array:
    """The standard error that the allocation's integrals leave. Errors are shared across α, not clusters."""
    if fit.model is None or not fit.weights.error.any():
        return np.zeros((3, len(fit.target.columns.places)))
    return np.linalg.norm(fit.target.report(fit.model.linearize().by_ratio * fit.weights.error[:, None]), axis=0)


def _balance(fit: TargetFit) -> tuple[Array, Array, Array]:
    """Treated minus untreated means of each covariate in standard deviations, unweighted and weighted.

    And how the untreated's weighted mean strays from the target's at each α: the spillover found on the covariate.
    """
    sample, weights = fit.target.sample, fit.weights
    values = np.array(sample.covariates.values.T, order="C")
    inside = slice(None) if sample.weight is None else sample.weight > 0
    values -= values[:, inside].mean(axis=1, keepdims=True)
    spread = np.sqrt(np.einsum("pj,pj->p", values[:, inside], values[:, inside]) / values[:, inside].shape[1])
    values /= np.where(np.ptp(values[:, inside], axis=1) > 0, spread, np.inf)[:, None]
    groups = np.array([1 - sample.treatment, sample.treatment]) * (sample.outcome_weight > 0)
    before = groups @ values.T / np.maximum(groups.sum(axis=1, keepdims=True), 1)
    mass = (groups * weights.observed_share * sample.clusters.expand(fit.target.mass))[:, None]
    rows = np.concatenate([mass, mass * values], axis=1)  # all in one pass over the weights
    sums = (rows.reshape(-1, rows.shape[2]) @ weights.unit).reshape(2, rows.shape[1], -1)
    sums = sums[..., : len(fit.target.columns.grid)]
    after = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1)
    population = weights.share * sample.clusters.expand(fit.target.mass / fit.target.mass.sum())
    means, carried = sample.clusters.mean(values.T), weights.totals[:, 0, : after.shape[2]] * fit.target.mass[:, None]
    means -= sample.clusters.sum(population) @ means
    means /= np.maximum(np.sqrt(sample.clusters.sum(population) @ means**2), 1e-6)
    across = [after[0] - (values @ population)[:, None], means.T @ carried / np.maximum(carried.sum(axis=0), 1e-300)]
    return before[1] - before[0], after[1] - after[0], np.array(across)

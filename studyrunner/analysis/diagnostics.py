"""How far the weights can be trusted."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.estimates import Estimates
from studyrunner.analysis.fitting import TargetFit
from studyrunner.analysis.gaps import GROUPS
from studyrunner.errors import listing
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import Estimator

_MEAN_WEIGHT = (0.8, 1.25)
_FEWEST_EFFECTIVE = 10
_LARGEST_SHARE = 1 / 3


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


def diagnose(fits: list[TargetFit], estimator: Estimator, estimates: Estimates) -> Diagnostics:
    """The diagnostics, with a warning for each that looks bad."""
    fits = [fit for fit in fits if not fit.target.uptake]
    main, lost = fits[0], np.isnan(estimates.mean[: len(fits)])
    support = Support(*np.stack([_support(fit) for fit in fits], axis=1))
    constant, error, level = np.full(lost.shape[1:], np.nan), np.full(lost.shape[1:], np.nan), 0.0
    before, after = np.zeros(0), np.zeros((0, 0))
    if not lost[0].all():
        level = main.target.sample.counted_outcomes.mean()
        constant, error = np.where(lost[0], np.nan, [_constant(main, estimator, level), _numerical_error(main)])
        before, after = _balance(main)
        after[:, lost[0, :2, : after.shape[1]].any(axis=0)] = np.nan
    judged = Support(*np.where(lost[:, :2], np.nan, support))
    _warn_of_mean_weight(judged.mean_weight[0], constant[:2], abs(level))
    _warn_of_few_clusters(judged, fits)
    _warn_of_no_variation(fits, estimates)
    return Diagnostics(support, constant, error, before, after)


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
        return fit.target.report(estimator.model(flat, fit.weights).estimate(ones, ones))


def _numerical_error(fit: TargetFit) -> Array:
    """The standard error that the allocation's integrals leave. Errors are shared across α, not clusters."""
    if fit.model is None or not fit.weights.error.any():
        return np.zeros((3, len(fit.target.columns.places)))
    return np.linalg.norm(fit.target.report(fit.model.linearize().by_ratio * fit.weights.error[:, None]), axis=0)


def _balance(fit: TargetFit) -> tuple[Array, Array]:
    """Treated minus untreated means of each covariate in standard deviations, unweighted and weighted."""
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
    return before[1] - before[0], after[1] - after[0]


def _warn_of_mean_weight(weight: Array, constant: Array, level: float) -> None:
    """Arrays (2, T), with NaN for what is not estimable."""
    if np.any((weight < _MEAN_WEIGHT[0]) | (weight > _MEAN_WEIGHT[1])):
        advice = "Check the propensity model (propensity.formula), or narrow the range of alpha."
        ranges = (np.fmax.reduce(constant, axis) - np.fmin.reduce(constant, axis) for axis in (0, 1))
        if (spurious := np.nanmax(np.concatenate(list(ranges)))) > 1e-6 * level:
            advice = (
                f"This estimator would find effects of up to {spurious:.3g} even for a constant outcome. "
                "Use estimator=hajek."
            )
        warn(f"Weights should average 1, and average {np.nanmin(weight):.3g} to {np.nanmax(weight):.3g}. {advice}")


def _warn_of_few_clusters(support: Support, fits: list[TargetFit]) -> None:
    effective, share = support.effective_clusters, support.largest_weight_share
    few = np.array([own.any() for own in (effective < _FEWEST_EFFECTIVE) | (share > _LARGEST_SHARE)])
    if few[0]:
        worst = np.nanargmin(effective[0]) if np.nanmin(effective[0]) < _FEWEST_EFFECTIVE else np.nanargmax(share[0])
        own, place = divmod(int(worst), effective.shape[2])
        warn(
            f"A few clusters carry some estimates: for {GROUPS[own]} units {fits[0].target.columns.places[place]}, "
            f"{effective[0, own, place]:.1f} of the {np.count_nonzero(fits[0].target.mass)} in effect, and one has "
            f"{share[0, own, place]:.0%} of the weight. "
            + (
                "Intervals for so small an arm may be too narrow."
                if fits[0].target.columns.arms
                else "Keep alpha nearer the middle of the observed coverage (alpha.quantiles or alpha.values)."
            )
        )
    if few[1:].any():
        named = (f"{fits[b].target.name} ({np.nanmin(effective[b]):.1f})" for b in np.flatnonzero(few) if b)
        warn(
            f"A few clusters carry some subgroups' estimates, so their intervals may be too narrow. The fewest in "
            f"effect: {listing(named)}. Merge small subgroups, or keep alpha nearer the observed coverage."
        )


def _warn_of_no_variation(fits: list[TargetFit], estimates: Estimates) -> None:
    """As when nobody in a group has the event."""
    error = np.sqrt(np.abs(np.diag(estimates.covariance))).reshape(estimates.mean.shape)
    for fit, own in zip(fits, error, strict=False):
        outcomes = fit.target.sample.outcome
        flat = np.argwhere(own <= 1e-12 * np.ptp(outcomes))
        if len(flat) and np.ptp(outcomes) > 0:
            scope = f" in the subgroup {fit.target.name}" * bool(fit.target.name)
            warn(
                f"The outcomes behind the mean of {GROUPS[flat[0, 0]]} units "
                f"{fit.target.columns.places[flat[0, 1]]}{scope} do not vary, so its standard error of 0 is no "
                "measure of its uncertainty, and intervals that use it are too narrow."
            )

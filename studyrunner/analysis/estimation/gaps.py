"""What the data cannot estimate, and why."""

from typing import NamedTuple

import numpy as np

from studyrunner import thresholds
from studyrunner.analysis.estimation.fitting import TargetFit
from studyrunner.analysis.population.layout import ARMS, EXPOSURES
from studyrunner.analysis.population.regimes import is_all_or_none
from studyrunner.analysis.population.targets import Target
from studyrunner.errors import require
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Mean

UNINFORMED = "fewer than two clusters resemble such units at that α"
TOO_FEW_IN_ARM = "fewer than two clusters of that arm have such units"
ONE_GROUP = "all the clusters that resemble such units are in one independent group"
INELIGIBLE = "it includes units that cannot be treated"
ALL_OR_NONE = "no cluster has both treated and untreated units"
UNREACHABLE = "the design rules out many of the numbers of treated neighbours that this allocation would give"
NO_MARGINAL = "an exposure level says nothing of own treatment"
TOO_FEW_IN_LEVEL = "fewer than two independent clusters or units were in that level"
NO_WEIGHTS = "the estimator found no weights for such units"
UNRESAMPLED = "over half of the resamples lack an estimate"
INDISTINCT = "both sides rest on the same units, whose neighbours were treated alike"


class Gaps(NamedTuple):
    """For one target."""

    reason: Array  # (3, T) text: why a mean has no estimate, or ""
    indistinct: Array  # (3, T, T) booleans: pairs of means that exist, but whose difference says nothing

    def adding(self, lost: Array, reason: str) -> "Gaps":
        """With a reason for those of the `lost` means (3, T) that have none yet."""
        return self._replace(reason=np.where(lost & (self.reason == ""), reason, self.reason))


def find_all_gaps(fits: list[TargetFit], points: list[Array]) -> list[Gaps]:
    """The gaps in each target's estimates by regime, (3, K). Outcomes through the same weights have the same."""
    found: dict[tuple[int, bytes], Gaps] = {}
    keys = [(id(fit.weights), np.isfinite(point).tobytes()) for fit, point in zip(fits, points, strict=True)]
    for key, fit, point in zip(keys, fits, points, strict=True):
        if key not in found:
            found[key] = _gaps(fit, point)
    return [found[key] for key in keys]


def _gaps(fit: TargetFit, point: Array) -> Gaps:
    target = fit.target
    has_coverage = target.regimes.kind.has_marginal
    reason = np.full((len(Mean), target.regimes.n_places), fit.failure, dtype=object)
    if fit.model is None:
        return Gaps(reason, np.zeros((*reason.shape, target.regimes.n_places), dtype=bool))
    in_target = fit.weights.mass > 0
    totals = fit.used_weights.totals if in_target.all() else fit.used_weights.totals * in_target[:, None]
    require(
        np.isfinite(point[np.count_nonzero(totals > 1e-300, axis=0) > 1]).all(),
        "The estimator returned values that are not finite. Try estimator=hajek.",
    )
    reached, exposures = _reached(fit), _exposures(target)
    by_cluster = target.report(totals)
    informed = _has_several(by_cluster)
    reason[~_has_several(target.sample.groups.sum(by_cluster))] = ONE_GROUP
    if not target.regimes.arms and has_coverage:
        informed[:, target.regimes.on_grid] &= ~_astray(fit, totals, reached)[:, target.regimes.on_grid]
        informed &= ~_out_of_range(target, exposures)
    if fit.own_weights is not None:  # which may borrow from other arms, even for units that this one cannot have
        informed &= ~target.regimes.absent_by_design
    reason[~informed | ~np.isfinite(target.report(point))] = _too_few(target)
    if fit.own_weights is not None:
        reason[target.report(np.where(fit.own_weights.shares.any(axis=0), 0, 1)) > 0] = NO_WEIGHTS
    unreachable = target.report(fit.weighting.unreachable(fit.weights))
    reason[unreachable > thresholds.MOST_UNREACHABLE] = UNREACHABLE
    if has_coverage:
        reason[np.isnan(target.report(_identified(target)))] = ALL_OR_NONE
    else:
        reason[Mean.MARGINAL] = NO_MARGINAL
    reason[~target.has_means] = INELIGIBLE
    estimable = reason == ""
    if target.is_main:
        _warn_of_extrapolated_nodes(target, totals, estimable)
        _warn_of_unreachable(target, np.where(estimable, unreachable, 0))
    indistinct = _indistinct(fit, totals, target.report(reached), exposures)
    return Gaps(reason, indistinct & estimable[:, :, None] & estimable[:, None] & has_coverage)


def _too_few(target: Target) -> str:
    uninformed = UNINFORMED.replace("clusters", "neighbourhoods") if target.sample.is_unclustered else UNINFORMED
    return {EXPOSURES: TOO_FEW_IN_LEVEL, ARMS: TOO_FEW_IN_ARM}.get(target.regimes.kind, uninformed)


def _warn_of_unreachable(target: Target, shares: Array) -> None:
    if shares.max() > thresholds.SOME_UNREACHABLE:
        warn(
            f"For {target.mean_in_words(*np.unravel_index(shares.argmax(), shares.shape))}, {shares.max():.0%} of the "
            "allocation is numbers of treated neighbours that the design rules out. Those numbers can never be "
            "observed, so the weighted estimate describes only the rest of the allocation. If the study is a trial, "
            "use allocation=as_assigned, which asks only about what the design could have assigned."
        )


def _has_several(weight: Array) -> Array:
    """Whether over one of the rows of weights (..., 3, T) informs each mean."""
    return np.count_nonzero(weight > thresholds.NEGLIGIBLE_WEIGHT, axis=0) > 1


def _identified(target: Target) -> Array:
    """0 for a mean (3, K) that the design could show, and else NaN.

    If clusters are treated whole or not at all, own treatment cannot be told from the neighbours' at any other α.
    """
    alpha = target.regimes.alpha
    if not is_all_or_none(target.sample):
        return np.zeros((len(Mean), len(alpha)))
    untreated = (alpha == 0) | ((alpha == 1) & ~target.has_means[Mean.TREATED])
    return np.where([untreated, alpha == 1, (alpha == 0) | (alpha == 1)], 0, np.nan)


def _reached(fit: TargetFit) -> Array:
    """The weighted mean share of neighbours treated, (3, K), which should be near α; −1 if nobody has one."""
    sample, weights = fit.target.sample, fit.used_weights

    def total(by_treatment: Array, marginal: Array) -> Array:
        totals = np.einsum("ik,itk->tk", weights.mass, weights.cluster_means(by_treatment))
        totals[Mean.MARGINAL] = np.einsum("ik,ik->k", weights.mass, weights.marginal_means(marginal))
        return totals

    # The marginal outcome moves with the unit's own treatment too, so there it is the coverage with the unit itself.
    local = sample.local_coverage
    weight = total(1.0 * (sample.eligible_others > 0), 1.0 * ~np.isnan(local))
    exposure = total(sample.share_of_others, np.nan_to_num(local))
    return np.where(weight > 0, exposure / np.where(weight > 0, weight, 1), -1)


def _astray(fit: TargetFit, totals: Array, reached: Array) -> Array:
    """Which means, (3, K), rest on clusters that are far from their α for want of nearer ones."""
    mass = fit.weights.mass
    weight = np.einsum("ik,itk->tk", mass, totals)
    is_faint = weight < thresholds.FAINT_WEIGHT * mass.sum(axis=0)
    has_under_two_clusters = weight**2 < 2 * np.einsum("ik,itk,itk->tk", mass**2, totals, totals)
    miss = np.where(reached >= 0, np.abs(reached - fit.target.regimes.alpha), 0)
    return (is_faint & (miss > thresholds.ASTRAY)) | (has_under_two_clusters & (miss > thresholds.FAR_ASTRAY))


def _exposures(target: Target) -> dict[Mean, Array]:
    """The shares of others treated among the untreated and the treated units that count and have a neighbour."""
    sample = target.sample
    counted = (sample.outcome_weight > 0) & (sample.eligible_others > 0)
    shares = sample.share_of_others
    return {mean: shares[counted & (sample.treatment == mean)] for mean in (Mean.UNTREATED, Mean.TREATED)}


def _out_of_range(target: Target, exposures: dict[Mean, Array]) -> Array:
    """Which means, (3, T), are at an α far from every such unit's neighbours, however well the weights behave."""
    aimed = target.report(target.regimes.alpha)
    far = np.zeros((len(Mean), len(aimed)), dtype=bool)
    for mean, shares in exposures.items():
        if shares.size:
            far[mean] = np.abs(aimed - aimed.clip(shares.min(), shares.max())) > thresholds.FAR_ASTRAY
    far[Mean.MARGINAL] = (far[Mean.UNTREATED] & (aimed < 1)) | (far[Mean.TREATED] & (aimed > 0))
    return far


def _indistinct(fit: TargetFit, totals: Array, reached: Array, exposures: dict[Mean, Array]) -> Array:
    """Pairs of places that rest on the same clusters, and between which the neighbours' treatment does not move."""
    target = fit.target
    aimed = target.report(target.regimes.alpha)
    asked = np.abs(aimed[:, None] - aimed)
    moved = np.abs(reached[:, :, None] - reached[:, None])
    stuck = (moved < thresholds.LEAST_CHANGE * asked) & (asked > 1e-9)
    for mean, shares in exposures.items():
        if shares.size and np.ptp(shares) == 0:  # then even policies with one mean cannot be told apart
            nodes = target.report(np.eye(len(target.regimes.alpha)))
            stuck[mean] |= (asked <= 1e-9) & np.any(nodes[:, :, None] != nodes[:, None], axis=0)
    for mean in (mean for mean in Mean if stuck[mean].any()):
        carried = totals[:, mean] * fit.weights.mass
        carried = target.report(carried / np.maximum(carried.sum(axis=0), 1e-300))
        overlap = carried.T @ carried
        stuck[mean] &= overlap**2 > thresholds.SAME_CLUSTERS**2 * np.outer(np.diag(overlap), np.diag(overlap))
    return stuck


def _warn_of_extrapolated_nodes(target: Target, totals: Array, estimable: Array) -> None:
    """A policy may have some mass where the grid would have a gap."""
    unsupported = target.nodes_behind(estimable) & (np.count_nonzero(totals > 1e-20, axis=0) < 2)
    for mean, regime in np.argwhere(unsupported)[:1]:
        warn(
            f"Fewer than two clusters resemble {Mean(mean).whose} units at alpha = {target.regimes.alpha[regime]:.3g}, "
            "so that part of a policy is extrapolated from the nearest ones. Keep the f_alpha policies nearer the "
            "observed coverage."
        )

"""Running an inference method over every target's estimator, and carrying the results to the reported places."""

from dataclasses import dataclass

import numpy as np

from studyrunner.analysis.fitting import TargetFit
from studyrunner.analysis.gaps import UNRESAMPLED, Gaps, describe_gaps, find_all_gaps
from studyrunner.analysis.joint import JointModel, TargetMeans
from studyrunner.errors import StudyError, require
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Estimation, FittedPropensity, Inference

_KEPT_DEVIATIONS = 500


@dataclass(frozen=True, eq=False)
class Estimates:
    """Mean outcomes (untreated, treated, marginal) of B targets at T places, and their joint sampling error.

    M = B·3·T counts them in the order of `mean.ravel()`. One that is not estimable is NaN throughout.
    """

    mean: Array  # (B, 3, T)
    covariance: Array  # (M, M)
    level: float
    degrees_of_freedom: float
    replicates: Array | None = None  # (R, B, 3, T), if intervals are their percentiles
    #: (R, M): the clusters' deviations, or the largest of them, if each contrast has its own degrees of freedom.
    deviations: Array | None = None
    proportions: str = "plain"  # how the outcome's means keep within 0 and 1
    reasons: Array | None = None  # (M,) text: why a mean is not estimable, if any is not
    indistinct: Array | None = None  # (M, M) booleans: pairs whose difference is not estimable, if there are any
    populations: int | None = None  # how many of the targets are for the outcome, if there are others
    confounders: int = 0  # the last targets are the biases of those populations, for so many confounders in turn
    resamples: int = 0
    failed_resamples: int = 0


def estimate(
    propensity: FittedPropensity, fits: list[TargetFit], inference: Inference, rng: np.random.Generator
) -> Estimates:
    """Estimates on the grid and under the policies."""
    ones, columns = np.ones(len(propensity.log_propensity)), fits[0].target.columns
    points = [fit.model.estimate(ones, ones) if fit.model else np.full((3, len(columns.alpha)), np.nan) for fit in fits]
    gaps = find_all_gaps(fits, points)
    live = [b for b, found in enumerate(gaps) if (found.reason == "").any()]
    _require_some(gaps)
    parts = [TargetMeans(fits[b], points[b], _unused(fits[b], points[b], gaps[b])) for b in live]
    joint = JointModel(fits[live[0]].target.sample, fits[live[0]].weights, parts)
    estimation = Estimation(propensity, joint)
    uncertainty = inference.uncertainty(estimation, rng)
    for trouble, count in estimation.troubles.most_common(5):
        warn(f"{count} of {estimation.resamples} resamples {trouble.rstrip('.')}.")

    mean = np.stack([fit.target.report(point) for fit, point in zip(fits, points, strict=True)])

    def for_all_targets(changes: Array) -> Array:
        if len(live) == len(fits):
            return joint.reported(changes)
        reported = np.zeros((len(changes), *mean.shape))
        reported[:, live] = joint.reported(changes)
        return reported

    replicates = None
    if uncertainty.replicates is not None:
        replicates = mean + for_all_targets(uncertainty.replicates - estimation.estimate)
        for found, lacking in zip(gaps, np.isnan(replicates).mean(axis=0) > 0.5, strict=True):
            found.reason[lacking & (found.reason == "")] = UNRESAMPLED
        _require_some(gaps)
    reasons = np.stack([found.reason for found in gaps])
    lost = reasons != ""
    mean[lost] = np.nan
    if replicates is not None:
        replicates[:, lost] = np.nan
    for phrase in describe_gaps(fits, gaps):
        warn(f"Not estimable: {phrase}.")
    deviations = for_all_targets(uncertainty.deviations).reshape(-1, mean.size)
    measured = sum(not fit.target.is_bias for fit in fits) * mean[0].size
    outcomes = [fit.target.sample.counted_outcomes for fit in fits if fit.target.of_outcome]
    return Estimates(
        mean=mean,
        covariance=_covariance(deviations, lost.ravel()),
        deviations=_largest(np.where(lost.ravel(), 0, deviations), measured) if uncertainty.by_cluster else None,
        proportions=inference.proportions if all(np.all((own == 0) | (own == 1)) for own in outcomes) else "plain",
        level=inference.level,
        degrees_of_freedom=float(uncertainty.degrees_of_freedom),
        replicates=replicates,
        reasons=reasons.ravel() if lost.any() else None,
        indistinct=_block_diagonal(np.concatenate([found.indistinct for found in gaps])),
        populations=sum(fit.target.of_outcome for fit in fits),
        confounders=sum(fit.target.is_bias and not fit.target.name for fit in fits),
        resamples=estimation.resamples,
        failed_resamples=estimation.failures,
    )


def _require_some(gaps: list[Gaps]) -> None:
    if all((found.reason != "").all() for found in gaps):
        raise StudyError(
            f"Nothing is estimable, because {'; '.join(dict.fromkeys(gaps[0].reason.ravel()))}. "
            "Choose alpha.values within the observed coverage, and keep the allocation's slopes moderate."
        )


def _unused(fit: TargetFit, point: Array, gaps: Gaps) -> Array:
    """The means by column, (3, K), that enter no estimable place."""
    size, estimable = len(fit.target.columns.grid), gaps.reason == ""
    used = estimable[:, size:] @ (fit.target.node_mass > 0).T
    used[:, :size] = estimable[:, :size]
    return ~used | ~np.isfinite(point)


def _covariance(deviations: Array, lost: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = deviations.T @ deviations
    either = lost[:, None] | lost
    require(
        np.isfinite(covariance[~either]).all(),
        "The variance is not finite: a few clusters have enormous weights. Try estimator=hajek, or fewer covariates.",
    )
    covariance[either] = np.nan
    return covariance


def _largest(deviations: Array, judged: int) -> Array:
    """The rows that matter for degrees of freedom: with most of the variance of one of the first `judged` means."""
    if len(deviations) <= _KEPT_DEVIATIONS:
        return deviations
    squares = np.square(deviations[:, :judged])
    squares /= np.maximum(squares.sum(axis=0), 1e-300)
    return deviations[np.sort(np.argpartition(-squares.max(axis=1), _KEPT_DEVIATIONS)[:_KEPT_DEVIATIONS])]


def _block_diagonal(blocks: Array) -> Array | None:
    """Booleans (3·B, T, T) as (M, M), or None if all are false."""
    if not blocks.any():
        return None
    size = blocks.shape[0] * blocks.shape[1]
    return (np.eye(len(blocks), dtype=bool)[:, None, :, None] & blocks[:, :, None]).reshape(size, size)

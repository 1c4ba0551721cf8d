"""Running an inference method over every target's estimator, and carrying the results to the reported places."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from studyrunner import thresholds
from studyrunner.analysis.estimation.estimates import Estimates, Influence
from studyrunner.analysis.estimation.events import Events, effective_units, event_size
from studyrunner.analysis.estimation.fitting import Fits, TargetFit
from studyrunner.analysis.estimation.gap_messages import require_some_estimate, warn_of_gaps
from studyrunner.analysis.estimation.gaps import UNRESAMPLED, Gaps, find_all_gaps
from studyrunner.analysis.estimation.joint import JointModel, TargetMeans
from studyrunner.analysis.population.layout import EXPOSURES, MAIN, Layout
from studyrunner.analysis.population.targets import layout_of
from studyrunner.errors import require
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import Estimation, FittedPropensity, Inference, Sample, Uncertainty

_KEPT_DEVIATIONS = 500


class _Piece(NamedTuple):
    """One target under one counterfactual."""

    fit: TargetFit
    point: Array  # (3, K): its means by regime
    gaps: Gaps
    home: tuple[int, slice, slice]  # where it lies among the (B, 3, T) means


class _Inferred(NamedTuple):
    """What the inference method found, for the (B, 3, T) means."""

    estimation: Estimation
    uncertainty: Uncertainty  # whose deviations are (R, M)
    changes: Array | None  # (R, B, 3, T): each replicate less the estimate, if the method has replicates
    neighbourhoods: Array | None  # (B, 3, T): how many independent ones carry each mean, if the method says
    influence: Influence | None


def estimate(
    propensity: FittedPropensity,
    counterfactuals: Sequence[Fits],
    inference: Inference,
    rng: np.random.Generator,
    for_pairing: bool,
) -> Estimates:
    """Estimates under the allocation, and under any programme. All have the same targets."""
    layout = layout_of([fit.target for fits in counterfactuals for fit in fits.every])
    pieces = _point_estimates(counterfactuals, layout)
    require_some_estimate([piece.gaps for piece in pieces], pieces[MAIN].fit.target)
    infer = functools.partial(_infer, propensity, layout=layout, inference=inference, for_pairing=for_pairing)
    unused_rng = copy.deepcopy(rng)
    inferred = infer(pieces, rng=rng)
    if EXPOSURES in layout.places:
        _as_without_levels(inferred, pieces, layout, functools.partial(infer, rng=unused_rng))
    estimation, uncertainty, changes, neighbourhoods, influence = inferred
    mean = np.empty(layout.shape)
    for piece in pieces:
        mean[piece.home] = piece.fit.target.report(piece.point)
    if changes is not None:
        pieces = _with_unresampled_gaps(pieces, mean + changes)
    reasons, indistinct = _joined_gaps(pieces, layout)
    lost = reasons != ""
    mean[lost] = np.nan
    gaps_of = {piece.fit: piece.gaps for piece in pieces}
    for fits in counterfactuals:
        warn_of_gaps({fit.target: gaps_of[fit] for fit in fits.of_outcome})
    covariance, freedom = _covariance(uncertainty, lost)
    return Estimates(
        layout=layout,
        mean=mean,
        covariance=covariance,
        freedom=freedom,
        neighbourhoods=neighbourhoods,
        deviations=_largest(np.where(lost.ravel(), 0, uncertainty.deviations), layout)
        if uncertainty.by_cluster
        else None,
        proportions=inference.proportions if counterfactuals[0].is_binary else "plain",
        level=inference.level,
        degrees_of_freedom=float(uncertainty.degrees_of_freedom),
        replicates=None if changes is None else mean + changes,
        reasons=reasons.ravel() if lost.any() else None,
        indistinct=indistinct,
        influence=influence,
        resamples=estimation.resamples,
        failed_resamples=estimation.failures,
    )


def _point_estimates(counterfactuals: Sequence[Fits], layout: Layout) -> list[_Piece]:
    fits, homes = [], []
    for counterfactual in counterfactuals:
        places = layout.span(*counterfactual.regimes.places)
        fits += counterfactual.every
        homes += [(position, slice(None), places) for position in range(len(counterfactual.every))]
    points = [fit.point() for fit in fits]
    return [_Piece(*fields) for fields in zip(fits, points, find_all_gaps(fits, points), homes, strict=True)]


def _infer(
    propensity: FittedPropensity,
    pieces: list[_Piece],
    layout: Layout,
    inference: Inference,
    rng: np.random.Generator,
    for_pairing: bool,
) -> _Inferred:
    """One run of the method, for all pieces that have some estimate."""
    live = [piece for piece in pieces if (piece.gaps.reason == "").any()]
    parts = [TargetMeans(piece.fit, piece.point, piece.gaps.reason == "") for piece in live]
    joint = JointModel(parts)
    judged = np.repeat([not part.target.variate.is_bias for part in parts], [part.width for part in parts])
    estimation = Estimation(propensity, joint, judged)
    uncertainty = inference.uncertainty(estimation, rng)
    for trouble, count in estimation.troubles.most_common(5):
        warn(f"{count} of {estimation.resamples} resamples {trouble.rstrip('.')}.")

    def laid_out(changes: Array) -> Array:
        reported = np.zeros((len(changes), *layout.shape))
        for piece, change in zip(live, joint.reported(changes), strict=True):
            reported[:, *piece.home] = change
        return reported

    changes = None if uncertainty.replicates is None else laid_out(uncertainty.replicates - estimation.estimate)
    neighbourhoods = None
    if uncertainty.effective is not None:
        neighbourhoods = np.zeros(layout.shape)
        for piece, effective in zip(live, joint.split(uncertainty.effective), strict=True):
            # The reciprocal root is a length, so that of a policy is at most the mixture of its nodes'.
            lengths = np.maximum(effective[:, : piece.point.shape[1]], 1e-100) ** -0.5
            neighbourhoods[piece.home] = np.maximum(piece.fit.target.report(lengths), 1e-100) ** -2
    deviations = laid_out(uncertainty.deviations).reshape(-1, np.prod(layout.shape))
    uncertainty, influence = dataclasses.replace(uncertainty, deviations=deviations), None
    if for_pairing and uncertainty.direction:
        influence = _influence(uncertainty, estimation.sample)
    elif for_pairing:
        with collect_warnings():  # of derivatives on which no interval rests
            influence = Influence(laid_out(estimation.by_group()).reshape(len(estimation.groups), -1), None)
    return _Inferred(estimation, uncertainty, changes, neighbourhoods, influence)


def _as_without_levels(
    inferred: _Inferred, pieces: list[_Piece], layout: Layout, infer: Callable[[list[_Piece]], _Inferred]
) -> None:
    """Overwrite the deviations of all other places with those that they have when no exposure level is asked for.

    A method that leaves out groups may choose which to refit by all the means, so the levels would move the others.
    """
    others = [piece for piece in pieces if piece.fit.target.regimes.kind is not EXPOSURES]
    if inferred.uncertainty.direction >= 0 or not any((piece.gaps.reason == "").any() for piece in others):
        return
    with collect_warnings():  # which the run with the levels has given
        alone = infer(others)
    positions = np.delete(
        np.arange(np.prod(layout.shape)).reshape(layout.shape), layout.span(EXPOSURES), axis=2
    ).ravel()
    inferred.uncertainty.deviations[:, positions] = alone.uncertainty.deviations[:, positions]
    if inferred.influence is not None and alone.influence is not None:
        inferred.influence.values[:, positions] = alone.influence.values[:, positions]


def _influence(uncertainty: Uncertainty, sample: Sample) -> Influence:
    """From a method's own deviations."""
    values = uncertainty.deviations if uncertainty.direction > 0 else -uncertainty.deviations
    if uncertainty.dependent is None:
        return Influence(values, None)
    paths = uncertainty.dependent.paths
    return Influence(values if paths else sample.groups.sum(sample.clusters.sum(values)), paths)


def _with_unresampled_gaps(pieces: list[_Piece], replicates: Array) -> list[_Piece]:
    lacking = np.isnan(replicates).mean(axis=0) > thresholds.MOST_RESAMPLES_LOST
    pieces = [piece._replace(gaps=piece.gaps.adding(lacking[piece.home], UNRESAMPLED)) for piece in pieces]
    require_some_estimate([piece.gaps for piece in pieces], pieces[MAIN].fit.target)
    return pieces


def _joined_gaps(pieces: list[_Piece], layout: Layout) -> tuple[Array, Array | None]:
    """Each mean's reason, (B, 3, T); and the indistinct pairs, (M, M), if there are any."""
    reasons = np.empty(layout.shape, dtype=object)
    for piece in pieces:
        reasons[piece.home] = piece.gaps.reason
    if not any(piece.gaps.indistinct.any() for piece in pieces):
        return reasons, None
    indistinct = np.zeros((reasons.size, reasons.size), dtype=bool)
    positions = np.arange(reasons.size).reshape(reasons.shape)
    for piece in pieces:
        at = positions[piece.home]
        indistinct[at[:, :, None], at[:, None]] = piece.gaps.indistinct
    return reasons, indistinct


def _covariance(uncertainty: Uncertainty, lost: Array) -> tuple[Array, Array | None]:
    """With `Estimates.freedom`. The `lost` means (B, 3, T) get NaN."""
    deviations, freedom = uncertainty.deviations, None
    with np.errstate(over="ignore", invalid="ignore"):
        if uncertainty.dependent is None:
            covariance = deviations.T @ deviations
        else:
            deviations[:, lost.ravel()] = 0
            covariance, freedom = uncertainty.dependent.covariance_and_freedom(deviations, len(lost))
    either = lost.reshape(-1, 1) | lost.ravel()
    require(
        np.isfinite(covariance[~either]).all(),
        "The variance is not finite: a few clusters have enormous weights. Keep alpha nearer the observed coverage.",
    )
    covariance[either] = np.nan
    return covariance, freedom


def _largest(deviations: Array, layout: Layout) -> Array:
    """The rows that matter for degrees of freedom: those with most of the variance of some mean that is no bias."""
    if len(deviations) <= _KEPT_DEVIATIONS:
        return deviations
    judged = np.ravel([layout.positions(variate) for variate in layout.variates if not variate.is_bias])
    squares = np.square(deviations[:, judged])
    squares /= np.maximum(squares.sum(axis=0), 1e-300)
    return deviations[np.sort(np.argpartition(-squares.max(axis=1), _KEPT_DEVIATIONS)[:_KEPT_DEVIATIONS])]


def with_events(estimates: Estimates, counterfactuals: Sequence[Fits], weighted: bool) -> Estimates:
    """With the events behind each mean, if the outcome is one that has events."""
    outcomes = counterfactuals[0].main.target.sample.counted_outcomes
    if not outcomes.size or (size := event_size(outcomes)) is None:
        return estimates
    layout = estimates.layout
    units = np.full(layout.shape, np.nan)
    for fits in counterfactuals:
        places = layout.span(*fits.regimes.places)
        for position, fit in enumerate(fits.every):
            if fit.target.variate in layout.at_horizons:
                units[position, :, places] = effective_units(fit, weighted)
    units[np.isnan(estimates.mean)] = np.nan
    events = Events(units.ravel(), size, estimates.mean.ravel(), estimates.covariance, estimates.level)
    return dataclasses.replace(estimates, events=events)

"""Estimates from an estimator that measures its own error, and so needs no inference method and no weights."""

import numpy as np

from studyrunner.analysis.estimation.estimates import Estimates, Influence
from studyrunner.analysis.estimation.fitting import Fits, TargetFit
from studyrunner.analysis.estimation.gap_messages import require_some_estimate, warn_of_gaps
from studyrunner.analysis.estimation.gaps import INELIGIBLE, Gaps
from studyrunner.analysis.population.targets import layout_of
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Inference, OwnError, Sample
from studyrunner.plugin.base import chosen_as
from studyrunner.settings import Settings

_NOT_SHOWN = "treatment varied too little around such units to show its effects"
_NOT_IN_ARM = "that arm has no such units"


def check_settings_for_own_intervals(settings: Settings) -> None:
    """These features all rest on weights, or on resamples."""
    if not settings.estimator.has_own_intervals:
        return
    refused = {
        chosen_as(settings.program): (settings.program.values, "Set program=none."),
        chosen_as(settings.sensitivity): (settings.sensitivity.active, "Set sensitivity=none."),
        "neighbours.levels": (settings.neighbours.levels, "Remove them, or use estimator=hajek."),
        chosen_as(settings.propensity): (settings.propensity.cross_fits, "Use a propensity without a learner."),
        "a learner": (settings.estimator.cross_fits, "Remove estimator.learner."),
    }
    for feature, (is_used, advice) in refused.items():
        require(not is_used, f"{chosen_as(settings.estimator)} cannot be used with {feature}. {advice}")


def _gaps(fit: TargetFit, mean: Array) -> Gaps:
    """For its means by place, (3, T)."""
    reason = np.where(np.isnan(mean), fit.failure or _NOT_SHOWN, "").astype(object)
    reason[fit.target.regimes.absent_by_design] = _NOT_IN_ARM
    reason[~fit.target.has_means] = INELIGIBLE
    return Gaps(reason, np.zeros((*mean.shape, mean.shape[1]), dtype=bool))


def own_estimates(fits: Fits, inference: Inference, for_pairing: bool) -> Estimates:
    """The deviations stay as a few quantities and their loadings, since there may be one for every unit."""
    layout = layout_of([fit.target for fit in fits.every])
    mean = np.array([fit.target.report(fit.point()) for fit in fits.every])
    gaps = {fit: _gaps(fit, means) for fit, means in zip(fits.every, mean, strict=True)}
    require_some_estimate(list(gaps.values()), fits.main.target)
    warn_of_gaps({fit.target: gaps[fit] for fit in fits.of_outcome})
    reasons = np.array([each.reason for each in gaps.values()])
    lost = reasons != ""
    errors = {position: fit.own_error for position, fit in enumerate(fits.every) if fit.own_error}
    deviations = np.hstack([error.deviations for error in errors.values()])
    loadings = np.vstack([_loadings(error, fits, position, lost) for position, error in errors.items()])
    covariance = loadings.T @ (deviations.T @ deviations) @ loadings
    covariance[lost.reshape(-1, 1) | lost.ravel()] = np.nan
    unit = next(iter(errors.values())).unit
    return Estimates(
        layout=layout,
        mean=np.where(lost, np.nan, mean),
        covariance=covariance,
        level=inference.level,
        degrees_of_freedom=max(len(deviations) - 1.0, 1.0),
        freedom=_pair_freedom(deviations, loadings, np.concatenate([error.freedom for error in errors.values()])),
        proportions=inference.proportions if fits.is_binary else "plain",
        reasons=reasons.ravel() if lost.any() else None,
        influence=_influence(deviations, loadings, unit, fits.main.target.sample) if for_pairing else None,
    )


def _loadings(error: OwnError, fits: Fits, position: int, lost: Array) -> Array:
    """Of one target's quantities on all the means, (Q, M)."""
    loadings = np.zeros((len(error.loadings), *lost.shape))
    loadings[:, position] = np.where(lost[position], 0, fits.every[position].target.report(error.loadings))
    return loadings.reshape(len(loadings), -1)


def _pair_freedom(deviations: Array, loadings: Array, stated: Array) -> Array:
    """Of each mean on the diagonal, and elsewhere of each difference of two, (M, M).

    Each is the harmonic mean of the quantities' degrees of freedom, weighted by the variance that they bring to it.
    It is −1, for an interval without ends, if it depends on a quantity whose own is 0.
    """
    squares = deviations**2
    variances = squares.sum(axis=0)
    excess = np.sum((squares / np.maximum(variances, 1e-300)) ** 2, axis=0) - 1 / len(squares)
    freedom = 1 / np.maximum(np.maximum(excess / 2, 1 / np.maximum(stated, 1)), 1 / len(squares))

    def of_pairs(of_quantities: Array) -> Array:
        products = (loadings.T * of_quantities) @ loadings
        own = np.diag(products)
        return own[:, None] + own - 2 * products + np.diag(own)

    harmonic = of_pairs(variances) / np.maximum(of_pairs(variances / freedom), 1e-300)
    unbounded = of_pairs(variances * (stated == 0))
    has_no_ends = unbounded > 1e-12 * np.diag(unbounded)  # and not only by rounding
    return np.where(has_no_ends | has_no_ends.T, -1, np.clip(harmonic, freedom.min(), freedom.max()))


def _influence(deviations: Array, loadings: Array, unit: Array, sample: Sample) -> Influence:
    """Of each independent group on the means. It is in single precision if the outcome's unit allows."""
    group = sample.groups.of_cluster[sample.clusters.of_unit[unit]]
    by_group = np.column_stack([np.bincount(group, column, len(sample.groups)) for column in deviations.T])
    precision = np.float32 if 1e-15 < np.abs(by_group).max() < 1e15 else float
    return Influence(by_group.astype(precision) @ loadings.astype(precision), None)

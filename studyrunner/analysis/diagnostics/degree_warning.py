"""The warning that the weights have lost the units with many neighbours, whose exposure is seldom far from its mean."""

import dataclasses

import numpy as np

from studyrunner import thresholds
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.fitting import TargetFit
from studyrunner.analysis.estimation.unit_factors import point_estimate
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import Estimator, Sample

_CLASSES = 8


def warn_of_lost_degrees(fit: TargetFit, estimates: Estimates, estimator: Estimator) -> None:
    """The part of the outcome that the number of neighbours predicts has no effects, so any found in it is an error."""
    sample = fit.target.sample
    if fit.plain is None or not sample.follows_links or (predicted := _predicted_by_degree(sample)) is None:
        return
    with collect_warnings():  # about an outcome that is not the user's
        model = estimator.for_any_outcome().model(dataclasses.replace(sample, outcome=predicted), fit.weights)
        means = fit.target.report(point_estimate(model))
    at = estimates.layout.positions()[0]
    covariance, variance = estimates.covariance[at[:, :, None], at[:, None]], np.diag(estimates.covariance)[at]
    errors = np.sqrt(np.abs(variance[:, :, None] + variance[:, None] - 2 * covariance))
    spurious = np.abs(means[:, :, None] - means[:, None])
    if (misleads := (errors > 0) & (spurious > thresholds.SPURIOUS_ERRORS * errors)).any():
        further = "" if fit.has_outcome_model else ", or use estimator=contextual"
        warn(
            "The weights leave out many units with an unusual number of neighbours, and that number predicts the "
            f"outcome. This alone would show as a spillover of up to {spurious[misleads].max():.3g}, so some "
            "estimates are biased. If the neighbours' effects may be taken to add up, use estimator=additive. "
            f"Otherwise compare exposures nearer those observed{further}."
        )


def _predicted_by_degree(sample: Sample) -> Array | None:
    """The mean residual (n,) of units with about as many neighbours, or None if that explains too little.

    It is the residual from the unit's exposure. A real spillover would otherwise be put down to the number.
    """
    degree, weight = sample.eligible_others, sample.outcome_weight
    bounds = np.unique(np.quantile(degree[weight > 0], np.arange(1, _CLASSES) / _CLASSES, method="nearest"))
    in_class = 1.0 * (np.searchsorted(bounds, degree)[:, None] == np.arange(len(bounds) + 1))
    own, share = sample.treatment, sample.share_of_others
    terms = np.column_stack([own, share, own * share, in_class])
    slopes = np.linalg.lstsq((terms.T * weight) @ terms, (terms.T * weight) @ sample.outcome, rcond=1e-12)[0]
    predicted, centred = (
        values - np.average(values, weights=weight)
        for values in (in_class @ slopes[-in_class.shape[1] :], sample.outcome)
    )
    return predicted if weight @ predicted**2 > thresholds.LEAST_EXPLAINED * (weight @ centred**2) else None

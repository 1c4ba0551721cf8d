"""How far the weights can be trusted."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.diagnostics.expected_support import expected_clusters
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.fitting import Fits, TargetFit
from studyrunner.analysis.estimation.unit_factors import point_estimate
from studyrunner.analysis.population.layout import GRID
from studyrunner.messages import collect_warnings
from studyrunner.numerics import Array
from studyrunner.plugin import BY_TREATMENT, Estimator, FittedPropensity, Mean


class Support(NamedTuple):
    """How one target's weight is spread over independent groups, for its untreated and treated: each (2, T)."""

    mean_weight: Array
    effective_clusters: Array
    largest_weight_share: Array


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """All but `subgroup_support` concern the main target."""

    support: Support
    subgroup_support: list[Support]
    constant_outcome: Array  # (3, T): the estimates when every outcome is the overall mean
    numerical_error: Array  # (3, T)
    expected_clusters: Array | None  # (G,): the effective clusters that the propensity leads one to expect, if known


def diagnose(fits: Fits, estimator: Estimator, estimates: Estimates, propensity: FittedPropensity) -> Diagnostics:
    main_support, *subgroup_support = map(_support, fits.of_outcome)
    if estimates.neighbourhoods is not None:
        # A target may have only a marginal mean, whose support is read from those of the two treatments.
        counts = np.where(
            np.isnan(estimates.mean), estimates.neighbourhoods[:, [Mean.MARGINAL]], estimates.neighbourhoods
        )
        main_support, *subgroup_support = (
            support._replace(effective_clusters=np.minimum(support.effective_clusters, most[BY_TREATMENT]))
            for support, most in zip([main_support, *subgroup_support], counts, strict=False)
        )
    lost = np.isnan(estimates.main)
    constant = error = np.full(lost.shape, np.nan)
    if not lost.all():
        constant = np.where(lost, np.nan, _for_a_constant_outcome(fits.main, estimator))
        error = np.where(lost, np.nan, _numerical_error(fits.main))
    expected = None
    if GRID in fits.regimes.places and not lost.all() and fits.main.own_weights is None:
        seen = main_support.effective_clusters[:, fits.regimes.on_grid]
        expected = expected_clusters(fits.main, propensity, estimator, seen)
    return Diagnostics(main_support, subgroup_support, constant, error, expected)


def diagnose_sources(fits: Fits, estimates: Estimates) -> Diagnostics:
    """For an estimator with its own intervals. It has no weights, and says itself how many parts carry its means."""
    shape = estimates.main[BY_TREATMENT].shape

    def support(fit: TargetFit) -> Support:
        error = fit.own_error
        count, share = (error.support, error.largest_share) if error else (0.0, 0.0)
        return Support(np.ones(shape), np.full(shape, count), np.full(shape, share))

    main, *subgroups = map(support, fits.of_outcome)
    unknown = np.full(estimates.main.shape, np.nan)
    return Diagnostics(main, subgroups, unknown, 0 * estimates.main, None)


def _support(fit: TargetFit) -> Support:
    cluster_share = fit.weights.mass / np.maximum(fit.weights.mass.sum(axis=0), 1e-300)
    carried = fit.target.sample.groups.sum(
        fit.target.report(fit.used_weights.totals[:, BY_TREATMENT] * cluster_share[:, None])
    )
    mean_weight = carried.sum(axis=0)
    carried /= np.where(mean_weight > 0, mean_weight, 1)
    concentration = np.einsum("itk,itk->tk", carried, carried)
    effective = np.divide(1, concentration, out=np.zeros(mean_weight.shape), where=concentration > 0)
    return Support(mean_weight, effective, carried.max(axis=0))


def _for_a_constant_outcome(fit: TargetFit, estimator: Estimator) -> Array:
    sample = fit.target.sample
    flat = dataclasses.replace(sample, outcome=np.full(len(sample.outcome), sample.counted_outcomes.mean()))
    with collect_warnings():  # about an outcome that is not the user's
        return fit.target.report(point_estimate(estimator.for_any_outcome().model(flat, fit.weights)))


def _numerical_error(fit: TargetFit) -> Array | float:
    """The standard error that the allocation's integrals leave. Errors are shared across α, not clusters."""
    if fit.model is None or not fit.weights.error.any():
        return 0.0
    return np.linalg.norm(fit.target.report(fit.model.linearize().by_ratio * fit.weights.error[:, None]), axis=0)

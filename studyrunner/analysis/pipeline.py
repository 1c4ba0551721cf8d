"""One analysis, from clustered units to estimates and diagnostics."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from studyrunner.analysis.biases import Confounding, find_confounding, fit_biases
from studyrunner.analysis.columns import Columns, choose_columns, warn_of_extrapolation
from studyrunner.analysis.compliers import warn_of_weak_uptake
from studyrunner.analysis.diagnostics import Diagnostics, diagnose
from studyrunner.analysis.effects import Estimand, estimands
from studyrunner.analysis.estimates import Estimates, estimate
from studyrunner.analysis.fitting import fit_targets
from studyrunner.analysis.partition import Partition
from studyrunner.analysis.targets import Target, choose_targets
from studyrunner.analysis.weight_warnings import warn_of_support
from studyrunner.analysis.weighting import weigh
from studyrunner.intake.conditions import as_code
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import FittedPropensity, PropensitySummary
from studyrunner.plugin.eligibility import EligiblePart
from studyrunner.settings import Settings

_MANY_ALONE = 0.1


@dataclass(frozen=True, eq=False)
class Analysis:
    """Everything that the results hold, as arrays."""

    partition: Partition
    columns: Columns
    targets: list[Target]  # the main one, then the subgroups
    arms: Array | None  # (N,) for a trial
    propensity: PropensitySummary
    log_propensity: Array  # (N,)
    estimates: Estimates
    estimands: dict[str, Estimand]
    cluster_outcome: Array  # (N, 2, G)
    allocation_error: Array  # (N,)
    diagnostics: Diagnostics
    confounding: Confounding | None


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """One BLAS thread: workers then do not compete for cores, and sums round alike under every launcher."""
    with _thread_pools().limit(limits=1):
        yield


def run_analysis(clustered: Partition, settings: Settings) -> Analysis:
    """Propensity, targets and allocation → weights → estimates → covariance."""
    sample = clustered.sample
    eligible = EligiblePart(sample)
    propensity = FittedPropensity(eligible.propensity_model(settings.propensity))
    allocation = settings.allocation.with_propensity(propensity)
    columns = choose_columns(eligible, settings, allocation.grid(propensity))
    targets = choose_targets(sample, columns, settings.cluster_weights == "size")
    _warn_of_the_sample(targets[0], settings)
    warn_of_extrapolation(columns, targets[0].node_mass, sample.coverage)
    confounding = find_confounding(settings, propensity, targets[0].sample)
    predictor = allocation.predictor(eligible.sample, propensity)
    counterfactual = allocation.counterfactual(sample, predictor, columns.alpha, settings.seed)
    weighting = weigh(propensity, counterfactual, targets[0].column_mass, settings.estimator)
    weights = weighting.weights
    fits = fit_targets(targets, weighting, settings.estimator, settings.response)
    fits += fit_biases(fits, confounding, settings.estimator)
    estimates = estimate(weighting.propensity, fits, settings.inference, np.random.default_rng(settings.seed))
    subgroups = sum(bool(target.name) and target.of_outcome for target in targets)
    wanted = estimands(len(columns.grid), len(columns.policies), subgroups, sample.received is not None)
    warn_of_weak_uptake(estimates, wanted)
    by_cluster = fits[0].model.cluster_estimates() if fits[0].model else weights.totals
    absent = (fits[0].target.mass == 0)[:, None, None] | np.isnan(estimates.mean[0, :2, : len(columns.grid)])
    diagnostics = diagnose(fits, settings.estimator, estimates)
    warn_of_support(fits, estimates, diagnostics, settings.estimator, propensity)
    return Analysis(
        partition=clustered,
        columns=columns,
        targets=[fit.target for fit in fits if fit.target.of_outcome],
        arms=None if counterfactual.arms is None else counterfactual.arms[sample.clusters.starts],
        propensity=propensity.summary,
        log_propensity=propensity.log_propensity,
        estimates=estimates,
        estimands=wanted,
        cluster_outcome=np.where(absent, np.nan, by_cluster[:, :2, : len(columns.grid)]),
        allocation_error=weights.error.max(axis=1),
        diagnostics=diagnostics,
        confounding=confounding,
    )


def _warn_of_the_sample(main: Target, settings: Settings) -> None:
    sample = main.sample
    if main.mass.any() and sample.counted_outcomes.size and np.ptp(sample.counted_outcomes) == 0:
        warn("The outcome is the same for every unit. Check data.outcome.")
    alone = main.within(sample.eligible_sizes == 1).mass
    if sample.clusters.sizes.max() == 1:
        warn("Every cluster is a single unit, so there is no spillover to estimate. Check the clustering.")
    elif _MANY_ALONE * main.mass.sum() < alone.sum() < main.mass.sum():
        data = settings.data
        others = "cluster_size() > 1" if sample.eligible is None else f"others_mean({as_code(data.eligible)}) > 0"
        condition = others if data.target is None else f"({as_code(data.target)}) and {others}"
        warn(
            f"{np.count_nonzero(alone):,} clusters, or {alone.sum() / main.mass.sum():.0%} of the population, are "
            f"singletons with no neighbour who can be treated. They dilute the spillover toward 0. For the effect "
            f"among the others, set {shlex.quote(f'data.target={condition}')}."
        )

"""One analysis, from checked units to estimates and diagnostics."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from studyrunner.analysis.columns import Targets, choose_targets
from studyrunner.analysis.diagnostics import Diagnostics, diagnose
from studyrunner.analysis.estimates import Estimates, estimate
from studyrunner.analysis.partition import Partition, partition
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Counterfactual, FittedPropensity, PropensitySummary, Units, Weights
from studyrunner.settings import Settings


@dataclass(frozen=True, eq=False)
class Analysis:
    """Everything that the results hold, as arrays."""

    partition: Partition
    targets: Targets
    propensity: PropensitySummary
    log_propensity: Array  # (N,)
    estimates: Estimates
    cluster_outcome: Array  # (N, 2, G)
    allocation_error: Array  # (N,)
    diagnostics: Diagnostics


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """One BLAS thread: workers then do not compete for cores, and sums round alike under every launcher."""
    with _thread_pools().limit(limits=1):
        yield


def run_analysis(units: Units, settings: Settings) -> Analysis:
    """Clusters → propensity and allocation → weights → estimates → covariance."""
    clustered = partition(units, settings.clustering, settings.seed)
    sample = clustered.sample
    if sample.clusters.sizes.max() == 1:
        warn("Every cluster is a single unit, so there is no spillover to estimate. Check the clustering.")
    if np.ptp(sample.outcome) == 0:
        warn("The outcome is the same for every unit. Check data.outcome.")
    targets = choose_targets(sample, settings)
    propensity = FittedPropensity(settings.propensity.model(sample))
    predictor = settings.allocation.predictor(sample, propensity)
    counterfactual = Counterfactual(settings.allocation, sample, predictor, targets.alpha, settings.seed)
    weights = Weights(sample, counterfactual, propensity.log_propensity, targets.mass)
    model = settings.estimator.model(sample, weights)
    diagnostics = diagnose(model, settings.estimator, targets)
    return Analysis(
        partition=clustered,
        targets=targets,
        propensity=propensity.summary,
        log_propensity=propensity.log_propensity,
        estimates=estimate(propensity, model, settings.inference, targets, np.random.default_rng(settings.seed)),
        cluster_outcome=model.cluster_estimates()[:, :2, : len(targets.grid)].copy(),
        allocation_error=weights.error.max(axis=1),
        diagnostics=diagnostics,
    )

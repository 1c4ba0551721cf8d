"""Warnings about the units that count, before anything is estimated."""

import numpy as np

from studyrunner.analysis.population.targets import Target
from studyrunner.intake.expressions.conditions import as_code
from studyrunner.messages import warn
from studyrunner.settings import Settings
from studyrunner.thresholds import MANY_ALONE, UNEQUAL_WEIGHTS


def warn_of_the_sample(main: Target, settings: Settings) -> None:
    outcomes = main.sample.counted_outcomes
    if main.mass.any() and outcomes.size and np.ptp(outcomes) == 0:
        warn("The outcome is the same for every unit. Check data.outcome.")
    if main.sample.network is not None:
        _warn_of_isolates(main, settings.data.eligible)
    elif not main.regimes.are_whole_arms:  # which aim at no spillover
        _warn_of_singletons(main, settings.data.eligible)
    counts_clusters_equally = settings.cluster_weights == "equal" and not main.sample.is_unclustered
    if settings.data.weight is not None and counts_clusters_equally and main.mass.any():
        _warn_of_weights_between_clusters(main, settings.data.weight)


def _warn_of_isolates(main: Target, eligible: str | None) -> None:
    sample = main.sample
    alone = sample.target_weight * (sample.eligible_others == 0)
    by_cluster = sample.clusters.sum(alone) / np.maximum(sample.clusters.sum(sample.target_weight), 1e-300)
    share = by_cluster @ main.mass / max(main.mass.sum(), 1e-300)
    if MANY_ALONE < share < 1:
        others = f"others_mean({'1' if eligible is None else as_code(eligible)}) > 0"
        units = "units" if np.array_equal(alone > 0, sample.eligible_others == 0) else "of the units that count"
        warn(
            f"{np.count_nonzero(alone):,} {units}, or {share:.0%} of the population, have no neighbour who can be "
            f"treated. They dilute the spillover toward 0. For the effect among the others, set "
            f"{sample.narrowing('target', others)}."
        )


def _warn_of_singletons(main: Target, eligible: str | None) -> None:
    sample = main.sample
    alone = main.within(sample.eligible_sizes == 1).mass
    if sample.clusters.sizes.max() == 1:
        warn(
            "Every cluster is a single unit, so there is no spillover to estimate. Check that data.cluster names "
            "groups of units, such as villages, and not the units themselves. If the units form a network, set "
            "neighbours instead."
        )
    elif MANY_ALONE * main.mass.sum() < alone.sum() < main.mass.sum():
        others = "cluster_size() > 1" if eligible is None else f"others_mean({as_code(eligible)}) > 0"
        warn(
            f"{np.count_nonzero(alone):,} clusters, or {alone.sum() / main.mass.sum():.0%} of the population, are "
            f"singletons with no neighbour who can be treated. They dilute the spillover toward 0. For the effect "
            f"among the others, set {sample.narrowing('target', others)}."
        )


def _warn_of_weights_between_clusters(main: Target, column: str) -> None:
    """With equal clusters, a sampling weight only shares a cluster's one vote among its units."""
    counted = main.sample.target_weight > 0
    logs = np.log(main.sample.target_weight[counted])
    _, cluster, sizes = np.unique(main.sample.clusters.of_unit[counted], return_inverse=True, return_counts=True)
    means = np.bincount(cluster, logs) / sizes
    within = np.sum((logs - means[cluster]) ** 2) / max(len(logs) - len(sizes), 1)
    by_chance = within * np.mean(1 / sizes)
    if within < 1e-18 < means.var():
        problem = "are the same within each cluster, so they do not change what is estimated"
    elif means.var() > 2 * by_chance + UNEQUAL_WEIGHTS**2:
        problem = "differ between clusters, and that part of them is ignored"
    else:
        return
    warn(
        f"The sampling weights in {column!r} {problem}: clusters count equally. Set cluster_weights=size to count each "
        "cluster by the sum of its units' weights, which gives the effect in the population that was sampled."
    )

"""Cross-fitting: random splits of the clusters, and one answer from several."""

import dataclasses

import numpy as np

from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.numerics import Array
from studyrunner.plugin import Sample
from studyrunner.plugin.base import plugins_within
from studyrunner.settings import Settings


def count_splits(settings: Settings) -> int:
    """0 if nothing is cross-fitted."""
    return max(plugin.cross_fits for plugin in plugins_within([settings.propensity, settings.estimator]))


def draw_lots(sample: Sample, seed: int, split: int) -> Array:
    """`Sample.lot` for one split. Groups stay whole.

    They are first sorted by their data, so labels and row order play no part.
    """
    tables = [sample.covariates.values, *(design.values for design in sample.formulas.values())]
    # Rounded, since a cluster's mean depends on the order of its sum in the last digits.
    columns = (np.column_stack([sample.outcome, sample.treatment, *tables]).astype(np.float32) + 0).view(np.uint32)
    digest = np.zeros(len(columns), dtype=np.uint64)
    for column in columns.T:
        digest = (digest ^ (digest >> np.uint64(29)) ^ column) * np.uint64(0x9E3779B97F4A7C15)
    size = len(sample.groups)
    by_group = np.zeros(size, dtype=np.uint64)
    np.add.at(by_group, sample.groups.of_cluster, np.add.reduceat(digest, sample.clusters.starts))
    by_data = np.argsort(by_group)
    lots = np.empty(size)
    lots[by_data] = np.random.default_rng([seed, split]).permutation(size)
    return sample.clusters.expand(sample.groups.expand((lots + 0.5) / size))


def pool(splits: list[Estimates]) -> Estimates:
    """Their mean, with the mean of their covariances plus their spread. A gap in any is a gap in all."""
    first = splits[0]
    count = len(splits)
    if count == 1:
        return first
    mean = np.mean([split.mean for split in splits], axis=0)
    spread = np.array([(split.mean - mean).ravel() for split in splits])
    reasons = [split.reasons for split in splits if split.reasons is not None]
    indistinct = [split.indistinct for split in splits if split.indistinct is not None]
    replicates = [split.replicates for split in splits if split.replicates is not None]
    freedom = [split.freedom for split in splits if split.freedom is not None]
    # Scaled so that their fourth powers are averaged.
    deviations = [count**-0.25 * split.deviations for split in splits if split.deviations is not None]
    influences = [split.influence.values for split in splits if split.influence is not None]
    covariance = (sum(split.covariance for split in splits) + spread.T @ spread) / count
    return dataclasses.replace(
        first,
        mean=mean,
        covariance=covariance,
        events=first.events and dataclasses.replace(first.events, mean=mean.ravel(), covariance=covariance),
        replicates=np.concatenate(replicates) if replicates else None,
        deviations=np.concatenate(deviations) if deviations else None,
        freedom=np.mean(freedom, axis=0) if freedom else None,
        influence=first.influence and first.influence._replace(values=np.mean(influences, axis=0)),
        reasons=np.max(reasons, axis=0) if reasons else None,
        indistinct=np.any(indistinct, axis=0) if indistinct else None,
        resamples=sum(split.resamples for split in splits),
        failed_resamples=sum(split.failed_resamples for split in splits),
    )

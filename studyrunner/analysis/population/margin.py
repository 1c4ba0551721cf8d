"""Keeping as targets only the units that are too far from other clusters for treatment there to reach them."""

import dataclasses

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Clustering, Coordinates, Sample
from studyrunner.plugin.base import inherits_option


def margin_of(clustering: Clustering) -> float:
    """0 for a plugin that has an option of its own by that name."""
    return clustering.margin if inherits_option(clustering, Clustering, "margin") else 0.0


def distance_to_other_clusters(coordinates: Coordinates, cluster: Array) -> Array:
    """From each unit to the nearest that is in another cluster, (n,), given the clusters' numbers (n,).

    Any two clusters' numbers differ in some binary digit, so one search for each digit finds it.
    """
    from scipy.spatial import KDTree

    points = coordinates.points
    nearest = np.full(len(cluster), np.inf)
    for digit in range(int(cluster.max()).bit_length()):
        odd = (cluster >> digit) & 1 == 1
        for side in (odd, ~odd):
            distance, _ = KDTree(points[~side], balanced_tree=False).query(points[side])
            nearest[side] = np.minimum(nearest[side], distance)
    return coordinates.along_surface(nearest)


def within_margin(sample: Sample, margin: float) -> tuple[Sample, float]:
    """The sample with the nearer units only as neighbours, and the share of the main target's units that remain."""
    require(margin > 0, "clustering.margin is a distance, and must not be negative.")
    coordinates = sample.locations("clustering.margin")
    distance = distance_to_other_clusters(coordinates, sample.clusters.of_unit)
    counted = (sample.target_weight > 0) & sample.can_be_treated
    if not counted.any():
        counted = sample.target_weight > 0
    kept = coordinates.with_slack(distance) >= margin
    require(
        np.count_nonzero(sample.clusters.sum(kept & counted)) >= 3,
        f"clustering.margin={margin:g} leaves units in under 3 clusters, which is too few to analyse. Half of the "
        f"units lie within {np.median(distance[counted]):.3g} of another cluster. Lower clustering.margin.",
    )
    return dataclasses.replace(sample, weight=sample.target_weight * kept), float(kept[counted].mean())

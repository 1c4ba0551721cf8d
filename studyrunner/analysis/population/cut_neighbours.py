"""The warning that data.where removed rows that would have been some units' neighbours."""

import numpy as np

from studyrunner.errors import counted
from studyrunner.intake.rows.left_out import LeftOut
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Coordinates, Network, Units
from studyrunner.thresholds import CUT_TREATED


def warn_of_cut_neighbours(left_out: LeftOut, units: Units, cluster: Array, network: Network | None) -> None:
    """For the clusters (n,) that the clustering formed, and any `network` that a rule made."""
    if network is not None and units.coordinates is not None:
        cut = _cut_on_the_map(left_out, units.coordinates, network)
    else:
        cut = _cut_within_clusters(left_out, units, cluster)
    advice = (
        " If they are other units, and not the same ones at another time, keep them as neighbours: choose whose "
        "outcomes count with data.target instead."
    )
    if cut:
        warn(
            f"data.where leaves out rows that would be neighbours of at least {counted(cut, 'unit')}. Any effect of "
            "those rows' treatments is ignored, which biases the spillover toward 0."
            + advice
            * left_out.can_be_neighbours
        )


def _placed(left_out: LeftOut, like: Coordinates) -> tuple[Array, Array]:
    """The positions of the rows that have a place, and their points."""
    rows = np.flatnonzero(np.isfinite(left_out.places).all(axis=1))
    return rows, Coordinates(left_out.places[rows], like.geographic).points


def _cut_on_the_map(left_out: LeftOut, coordinates: Coordinates, network: Network) -> int:
    """Whatever rule made the links, a row that is no further than a unit's furthest neighbour would be one too."""
    from scipy.spatial import KDTree

    points, (unit, neighbour) = coordinates.points, network.ends
    lengths = np.linalg.norm(points[unit] - points[neighbour], axis=1)
    reach = np.full(len(points), -np.inf)
    np.maximum.at(reach, unit, lengths)
    reach[network.degrees == 0] = lengths.max()  # such a unit may have lost all of its neighbours
    nearest, _ = KDTree(_placed(left_out, coordinates)[1], balanced_tree=False).query(points)
    return int(np.count_nonzero(nearest <= reach))


def _cut_within_clusters(left_out: LeftOut, units: Units, cluster: Array) -> int:
    """Only treated rows change what is known of a unit's exposure, and only in clusters that are mixed."""
    size = cluster.max() + 1
    home = _clusters_of(left_out, units, cluster)
    lost_treated = np.bincount(home[(home >= 0) & left_out.may_be_treated], minlength=size)
    has_untreated = np.bincount(cluster, units.can_be_treated & (units.treatment == 0)) > 0
    if not (has_untreated & (np.bincount(cluster, units.treatment) > 0)).any():
        return 0  # clusters were treated whole
    lost_treated[~has_untreated] = 0
    is_slight = lost_treated.sum() < CUT_TREATED * units.treatment.sum()
    return 0 if is_slight else int(np.count_nonzero(lost_treated[cluster]))


def _clusters_of(left_out: LeftOut, units: Units, cluster: Array) -> Array:
    """The cluster that each row would have been in, or −1: by its label, or else by the nearest unit on the map."""
    if units.coordinates is None or _follow_the_labels(cluster, units):
        return np.where(left_out.mate >= 0, cluster[left_out.mate], -1)
    from scipy.spatial import KDTree

    points, (rows, outside) = units.coordinates.points, _placed(left_out, units.coordinates)
    centres = np.column_stack([np.bincount(cluster, axis) for axis in points.T]) / np.bincount(cluster)[:, None]
    radius = np.zeros(len(centres))
    np.maximum.at(radius, cluster, np.linalg.norm(points - centres[cluster], axis=1))
    nearest = cluster[KDTree(points, balanced_tree=False).query(outside)[1]]
    home = np.full(len(left_out.mate), -1)
    home[rows] = np.where(np.linalg.norm(outside - centres[nearest], axis=1) <= radius[nearest], nearest, -1)
    return home


def _follow_the_labels(cluster: Array, units: Units) -> bool:
    if units.cluster_labels is None:
        return False
    _, first, given = np.unique(units.cluster_labels.astype(str), return_index=True, return_inverse=True)
    return np.array_equal(cluster[first][given], cluster)

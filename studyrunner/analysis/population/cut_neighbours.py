"""The warning that data.where removed rows that lie among a unit's neighbours on the map."""

import numpy as np

from studyrunner.errors import counted
from studyrunner.messages import warn
from studyrunner.plugin import Coordinates, Network


def warn_of_cut_neighbours(network: Network, units: Coordinates, removed: Coordinates) -> None:
    """Whatever rule made the links, a row that is no further than a unit's furthest neighbour would be one too."""
    from scipy.spatial import KDTree

    points, (unit, neighbour) = units.points, network.ends
    reach = np.full(len(points), -np.inf)
    np.maximum.at(reach, unit, np.linalg.norm(points[unit] - points[neighbour], axis=1))
    nearest, _ = KDTree(removed.points, balanced_tree=False).query(points)
    if cut := int(np.count_nonzero(nearest <= reach)):
        warn(
            f"data.where leaves out rows that would be neighbours of at least {counted(cut, 'unit')}. Any effect of "
            "those rows' treatments is ignored, which biases the spillover toward 0. If they are other units, and not "
            "the same ones at another time, keep them as neighbours: choose whose outcomes count with data.target "
            "instead."
        )

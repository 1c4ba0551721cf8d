from typing import ClassVar

import numpy as np

from studyrunner.plugin import Description, Network, Units, check_link_count, register, require

from .._thresholds import MOST_WITHIN_REACH
from ._exposure import OnAMap, ends_of_links

_PROBES = 200


@register("radius")
class Radius(OnAMap):
    """All units within a `distance`: in km for longitude and latitude, and else in the units of x and y.

    The other options shape the exposure for estimator=additive. A neighbour counts by its `weight`, times a factor that
    falls by e over each `decay` of distance. `rings` and `by` give each ring, and each value of that column, a slope.
    `other_clusters` keeps only neighbours in other clusters. With `share`, the exposure is a share and not a sum.
    """

    distance: float
    example: ClassVar = {"distance": 15}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.distance > 0, "distance must be positive.")
        require(
            max(self.rings, default=0) <= self.distance,
            f"rings must lie within distance={self.distance:g}, at which the last ring ends. Raise distance.",
        )

    def network(self, units: Units) -> Network:
        from scipy.spatial import KDTree

        coordinates = units.locations("neighbours=radius")
        # A unit at exactly that distance, as on a grid, is inside whatever the rounding.
        points, reach = coordinates.points, float(coordinates.with_slack(coordinates.straight(self.distance)))
        recipients, sources = ends_of_links(units)
        tree = KDTree(points[sources], balanced_tree=False)
        probes = points[recipients[:: max(1, len(recipients) // _PROBES)]]
        itself = int(not units.has_outcomes_elsewhere)
        within = tree.query_ball_point(probes, reach, return_length=True) - itself
        unit = "km" if coordinates.geographic else "the units of data.x and data.y"
        require(
            self.uses_lengths or np.median(within) <= MOST_WITHIN_REACH * len(sources),
            f"neighbours.distance={self.distance:g} is in {unit}, and takes in {np.median(within):,.0f} of a typical "
            f"unit's {len(sources) - itself:,} others. All units then have much the same neighbours, so no spillover "
            "can be seen. Lower it.",
        )
        check_link_count(np.mean(within) * len(recipients), f"Lower neighbours.distance, which is in {unit}.")
        if units.has_outcomes_elsewhere:
            pairs = KDTree(points[recipients]).sparse_distance_matrix(tree, reach, output_type="ndarray")
            return self.of_pairs(units, recipients[pairs["i"]], sources[pairs["j"]], self.distance)
        first, second = tree.query_pairs(reach, output_type="ndarray").astype(np.int32).T
        return self.of_pairs(units, np.concatenate([first, second]), np.concatenate([second, first]), self.distance)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Units | None) -> Description:
        in_km = model is not None and model.coordinates is not None and model.coordinates.geographic
        distance = f"{self.distance:g} km" if in_km else f"a distance of {self.distance:g}"
        others = (
            "all units of the first table" if model is not None and model.has_outcomes_elsewhere else "all other units"
        )
        return Description(f"A unit's neighbours were {others} within {distance}.{self.options_in_words()}")

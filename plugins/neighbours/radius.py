from typing import ClassVar

import numpy as np

from studyrunner.plugin import Description, Neighbours, Network, Units, check_link_count, register, require

from .._thresholds import MOST_WITHIN_REACH

_PROBES = 200


@register("radius")
class Radius(Neighbours):
    """All units within a `distance`: in km for longitude and latitude, and else in the units of x and y."""

    distance: float
    example: ClassVar = {"distance": 15}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.distance > 0, "distance must be positive.")

    def network(self, units: Units) -> Network:
        from scipy.spatial import KDTree

        coordinates = units.locations("neighbours=radius")
        # A unit at exactly that distance, as on a grid, is inside whatever the rounding.
        points, reach = coordinates.points, float(coordinates.with_slack(coordinates.straight(self.distance)))
        tree = KDTree(points, balanced_tree=False)
        probes = points[:: max(1, len(points) // _PROBES)]
        within = tree.query_ball_point(probes, reach, return_length=True) - 1
        unit = "km" if coordinates.geographic else "the units of data.x and data.y"
        require(
            np.median(within) <= MOST_WITHIN_REACH * len(points),
            f"neighbours.distance={self.distance:g} is in {unit}, and takes in {np.median(within):,.0f} of a typical "
            f"unit's {len(points) - 1:,} others. All units then have much the same neighbours, so no spillover can be "
            "seen. Lower it.",
        )
        check_link_count(np.mean(within) * len(points), f"Lower neighbours.distance, which is in {unit}.")
        first, second = tree.query_pairs(reach, output_type="ndarray").astype(np.int32).T
        return Network.of_links(len(points), np.concatenate([first, second]), np.concatenate([second, first]))

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Units | None) -> Description:
        in_km = model is not None and model.coordinates is not None and model.coordinates.geographic
        distance = f"{self.distance:g} km" if in_km else f"a distance of {self.distance:g}"
        return Description(f"A unit's neighbours were all other units within {distance}.")

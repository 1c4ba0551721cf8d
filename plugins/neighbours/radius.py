from typing import ClassVar

import numpy as np

from studyrunner.plugin import Description, Neighbours, Network, Units, check_link_count, register, require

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
        points, reach = coordinates.points, coordinates.straight(self.distance) * (1 + 1e-9)
        tree = KDTree(points, balanced_tree=False)
        probes = points[:: max(1, len(points) // _PROBES)]
        typical = np.mean(tree.query_ball_point(probes, reach, return_length=True)) - 1
        check_link_count(typical * len(points), "Lower neighbours.distance.")
        first, second = tree.query_pairs(reach, output_type="ndarray").astype(np.int32).T
        return Network.of_links(len(points), np.concatenate([first, second]), np.concatenate([second, first]))

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Units | None) -> Description:
        in_km = model is not None and model.coordinates is not None and model.coordinates.geographic
        distance = f"{self.distance:g} km" if in_km else f"a distance of {self.distance:g}"
        return Description(f"A unit's neighbours were all other units within {distance}.")

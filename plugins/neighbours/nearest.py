import numpy as np

from studyrunner.plugin import Description, Neighbours, Network, Units, check_link_count, register, require


@register("nearest")
class Nearest(Neighbours):
    """The `k` nearest other units, and any that tie with the furthest of those."""

    k: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.k >= 1, "k must be at least 1.")

    def network(self, units: Units) -> Network:
        from scipy.spatial import KDTree

        coordinates = units.locations("neighbours=nearest")
        points = coordinates.points
        size = len(points)
        require(self.k < size, f"neighbours.k={self.k} needs more than the {size:,} units. Lower it.")
        check_link_count(size * self.k, "Lower neighbours.k.")
        tree = KDTree(points, balanced_tree=False)
        order = tree.indices  # in which near points follow each other
        distance, found = tree.query(points[order], self.k + 2)  # the unit itself, its k, and one to show a tie
        reach = coordinates.with_slack(distance[:, -2])
        is_tied = distance[:, -1] <= reach
        unit, neighbour = np.repeat(order[~is_tied], self.k + 1), found[~is_tied, :-1].ravel()
        if is_tied.any():
            around = points[order[is_tied]], reach[is_tied]
            sizes = tree.query_ball_point(*around, return_length=True)
            check_link_count(sizes.sum(), "Many units share a location. Use those locations as clusters.")
            unit = np.concatenate([unit, np.repeat(order[is_tied], sizes)])
            neighbour = np.concatenate([neighbour, *tree.query_ball_point(*around)])
        return Network.of_links(size, unit, neighbour)

    def description(self) -> Description:
        return Description(f"A unit's neighbours were the {self.k:,} nearest to it, and any that tied with those.")

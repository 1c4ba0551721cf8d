import numpy as np

from studyrunner.plugin import Description, Network, Units, check_link_count, register, require

from ._exposure import OnAMap, ends_of_links


@register("nearest")
class Nearest(OnAMap):
    """The `k` nearest other units, and any that tie with the furthest of those.

    The other options shape the exposure for estimator=additive. A neighbour counts by its `weight`, times a factor that
    falls by e over each `decay` of distance. `rings` and `by` give each ring, and each value of that column, a slope.
    `other_clusters` keeps only neighbours in other clusters. With `share`, the exposure is a share and not a sum.
    """

    k: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.k >= 1, "k must be at least 1.")

    def network(self, units: Units) -> Network:
        from scipy.spatial import KDTree

        coordinates = units.locations("neighbours=nearest")
        points, (recipients, sources) = coordinates.points, ends_of_links(units)
        require(self.k < len(sources), f"neighbours.k={self.k} needs more than the {len(sources):,} units. Lower it.")
        check_link_count(len(recipients) * self.k, "Lower neighbours.k.")
        tree = KDTree(points[sources], balanced_tree=False)
        # Near points follow each other in the tree's order. A unit that is among the sources finds itself too.
        order, count = (recipients, self.k) if units.has_outcomes_elsewhere else (tree.indices, self.k + 1)
        distance, found = tree.query(points[order], count + 1)  # one more, to show a tie
        reach = coordinates.with_slack(distance[:, -2])
        is_tied = distance[:, -1] <= reach
        unit, neighbour = np.repeat(order[~is_tied], count), found[~is_tied, :-1].ravel()
        if is_tied.any():
            around = points[order[is_tied]], reach[is_tied]
            sizes = tree.query_ball_point(*around, return_length=True)
            check_link_count(sizes.sum(), "Many units share a location. Use those locations as clusters.")
            unit = np.concatenate([unit, np.repeat(order[is_tied], sizes)])
            neighbour = np.concatenate([neighbour, *tree.query_ball_point(*around)])
        return self.of_pairs(units, unit, sources[neighbour])

    def description(self) -> Description:
        who = f"A unit's neighbours were the {self.k:,} nearest to it, and any that tied with those."
        return Description(who + self.options_in_words())

from studyrunner.plugin import Description, Network, NumberColumn, Units, register

from ._exposure import WithShare, sizes_of


@register("cluster")
class SameCluster(WithShare):
    """A unit's neighbours are the other units of its cluster.

    For estimator=additive, each may count by its `weight`, and the exposure may be a `share` and not a sum.
    """

    weight: NumberColumn | None = None

    def network(self, units: Units) -> Network | None:
        if self.weight is None:
            return None
        assert units.cluster_labels is not None
        unit, neighbour = Network.within(units.cluster_labels).ends
        return Network.of_links(len(units.outcome), unit, neighbour, sizes_of(units, self.weight)[neighbour])

    def description(self) -> Description | None:
        sentence = (
            f"A unit's neighbours were the rest of its cluster. A link's weight was the neighbour's {self.weight}."
        )
        return None if self.weight is None else Description(sentence)

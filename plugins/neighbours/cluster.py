from studyrunner.plugin import Neighbours, Network, Units, register


@register("cluster")
class SameCluster(Neighbours):
    """A unit's neighbours are the other units of its cluster."""

    def network(self, units: Units) -> Network | None:
        return None

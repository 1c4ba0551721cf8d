from studyrunner.plugin import register

from ._by_location import Hierarchical


@register("ward")
class Ward(Hierarchical):
    """Ward's hierarchical clustering of the coordinates (R's ward.D2)."""

    linkage = "ward"

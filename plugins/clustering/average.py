from studyrunner.plugin import register

from ._by_location import Hierarchical


@register("average")
class Average(Hierarchical):
    """Average-linkage hierarchical clustering of the coordinates."""

    linkage = "average"

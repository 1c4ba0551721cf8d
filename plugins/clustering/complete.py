from studyrunner.plugin import register

from ._by_location import Hierarchical


@register("complete")
class Complete(Hierarchical):
    """Complete-linkage hierarchical clustering of the coordinates."""

    linkage = "complete"

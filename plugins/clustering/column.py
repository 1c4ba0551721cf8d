import numpy as np

from studyrunner.plugin import Array, Clustering, Description, StudyError, Units, register


@register("column")
class Column(Clustering):
    """The clusters that the column data.cluster names."""

    def labels(self, units: Units, rng: np.random.Generator) -> Array:
        if units.cluster_labels is None:
            raise StudyError(
                "No clusters are given. Set data.cluster to the column that names them, "
                "or cluster by coordinates with clustering=ward. A network or map with no clusters is study=network."
            )
        return units.cluster_labels

    def description(self) -> Description:
        return Description("The clusters were those recorded in the data.")

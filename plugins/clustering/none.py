import numpy as np

from studyrunner.plugin import Array, Clustering, Description, Units, register


@register("none")
class NoClusters(Clustering):
    """No clusters: the units form one network or map. It goes with other neighbours, and with inference=network."""

    forms_clusters = False

    def labels(self, units: Units, rng: np.random.Generator) -> Array:
        return np.arange(len(units.outcome))

    def description(self) -> Description:
        return Description("The units were not divided into clusters.")

import numpy as np

from studyrunner.plugin import Array, Description, Design, Population, Propensity, Sample, register

from .._wording.phrases import effects


@register("table")
class Table(Design):
    """Your own clusters and covariates, treatment from the fitted propensity, and known added effects.

    Y = observed outcome + direct·a + (spillover + interaction·a)·s, with s the share of eligible others treated.
    With `resample_clusters`, each replicate also draws its clusters with replacement.
    """

    direct: float = 0.0
    spillover: float = 0.0
    interaction: float = 0.0
    resample_clusters: bool = False
    uses_data = True
    handles_neighbours = True

    def description(self) -> Description:
        drawn = ", drew the clusters with replacement" if self.resample_clusters else ""
        return Description(
            f"We kept the table's units and covariates{drawn}, and drew treatments from the propensity fitted to it. "
            f"To each observed outcome we added {effects(self.direct, self.spillover, self.interaction)}."
        )

    def population(self, data: Sample | None, propensity: Propensity, rng: np.random.Generator) -> Population:
        assert data is not None
        neighbours = np.maximum(data.eligible_others, 1)

        def outcome(units: Array, treatment: Array, others: Array) -> Array:
            share = others / neighbours[units]
            return (
                data.outcome[units] + self.direct * treatment + (self.spillover + self.interaction * treatment) * share
            )

        return Population(
            sample=data, propensity=propensity, outcome=outcome, linear=True, resample_clusters=self.resample_clusters
        )

import numpy as np

from studyrunner.plugin import Array, Description, Response, ResponseModel, Sample, register


@register("by_cluster")
class ByCluster(Response):
    """A cluster's responders stand for its whole target, as when some were sampled at random in each."""

    def model(self, sample: Sample) -> ResponseModel:
        return _ByClusterModel(sample)

    def description(self) -> Description:
        return Description(
            "We let each cluster's responders stand for all of its units, and left out clusters with none."
        )


class _ByClusterModel(ResponseModel):
    def probability(self, parameters: Array) -> Array:
        sample = self.sample
        responded, asked = sample.clusters.sum(sample.outcome_weight), sample.clusters.sum(sample.target_weight)
        return sample.clusters.expand(responded / np.where(asked > 0, asked, 1))

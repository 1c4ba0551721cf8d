"""How many units were still followed at each horizon."""

import numpy as np

from studyrunner.analysis.pipeline import Analysis
from studyrunner.results.variables.labels import Variables, variable


def follow_up_variables(analysis: Analysis) -> Variables:
    """Counts of the main target's units, by cluster so that they can be totalled by arm."""
    sample = analysis.main.sample
    if (follow_up := sample.follow_up) is None:
        return {}
    members = np.column_stack([1 - sample.treatment, sample.treatment]) * (sample.target_weight > 0)[:, None]
    followed = [sample.clusters.sum(members * (follow_up.time >= time)[:, None]) for time in follow_up.horizons]
    counts = np.stack(followed, axis=1).astype(np.int32)
    return {"cluster_followed": variable("cluster horizon treatment", counts, "units still followed at the horizon")}

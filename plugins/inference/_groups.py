"""What the inference methods say of the independent groups."""

import numpy as np

from studyrunner.plugin import Estimation, Inference, Sample


def count_in_words(estimation: Estimation) -> str:
    """'40 clusters' or '12 groups'."""
    return f"{len(estimation.groups)} {'clusters' if estimation.groups.are_clusters else 'groups'}"


def groups_in_words(inference: Inference, sample: Sample | None) -> str:
    """For a methods section. Without the sample, a trial's blocks are not known."""
    if inference.groups is not None:
        return f"groups of clusters ({inference.groups})"
    if sample is None or sample.groups.are_clusters:
        return "clusters"
    return "blocks" if np.bincount(sample.groups.of_cluster).min() > 1 else "small blocks and the other clusters"


def n_varying_parameters(estimation: Estimation) -> int:
    """The propensity's, without those that belong to a single group, as the shares of a block's arms may."""
    fitted = estimation.propensity
    if estimation.groups.are_clusters or not len(fitted.parameters):
        return len(fitted.parameters)
    score = fitted.model.score(fitted.parameters)
    return int(np.sum(np.abs(estimation.groups.sum(score)).max(axis=0) > 1e-8 * np.abs(score).max(axis=0)))

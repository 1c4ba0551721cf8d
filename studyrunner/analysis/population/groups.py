"""Which clusters are independent of which: as the user says, or as a trial's small blocks imply."""

import dataclasses

import numpy as np

from studyrunner.errors import counted, require
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Inference, Sample
from studyrunner.plugin.base import inherits_option, plugin_name
from studyrunner.thresholds import FEWEST_GROUPS, MANY_BLOCKS


def groups_column(inference: Inference) -> str | None:
    return inference.groups if inherits_option(inference, Inference, "groups") else None


def with_given_groups(sample: Sample, inference: Inference) -> Sample:
    if (column := groups_column(inference)) is None:
        return sample
    require(
        inference.handles_groups,
        f"inference={plugin_name(type(inference))} does not declare handles_groups, so it cannot follow "
        "inference.groups. Use a built-in inference method, or see Groups in docs/plugins.md.",
    )
    labels, group = np.unique(sample.cluster_values(column), return_inverse=True)
    require(
        len(labels) >= FEWEST_GROUPS,
        f"{column!r} forms {counted(len(labels), 'group')}. Groups are the independent observations, so an analysis "
        f"needs at least {FEWEST_GROUPS} and is better with dozens. Check inference.groups.",
    )
    return dataclasses.replace(sample, group=sample.clusters.expand(group))


def smallest_arms(arm: Array, block: Array) -> Array:
    """For each cluster (N,), how many clusters the smallest arm of its block has; 0 if it is in no block."""
    assigned = block >= 0
    cells = np.zeros((block.max() + 1, arm.max() + 1), dtype=np.intp)
    np.add.at(cells, (block[assigned], arm[assigned]), 1)
    return np.where(assigned, cells.min(axis=1)[block], 0)


def trial_groups(sample: Sample, inference: Inference) -> Array | None:
    """`Sample.group` for a sample that has its arms and blocks.

    An arm of one cluster has no variance of its own, so its block is left out whole. Leaving out one cluster of two
    overstates a standard error by a sixth, so such blocks are groups too where there are enough of them.
    """
    if sample.arm is None or sample.block is None:
        return sample.group
    block = sample.block[sample.clusters.starts]
    smallest = smallest_arms(sample.arm[sample.clusters.starts], block)
    if sample.group is not None:
        _warn_of_split_blocks(block[smallest == 1], sample.groups.of_cluster[smallest == 1], "inference.groups splits")
        return sample.group
    is_small = np.isin(smallest, (1, 2))
    if len(np.unique(block[is_small])) < MANY_BLOCKS:
        is_small = smallest == 1
    alone = block.max() + 1 + np.arange(len(block))
    group = np.where(is_small, block, alone)
    if not (obstacle := _obstacle(inference, len(np.unique(group)))):
        return sample.clusters.expand(group) if is_small.any() else None
    _warn_of_split_blocks(block[smallest == 1], alone[smallest == 1], obstacle)
    return None


def _obstacle(inference: Inference, n_groups: int) -> str:
    """What keeps small blocks from being groups, as the start of a sentence; or else ""."""
    if not inference.handles_groups:
        return f"inference={plugin_name(type(inference))} does not declare handles_groups, so it splits"
    if not inference.use_blocks:
        return "inference.use_blocks=false splits"
    return "There are too few blocks to be the independent groups, so inference splits" * (n_groups < FEWEST_GROUPS)


def _warn_of_split_blocks(block: Array, group: Array, cause: str) -> None:
    """For the clusters of the blocks that have an arm of one."""
    blocks, _ = np.unique(np.stack([block, group]), axis=1)
    if split := int(np.sum(np.bincount(blocks) > 1)):
        warn(
            f"{cause} {counted(split, 'block')} with an arm of one cluster. The intervals ignore the precision that "
            "blocking gained there, and may be wider than they need be."
        )

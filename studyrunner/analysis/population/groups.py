"""Which clusters are independent of which: as the user says, or as a trial's small blocks imply."""

import dataclasses

import numpy as np

from studyrunner.errors import StudyError, counted, require
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Groups, Inference, Sample
from studyrunner.plugin.base import chosen_as, handles, inherits_option, require_support
from studyrunner.thresholds import FEWEST_GROUPS, GROUPED_ERRORS, MANY_BLOCKS


def groups_column(inference: Inference) -> str | None:
    return inference.groups if inherits_option(inference, Inference, "groups") else None


def with_given_groups(sample: Sample, inference: Inference) -> Sample:
    if (column := groups_column(inference)) is None:
        return sample
    advice = "Use a built-in inference method, or see help(studyrunner.plugin.Inference)."
    require_support(inference, sample, {"groups": "inference.groups"}, advice)
    labels, group = np.unique(sample.cluster_values(column), return_inverse=True)
    require(
        len(labels) >= FEWEST_GROUPS,
        f"{column!r} forms {counted(len(labels), 'group')}. Groups are the independent observations, so an analysis "
        f"needs at least {FEWEST_GROUPS} and is better with dozens. Check inference.groups.",
    )
    return dataclasses.replace(sample, group=sample.clusters.expand(group))


def cells_of(arm: Array, block: Array) -> Array:
    """A number for each arm of each block, and −1 where the arm is −1. All are (N,)."""
    return np.where(arm < 0, -1, block * (arm.max() + 1) + arm)


def require_plain_randomisation(sample: Sample, arm: Array, block: Array) -> None:
    """Refuse to draw clusters again one by one if their groups look randomised whole, yet cannot be drawn whole."""
    if sample.group is None or not sample.randomised_together(cells_of(arm, block)).are_clusters:
        return
    assigned = arm >= 0
    groups = Groups.of_labels(sample.groups.of_cluster[assigned])
    sizes, shares = groups.sum(np.ones(assigned.sum())), np.bincount(arm[assigned]) / assigned.sum()
    in_one_arm = groups.shared(arm[assigned]) >= 0
    by_chance = np.sum(shares ** sizes[:, None], axis=1)
    if in_one_arm.sum() - by_chance.sum() > GROUPED_ERRORS * np.sqrt(np.sum(by_chance * (1 - by_chance))) + 1:
        mixed = np.zeros(len(arm), dtype=bool)
        mixed[assigned] = groups.expand(groups.shared(cells_of(arm, block)[assigned]) < 0)
        raise StudyError(
            "The arms cannot be drawn again: the groups of inference.groups look randomised whole, but some lie in "
            f"several arms or blocks, as in {sample.where(sample.clusters.expand(mixed))}. Check those rows, and "
            "propensity.blocks."
        )


def smallest_arms(arm: Array, block: Array) -> Array:
    """For each cluster (N,), how many clusters the smallest arm of its block has; 0 if it is in no block."""
    assigned = block >= 0
    cells = np.zeros((block.max() + 1, arm.max() + 1), dtype=np.intp)
    np.add.at(cells, (block[assigned], arm[assigned]), 1)
    return np.where(assigned, cells.min(axis=1)[block], 0)


def trial_groups(sample: Sample, inference: Inference) -> Array | None:
    """`Sample.group` for a sample that has its arms and blocks.

    An arm of one cluster has no variance of its own, so its block is left out whole. Leaving out one cluster of two
    overstates a standard error by a sixth, so such blocks are groups too where there are enough of them. Given groups
    that were randomised whole count as one cluster each.
    """
    if sample.arm is None or sample.block is None:
        return sample.group
    arm, block = sample.arm[sample.clusters.starts], sample.block[sample.clusters.starts]
    drawn = sample.randomised_together(cells_of(arm, block))
    smallest = drawn.expand(smallest_arms(drawn.shared(arm + 1) - 1, drawn.shared(block + 1) - 1))
    _warn_of_lost_partners(sample, drawn, smallest == 1)
    if sample.group is not None and drawn.are_clusters:
        _warn_of_split_blocks(block[smallest == 1], sample.groups.of_cluster[smallest == 1], "inference.groups splits")
        return sample.group
    is_small = np.isin(smallest, (1, 2))
    if len(np.unique(block[is_small])) < MANY_BLOCKS:
        is_small = smallest == 1
    alone = block.max() + 1 + sample.groups.of_cluster
    group = np.where(is_small, block, alone)
    if not (obstacle := _obstacle(inference, sample, len(np.unique(group)))):
        return sample.clusters.expand(group) if is_small.any() else sample.group
    _warn_of_split_blocks(block[smallest == 1], alone[smallest == 1], obstacle)
    return sample.group


def _warn_of_lost_partners(sample: Sample, drawn: Groups, in_small_block: Array) -> None:
    asked, heard = (drawn.sum(sample.clusters.sum(weight)) for weight in (sample.target_weight, sample.outcome_weight))
    if (lost := drawn.expand((asked > 0) & (heard == 0)) & in_small_block).any():
        warn(
            f"No outcome is observed in {counted(lost.sum(), 'cluster')} of pairs or other small blocks: see "
            f"{sample.where(sample.clusters.expand(lost))}. Their partners stay in, so the arms no longer cover the "
            "same blocks. To compare within whole blocks only, leave those blocks out with data.where."
        )


def _obstacle(inference: Inference, sample: Sample, n_groups: int) -> str:
    """What keeps small blocks from being groups, as the start of a sentence; or else ""."""
    if not handles(inference, sample, "groups"):
        return f"{chosen_as(inference)} does not declare handles_groups, so it splits"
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

"""How clusters were assigned: their arms, blocks and independent groups.

They come from the fitted propensity alone, so neither the neighbours nor the counterfactual can lose them.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from studyrunner.analysis.population.columns import Columns
from studyrunner.analysis.population.groups import trial_groups
from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.targets import Target
from studyrunner.numerics import Array
from studyrunner.plugin import Allocation, FittedPropensity, Inference, Sample, TrialArms


def allocation_for(propensity: FittedPropensity, chosen: Allocation) -> Allocation:
    """The study's allocation, unless the design leaves it no part, with what it takes from the propensity."""
    own = propensity.summary.allocation if propensity.model.sample.network is None else None
    return (own if isinstance(own, Allocation) else chosen).with_propensity(propensity)


@dataclass(frozen=True, eq=False)
class Assignment:
    """Of clusters to L arms, or to an offer. Both codes are −1 in a cluster with nobody eligible."""

    arm: Array  # (n,)
    block: Array | None  # (n,)
    coverage: Array | None  # (L,), nominal; None for an offer

    def as_places(self, columns: Columns) -> TrialArms | None:
        """The arms, if they are what the columns stand for."""
        if self.coverage is None or not columns.arms:
            return None
        nearest = np.abs(columns.alpha[:, None] - self.coverage).argmin(axis=1)
        return TrialArms(self.coverage, self.arm, np.arange(len(self.coverage)) if columns.named_arms else nearest)


def assignment_of(propensity: FittedPropensity) -> Assignment | None:
    """None if units were not assigned by their clusters. Named arms keep their order, and others go by coverage."""
    sample, summary = propensity.model.sample, propensity.summary
    labels = summary.offered if summary.arms is None else summary.arms
    if labels is None or sample.is_unclustered:
        return None
    if summary.named_arms and summary.arm_names is not None:
        labels = np.array([summary.named_arms.index(name) for name in summary.arm_names])
    coverage = None if summary.arms is None else summary.arms[np.unique(labels, return_index=True)[1]]
    block = None if summary.blocks is None else _codes(sample, summary.blocks)
    return Assignment(_codes(sample, labels), block, coverage)


def with_assignment(targets: list[Target], assignment: Assignment | None, inference: Inference) -> list[Target]:
    """The targets, with each unit's `arm`, `block` and `group` in their samples."""
    if assignment is None:
        return targets
    arm, block = assignment.arm, assignment.block
    group = trial_groups(dataclasses.replace(targets[MAIN].sample, arm=arm, block=block), inference)
    return [target.with_units(arm=arm, block=block, group=group) for target in targets]


def _codes(sample: Sample, labels: Array) -> Array:
    """A whole number for each unit, (n,), from a label for each cluster that has an eligible unit."""
    codes = np.full(len(sample.clusters), -1)
    codes[sample.eligible_sizes > 0] = np.unique(labels, return_inverse=True)[1]
    return sample.clusters.expand(codes)

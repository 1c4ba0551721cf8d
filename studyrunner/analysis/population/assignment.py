"""Passing what the propensity knows of a randomised design on to the allocation, the models and inference."""

import dataclasses

import numpy as np

from studyrunner.analysis.population.groups import trial_groups
from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.targets import Target
from studyrunner.numerics import Array
from studyrunner.plugin import Allocation, Counterfactual, FittedPropensity, Inference, Sample


def allocation_for(propensity: FittedPropensity, chosen: Allocation) -> Allocation:
    """The study's allocation, unless the design leaves it no part, with what it takes from the propensity."""
    own = propensity.summary.allocation if propensity.model.sample.network is None else None
    return (own if isinstance(own, Allocation) else chosen).with_propensity(propensity)


def with_assignment(
    targets: list[Target], propensity: FittedPropensity, counterfactual: Counterfactual, inference: Inference
) -> list[Target]:
    """The targets, with each unit's `arm`, `block` and `group` in their samples."""
    sample, summary = targets[MAIN].sample, propensity.summary
    arms = summary.offered
    if counterfactual.trial is not None:
        arms = counterfactual.trial.of_unit[sample.clusters.starts][sample.eligible_sizes > 0]
    elif sample.network is not None and summary.arm_names is not None:
        arms = summary.arm_names
    if arms is None:
        return targets
    arm = _codes(sample, arms)
    block = None if summary.blocks is None else _codes(sample, summary.blocks)
    group = trial_groups(dataclasses.replace(sample, arm=arm, block=block), inference)
    return [target.with_units(arm=arm, block=block, group=group) for target in targets]


def _codes(sample: Sample, labels: Array) -> Array:
    """A whole number for each unit, (n,), from a label for each cluster that has an eligible unit."""
    codes = np.full(len(sample.clusters), -1)
    codes[sample.eligible_sizes > 0] = np.unique(labels, return_inverse=True)[1]
    return sample.clusters.expand(codes)

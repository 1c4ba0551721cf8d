"""How clusters were assigned: their arms, blocks and independent groups.

They come from the fitted propensity alone, so neither the neighbours nor the counterfactual can lose them.
"""

import dataclasses

import numpy as np

from studyrunner.analysis.population.groups import trial_groups
from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.regimes import Regimes
from studyrunner.analysis.population.targets import Target
from studyrunner.plugin import Allocation, Assignment, FittedPropensity, Inference, TrialArms


def allocation_for(propensity: FittedPropensity, chosen: Allocation) -> Allocation:
    """The study's allocation, unless the design leaves it no part, with what it takes from the propensity."""
    own = propensity.summary.allocation if propensity.model.sample.network is None else None
    return (own if isinstance(own, Allocation) else chosen).with_propensity(propensity)


def arms_as_places(assignment: Assignment, regimes: Regimes) -> TrialArms | None:
    """The arms, if they are what the regimes stand for."""
    coverage = assignment.coverage
    if coverage is None or not regimes.arms:
        return None
    nearest = np.abs(regimes.alpha[:, None] - coverage).argmin(axis=1)
    return TrialArms(coverage, assignment.arm, np.arange(len(coverage)) if regimes.named_arms else nearest)


def with_assignment(targets: list[Target], assignment: Assignment | None, inference: Inference) -> list[Target]:
    """The targets, with the assignment and the independent groups that it implies in their samples."""
    if assignment is None:
        return targets
    group = trial_groups(dataclasses.replace(targets[MAIN].sample, assignment=assignment), inference)
    return [target.with_units(assignment=assignment, group=group) for target in targets]

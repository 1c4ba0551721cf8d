"""Units that do not take the treatment assigned. A design's effects are then those of the treatment received."""

import dataclasses

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Population, Sample
from studyrunner.plugin.kinds.design import PotentialOutcomes


class Compliance:
    """Each eligible unit takes the treatment independently, as often as the table's units with its assignment did.

    Named arms may be different treatments, so each has rates of its own.
    """

    def __init__(self, population: Population, arm: Array) -> None:
        """`arm` (n,) has the names of the units' arms, or ""."""
        sample = population.sample
        assert sample.received is not None
        require(
            population.linear,
            "data.received needs a design whose outcome is linear in the others' treatments, as that of design=table "
            "is. Set data.received=null.",
        )
        known = sample.can_be_treated & ~np.isnan(sample.received)
        groups = [known & (sample.treatment == assigned) for assigned in (0, 1)]
        require(
            all(group.any() for group in groups),
            "data.received must be known for some units of each treatment, because the simulation draws uptake at the "
            "rates seen in each. To simulate without uptake, set data.received=null.",
        )
        self._pooled = np.array([sample.received[group].mean() for group in groups])
        self._rates = {
            name: np.array(
                [
                    _mean(sample.received[group & (arm == name)], pooled)
                    for group, pooled in zip(groups, self._pooled, strict=True)
                ]
            )
            for name in sorted(set(arm.tolist()) - {""})
        }
        self._sample = sample

    def draw(self, sample: Sample, arm: Array, rng: np.random.Generator) -> Array:
        """The treatment received, (n,)."""
        assigned = sample.treatment.astype(np.intp)
        chance = self._pooled[assigned]
        for name, rates in self._rates.items():
            chance = np.where(arm == name, rates[assigned], chance)
        return 1.0 * (rng.random(len(chance)) < chance * sample.can_be_treated)

    def _uptake(self, rates: Array) -> PotentialOutcomes:
        return lambda units, assigned, others: rates[assigned] * self._sample.can_be_treated[units] + 0 * others

    def _averaged(self, outcome: PotentialOutcomes, rates: Array) -> PotentialOutcomes:
        neighbours, (unassigned, assigned) = self._sample.eligible_others, rates

        def expected(units: Array, own: Array, others: Array) -> Array:
            takers = assigned * others + unassigned * (neighbours[units] - others)
            chance = self._uptake(rates)(units, own, others)
            return chance * outcome(units, 1 + 0 * own, takers) + (1 - chance) * outcome(units, 0 * own, takers)

        return expected

    def by_assignment(self, population: Population) -> Population:
        """With each unit's expected outcome, given the treatments that were assigned."""
        given = population.arm_outcomes or {}
        by_arm = {
            name: self._averaged(given.get(name, population.outcome), rates) for name, rates in self._rates.items()
        }
        outcome = self._averaged(population.outcome, self._pooled)
        return dataclasses.replace(population, outcome=outcome, arm_outcomes=by_arm or None)

    def of_uptake(self, population: Population) -> Population:
        """With each unit's chance of taking the treatment for its outcome."""
        by_arm = {name: self._uptake(rates) for name, rates in self._rates.items()}
        return dataclasses.replace(population, outcome=self._uptake(self._pooled), arm_outcomes=by_arm or None)


def _mean(values: Array, otherwise: float) -> float:
    return float(values.mean()) if len(values) else otherwise

"""Units that do not take the treatment assigned. A design's effects are then those of the treatment received."""

import dataclasses

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Population, Sample
from studyrunner.plugin.design import PotentialOutcomes


class Compliance:
    """Each eligible unit takes the treatment independently, as often as the table's units with its assignment did."""

    def __init__(self, population: Population) -> None:
        sample = population.sample
        assert sample.received is not None
        require(
            population.linear,
            "data.received needs a design whose outcome is linear in the others' treatments, as that of design=table "
            "is. Set data.received=null.",
        )
        known = sample.can_be_treated & ~np.isnan(sample.received)
        groups = [known & (sample.treatment == assigned) for assigned in (0, 1)]
        require(all(group.any() for group in groups), "data.received must be known for some units of each treatment.")
        self._rates = np.array([sample.received[group].mean() for group in groups])
        self._sample = sample

    def draw(self, sample: Sample, rng: np.random.Generator) -> Array:
        """The treatment received, (n,)."""
        chance = self._rates[sample.treatment.astype(np.intp)] * sample.can_be_treated
        return 1.0 * (rng.random(len(chance)) < chance)

    def _chance(self, units: Array, assigned: Array, others: Array) -> Array:
        return self._rates[assigned] * self._sample.can_be_treated[units] + 0 * others

    def by_assignment(self, population: Population) -> Population:
        """With each unit's expected outcome, given the treatments that were assigned."""
        neighbours, (unassigned, assigned) = self._sample.eligible_others, self._rates

        def averaged(outcome: PotentialOutcomes) -> PotentialOutcomes:
            def expected(units: Array, own: Array, others: Array) -> Array:
                takers = assigned * others + unassigned * (neighbours[units] - others)
                chance = self._chance(units, own, others)
                return chance * outcome(units, 1 + 0 * own, takers) + (1 - chance) * outcome(units, 0 * own, takers)

            return expected

        by_arm = population.arm_outcomes and {name: averaged(given) for name, given in population.arm_outcomes.items()}
        return dataclasses.replace(population, outcome=averaged(population.outcome), arm_outcomes=by_arm or None)

    def of_uptake(self, population: Population) -> Population:
        """With each unit's chance of taking the treatment for its outcome."""
        return dataclasses.replace(population, outcome=self._chance, arm_outcomes=None)

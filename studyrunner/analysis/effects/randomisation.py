"""A trial's randomisation tests: which there are, and what each permutes.

Each compares one arm with the first, and draws again only the clusters of those two. They use no model, and so adjust
for no covariate.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from studyrunner import limits
from studyrunner.analysis.population.groups import cells_of, require_plain_randomisation
from studyrunner.analysis.population.targets import Target
from studyrunner.errors import require
from studyrunner.messages import progress
from studyrunner.numerics import Array
from studyrunner.numerics.permutations import Elements, PermutationTest
from studyrunner.plugin import Groups, Mean, TrialArms


class RandomisationTest(NamedTuple):
    effect: str  # overall, direct, or the spillover on the untreated, the treated or the ineligible
    place: int  # of the arm, on the grid
    estimate: float
    p_value: float
    lower: float  # NaN but for an overall effect
    upper: float
    exact: bool
    assignments: int
    enumerated: bool
    by_group: bool = False  # whether groups of clusters were drawn whole


class _Question(NamedTuple):
    effect: str
    place: int
    elements: Elements
    exact: bool = True


def randomisation_tests(
    targets: list[Target], trial: TrialArms, groups: Groups, draws: int, level: float, rng: np.random.Generator
) -> list[RandomisationTest]:
    """`targets` are the main one and its subgroups. `groups` are those that the user gave, or else the clusters."""
    main, *subgroups = targets
    by_group = False
    if len(trial.coverage) == 1:
        questions = [_Question("direct", 0, _within_clusters(main))]
    else:
        ineligible = [target for target in subgroups if target.name == "ineligible"]
        comparisons = _Comparisons(main, trial, groups)
        questions, by_group = list(comparisons.questions(ineligible, rng)), comparisons.draws_groups
    questions = [question for question in questions if _can_be_tested(question.elements)]
    require(
        draws * sum(len(question.elements.value) for question in questions) <= limits.PERMUTED_CELLS,
        f"permutations={draws:,} would shuffle over {limits.PERMUTED_CELLS:,} values in all. Use fewer.",
    )
    answers = (_answer(question, draws, level, rng) for question in progress(questions, "Tests", len(questions)))
    return [answer._replace(by_group=by_group) for answer in answers]


def _can_be_tested(elements: Elements) -> bool:
    return all(np.count_nonzero(elements.mass[arm]) > 1 for arm in (elements.second, ~elements.second))


def _answer(question: _Question, draws: int, level: float, rng: np.random.Generator) -> RandomisationTest:
    test = PermutationTest(question.elements, draws, rng, by_stratum=question.effect == "direct")
    lower, upper = test.interval(level) if question.effect == "overall" else (np.nan, np.nan)
    return RandomisationTest(
        effect=question.effect,
        place=question.place,
        estimate=test.estimate,
        p_value=test.p_value(),
        lower=lower,
        upper=upper,
        exact=question.exact,
        assignments=test.assignments,
        enumerated=test.enumerated,
    )


def _within_clusters(target: Target) -> Elements:
    """With one arm it is the units that were randomised, within the clusters that have both treatments."""
    sample = target.sample
    weight = sample.outcome_weight
    share = weight / sample.clusters.expand(np.maximum(sample.clusters.sum(weight), 1e-300))
    mass = share * sample.clusters.expand(target.mass * sample.eligible_sizes)
    drawn = sample.can_be_treated & sample.clusters.expand((sample.coverage > 0) & (sample.coverage < 1))
    return Elements(sample.outcome[drawn], mass[drawn], sample.clusters.of_unit[drawn], sample.treatment[drawn] > 0)


class _Comparisons:
    """Of each arm with the first. Clusters were randomised, unless every given group lies in one arm of one block."""

    def __init__(self, main: Target, trial: TrialArms, groups: Groups) -> None:
        self._main, self._trial = main, trial
        sample = main.sample
        self._arm = trial.of_unit[sample.clusters.starts]
        block = (
            np.zeros(len(self._arm), dtype=np.intp) if sample.block is None else sample.block[sample.clusters.starts]
        )
        as_given = dataclasses.replace(sample, group=sample.clusters.expand(groups.of_cluster))
        require_plain_randomisation(as_given, self._arm, block)
        self._assigned = self._arm >= 0
        drawn = as_given.randomised_together(cells_of(self._arm, block))
        self._groups = Groups.of_labels(drawn.of_cluster[self._assigned])
        self._block_of_group = self._groups.shared(block[self._assigned])
        self._arm_of_group = self._groups.shared(self._arm[self._assigned])
        self.draws_groups = not self._groups.are_clusters

    def questions(self, ineligible: list[Target], rng: np.random.Generator) -> Iterator[_Question]:
        main, regimes = self._main, self._main.regimes
        everyone = np.ones(len(main.sample.outcome), dtype=bool)
        first, *others = self._trial.of_column[regimes.on_grid].tolist()
        # The treated of two named arms may have had different treatments, so they show no spillover.
        means = () if self._trial.are_whole else (Mean.UNTREATED, Mean.TREATED)[: 1 if regimes.named_arms else 2]
        for place, arm in enumerate(others, 1):
            yield _Question("overall", place, self._elements(main, everyone, first, arm))
            for mean in means:
                focal, exact = self._focal_units(mean, first, arm, rng)
                yield _Question(mean.whose, place, self._elements(main, focal, first, arm), exact)
            for target in ineligible:
                yield _Question(target.name, place, self._elements(target, everyone, first, arm))

    def _elements(self, target: Target, chosen: Array, first: int, second: int) -> Elements:
        """The means of the `chosen` units (n,) that count, in the two arms."""
        sample, groups, block = target.sample, self._groups, self._block_of_group
        weight = sample.outcome_weight * chosen
        total = sample.clusters.sum(weight)
        mass = (target.mass * (total > 0))[self._assigned]
        mean = (sample.clusters.sum(weight * sample.outcome) / np.maximum(total, 1e-300))[self._assigned]
        value = groups.sum(mass * mean) / np.maximum(groups.sum(mass), 1e-300)
        every = Elements(value, groups.sum(mass) * np.bincount(block)[block], block, self._arm_of_group == second)
        return Elements(*(field[np.isin(self._arm_of_group, (first, second))] for field in every))

    def _focal_units(self, mean: Mean, first: int, second: int, rng: np.random.Generator) -> tuple[Array, bool]:
        """Booleans (n,) for the units with that treatment whose mean is tested, and whether the test is then exact.

        It is if a cluster gives as many of them, drawn at random, whichever of the two arms it is in (Basse, Feller
        and Toulis). That number is known only if the clusters kept to the arms' coverages. Otherwise all are used.
        """
        sample = self._main.sample
        clusters, sizes = sample.clusters, sample.eligible_sizes
        candidates = sample.can_be_treated & (sample.treatment == mean)
        shares = self._trial.coverage if mean is Mean.TREATED else 1 - self._trial.coverage
        compared = np.isin(self._arm, (first, second))
        counts = clusters.sum(candidates)
        plans = np.unique(np.stack([self._arm, sizes, counts])[:, compared], axis=1)
        one_for_each_size = plans.shape[1] == np.unique(plans[:2], axis=1).shape[1]
        if not one_for_each_size or np.any(np.abs(counts - sizes * shares[self._arm])[compared] >= 1):
            return candidates, False
        wanted = np.floor(sizes * shares[[first, second]].min() + 1e-9)
        lots = np.empty(len(candidates))
        lots[np.argsort(sample.outcome, kind="stable")] = rng.random(len(lots))  # whatever the order of the rows
        rank = np.argsort(np.lexsort([lots, ~candidates, clusters.of_unit])) - clusters.expand(clusters.starts)
        return candidates & (rank < clusters.expand(wanted)), True

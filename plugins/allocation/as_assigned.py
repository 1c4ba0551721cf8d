import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from studyrunner.plugin import (
    Allocation,
    AllocationLaw,
    Array,
    Counterfactual,
    Description,
    FittedPropensity,
    NeighbourhoodLaw,
    Sample,
    StudyError,
    TrialArms,
    register,
    require,
)

from .._fixed_count_law import ArmDraw, FixedCountLaw
from .._fixed_counts import chosen_at_random, counts_by_arm, log_arrangements, planned_counts


@register("as_assigned")
class AsAssigned(Allocation):
    """The trial's own arms, each treating a fixed number of a cluster's units. They are the values of α."""

    def with_propensity(self, propensity: FittedPropensity) -> Allocation:
        return _ByName() if propensity.summary.named_arms else self

    def grid(self, propensity: FittedPropensity) -> Array:
        if propensity.summary.arms is None:
            raise StudyError(
                "allocation=as_assigned needs a trial's arms. If clusters were randomised, set propensity=trial with "
                "propensity.arm, as study=trial does. Otherwise choose another allocation."
            )
        return np.unique(propensity.summary.arms)

    def predictor(self, sample: Sample, propensity: FittedPropensity) -> Array:
        assert propensity.summary.arms is not None
        return sample.clusters.expand(propensity.summary.arms)

    def counterfactual(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> Counterfactual:
        return _Arms(sample, TrialArms.by_coverage(_for_all_units(sample, predictor, np.nan), alpha), alpha)

    def neighbourhood_law(self, sample: Sample, predictor: Array, alpha: float, seed: int) -> NeighbourhoodLaw:
        is_own_arm = np.isclose(predictor[sample.clusters.starts, None], alpha)
        treated = counts_by_arm(sample, np.array([alpha]), is_own_arm)
        return FixedCountLaw(sample.clusters.sizes, treated, ArmDraw.certain(len(treated)))

    def law(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> AllocationLaw:
        raise StudyError(
            "allocation=as_assigned has no law: how many a cluster would treat in another arm is not known."
        )

    def description(self) -> Description:
        return Description("Each value of α stands for the assignment mechanism of the arm with that nominal coverage.")


class _ByName(AsAssigned):
    """For arms that are known by name. Each is a regime, and a unit's predictor is its arm's position."""

    def grid(self, propensity: FittedPropensity) -> Array:
        coverage = np.empty(len(propensity.summary.named_arms))
        coverage[self._positions(propensity)] = propensity.summary.arms
        return coverage

    def predictor(self, sample: Sample, propensity: FittedPropensity) -> Array:
        return sample.clusters.expand(self._positions(propensity))

    def _positions(self, propensity: FittedPropensity) -> Array:
        summary = propensity.summary
        assert summary.arm_names is not None
        return np.array([summary.named_arms.index(name) for name in summary.arm_names])

    def counterfactual(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> Counterfactual:
        return _Arms(sample, TrialArms(alpha, _for_all_units(sample, predictor, -1), np.arange(len(alpha))), alpha)


def _for_all_units(sample: Sample, of_eligible: Array, without: float) -> Array:
    """(n,): the value that the eligible units of each unit's cluster share, or `without` if it has none."""
    by_cluster = np.full(len(sample.clusters), without)
    by_cluster[sample.clusters.of_unit[sample.can_be_treated]] = of_eligible
    return sample.clusters.expand(by_cluster)


class _Arms(Counterfactual):
    """A cluster's treatments are possible only in its own arm, where every choice of so many units is as likely."""

    trial: TrialArms

    def __init__(self, sample: Sample, trial: TrialArms, alpha: Array) -> None:
        super().__init__(sample, alpha)
        self.trial = trial
        self._sample = sample
        self._eligible = sample.can_be_treated
        self._arm = trial.of_unit[sample.clusters.starts]

    @cached_property
    def arms(self) -> Array:  # type: ignore[override]
        """An estimator that tells arms apart by their coverage, or by the share treated, would pool these."""
        require(
            len(np.unique(self.trial.coverage)) == len(self.trial.coverage),
            "This estimator knows an arm by its coverage, and some of these arms have the same. "
            "Use a built-in estimator.",
        )
        return np.append(self.trial.coverage, np.nan)[self.trial.of_unit]

    def log_probabilities(self, treatment: Array) -> tuple[Array, Array, Array]:
        clusters = self._sample.clusters
        sizes = self._sample.eligible_sizes
        treated = clusters.sum(treatment)
        possible = (self._arm[:, None] == self.trial.of_column) | (sizes == 0)[:, None]
        joint = np.where(possible, -log_arrangements(sizes, treated)[:, None], -np.inf)
        share = clusters.expand(treated / np.maximum(sizes, 1))
        own_chance = np.where(self._eligible, np.where(treatment > 0, share, 1 - share), 1)
        return joint, clusters.expand(joint) - np.log(own_chance)[:, None], np.zeros(joint.shape)

    @cached_property
    def selection(self) -> Array:
        return np.zeros(len(self._eligible))

    @cached_property
    def _counts(self) -> Array:
        """How many each unit's cluster would treat in each arm, (n, K): known only if the trial kept to its plan."""
        sample = self._sample
        sizes = sample.eligible_sizes
        coverage = np.nan_to_num(self.arms[sample.clusters.starts])
        require(
            np.array_equal(planned_counts(sizes, coverage), sample.clusters.sum(sample.treatment)),
            "This estimator needs the number that a cluster would treat in another arm, which allocation=as_assigned "
            "does not know when the shares treated differ from the nominal ones. Use a built-in estimator.",
        )
        return sample.clusters.expand(planned_counts(sizes[:, None], self.alpha))

    @cached_property
    def probability(self) -> Array:
        sizes = self._sample.clusters.expand(np.maximum(self._sample.eligible_sizes, 1))
        return self._counts * (self._eligible / sizes)[:, None]

    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array:
        clusters = self._sample.clusters
        treated = np.zeros((draws, *self._counts.shape), dtype=bool)
        for drawn, (k, counts) in itertools.product(treated, enumerate(self._counts[clusters.starts].T)):
            drawn[self._eligible, k] = chosen_at_random(clusters.of_unit[self._eligible], counts, rng)
        return treated

    def _others(self) -> Array:
        """The number of others treated given own treatment, (2, n, K)."""
        own_treatment = np.arange(2)[:, None, None] * self._eligible[:, None]
        return np.clip(self._counts - own_treatment, 0, self._sample.eligible_others[:, None])

    def neighbour_share(self, repeat: int = 0) -> Array:
        return self._others() / np.maximum(self._sample.eligible_others, 1)[:, None]

    def neighbour_counts(self, visit: Callable[[Array, int, Array], None], repeat: int = 0) -> None:
        others = self._others()
        neighbours = self._sample.eligible_others
        for size in np.unique(neighbours).tolist():
            units = np.flatnonzero(neighbours == size)
            for k in range(len(self.alpha)):
                visit(units, k, 1.0 * (others[:, units, k, None] == np.arange(size + 1)))

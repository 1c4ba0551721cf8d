"""The allocation interface: the counterfactual distribution of treatment within a cluster."""

from abc import abstractmethod

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array, logit
from studyrunner.plugin.base import Plugin, chosen_as
from studyrunner.plugin.data.sample import Sample
from studyrunner.plugin.kinds.propensity import FittedPropensity
from studyrunner.plugin.laws.allocation_law import AllocationLaw, IndependentLaw
from studyrunner.plugin.laws.counterfactual import LIMITING_LOG_ODDS, ClusterCounterfactual, Counterfactual
from studyrunner.plugin.laws.neighbourhood_law import MixtureLaw, NeighbourhoodLaw


class Allocation(Plugin):
    """A counterfactual way to hand out treatment, with mean probability α in every cluster.

    If it treats units independently, subclass `IndependentAllocation`. Otherwise define `law`, which returns an
    `AllocationLaw`. The weights, the limits at α = 0 and 1, and a simulation's true values all follow from that.

    It is given the eligible units only, in batches of whole clusters, so a cluster's law may depend on its own units
    alone. Compute anything that depends on the whole sample in `predictor`, and take any option from the fitted
    propensity in `with_propensity`. Both are then held fixed in every resample. The law must not depend on the observed
    treatments or outcomes.

    A network needs a law that sets `has_exact_mixtures`, or else `neighbourhood_law`. An allocation that is defined
    only at a trial's arms overrides `grid` and `counterfactual`.

    `studyrunner plugins check` enumerates every vector of treatments in small clusters. It tests that the probabilities
    sum to 1, average α and agree with the draws, and that inverse probability weighting is unbiased.
    """

    kind = "allocation"

    def with_propensity(self, propensity: FittedPropensity) -> "Allocation":
        """The allocation with any options that it takes from the fitted propensity filled in. By default, itself."""
        return self

    def grid(self, propensity: FittedPropensity) -> Array | None:
        """The only values of α at which it is defined, or by default None for any."""
        require(
            propensity.summary.arms is None or propensity.model.sample.network is not None,
            f"A trial with fixed counts shows only its own arms, so {chosen_as(self)} cannot be "
            "estimated from it. Use allocation=as_assigned.",
        )
        return None

    def counterfactual(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> Counterfactual:
        """The allocation bound to a whole sample. By default it follows from `law`."""
        return ClusterCounterfactual(self, sample, predictor, alpha, seed)

    def neighbourhood_law(self, sample: Sample, predictor: Array, alpha: float, seed: int) -> NeighbourhoodLaw:
        """For a network: the law of each unit and its neighbours at one α. By default it follows from `law`."""
        if alpha in (0, 1):
            return MixtureLaw(np.full((len(predictor), 1), LIMITING_LOG_ODDS * (2 * alpha - 1)), np.ones(1))
        law = self.law(sample, predictor, np.array([alpha]), seed)
        if type(law) is IndependentLaw:
            return MixtureLaw(law.log_odds, np.ones(1))
        require(
            law.has_exact_mixtures,
            f"{chosen_as(self)} does not give the exact joint probability of the treatments of a unit's neighbours. "
            "With neighbours or their levels, use bernoulli, independent_logit or cluster_effect.",
        )
        ((probability, mass),) = law.mixtures(np.random.default_rng(seed))
        return MixtureLaw(logit(probability), mass)

    def predictor(self, sample: Sample, propensity: FittedPropensity) -> Array:
        """A number for each unit, (n,), computed once from the whole sample and then held fixed.

        By default it is L·δ from the propensity. Checks of the data belong here too.
        """
        return propensity.predictor

    @abstractmethod
    def law(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> AllocationLaw:
        """The law at α (K,), all strictly between 0 and 1; the limits are handled elsewhere.

        `sample` is a batch of whole clusters, so each cluster's law may depend on its own units only.
        """


class IndependentAllocation(Allocation):
    """An allocation that treats units independently, and so needs only their probabilities.

    Define `probabilities`, which must average α over the units of every cluster; `studyrunner.numerics.solve_intercept`
    finds the shift in log odds that does that. `law` follows from it, and so do networks. All else is as for
    `Allocation`.
    """

    @abstractmethod
    def probabilities(self, sample: Sample, predictor: Array, alpha: Array) -> Array:
        """P(treated) for each unit and α, (n, K), under the same terms as `Allocation.law`."""

    def law(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> AllocationLaw:
        probability = np.asarray(self.probabilities(sample, predictor, alpha), dtype=float)
        require(
            probability.shape == (len(predictor), len(alpha)) and np.all((probability >= 0) & (probability <= 1)),
            f"{type(self).__name__}.probabilities must return numbers from 0 to 1, shaped (units, alphas).",
        )
        return IndependentLaw(sample.clusters, logit(probability))

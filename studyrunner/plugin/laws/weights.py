"""Inverse probability weights: the interface, and its implementation for whole clusters."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from studyrunner.errors import StudyError, listing
from studyrunner.numerics import Array
from studyrunner.plugin.data.sample import Sample
from studyrunner.plugin.laws.counterfactual import Counterfactual
from studyrunner.plugin.laws.earlier_programs import completed
from studyrunner.plugin.means import BY_TREATMENT, Mean

LARGEST_LOG_WEIGHT = 300.0  # its square must still be a float


class Weights(ABC):
    """The inverse probability weights of one target, in K regimes, for n units in N clusters.

    Arrays shaped (..., 3, K) hold the three means of `Mean` in each regime: that of untreated units, that of treated
    units, and that of all units. An estimator that reaches the units only through `cluster_means`, `totals`, `mass`
    and `target_means` is right for any target: with subgroups, sampling weights, ineligible units or missing outcomes.
    The Hájek estimator, for example, is Σ mass·cluster_means(outcome) over Σ mass·totals.

    Attributes:
        counterfactual: What the weights stand for, a `Counterfactual`.
        mass: How much each cluster counts in the mean over clusters, (N, K). It is 0 without a unit of the target.
        share: Each unit's share of its cluster's target, (n,). It is 1 / size if all units count alike.
        observed_share: `share`, with the shares of units that lack an outcome passed on to those that have one, (n,).
        unit: P(the neighbours' treatments | own) / f, (n, K), where f is the probability of what was observed. It is a
            unit's weight in the mean of its own treatment.
        cluster: P(the cluster's treatments) / f, (N, K). A network has none.
        chances: Each unit's probability of treatment under the fitted propensity, (n,), if the estimator sets
            `uses_chances`. A resample builds the estimator's model again, with the chances of its own fit.
        error: The relative standard error that numerical integration leaves in each cluster's weights, (N, K).
    """

    unit: Array

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        return super().__new__(completed(cls, ClusterWeights))

    def __init__(self, sample: Sample, counterfactual: Counterfactual, mass: Array) -> None:
        self.counterfactual = counterfactual
        self.error: Array = np.broadcast_to(0.0, mass.shape)
        self._clusters = sample.clusters
        self._rows = 3 * sample.clusters.of_unit + sample.treatment.astype(np.intp)
        self._aim(sample, mass, 1.0, 1.0)

    def _aim(self, sample: Sample, mass: Array, response: Array | float, factor: Array | float) -> None:
        self.mass = mass
        weight, total = sample.target_weight, self._clusters.sum(sample.target_weight)
        self.share: Array = weight / self._clusters.expand(np.where(total > 0, total, 1))
        self.observed_share: Array = self.share
        self._counted, self._response = sample.outcome_weight > 0, response
        if sample.observed is not None or np.ndim(response) or np.ndim(factor):
            self.observed_share = self._share_over(response * factor)
        vars(self).pop("totals", None)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(N, 3, K), which is the shape of `cluster_means`."""
        return len(self._clusters), len(Mean), len(self.counterfactual.alpha)

    @cached_property
    def cluster(self) -> Array:
        raise StudyError("In a network each unit has its own weight, so an estimator cannot read weights.cluster.")

    @cached_property
    def chances(self) -> Array:
        raise StudyError("An estimator that reads weights.chances must set uses_chances = True.")

    def _share_over(self, divisor: Array | float) -> Array:
        return np.divide(self.share, divisor, out=np.zeros(len(self.share)), where=self._counted)

    def for_target(
        self, sample: Sample, mass: Array, response: Array | float = 1.0, factor: Array | float = 1.0
    ) -> "Weights":
        """The same weights for the target of `sample`, with each unit's divided by `response` (n,).

        A `factor` (n,) divides them too. It belongs to the weights for treatment, and so not to `population`.
        """
        aimed = copy.copy(self)
        aimed._aim(sample, mass, response, factor)
        return aimed

    @property
    def population(self) -> Array:
        """How much of the target each unit stands for, whatever its treatment, (n,): the weight for a model's fit.

        It holds the cluster's mass, the sampling weight and the probability of responding.
        """
        return self._share_over(self._response) * self._clusters.expand(self.mass[:, 0])

    @property
    def uncensoring(self) -> Array:
        """How many units each responder stands for, 1 / ρ, and 0 for the rest: (n,)."""
        return np.divide(1, self._response, out=np.zeros(len(self.share)), where=self._counted)

    @property
    def unit_mass(self) -> Array:
        """The `mass` of each unit's cluster, (n, K)."""
        return self._clusters.expand(self.mass)

    @cached_property
    def totals(self) -> Array:
        """Ŵ, (N, 3, K): `cluster_means` of ones, which has expectation 1."""
        return self.cluster_means(np.ones(len(self.share)))

    def cluster_means(self, values: Array) -> Array:
        """Each cluster's weighted mean of `values` (n,), shaped (N, 3, K). For the outcome this is Ŷ.

        Only units of the target whose outcome is observed enter it.
        """
        if "totals" in vars(self) and values.min() == values.max():
            return values[0] * self.totals
        n, size = len(values), len(self._clusters)
        shared = values * self.observed_share
        spread = sparse.csc_array((shared, self._rows, np.arange(n + 1)), shape=(3 * size, n))
        means = (spread @ self.unit).reshape(size, 3, -1)
        means[:, Mean.MARGINAL] = self.marginal_means(values)
        return means

    def sums(self, values: Array) -> Array:
        """`cluster_means` times the masses, summed over clusters: (3, K) for values (n,), or (Q, 3, K) for (n, Q)."""
        treated, sums = self._rows % 3, np.zeros((*values.shape[1:], len(Mean), self.unit.shape[1]))
        for clusters, units, layout in self._clusters.batches:
            shared, mass = values[units].T * self.observed_share[units], layout.expand(self.mass[clusters])
            by_treatment = np.stack([shared * (1 - treated[units]), shared * treated[units]], axis=-2)
            sums[..., BY_TREATMENT, :] += np.tensordot(by_treatment, mass * self.unit[units], 1)
            sums[..., Mean.MARGINAL, :] += shared @ (mass * self.marginal(units))
        return sums

    @abstractmethod
    def marginal_means(self, values: Array) -> Array:
        """The part of `cluster_means` for the mean of all units, (N, K)."""

    @abstractmethod
    def marginal(self, units: slice) -> Array:
        """The weights of some units in the marginal mean, (m, K). In the other two they are `unit`."""

    def by_unit(self, values: Array) -> Array:
        """Each unit's term in `cluster_means`, (n, 3, K)."""
        shared = (values * self.observed_share)[:, None]
        terms = np.zeros((len(values), len(Mean), self.unit.shape[1]))
        terms[np.arange(len(values)), self._rows % 3] = shared * self.unit
        terms[:, Mean.MARGINAL] = shared * self.marginal(slice(None))
        return terms

    def target_means(self, values: Array) -> Array:
        """Each cluster's mean of `values` (n, K) over all units of its target, whatever their treatment: (N, K)."""
        bounds = np.append(self._clusters.starts, len(values))
        return sparse.csr_array((self.share, np.arange(len(values)), bounds)) @ values


class ClusterWeights(Weights):
    """From the probability of each cluster's whole vector of treatments, whose logarithm is `log_propensity` (N,)."""

    def __init__(self, sample: Sample, counterfactual: Counterfactual, log_propensity: Array, mass: Array) -> None:
        super().__init__(sample, counterfactual, mass)
        joint, others, error = counterfactual.log_probabilities(sample.treatment)
        joint -= log_propensity[:, None]
        for clusters, units, layout in sample.clusters.batches:  # each of which stays in the cache
            block = others[units]
            block -= layout.expand(log_propensity[clusters])[:, None]
            if not block.max() <= LARGEST_LOG_WEIGHT:
                rest = others[units.stop :] - sample.clusters.expand(log_propensity)[units.stop :, None]
                bad = counterfactual.alpha[~(np.vstack([block, rest]).max(axis=0) <= LARGEST_LOG_WEIGHT)]
                raise StudyError(
                    f"Weights overflow at alpha = {listing(bad.round(3), 4)}: the propensity finds some cluster's "
                    "treatments all but impossible. If it has no random intercept, use propensity=mixed_logit. "
                    "Otherwise the clusters are too large for these weights, so use smaller ones if interference "
                    "stays within those."
                )
            np.exp(block, out=block)
        self.cluster, self.unit, self.error = np.exp(joint, out=joint), others, error

    def marginal_means(self, values: Array) -> Array:
        return self.cluster * self._clusters.sum(values * self.observed_share)[:, None]

    def marginal(self, units: slice) -> Array:
        return self.cluster[self._clusters.of_unit[units]]

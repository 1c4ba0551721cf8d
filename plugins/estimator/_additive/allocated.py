"""The regressors' means over a target under each regime, from which the mean outcomes follow."""

import numpy as np

from studyrunner.plugin import Array, Counterfactual, Mean, Sample

from ..._fixed_counts import planned_counts
from .regressors import Regressors


class Allocated:
    """What a counterfactual would give each unit, as far as the regressors go.

    Attributes:
        chance: Its probability of treatment, (n, K).
    """

    def __init__(self, regressors: Regressors, sample: Sample, counterfactual: Counterfactual) -> None:
        self._exposures, self._links = regressors.exposures, regressors.links
        #: If own treatment bears on the others', each term's expected sum (2, n, E, K) by a unit's own treatment.
        self._sums: Array | None = None
        if counterfactual.trial is not None:
            self.chance, self._sums = _in_arms(sample, counterfactual)
        else:
            self.chance = counterfactual.probability
            self._sums = None if counterfactual.is_independent else counterfactual.expected_exposure()

    def _mean_exposure(self, term: str, own: int, weights: Array) -> Array:
        """The total (K,) of weights (n,) or (n, K) times the term's expected exposure, given that own treatment."""
        links = self._links[term]
        if self._sums is not None:
            sums = self._sums[own, :, list(self._links).index(term)]
            return np.einsum("n,nk,nk->k", links.scale, weights.reshape(len(sums), -1), sums)
        reach = links.reach(weights)
        return reach @ self.chance if weights.ndim == 1 else np.einsum("nk,nk->k", reach, self.chance)

    def means(self, weights: Array, regimes: Array) -> Array:
        """Of each regressor, (L, 3, k), with weights (n,) that sum to 1, in the regimes that booleans (K,) choose."""
        chance = weights @ self.chance
        means = [np.array([0 * chance, 1 + 0 * chance, chance])]
        for each in self._exposures:
            gates = each.base, each.base + each.gain
            mean = np.empty((len(Mean), len(chance)))
            for own, gate in enumerate(gates):
                mean[own] = gate * self._mean_exposure(each.term, own, weights)
            mean[Mean.MARGINAL] = mean[Mean.UNTREATED]
            if each.gain or self._sums is not None:
                of_treated = weights[:, None] * self.chance
                untreated, treated = (self._mean_exposure(each.term, own, of_treated) for own in (0, 1))
                mean[Mean.MARGINAL] += gates[1] * treated - gates[0] * untreated
            means.append(mean)
        return np.array(means)[..., regimes]


def _in_arms(sample: Sample, counterfactual: Counterfactual) -> tuple[Array, Array]:
    """Each unit's chance (n, K), and how many others are treated (2, n, 1, K), if its cluster were in each arm.

    An arm that did not keep to its planned numbers is taken to treat the share that it did on average.
    """
    trial, sizes, treated = counterfactual.trial, sample.eligible_sizes, sample.clusters.sum(sample.treatment)
    assert trial is not None
    counts = 1.0 * planned_counts(sizes[:, None], counterfactual.alpha)
    for regime, arm in enumerate(trial.of_column):
        members = trial.of_unit[sample.clusters.starts] == arm
        if not np.array_equal(counts[members, regime], treated[members]):
            counts[:, regime] = sizes * np.mean(treated[members] / sizes[members])
    counts, eligible = sample.clusters.expand(counts), sample.can_be_treated[:, None]
    others = [np.clip(counts - own * eligible, 0, sample.eligible_others[:, None]) for own in (0, 1)]
    return counts * eligible / sample.clusters.expand(np.maximum(sizes, 1))[:, None], np.array(others)[:, :, None]

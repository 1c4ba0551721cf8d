"""The regressors' means over a target under each regime, from which the mean outcomes follow."""

import numpy as np

from studyrunner.plugin import Array, Counterfactual, Mean, Sample

from ..._fixed_counts import planned_counts
from .regressors import Regressors


class Allocated:
    """What a counterfactual would give each unit, as far as the regressors go.

    Attributes:
        chance: Its probability of treatment, (n, K).
        exposure: For each term, its expected exposure (n, K) if it is untreated, and if it is treated.
    """

    def __init__(self, regressors: Regressors, sample: Sample, counterfactual: Counterfactual) -> None:
        self._exposures, links = regressors.exposures, regressors.links
        if counterfactual.trial is not None:
            self.chance, counts = _in_arms(sample, counterfactual)
        elif counterfactual.is_independent:
            self.chance = counterfactual.probability
            self.exposure = {term: [each.exposure(self.chance)] * 2 for term, each in links.items()}
            return
        else:
            self.chance, counts = counterfactual.probability, counterfactual.expected_exposure()
        self.exposure = {
            term: list(counts[:, :, position] * each.scale[:, None])
            for position, (term, each) in enumerate(links.items())
        }

    def means(self, weights: Array, regimes: Array) -> Array:
        """Of each regressor, (L, 3, k), with weights (n,) that sum to 1, in the regimes that booleans (K,) choose."""
        chance = weights @ self.chance
        means = [np.array([0 * chance, 1 + 0 * chance, chance])]
        for each in self._exposures:
            untreated, treated = self.exposure[each.term]
            gates = each.base, each.base + each.gain
            mean = np.empty((len(Mean), len(chance)))
            mean[Mean.UNTREATED], mean[Mean.TREATED] = gates[0] * (weights @ untreated), gates[1] * (weights @ treated)
            mean[Mean.MARGINAL] = mean[Mean.UNTREATED]
            if each.gain or treated is not untreated:
                difference = gates[1] * treated - gates[0] * untreated
                mean[Mean.MARGINAL] += np.einsum("n,nk,nk->k", weights, self.chance, difference)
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

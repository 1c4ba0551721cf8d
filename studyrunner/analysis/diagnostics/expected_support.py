"""The effective clusters that the propensity leads one to expect, which is N / E[w²].

The weights that were seen can hide heavy ones, since those belong to treatments that most samples lack. E[w²] is
approximated as a part for how many of a cluster are treated, times a part for which of them.
"""

from collections.abc import Callable

import numpy as np

from studyrunner import thresholds
from studyrunner.analysis.estimation.fitting import TargetFit
from studyrunner.numerics import Array, expit, logit
from studyrunner.plugin import Estimator, FittedPropensity

_NEWTON_STEPS = 8
_NEVER_QUITE = 1e-9  # keeps a chance from 0 and 1


def expected_clusters(fit: TargetFit, propensity: FittedPropensity, estimator: Estimator, seen: Array) -> Array | None:
    """At each α on the grid, (G,), where the weights show `seen` (2, G) effective clusters.

    None if those are ample, or unless a logit model of treatment meets an allocation that treats units independently.
    """
    sample, regimes, counterfactual = fit.target.sample, fit.target.regimes, fit.weights.counterfactual
    if (
        estimator.weighs_by is None
        or regimes.arms
        or not fit.target.mass.any()
        or seen.min() > thresholds.AMPLE_CLUSTERS
    ):
        return None
    choices, eligible = propensity.model.choices(propensity.parameters), sample.can_be_treated
    if choices is None or choices.together or not np.array_equal(choices.chosen, sample.treatment):
        return None
    if not np.isfinite(choices.log_odds[eligible]).all() or not counterfactual.is_independent:
        return None

    def total(values: Array) -> Array:
        """Over the eligible units behind a weight: a cluster's, or in a network a unit and its neighbours."""
        values = values * eligible[:, None]
        return sample.clusters.sum(values) if sample.network is None else values + sample.network.sum(values)

    allocated = counterfactual.probability[:, regimes.on_grid].clip(_NEVER_QUITE, 1 - _NEVER_QUITE)
    log_odds = np.where(eligible, choices.log_odds, 0)[:, None]
    size = total(np.ones(log_odds.shape))
    wanted, usual = (
        (total(chance) / np.maximum(size, 1)).clip(_NEVER_QUITE, 1 - _NEVER_QUITE)
        for chance in (allocated, expit(log_odds))
    )
    log_square = _for_how_many(size, wanted, usual, choices.sd)
    if estimator.weighs_by == "vector":
        log_square += _for_which(total, allocated, logit(allocated) - log_odds)
    share = fit.target.mass if sample.network is None else fit.weights.share * sample.clusters.expand(fit.target.mass)
    # Capped, so that a few clusters which could not do as allocated count as lost, and not as swamping all the rest.
    square = np.exp(np.minimum(log_square, np.log(np.count_nonzero(share))))
    return share.sum() ** 2 / (share**2 @ square)


def _for_how_many(size: Array, allocated: Array, fitted: Array, sd: float) -> Array:
    """log E[w²] for a binomial count with the `allocated` chance, against one with the `fitted` and an intercept.

    The intercept is integrated out by Laplace's method, at its mode given the count that the allocation expects.
    """
    intercept = (logit(allocated) - logit(fitted)).clip(-3, 3) * bool(sd)
    for _ in range(_NEWTON_STEPS * bool(sd)):
        chance = expit(logit(fitted) + intercept)
        step = (size * (allocated - chance) - intercept / sd**2) / (size * chance * (1 - chance) + 1 / sd**2)
        intercept += step.clip(-1, 1)
    chance = expit(logit(fitted) + intercept).clip(_NEVER_QUITE, 1 - _NEVER_QUITE)
    of_a_unit = allocated**2 / chance + (1 - allocated) ** 2 / (1 - chance)
    if not sd:
        return size * np.log(of_a_unit)
    spread = 1 + sd**2 * size * chance * (1 - chance)
    tilted = allocated**2 / chance / of_a_unit  # the chance of treatment among the large weights
    damping = 1 + sd**2 / spread * size * tilted * (1 - tilted)
    beyond = (size * (tilted - allocated)) ** 2 * sd**2 / spread / damping
    return size * np.log(of_a_unit) + (intercept**2 / sd**2 - beyond + np.log(spread / damping)) / 2


def _for_which(total: Callable[[Array], Array], allocated: Array, gap: Array) -> Array:
    """What the vector of treatments adds to it: the variance, given the count, of the sum of the treated's `gap`."""
    variance = allocated * (1 - allocated)
    return total(variance * gap**2) - total(variance * gap) ** 2 / np.maximum(total(variance), 1e-300)

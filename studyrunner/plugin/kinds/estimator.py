"""The estimator interface."""

import dataclasses
from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.numerics import Array
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.sample import Covariates, Sample
from studyrunner.plugin.data.structure import Groups
from studyrunner.plugin.kinds.propensity import FittedPropensity
from studyrunner.plugin.kinds.slopes import OwnError, Slopes
from studyrunner.plugin.laws.counterfactual import Counterfactual
from studyrunner.plugin.laws.weights import Weights


class Linearization(NamedTuple):
    """How the estimates respond to each cluster. Every array is, or broadcasts to, (N, 3, K).

    Attributes:
        by_count: The derivative in the cluster's count.
        by_ratio: The derivative in the logarithm of the cluster's weights.
        leverage: h, such that leaving the cluster out moves the estimate by about −by_count / (1 − h).
    """

    by_count: Array
    by_ratio: Array
    leverage: Array


class LeftOut(ABC):
    """What the jackknife predicts of the propensity's refit without each of the G `groups` in turn."""

    groups: Groups

    @abstractmethod
    def totals(self, values: Array) -> Array:
        """The totals (G, 3, K) of values (N, 3, K) over the other groups, each times its weights' predicted ratio."""

    @abstractmethod
    def changes(self, linear: Linearization) -> Array:
        """The changes in the estimates, (G, 3, K), that it predicts from these derivatives alone."""


def unknown_leverage(n_clusters: int) -> Array:
    """For a model that does not say: so much that the jackknife refits every cluster, if they are few enough."""
    return np.full(n_clusters, float(n_clusters <= 300))


class EstimatorModel(ABC):
    """An estimator bound to one target's sample and weights, for n units in N clusters and K regimes.

    A regime is one value of α, or what takes its place, such as a trial's arm.

    Define `estimate(counts, ratio)`. It returns (3, K): in each regime, the mean outcome of untreated units, of treated
    units and of all units, whose positions `Mean` names. Every inference method works by calling it, so it must honour
    both arguments:

    - Cluster i enters counts[i] times, in every sum and in any model that you fit. A count may be 0 or fractional.
    - Cluster i's weights are multiplied by ratio[i], which is how the refitted propensity reaches you.

    Return NaN for a mean that has no estimate, and raise `StudyError` if a fit fails. Leave the sample and the weights
    unchanged.

    If it makes or adjusts its weights, as balancing methods do, return them from `own_weights`, so that the diagnostics
    describe them. If it has no weights at all, `implied_weights` lets a rare outcome's intervals count only the events
    that inform each mean. `cluster_estimates` gives each cluster's own estimate, for the results.

    An estimator that sets `has_own_intervals` defines `own_error`, and is never resampled. Any estimator that finds an
    effect for each treated neighbour may report it from `slopes`.

    The rest only saves time, or sharpens an approximation. Without `linearize`, derivatives take 4N estimates. Without
    `fit_leverage`, the jackknife makes every refit in studies of up to 300 clusters. `refinement` spares it further
    refits, `response_slopes` saves finite differences under censoring, and `linearize_by_unit` serves
    inference=network.

    Attributes:
        sample: All the study's units. This target's are those with a positive `sample.target_weight`.
        weights: The inverse probability weights, a `Weights`, which also hold the counterfactual.
        adjusts_for: The terms of the covariates in its outcome model, if it has one. The report names them.
        balances: The terms of the covariates that its own weights balance. The report names them too.
        out_of_fold: For a learner, the share of the outcome's variance that it explains out of fold, and the share that
            a linear model does.
    """

    out_of_fold: tuple[float, float] | None = None
    adjusts_for: tuple[str, ...] = ()
    balances: tuple[str, ...] = ()

    def __init__(self, sample: Sample, weights: Weights) -> None:
        self.sample = sample
        self.weights = weights

    @abstractmethod
    def estimate(self, counts: Array, ratio: Array) -> Array:
        """Mean outcomes, (3, K), when cluster i enters counts[i] times with its weights times ratio[i].

        Both are all ones for the sample itself. NaN marks a mean that cannot be estimated.
        """

    def cluster_estimates(self) -> Array:
        """Each cluster's own estimate, (N, 3, K). By default its weighted mean outcome, Ŷ."""
        if (shares := self.own_weights()) is None:
            return self.weights.cluster_means(self.sample.outcome)
        mass = self.weights.mass
        totals = self.sample.clusters.sum(self.sample.outcome[:, None] * shares.reshape(len(shares), -1))
        return totals.reshape(self.weights.shape) * (mass.sum(axis=0) / np.where(mass > 0, mass, np.inf))[:, None]

    def linearize(self) -> Linearization:
        """Derivatives of `estimate`. The default takes finite differences, at a cost quadratic in N."""
        ones, step = np.ones(len(self.sample.clusters)), 1e-4
        count, ratio = np.empty((2, *self.weights.shape))
        for i in range(len(ones)):
            up, down = ones.copy(), ones.copy()
            up[i], down[i] = 1 + step, 1 - step
            count[i] = (self.estimate(up, ones) - self.estimate(down, ones)) / (2 * step)
            ratio[i] = (self.estimate(ones, up) - self.estimate(ones, down)) / (2 * step)
        if (shares := self.own_weights()) is None:
            return Linearization(count, ratio, (self.weights.mass / self.weights.mass.sum(axis=0))[:, None])
        held = self.sample.clusters.sum(np.abs(shares).reshape(len(shares), -1)).reshape(count.shape)
        return Linearization(count, ratio, held / np.maximum(held.sum(axis=0), 1e-300))

    def linearize_by_unit(self) -> Linearization | None:
        """The part of `linearize` that can be put down to single units, (n, 3, K). None shares all out evenly.

        It matters only to inference=network, and only where links cross clusters.
        """
        return None

    def refinement(self, left_out: LeftOut) -> Array:
        """What a better prediction adds to `left_out.changes(self.linearize())`. It broadcasts to (G, 3, K).

        It only saves the jackknife refits.
        """
        return np.zeros((1, 1, 1))

    def response_slopes(self, directions: Array) -> Array | None:
        """The derivatives of the estimates, (Q, 3, K), as each unit's −log ρ moves along the directions (n, Q).

        It is asked for where outcomes are censored. With None they come from finite differences.
        """
        return None

    def implied_weights(self) -> Array | None:
        """For an estimator without weights: what each mean in effect gives to each unit's outcome, (n, 3, K).

        Any (r, 3, K) with the same sums of squares and products will do. They show how many events carry a mean.
        """
        return None

    def own_weights(self) -> Array | None:
        """For an estimator that makes or adjusts its weights: each unit's weight in each mean, (n, 3, K).

        A mean's weights sum to about 1, and the mean is their sum times the outcomes, or times the residuals of an
        outcome model. They are 0 where `sample.outcome_weight` is, and NaN for a mean that has no estimate. Support,
        balance and the warnings about weights then describe these weights, and not the inverse probability weights.
        They may be negative, and a warning says so where much of them is. A mean that lies far from every unit's
        exposure, or that a trial's arm cannot have, is left without an estimate whatever its weights.
        """
        return None

    def own_error(self) -> OwnError:
        """For an estimator that sets `has_own_intervals`: the error of its means, in independent parts."""
        raise StudyError(f"{type(self).__name__} needs an own_error method, since its estimator has_own_intervals.")

    def slopes(self, level: float, permutations: int, rng: np.random.Generator) -> Slopes | None:
        """The effects of own treatment and of each treated neighbour, with intervals of that level, if it has any.

        With `permutations`, they include a randomisation test that draws the treatments again so many times.
        """
        return None

    def fit_leverage(self) -> Array:
        """Each cluster's leverage, (N,), in the models that `estimate` fits again; zeros if it fits none.

        Near 1, derivatives say little of what leaving the cluster out would do, so the jackknife refits it.
        """
        return unknown_leverage(len(self.sample.clusters))


class Estimator(Plugin):
    """Turns weights and outcomes into mean outcomes.

    Define `model`, which returns an `EstimatorModel`. It is called once for each target: the main results, each
    subgroup, and each further outcome such as uptake. Every effect, interval and report follows from that model's
    `estimate`.

    A study with one of these features is refused unless `unsupported` accepts it, as in `return study.beyond("targets",
    "neighbours")`:

    - "targets": subgroups, sampling weights, ineligible units or missing outcomes. Reach the units only through the
      methods of `Weights` and through `sample.outcome_weight`, which is 0 where the outcome is a stand-in.
    - "neighbours": a network, or exposure levels. Handle targets, and take exposure only from `sample.neighbours`,
      `sample.share_of_others` and the counterfactual's methods.
    - "weighted_links": links with weights or several terms. Handle neighbours, and take exposure only from
      `sample.exposure` and `weights.counterfactual.expected_exposure()`.
    - "censoring": times to an event. Handle targets, and multiply the weights of any fit to the outcomes by
      `weights.uncensoring`, because the outcomes that are seen hold more than their share of events.

    If it does not use the inverse probability weights, set `weighs_by` to None. Then fit its model with
    `weights.population`, and set `weighs_responders`, so that it still follows the design and the response model.

    These are optional:

    - `for_design`, to become another estimator once it is known how treatment came about. What it takes from the
      propensity there is not fitted again in resamples.
    - `propensity_terms`, for further terms in the propensity behind its weights, and `adjusts_for_means_of`, to say
      which means over neighbours it adjusts for.
    - `for_any_outcome`, if it restricts the outcome. The diagnostics and the analysis of hidden confounders pass other
      numbers as the outcome to the estimator that this returns.
    - `reweighted` and `with_outcome`, to keep work when only the weights or the outcome change.
    - `cross_fits`, the number of splits, if it trains a learner on the folds of `sample.folds(count)`.

    `studyrunner plugins check` tests it on studies whose true means are known, with each feature that it accepts, and
    tests that a resample equals an analysis of copied clusters.

    Attributes:
        uses_chances: Whether it reads `weights.chances`, each unit's fitted chance of treatment. Every resample then
            builds its model again, with the chances of that resample's fit.
        has_own_intervals: Whether its models measure their own error, in `own_error`. The inference method then gives
            only the level and the independent groups. It gets no inverse probability weights, so set `weighs_by` to
            None. Programmes, exposure levels, hidden confounders and learners are refused.
        handles_targets: Short for handling "targets" in `unsupported`.
        handles_neighbours: Short for handling "neighbours".
        handles_censoring: Short for handling "censoring".
    """

    kind = "estimator"
    handles_targets: ClassVar[bool] = False
    handles_neighbours: ClassVar[bool] = False
    handles_censoring: ClassVar[bool] = False
    uses_chances: ClassVar[bool] = False
    has_own_intervals: ClassVar[bool] = False

    @property
    def weighs_by(self) -> Literal["vector", "count"] | None:
        """Whether weights are for the others' whole vector or only for how many are treated. None if it uses none."""
        return "vector"

    @property
    def weighs_responders(self) -> bool:
        """Whether its estimates depend on the response model. They do if it uses weights, or `weights.population`."""
        return self.weighs_by is not None

    def adjusts_for_means_of(self, sample: Sample) -> tuple[str, ...]:
        """The terms whose mean over a unit's neighbours or cluster it adjusts for. No warning then asks for those."""
        return ()

    def for_design(self, propensity: FittedPropensity, counterfactual: Counterfactual) -> "Estimator":
        """The estimator to use once it is known how treatment came about. By default, itself."""
        return self

    def propensity_terms(self) -> Covariates | None:
        """Further terms, for all n units, that the propensity behind its weights should hold. By default, none.

        It is asked of the estimator that `for_design` gave. The allocation still follows the study's own propensity.
        """
        return None

    @abstractmethod
    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        """The estimator for this sample."""

    def reweighted(self, model: EstimatorModel, weights: Weights) -> EstimatorModel:
        """`model` for the same target under other weights, which may be for another counterfactual.

        Override it to keep work that does not depend on them.
        """
        return build_model(self, _given_to(self, model), weights)

    def for_any_outcome(self) -> "Estimator":
        """The nearest estimator that takes any numbers for an outcome, and is linear in them. By default, itself."""
        return self

    def with_outcome(self, model: EstimatorModel, outcome: Array) -> EstimatorModel:
        """`model` for another outcome (n,). Override it to keep work that does not depend on that."""
        return build_model(self, dataclasses.replace(_given_to(self, model), outcome=outcome), model.weights)


def build_model(estimator: Estimator, sample: Sample, weights: Weights) -> EstimatorModel:
    """The estimator's model, which remembers the sample that it was asked for.

    An estimator may hand its model a changed sample. Building again from that one would make the change twice.
    """
    model = estimator.model(sample, weights)
    vars(model)["_asked"] = estimator, sample
    return model


def _given_to(estimator: Estimator, model: EstimatorModel) -> Sample:
    asked, sample = vars(model).get("_asked", (None, None))
    return sample if asked is estimator else model.sample

"""The weights that an estimator asks for: by the whole vector of treatments, or only by how many others are treated.

If an outcome depends on the others only through their count S, the weight is P(S | own) / f(own, S). For a logit
model f(own, S) = f(S) · P(own | S), so that is a cluster's factor P(S) / f(S) and a moderate one for each unit.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.numerics.given_total import given_total
from studyrunner.numerics.newton import differentiate
from studyrunner.numerics.remembering import LastResult
from studyrunner.plugin import (
    Choices,
    Counterfactual,
    Dependence,
    Estimator,
    FittedPropensity,
    NeighbourhoodLaw,
    Neighbourhoods,
    PropensityModel,
    PropensitySummary,
    Sample,
    Weights,
)
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.plugin.laws.weights import ClusterWeights
from studyrunner.thresholds import COUNTS_HELP


class UnitFactor(Protocol):
    """A fitted number for each unit. Most divide its weight, as the probability of responding does."""

    parameters: Array

    def probability(self, parameters: Array) -> Array: ...

    def refit(self, counts: Array) -> Array: ...

    def influence(self) -> Array: ...

    def fit_leverage(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Weighting:
    """Weights, and the models that a resample fits again."""

    weights: Weights
    propensity: FittedPropensity  # of what the clusters' weights divide by
    factors: tuple[UnitFactor, ...] = ()
    chances: UnitFactor | None = None  # of treatment, if the estimator uses them. They divide no weight

    def unreachable(self, aimed: Weights) -> Array:
        """For one target, each mean's share (3, K) that lies on exposures which the design rules out."""
        return np.zeros(aimed.shape[1:])

    def counts_would_help(self, propensity: FittedPropensity) -> bool:
        """Whether who was treated, given how many, adds much to the spread of the clusters' log weights."""
        fitted, allocated = propensity.model.selection(propensity.parameters), self.weights.counterfactual.selection
        if fitted is None or allocated is None:
            return False
        part = EligiblePart(propensity.model.sample)
        clusters, coverage = part.sample.clusters, part.sample.coverage
        gap = (fitted - allocated)[part.units]
        squares = clusters.sum((gap - clusters.expand(clusters.mean(gap))) ** 2)
        return bool(np.mean(coverage * (1 - coverage) * squares) > COUNTS_HELP)


class Fixed(PropensityModel):
    """A propensity that no resample changes."""

    def __init__(
        self, sample: Sample, log_propensity: Array, selection: Array | None, choices: Choices | None = None
    ) -> None:
        super().__init__(sample)
        self._log_propensity, self._selection, self._choices = log_propensity, selection, choices
        self._summary = PropensitySummary()
        self._law: Callable[[Neighbourhoods], NeighbourhoodLaw | None] = lambda hoods: None
        self.chances: Callable[[], Array | None] = lambda: None  # worked out only if an estimator uses them
        self._dependence, self._redraw = super().dependence, functools.partial(super().redraw, self.start)

    @classmethod
    def at(cls, model: PropensityModel, parameters: Array, sample: Sample) -> "Fixed":
        """The model at those parameters, for a sample with the same treatments as its own."""
        fixed = cls(sample, model.log_propensity(parameters), model.selection(parameters), model.choices(parameters))
        fixed._law = functools.partial(model.neighbourhood_law, parameters)
        fixed.chances = functools.partial(model.treatment_chances, parameters)
        fixed._dependence, fixed._redraw = model.dependence, functools.partial(model.redraw, parameters)
        return fixed

    def with_design(self, fitted: FittedPropensity) -> "Fixed":
        """With the arms and blocks that a fit to the same sample found."""
        self.randomised, self._summary = fitted.model.randomised, fitted.summary
        return self

    def summary(self, parameters: Array) -> PropensitySummary:
        return self._summary

    def neighbourhood_law(self, parameters: Array, hoods: Neighbourhoods) -> NeighbourhoodLaw | None:
        return self._law(hoods)

    def treatment_chances(self, parameters: Array) -> Array | None:
        return self.chances()

    def dependence(self) -> Dependence:
        return self._dependence()

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        return self._redraw(rng)

    def choices(self, parameters: Array) -> Choices | None:
        return self._choices

    def log_propensity(self, parameters: Array) -> Array:
        return self._log_propensity

    def selection(self, parameters: Array) -> Array | None:
        return self._selection


class _GivenTotal(NamedTuple):
    """Who is treated, given that S are."""

    log_vector: Array  # (N,): log P(A | S)
    unit: Array  # (n,): P(own treatment | S), which is 1 for the ineligible


class SameFit(PropensityModel):
    """The probability of something else than the whole vector, under the fit of the model for that."""

    def __init__(self, fitted: FittedPropensity) -> None:
        super().__init__(fitted.model.sample, fitted.parameters)
        self.fitted, self._model = fitted, fitted.model

    def log_likelihood(self, parameters: Array) -> Array:
        return self._model.log_likelihood(parameters)

    def score(self, parameters: Array) -> Array:
        return self._model.score(parameters)

    def information(self, parameters: Array, counts: Array) -> Array:
        return self._model.information(parameters, counts)

    def fit(self) -> Array:
        return self.start

    def anticipate(self, parameters: Array, counts: Array) -> None:
        self._model.anticipate(parameters, counts)

    def refit(self, parameters: Array, counts: Array) -> Array:
        return self.fitted.refit(counts)


def given_total_of_eligible(part: EligiblePart, selection: Array) -> _GivenTotal:
    """`given_total` for all clusters and units, for log odds (n,). An ineligible unit's treatment is certain."""
    unit = np.ones(len(selection))
    log_vector, unit[part.units] = given_total(part.sample.clusters, part.sample.treatment, selection[part.units])
    return _GivenTotal(part.by_cluster(log_vector), unit)


class _OfCounts(SameFit):
    """f(S)."""

    def __init__(self, fitted: FittedPropensity) -> None:
        super().__init__(fitted)
        self._part = EligiblePart(fitted.model.sample)
        # The clusters' factor and every target's unit factors ask for the same thing in turn.
        self.fitted_given_total = LastResult(lambda parameters: self.given_total(self._selection(parameters)))

    def given_total(self, selection: Array) -> _GivenTotal:
        return given_total_of_eligible(self._part, selection)

    def _selection(self, parameters: Array) -> Array:
        return np.asarray(self._model.selection(parameters))

    def log_propensity(self, parameters: Array) -> Array:
        return self._model.log_propensity(parameters) - self.fitted_given_total(parameters).log_vector

    def gradient(self, parameters: Array) -> Array:
        residual = (2 * self.sample.treatment - 1) * (1 - self.fitted_given_total(parameters).unit)
        within = differentiate(lambda x: self.sample.clusters.sum(residual * self._selection(x)), parameters)
        return self._model.gradient(parameters) - within


class _OwnGivenCount:
    """P(own | S) under the propensity, over the same under the allocation."""

    def __init__(self, model: _OfCounts, allocated: Array) -> None:
        self._model, self._allocated = model, allocated
        self.parameters = model.start

    def probability(self, parameters: Array) -> Array:
        return self._model.fitted_given_total(parameters).unit / np.maximum(self._allocated, 1e-200)

    def refit(self, counts: Array) -> Array:
        return self._model.refit(self.parameters, counts)

    def influence(self) -> Array:
        return self._model.fitted.influence

    def fit_leverage(self) -> Array:
        return np.zeros(len(self._model.sample.clusters))  # it has no fit but the propensity's


def weigh(propensity: FittedPropensity, counterfactual: Counterfactual, mass: Array, estimator: Estimator) -> Weighting:
    """An estimator that uses no weights gets the count's if it can, to judge the data's support by, and no refits."""
    sample = propensity.model.sample
    selection = None if estimator.weighs_by == "vector" else propensity.model.selection(propensity.parameters)
    if estimator.weighs_by == "count":
        _require_counts(selection, "propensity", "mixed_logit, logit, learner, known, offered, two_stage and trial")
        _require_counts(counterfactual.selection, "allocation", "bernoulli, independent_logit and cluster_effect")
    if estimator.weighs_by is None:
        propensity = FittedPropensity(Fixed(sample, propensity.log_propensity, selection))
    if selection is None or counterfactual.selection is None:
        return Weighting(ClusterWeights(sample, counterfactual, propensity.log_propensity, mass), propensity)
    model = _OfCounts(propensity)
    of_counts = FittedPropensity(model)
    allocated = model.given_total(counterfactual.selection)
    weights = ClusterWeights(sample, counterfactual, of_counts.log_propensity + allocated.log_vector, mass)
    return Weighting(weights, of_counts, (_OwnGivenCount(model, allocated.unit),))


def _require_counts(selection: Array | None, kind: str, able: str) -> None:
    require(
        selection is not None,
        f"estimator.exposure=count needs a logit model of who is treated given how many are, which this {kind} is not. "
        f"It works with {able}.",
    )

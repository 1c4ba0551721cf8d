"""Weights in a network: each unit's own, from the probability of its treatment and its neighbours'.

Inference methods know a propensity for each cluster. That is given the mean of its units' log probabilities, and what
is left of each unit's is a factor of its own. Both follow the fit, so the split changes no result.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from studyrunner.analysis.weights.neighbour_counterfactual import NeighbourCounterfactual
from studyrunner.analysis.weights.weighting import Fixed, SameFit, UnitFactor, Weighting, given_total_of_eligible
from studyrunner.errors import StudyError, require
from studyrunner.numerics import Array
from studyrunner.numerics.newton import differentiate
from studyrunner.plugin import (
    Estimator,
    FittedPropensity,
    MixtureLaw,
    NeighbourhoodLaw,
    Neighbourhoods,
    PropensityModel,
    Sample,
    Weights,
)
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.plugin.laws.weights import LARGEST_LOG_WEIGHT
from studyrunner.thresholds import COUNTS_HELP


class NeighbourWeights(Weights):
    """They are worked out when first read, which an estimator with weights of its own never does."""

    def __init__(
        self, sample: Sample, counterfactual: NeighbourCounterfactual, design: "_UnitPropensity", mass: Array
    ) -> None:
        super().__init__(sample, counterfactual, mass)
        laws = map(counterfactual.law_at, range(len(counterfactual.alpha)))
        _check_stand_ins(sample, design.hoods, laws, "allocation", "Use allocation=bernoulli.")
        # Every target's copy shares this cache.
        self._solved = functools.cache(functools.partial(_unit_weights, counterfactual, design))

    @functools.cached_property
    def unit(self) -> Array:  # type: ignore[override]
        return self._solved().given_own

    def marginal(self, units: slice) -> Array:
        return self._solved().marginal[units]

    def marginal_means(self, values: Array) -> Array:
        shared, bounds = values * self.observed_share, np.append(self._clusters.starts, len(values))
        return sparse.csr_array((shared, np.arange(len(shared)), bounds)) @ self._solved().marginal


class _UnitWeights(NamedTuple):
    """Both are (n, K)."""

    given_own: Array
    marginal: Array


def _unit_weights(counterfactual: NeighbourCounterfactual, design: "_UnitPropensity") -> _UnitWeights:
    hoods = design.hoods
    weights = _UnitWeights(*np.empty((2, len(hoods), len(counterfactual.alpha))))
    for regime in range(len(counterfactual.alpha)):
        law = counterfactual.law_at(regime)
        log_weight = _log_others(law, hoods, design.by_count) - design.fitted
        require(
            log_weight.max() <= LARGEST_LOG_WEIGHT,
            "Weights overflow: the propensity finds the treatments of some unit's neighbours all but impossible. "
            "Give each unit fewer neighbours, or check the propensity.",
        )
        weights.given_own[:, regime] = np.exp(log_weight)
        weights.marginal[:, regime] = np.exp(log_weight + law.log_own(hoods))
    return weights


@dataclass(frozen=True, eq=False, kw_only=True)
class _NeighbourWeighting(Weighting):
    counterfactual: NeighbourCounterfactual
    design: "_UnitPropensity"

    def unreachable(self, aimed: Weights) -> Array:
        if (by_unit := self.design.unreachable(self.counterfactual)) is None:
            return super().unreachable(aimed)
        untreated, treated = by_unit
        means = (untreated, treated, untreated + self.counterfactual.probability * (treated - untreated))
        totals = np.array([np.sum(aimed.mass * aimed.target_means(values), axis=0) for values in means])
        return totals / np.maximum(aimed.mass.sum(axis=0), 1e-300)

    def counts_would_help(self, propensity: FittedPropensity) -> bool:
        hoods, laws = self.design.hoods, (self.counterfactual.middle_law, self.design.law)
        if not hoods.can_be_counted:
            return False
        with np.errstate(invalid="ignore"):
            allocated, designed = (law.log_vector(hoods) - law.log_count(hoods) for law in laws)
        gap = allocated - designed
        return bool(np.var(np.where(np.isfinite(gap), gap, 0)) > COUNTS_HELP)


def _check_stand_ins(
    sample: Sample, hoods: Neighbourhoods, laws: Iterable[NeighbourhoodLaw], kind: str, advice: str
) -> None:
    require(
        sample.network is None or not sample.network.stand_ins or all(law.is_exchangeable(hoods) for law in laws),
        f"neighbours=counts does not say who the neighbours are, so the {kind} must treat all units of a cluster "
        f"alike, and this one does not. {advice} If you know who each unit's neighbours are, give the links with "
        "neighbours=edges instead.",
    )


def design_law(propensity: FittedPropensity, hoods: Neighbourhoods, parameters: Array) -> NeighbourhoodLaw:
    law = propensity.model.neighbourhood_law(parameters, hoods)
    assert law is not None  # as check_propensity made sure
    return law


class _UnitPropensity:
    """log f for each unit, (n,): of its own treatment, and of its neighbours' vector or their count."""

    def __init__(self, propensity: FittedPropensity, hoods: Neighbourhoods, by_count: bool) -> None:
        self.propensity, self.hoods, self.by_count = propensity, hoods, by_count
        self.law = design_law(propensity, hoods, propensity.parameters)
        sample = propensity.model.sample
        advice = (
            "If all had one chance of treatment, use propensity=logit with propensity.formula=1 as its only option."
        )
        _check_stand_ins(sample, hoods, [self.law], "propensity", advice)
        # Each target's derivatives ask for the same few steps from the fit.
        # Neither cache refers to this object, whose large arrays would otherwise wait for the garbage collector.
        evaluate = functools.partial(_log_propensity, propensity, hoods, by_count)
        is_by_total = by_count and hoods.whole_clusters is not None and isinstance(self.law, MixtureLaw)
        if is_by_total and propensity.model.selection(propensity.parameters) is not None:
            evaluate = functools.partial(_log_propensity_by_total, propensity.model, EligiblePart(sample))
        self._at = functools.lru_cache(2 * len(propensity.parameters) + 2)(evaluate)
        self.unreachable = functools.cache(functools.partial(_unreachable, self.law, hoods))
        self.fitted = self.at(propensity.parameters)
        if (impossible := ~np.isfinite(self.fitted)).any():
            raise StudyError(
                f"The propensity gives the treatments of some units' neighbours no probability: see "
                f"{sample.where(impossible)}. Check it against the treatments and the neighbours."
            )

    def at(self, parameters: Array) -> Array:
        return self._at(parameters.tobytes())


def _log_others(law: NeighbourhoodLaw, hoods: Neighbourhoods, by_count: bool) -> Array:
    return law.log_count(hoods) if by_count else law.log_vector(hoods)


def _log_propensity(propensity: FittedPropensity, hoods: Neighbourhoods, by_count: bool, parameters: bytes) -> Array:
    law = design_law(propensity, hoods, np.frombuffer(parameters))
    return law.log_own(hoods) + _log_others(law, hoods, by_count)


def _log_propensity_by_total(model: PropensityModel, part: EligiblePart, parameters: bytes) -> Array:
    """The same by count, where the neighbours are the cluster: P(its total) · P(own treatment | its total)."""
    values = np.frombuffer(parameters)
    given = given_total_of_eligible(part, np.asarray(model.selection(values)))
    with np.errstate(divide="ignore"):
        return model.sample.clusters.expand(model.log_propensity(values) - given.log_vector) + np.log(given.unit)


def _unreachable(
    design: NeighbourhoodLaw, hoods: Neighbourhoods, counterfactual: NeighbourCounterfactual
) -> Array | None:
    """For each own treatment, (2, n, K); or None if the design allows every count."""
    if design.allows_all or not hoods.can_be_counted:
        return None
    ruled_out = []
    for panel in hoods.panels:
        table = design.counts(hoods, panel)
        if (never := (table == 0) & (np.arange(table.shape[-1]) <= hoods.degree[panel.units, None])).any():
            ruled_out.append((panel, never))
    if not ruled_out:
        return None
    shares = np.zeros((2, len(hoods), len(counterfactual.alpha)))
    for regime in range(len(counterfactual.alpha)):
        law = counterfactual.law_at(regime)
        for panel, never in ruled_out:
            shares[:, panel.units, regime] = np.sum(law.counts(hoods, panel) * never, axis=-1)
    return shares


class _MeanOfUnits(SameFit):
    """The part of its units' log f that a cluster shares."""

    def __init__(self, units: _UnitPropensity) -> None:
        super().__init__(units.propensity)
        self._units = units

    def log_propensity(self, parameters: Array) -> Array:
        return self.sample.clusters.mean(self._units.at(parameters))

    def gradient(self, parameters: Array) -> Array:
        return differentiate(self.log_propensity, parameters)

    def unit_derivatives(self, parameters: Array) -> tuple[Array, Array]:
        hoods = self._units.hoods
        own = differentiate(lambda x: design_law(self.fitted, hoods, x).log_own(hoods), parameters)
        return differentiate(self._units.at, parameters), own


class _Remainder:
    """How much a unit's f has moved from the fit, beyond what its cluster's `shared` part has."""

    def __init__(self, units: _UnitPropensity, shared: FittedPropensity) -> None:
        self._units, self._shared, self._fit = units, shared, units.propensity
        self.parameters = shared.parameters

    def probability(self, parameters: Array) -> Array:
        in_cluster = self._shared.model.log_propensity(parameters) - self._shared.log_propensity
        moved = self._units.at(parameters) - self._units.fitted - self._fit.model.sample.clusters.expand(in_cluster)
        return np.exp(moved.clip(-LARGEST_LOG_WEIGHT, LARGEST_LOG_WEIGHT))

    def refit(self, counts: Array) -> Array:
        return self._fit.refit(counts)

    def influence(self) -> Array:
        return self._fit.influence

    def fit_leverage(self) -> Array:
        return np.zeros(len(self._fit.log_propensity))  # it has no fit but the propensity's


def weigh_neighbours(
    propensity: FittedPropensity, counterfactual: NeighbourCounterfactual, mass: Array, estimator: Estimator
) -> Weighting:
    """As `weigh`."""
    sample = propensity.model.sample
    hoods = counterfactual.hoods_of(sample)
    by_count = estimator.weighs_by == "count" or (estimator.weighs_by is None and hoods.can_be_counted)
    units = _UnitPropensity(propensity, hoods, by_count)
    factors: tuple[UnitFactor, ...] = ()
    if estimator.weighs_by is None or not len(propensity.parameters):
        shared = FittedPropensity(Fixed(sample, sample.clusters.mean(units.fitted), None))
    else:
        shared = FittedPropensity(_MeanOfUnits(units))
        factors = () if sample.is_unclustered else (_Remainder(units, shared),)
    weights = NeighbourWeights(sample, counterfactual, units, mass)
    return _NeighbourWeighting(weights, shared, factors, counterfactual=counterfactual, design=units)


def weigh_levels(
    propensity: FittedPropensity, levels: NeighbourCounterfactual, mass: Array, shared: FittedPropensity
) -> Weighting:
    """Weights for exposure levels, which are always by count. `shared` is what the allocation's `Weighting` refits."""
    sample = propensity.model.sample
    units = _UnitPropensity(propensity, levels.hoods_of(sample), by_count=True)
    factors = (_Remainder(units, shared),) if len(shared.parameters) else ()
    weights = NeighbourWeights(sample, levels, units, mass)
    return _NeighbourWeighting(weights, shared, factors, counterfactual=levels, design=units)

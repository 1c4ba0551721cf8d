"""An allocation bound to a sample. Only this file chooses between weights for clusters and for a network."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from studyrunner.analysis.population.network_checks import check_crossing, check_propensity, warn_of_unseen_borders
from studyrunner.analysis.population.targets import Target
from studyrunner.analysis.weights.neighbour_counterfactual import NeighbourCounterfactual
from studyrunner.analysis.weights.neighbour_weights import weigh_neighbours
from studyrunner.analysis.weights.weighting import Weighting, weigh
from studyrunner.numerics import Array, Clusters
from studyrunner.plugin import (
    Allocation,
    Counterfactual,
    Estimator,
    FittedPropensity,
    NeighbourhoodLaw,
    Neighbourhoods,
    Sample,
)
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.settings import Settings


class BoundAllocation(Protocol):
    @property
    def counterfactual(self) -> Counterfactual: ...

    def weigh(self, propensity: FittedPropensity, main: Target, estimator: Estimator, settings: Settings) -> Weighting:
        """The weights that the estimator asks for, or an error if the study's methods cannot give them."""


@dataclass(frozen=True, eq=False)
class _WithinClusters:
    counterfactual: Counterfactual

    def weigh(self, propensity: FittedPropensity, main: Target, estimator: Estimator, settings: Settings) -> Weighting:
        return weigh(propensity, self.counterfactual, main.regime_mass, estimator)


@dataclass(frozen=True, eq=False)
class _AlongLinks:
    counterfactual: NeighbourCounterfactual

    def weigh(self, propensity: FittedPropensity, main: Target, estimator: Estimator, settings: Settings) -> Weighting:
        check_propensity(propensity, self.counterfactual.hoods_of(propensity.model.sample), settings)
        check_crossing(main.sample, settings.inference)
        warn_of_unseen_borders(main.sample, settings)
        return weigh_neighbours(propensity, self.counterfactual, main.regime_mass, estimator)


def bind(allocation: Allocation, sample: Sample, predictor: Array, alpha: Array, seed: int) -> BoundAllocation:
    """The allocation for these units. `predictor` has a value for each eligible one."""
    if sample.network is None:
        return _WithinClusters(allocation.counterfactual(sample, predictor, alpha, seed))
    eligible = EligiblePart(sample).sample
    if sample.is_unclustered:  # α is then the mean probability over the whole network
        eligible = eligible.arranged(slice(None), Clusters(np.array([len(predictor)])))

    def law_at(regime: int) -> NeighbourhoodLaw:
        return allocation.neighbourhood_law(eligible, predictor, float(alpha[regime]), seed)

    return _AlongLinks(NeighbourCounterfactual(sample, Neighbourhoods(sample), alpha, law_at))

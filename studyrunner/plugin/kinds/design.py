"""The design interface: populations whose true effects are known."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from studyrunner.numerics import Array
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.sample import Covariates, Sample
from studyrunner.plugin.kinds.propensity import Propensity

PotentialOutcomes = Callable[[Array, Array, Array], Array]


class Renewal(NamedTuple):
    """A population's units, drawn anew in their places."""

    covariates: Covariates
    formulas: Mapping[str, Covariates]  # those that the design itself made
    level: Array  # (n,): what they and any noise add to every potential outcome. Its expectation must be 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Population:
    """Fixed units with fixed potential outcomes. Each replicate draws treatment anew."""

    #: The clusters and covariates, with one draw of treatment that sets the α grid and the policies.
    sample: Sample
    #: Fitted to `sample` if it has parameters, and from then on the truth: replicates are drawn from it.
    propensity: Propensity
    #: outcome(units, own, others): potential outcomes of the units at these positions, given their own
    #: treatment and how many of their neighbours are treated. The three arrays broadcast together.
    outcome: PotentialOutcomes
    #: For named arms that are different treatments: what takes the place of `outcome` in each.
    arm_outcomes: Mapping[str, PotentialOutcomes] | None = None
    #: The study's propensity, completed with the arms and blocks that the design made.
    analysed_with: Propensity | None = None
    #: Whether `outcome` is linear in `others`. True values then need only its mean, which is fractional.
    linear: bool = False
    #: Whether `outcome` is the time to an event. The study then needs data.horizons, and `attrition` censors.
    is_timed: bool = False
    #: Whether each replicate also draws its clusters from the population, with replacement.
    resample_clusters: bool = False
    #: If given, each replicate is instead so many clusters drawn with replacement. The propensity must be known.
    sample_size: int | None = None
    #: choose(rng): the positions of those clusters, if they cannot be drawn one by one. It may take none twice, and no
    #: link may leave them.
    choose: Callable[[np.random.Generator], Array] | None = None
    #: loss(sample): each unit's log odds of losing its outcome in a replicate, or its log hazard of being censored,
    #: (n,). A study's own `attrition.rate` takes its place.
    loss: Callable[[Sample], Array] | None = None
    #: Sentences for the report's notes on the data.
    notes: tuple[str, ...] = ()
    #: noise(expected, rng): a replicate's outcomes (n,), drawn anew around those that `outcome` gives, which are then
    #: their expectations. Each replicate is so a new sample of clusters, as a power calculation needs.
    noise: Callable[[Array, np.random.Generator], Array] | None = None
    #: For a network, which cannot be sampled piece by piece: what makes each replicate a new sample all the same.
    renew: Callable[[np.random.Generator], Renewal] | None = None


class Design(Plugin):
    """Builds the population of a simulation study."""

    kind = "design"
    #: Whether the design starts from the study's table.
    uses_data: ClassVar[bool] = False
    #: Whether its outcomes follow `sample.neighbours`, also when those are a network.
    handles_neighbours: ClassVar[bool] = False

    @abstractmethod
    def population(self, data: Sample | None, propensity: Propensity, rng: np.random.Generator) -> Population:
        """The population. `data` is the clustered table if `uses_data`; `propensity` is the study's."""

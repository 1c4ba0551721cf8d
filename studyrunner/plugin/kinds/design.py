"""The design interface: populations whose true effects are known."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from studyrunner.errors import StudyError, require
from studyrunner.numerics import Array
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.sample import Covariates, Sample
from studyrunner.plugin.kinds.propensity import Propensity

PotentialOutcomes = Callable[[Array, Array, Array], Array]


class Renewal(NamedTuple):
    """A population's units, drawn anew in their places.

    Attributes:
        covariates: The new covariates.
        formulas: The terms of any formulas that the design itself made.
        level: What those and any noise add to every potential outcome, (n,). Its expectation must be 0.
    """

    covariates: Covariates
    formulas: Mapping[str, Covariates]
    level: Array


def _not_by_count(units: Array, own: Array, others: Array) -> Array:
    raise StudyError("This population's outcomes depend on which units are treated, and not only on how many.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Population:
    """Fixed units with fixed potential outcomes. Each replicate draws treatment anew.

    Give `sample`, `propensity`, and one of `outcome` and `outcome_of_treatments`.

    Attributes:
        sample: The clusters and covariates, with one draw of treatment that sets the values of α and the policies.
        propensity: It is fitted to `sample` if it has parameters, and is from then on the truth. Replicates come from
            its model's `redraw`.
        outcome: `outcome(units, own, others)` gives the potential outcomes of the units at those positions, given
            their own treatment and how many of their neighbours are treated. The three arrays broadcast together.
            True values are then exact wherever the allocation is.
        outcome_of_treatments: For outcomes that depend on which neighbours are treated. `outcome_of_treatments(own,
            treatments)` gives every unit's outcome (n,), if its own treatment were that in `own` (n,) and all other
            units' were those in `treatments` (n,). True values then come from draws of the allocation, and the results
            give their Monte Carlo error. It cannot be used with programmes, exposure levels or non-compliance.
        arm_outcomes: For named arms that are different treatments, what takes the place of `outcome` in each.
        analysed_with: The study's propensity, completed with the arms and blocks that the design made.
        linear: Whether `outcome` is linear in `others`. True values then need only its mean, which is fractional.
        is_timed: Whether the outcome is a time to an event. The study then needs data.horizons, and attrition censors.
        resample_clusters: Whether each replicate also draws its clusters from the population, with replacement.
        sample_size: If given, each replicate is instead so many clusters, drawn with replacement. The propensity must
            then be known.
        choose: `choose(rng)` gives the positions of those clusters, if they cannot be drawn one by one. It may take
            none twice, and no link may leave them.
        loss: `loss(sample)` gives each unit's log odds of losing its outcome in a replicate, or its log hazard of being
            censored, (n,). A study's own `attrition.rate` takes its place.
        notes: Sentences for the report's notes on the data.
        noise: `noise(expected, rng)` draws a replicate's outcomes (n,) around the potential outcomes, which are then
            their expectations. Each replicate is so a new sample of clusters, as a power calculation needs. If a
            replicate draws its clusters, `expected` holds the units of those alone.
        renew: For a network, which cannot be sampled piece by piece: `renew(rng)` gives the `Renewal` that makes each
            replicate a new sample all the same.
    """

    sample: Sample
    propensity: Propensity
    outcome: PotentialOutcomes = _not_by_count
    outcome_of_treatments: Callable[[Array, Array], Array] | None = None
    arm_outcomes: Mapping[str, PotentialOutcomes] | None = None
    analysed_with: Propensity | None = None
    linear: bool = False
    is_timed: bool = False
    resample_clusters: bool = False
    sample_size: int | None = None
    choose: Callable[[np.random.Generator], Array] | None = None
    loss: Callable[[Sample], Array] | None = None
    notes: tuple[str, ...] = ()
    noise: Callable[[Array, np.random.Generator], Array] | None = None
    renew: Callable[[np.random.Generator], Renewal] | None = None

    def __post_init__(self) -> None:
        is_by_count = self.outcome is not _not_by_count
        require(
            is_by_count == (self.outcome_of_treatments is None),
            "A Population needs one of outcome and outcome_of_treatments, and not both.",
        )
        require(
            is_by_count or not (self.linear or self.arm_outcomes),
            "A Population with outcome_of_treatments takes neither linear nor arm_outcomes.",
        )


class Design(Plugin):
    """Builds the population of a simulation study, whose true effects are known.

    Define `population`, which returns a `Population`. Draw everything that stays fixed there, from `rng`, so that the
    potential outcomes are the same whenever they are asked for. `built_in("propensity", "known", ...)` gives a law of
    treatment to draw from.

    A design that starts from the study's table is refused a network unless it handles "neighbours", which means that
    its outcomes follow `sample.neighbours`. It is refused links with weights or several terms unless it handles
    "weighted_links" too, which means that they follow `sample.neighbours.exposure`. Say so in `unsupported`.

    `studyrunner plugins check` tests that the potential outcomes are fixed, are linear if they say so, and depend on
    the neighbours alone; that treatments are drawn as the propensity's law says; that `choose` favours no cluster;
    and that any noise has mean 0.

    Attributes:
        uses_data: Whether the design starts from the study's table.
        handles_neighbours: Short for handling "neighbours" in `unsupported`.
    """

    kind = "design"
    uses_data: ClassVar[bool] = False
    handles_neighbours: ClassVar[bool] = False

    @abstractmethod
    def population(self, data: Sample | None, propensity: Propensity, rng: np.random.Generator) -> Population:
        """The population. `data` is the clustered table if `uses_data`; `propensity` is the study's."""

from typing import Literal

import numpy as np

from studyrunner.numerics import Clusters
from studyrunner.plugin import (
    Array,
    Coordinates,
    Covariates,
    Design,
    Network,
    Population,
    Propensity,
    Renewal,
    Sample,
    check_link_count,
    register,
    require,
)

from ..propensity.known import Known
from ._graphs import at_random, on_a_map, small_world

_TRUTH = "the design's own terms"


@register("network")
class NetworkDesign(Design):
    """An observational study on one fixed map or graph. Each replicate draws covariates, treatments and noise anew.

    The covariate x1 and the noise are standard normal, and `similarity` of their variance comes from the neighbours.
    `context` is the slope of the neighbours' mean of x1 in both models. The outcome also has
    direct·a + (spillover + interaction·a)·s, with s the share of neighbours treated, or with a `threshold` whether that
    share is above it. Only `graph=villages` has clusters: `crossing` of its links lead anywhere, and `village_sd` is
    that of its intercepts in both models.
    """

    graph: Literal["map", "small_world", "random", "villages"] = "map"
    n_units: int = 1500
    degree: float = 5.0
    village_size: int = 30
    crossing: float = 0.0
    village_sd: float = 0.0
    similarity: float = 0.3
    treatment_intercept: float = -0.2
    treatment_slope: float = 0.4
    outcome_slope: float = 0.5
    direct: float = -0.5
    spillover: float = -1.0
    interaction: float = 0.3
    threshold: float | None = None
    context: float = 0.0
    handles_neighbours = True

    def __post_init__(self) -> None:
        require(20 <= self.n_units <= 5_000_000, "n_units must be from 20 to 5,000,000.")
        require(0 < self.degree < self.n_units / 2, "degree must be positive, and under half of n_units.")
        check_link_count(self.n_units * self.degree, "Lower degree or n_units.")
        require(
            0 <= self.similarity < 1 and 0 <= self.crossing <= 1,
            "similarity must be at least 0 and under 1, and crossing from 0 to 1.",
        )
        require(0 <= self.village_sd <= 5, "village_sd must be from 0 to 5.")
        if self.graph == "villages":
            require(2 <= self.village_size <= self.n_units / 3, "village_size must be from 2 to a third of n_units.")
        else:
            require(not self.crossing and not self.village_sd, "crossing and village_sd need graph=villages.")

    def population(self, data: Sample | None, propensity: Propensity, rng: np.random.Generator) -> Population:
        size, points = self.n_units, rng.random((self.n_units, 2))
        network = self._network(points, rng)
        clusters = Clusters(np.bincount(np.arange(size) // (self.village_size if self.graph == "villages" else 1)))
        degrees = network.degrees
        divisor = np.maximum(degrees, 1)

        def alike(rng: np.random.Generator) -> Array:
            own, borrowed = rng.standard_normal(size), self.similarity * (degrees > 0)
            return np.sqrt(1 - borrowed) * own + np.sqrt(borrowed / divisor) * network.sum(own)

        def renew(rng: np.random.Generator) -> Renewal:
            x1 = alike(rng)
            around = network.sum(x1) / divisor
            level = self.outcome_slope * x1 + self.context * around + alike(rng)
            level += clusters.expand(rng.normal(0, self.village_sd, len(clusters)))
            terms = Covariates(np.column_stack([x1, around]), ("x1", "others_mean(x1)"))
            return Renewal(Covariates(x1[:, None], ("x1",)), {_TRUTH: terms}, level)

        def outcome(units: Array, treatment: Array, others: Array) -> Array:
            share = others / divisor[units]
            exposure = share if self.threshold is None else share > self.threshold
            return self.direct * treatment + (self.spillover + self.interaction * treatment) * exposure

        slopes = (self.treatment_intercept, self.treatment_slope, self.context)
        truth, first = Known(coefficients=slopes, sd=self.village_sd, formula=_TRUTH), renew(rng)
        untreated = Sample(
            clusters=clusters,
            network=network,
            is_unclustered=self.graph != "villages",
            treatment=np.zeros(size),
            outcome=first.level,
            covariates=first.covariates,
            formulas=first.formulas,
            coordinates=Coordinates(points, geographic=False) if self.graph == "map" else None,
        )
        sample = truth.model(untreated).redraw(np.zeros(0), rng)
        return Population(sample=sample, propensity=truth, outcome=outcome, linear=self.threshold is None, renew=renew)

    def _network(self, points: Array, rng: np.random.Generator) -> Network:
        if self.graph == "map":
            first, second = on_a_map(points, self.degree)
        elif self.graph == "small_world":
            first, second = small_world(self.n_units, self.degree, rng)
        else:
            crossing = self.crossing if self.graph == "villages" else 1.0
            first, second = at_random(self.n_units, self.degree, self.village_size, crossing, rng)
        return Network.of_links(self.n_units, np.concatenate([first, second]), np.concatenate([second, first]))

from typing import Literal

import numpy as np

from studyrunner.numerics import Clusters, logit
from studyrunner.plugin import Array, Covariates, Description, Design, Population, Propensity, Sample, register, require

from .._wording.phrases import effects, sizes
from ..propensity.known import Known
from ._synthetic import treated_sample

_MOST_UNITS = 5_000_000
_TRUTH = "the design's own terms"


@register("general")
class General(Design):
    """An observational study: each replicate is a sample of clusters from a large synthetic population.

    The covariates x1, x2, … are standard normal with correlation `covariate_icc` in a cluster, and their slopes
    alternate in sign. `context` is the slope in both models of x1's cluster mean, or of its square, a step in it or
    the sum of every covariate's, as `context_shape` says. The outcome's linear predictor also has
    direct·a + (spillover + interaction·a)·s, with s the share of the others treated, or with a `threshold` whether
    that share is above it. A binary outcome's predictor is its log odds, a log-normal one's its logarithm, and
    that of a `time` to an event the logarithm of its constant hazard.
    """

    n_clusters: int = 60
    cluster_size: tuple[int, int] = (10, 30)
    covariates: int = 2
    covariate_icc: float = 0.3
    treatment_intercept: float = -0.4
    treatment_slope: float = 0.4
    treatment_sd: float = 0.7
    outcome: Literal["continuous", "binary", "lognormal", "time"] = "continuous"
    outcome_intercept: float = 0.0
    outcome_slope: float = 0.4
    outcome_sd: float = 0.4
    direct: float = -0.5
    spillover: float = -1.0
    interaction: float = 0.3
    threshold: float | None = None
    context: float = 0.0
    context_shape: Literal["linear", "square", "step", "every_mean"] = "linear"
    population_size: int = 2000

    def __post_init__(self) -> None:
        smallest, largest = self.cluster_size
        require(3 <= self.n_clusters <= self.population_size, "n_clusters must be from 3 to population_size.")
        require(1 <= smallest <= largest, "cluster_size must be the smallest and the largest size, from 1 up.")
        require(
            self.population_size * largest <= _MOST_UNITS, f"that is over {_MOST_UNITS:,} units. Lower population_size."
        )
        require(
            1 <= self.covariates <= 100 and 0 <= self.covariate_icc < 1,
            "covariates must be from 1 to 100, and covariate_icc from 0 to under 1.",
        )
        require(
            0 <= self.treatment_sd <= 15 and self.outcome_sd >= 0,
            "treatment_sd must be from 0 to 15, and outcome_sd at least 0.",
        )

    def description(self) -> Description:
        predictor = {
            "continuous": "A continuous outcome's mean",
            "binary": "A binary outcome's log odds",
            "lognormal": "The logarithm of the outcome",
            "time": "The log hazard of an event",
        }[self.outcome]
        exposure = "the share of others treated"
        if self.threshold is not None:
            exposure = f"an indicator that {exposure} exceeded {self.threshold:g}"
        confounder = {
            "linear": "the first covariate's cluster mean",
            "square": "the rescaled square of the first covariate's cluster mean",
            "step": "a rescaled step in the first covariate's cluster mean",
            "every_mean": "a rescaled sum of the covariates' cluster means",
        }[self.context_shape]
        context = f" In both models, {confounder} had the slope {self.context:g}."
        return Description(
            f"We simulated an observational study with clusters of {sizes(*self.cluster_size)}. Units had "
            f"{self.covariates} standard normal covariate{'s' * (self.covariates > 1)}, with a correlation of "
            f"{self.covariate_icc:g} within clusters. The log odds of treatment had the intercept "
            f"{self.treatment_intercept:g}, slopes of {self.treatment_slope:g} in alternating signs, and a cluster "
            f"effect with sd {self.treatment_sd:g}. {predictor} had the intercept {self.outcome_intercept:g}, "
            f"slopes of {self.outcome_slope:g} in the same signs, a cluster effect with sd {self.outcome_sd:g}, and "
            f"{effects(self.direct, self.spillover, self.interaction, exposure)}.{context * bool(self.context)}"
        )

    def _context(self, means: Array, signs: Array) -> Array:
        """From the clusters' means (N, p) to what confounds, (N,). Every shape has the sd of x1's mean."""
        first = means[:, 0]
        if self.context_shape == "linear":
            return first
        shape = {"square": first**2, "step": first > first.std() / 2, "every_mean": means @ signs}[self.context_shape]
        return (shape - shape.mean()) / shape.std() * first.std()

    def _noise(self, n: int, rng: np.random.Generator) -> Array:
        if self.outcome == "binary":
            return logit(rng.random(n))
        return rng.gumbel(size=n) if self.outcome == "time" else rng.standard_normal(n)

    def population(self, data: Sample | None, propensity: Propensity, rng: np.random.Generator) -> Population:
        clusters = Clusters(rng.integers(*self.cluster_size, size=self.population_size, endpoint=True))
        n, p = clusters.n_units, self.covariates
        signs = (-1.0) ** np.arange(p)
        shared = clusters.expand(rng.normal(0, np.sqrt(self.covariate_icc), (len(clusters), p)))
        values = shared + rng.normal(0, np.sqrt(1 - self.covariate_icc), (n, p))
        covariates = Covariates(values, tuple(f"x{k + 1}" for k in range(p)))
        context = clusters.expand(self._context(clusters.mean(values), signs))
        noise = self._noise(n, rng)
        level = self.outcome_intercept + self.outcome_slope * values @ signs + self.context * context + noise
        level += clusters.expand(rng.normal(0, self.outcome_sd, len(clusters)))
        neighbours = clusters.expand(np.maximum(clusters.sizes - 1, 1))

        def outcome(units: Array, treatment: Array, others: Array) -> Array:
            share = others / neighbours[units]
            exposure = share if self.threshold is None else share > self.threshold
            linear = level[units] + self.direct * treatment + (self.spillover + self.interaction * treatment) * exposure
            if self.outcome == "binary":
                return 1.0 * (linear > 0)
            if self.outcome == "time":
                return np.exp(-linear)
            return np.exp(linear) if self.outcome == "lognormal" else linear

        slopes = (self.treatment_intercept, *(self.treatment_slope * signs), self.context)
        truth = Known(coefficients=slopes, sd=self.treatment_sd, formula=_TRUTH)
        name = "cluster_mean(x1)" if self.context_shape == "linear" else "context"
        terms = Covariates(np.column_stack([values, context]), (*covariates.terms, name))
        return Population(
            sample=treated_sample(truth, clusters, covariates, rng, formulas={_TRUTH: terms}),
            propensity=truth,
            outcome=outcome,
            linear=self.outcome == "continuous" and self.threshold is None,
            is_timed=self.outcome == "time",
            sample_size=self.n_clusters,
        )

from typing import ClassVar

import numpy as np

from studyrunner.numerics import logit
from studyrunner.plugin import (
    Array,
    Choices,
    Dependence,
    Description,
    Formula,
    MixtureLaw,
    NeighbourhoodLaw,
    Neighbourhoods,
    NumberColumn,
    Propensity,
    PropensityModel,
    PropensitySummary,
    Sample,
    register,
    require,
)

from .._mixed_logit.random_intercept import log_marginal
from ._logit_model import draw_treatment


@register("known")
class Known(Propensity):
    """A logistic model with given coefficients and sd, or a column of each unit's known probability.

    `coefficients` maps Intercept and the terms to numbers (0 where left out), or lists them in that order.
    """

    coefficients: dict[str, float] | tuple[float, ...] | None = None
    sd: float = 0.0
    formula: Formula | None = None
    column: NumberColumn | None = None
    example: ClassVar = {"coefficients": {"Intercept": -0.3, "x1": 0.5}, "sd": 0.8}

    def __post_init__(self) -> None:
        require(
            bool(self.coefficients) != (self.column is not None),
            "set either coefficients, as in 'propensity.coefficients={Intercept:-0.5,age:0.1}', or propensity.column.",
        )
        require(0 <= self.sd <= 15, "sd must be from 0 to 15.")
        require(
            self.column is None or self.sd == 0,
            "sd goes with coefficients, not with a column, which already gives each unit's probability. Remove "
            "propensity.sd.",
        )

    def model(self, sample: Sample) -> PropensityModel:
        if self.column is not None:
            probability = sample.columns[self.column]
            require(
                np.all((probability > 0) & (probability < 1)),
                f"The probabilities in {self.column!r} must lie strictly between 0 and 1, because weighting needs "
                "every unit to have had a chance of both treatments. If they are percentages, divide them by 100. If "
                "some units could not be treated, set data.eligible.",
            )
            return _KnownModel(sample, logit(probability), PropensitySummary())
        covariates = sample.design(self.formula)
        given = self.coefficients or {}
        if isinstance(given, dict):
            slopes = dict(given)
            intercept = slopes.pop("Intercept", 0.0)
            delta = covariates.arrange(slopes, "propensity.coefficients")
        else:
            intercept = given[0]
            delta = covariates.arrange(given[1:], "After the intercept, propensity.coefficients")
        named = {"Intercept": intercept} | dict(zip(covariates.terms, delta.tolist(), strict=True))
        summary = PropensitySummary(coefficients=named, sd=self.sd, covariates=covariates)
        return _KnownModel(sample, intercept + covariates.values @ delta, summary)

    def description(self) -> Description:
        if self.column is not None:
            return Description(f"Units were treated independently, with known probabilities ({self.column}).")
        effect = f" and a normal cluster effect with standard deviation {self.sd:g}" if self.sd else ""
        return Description(f"Treatment followed a logistic model with known coefficients{effect}.")


class _KnownModel(PropensityModel):
    def __init__(self, sample: Sample, predictor: Array, summary: PropensitySummary) -> None:
        super().__init__(sample)
        self._predictor = predictor
        self._summary = summary
        self.randomised = summary.sd == 0  # a random intercept is the only part that nobody controls

    def log_propensity(self, parameters: Array) -> Array:
        return log_marginal(self.sample.clusters, self.sample.treatment, self._predictor, self._summary.sd)

    def selection(self, parameters: Array) -> Array:
        return self._predictor

    def choices(self, parameters: Array) -> Choices:
        return Choices(self._predictor, self._summary.sd, self.sample.treatment)

    def dependence(self) -> Dependence:
        return super().dependence() if self._summary.sd else Dependence(np.arange(len(self._predictor)))

    def neighbourhood_law(self, parameters: Array, hoods: Neighbourhoods) -> NeighbourhoodLaw:
        require(
            not self._summary.sd or hoods.cluster.max() > 0,
            "propensity.sd is that of the clusters' intercepts, and there are no clusters. Give them, or remove it.",
        )
        return MixtureLaw.logit_normal(self._predictor, self._summary.sd, hoods.degree.max())

    def summary(self, parameters: Array) -> PropensitySummary:
        return self._summary

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        return draw_treatment(self.sample, self._predictor, self._summary.sd, rng)

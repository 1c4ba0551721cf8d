from studyrunner.numerics import solve_intercept
from studyrunner.plugin import (
    Allocation,
    AllocationLaw,
    Array,
    Description,
    FittedPropensity,
    IndependentLaw,
    Sample,
    register,
    warn,
)

from .._wording.phrases import numbers


@register("independent_logit")
class IndependentLogit(Allocation):
    """Units are treated independently, with log odds ξ + L·δ and ξ set so that coverage averages α.

    δ is `scale` times `coefficients`, or times the propensity's slopes if those are None.
    """

    coefficients: dict[str, float] | tuple[float, ...] | None = None
    scale: float = 1.0

    def predictor(self, sample: Sample, propensity: FittedPropensity) -> Array:
        if self.coefficients is None:
            terms = propensity.covariates.terms
            unnamed = terms and not propensity.summary.coefficients.keys() & set(terms)
            if unnamed and (len(propensity.parameters) or self.scale != 1):
                warn(
                    "The propensity reports no slopes for the covariates, so the allocation ignores them. "
                    "Set allocation.coefficients, or give the propensity's model a summary method."
                )
            return self.scale * propensity.predictor
        covariates = propensity.covariates
        return self.scale * (covariates.values @ covariates.arrange(self.coefficients, "allocation.coefficients"))

    def _log_odds(self, sample: Sample | None = None) -> str:
        slopes = "their fitted slopes in the treatment model"
        if (given := self.coefficients) == {}:
            slopes = "slopes of 0"
        elif isinstance(given, dict):
            slopes = "the slopes " + ", ".join(f"{slope:g} for {term}" for term, slope in given.items())
        elif given:
            slopes = f"the slopes {numbers(given)}"
        scale = f" multiplied by {self.scale:g}" if self.scale != 1 else ""
        is_one = sample is not None and sample.is_unclustered
        intercept = "one intercept makes the" if is_one else "each cluster's intercept makes its"
        return (
            f"a unit's log odds of treatment follow the covariates with {slopes}{scale}, held fixed, and {intercept} "
            "mean probability of treatment α"
        )

    def law(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> AllocationLaw:
        log_odds = sample.clusters.expand(solve_intercept(sample.clusters, predictor, alpha))
        log_odds += predictor[:, None]
        return IndependentLaw(sample.clusters, log_odds)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Sample | None) -> Description:
        return Description(f"In the counterfactual, {self._log_odds(model)}; units are treated independently.")

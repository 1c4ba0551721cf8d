from typing import ClassVar

import numpy as np

from studyrunner.plugin import (
    Array,
    Description,
    Formula,
    LabelColumn,
    Response,
    ResponseDirections,
    ResponseModel,
    Sample,
    register,
    require,
    warn,
)

from .. import _thresholds as thresholds
from .._terms.of_loss import terms_of_loss
from .._wording.phrases import fitted_terms, terms
from .._wording.references import CHAKLADAR
from ._censoring_fit import CensoringFit


@register("censoring")
class Censoring(Response):
    """Units whose outcome is known are weighted by a Cox model of censoring. It is the default with data.time.

    `formula` replaces the covariates in this model only. Each value of the column `strata` has its own baseline.
    With `all_terms`, it gains any term of the catalogue that the data call for, such as a trial's blocks.
    """

    formula: Formula | None = None
    strata: LabelColumn | None = None
    all_terms: bool = True
    models_censoring = True
    earlier: ClassVar = {"all_terms": False}
    # A resample keeps the whole sample's terms, where a fit to copied clusters would choose its own.
    example: ClassVar = {"all_terms": False}

    def model(self, sample: Sample) -> ResponseModel:
        assert sample.follow_up is not None
        covariates, strata = sample.design(self.formula), self._strata(sample)
        fit = CensoringFit(sample, sample.follow_up, covariates, strata)
        if self.all_terms and (further := terms_of_loss(sample, covariates, fit.as_regression(), "censoring")):
            fit = CensoringFit(sample, sample.follow_up, covariates, strata, further)
        model = _CensoringModel(sample, fit)
        model.warn_of_heavy_weights()
        model.warn_of_imbalance()
        return model

    def _strata(self, sample: Sample) -> Array:
        if self.strata is None:
            return np.zeros(len(sample.outcome))
        values, codes = np.unique(sample.columns[self.strata], return_inverse=True)
        require(
            len(values) <= thresholds.MOST_CENSORING_STRATA,
            f"response.strata={self.strata} has {len(values):,} values. Group them into "
            f"{thresholds.MOST_CENSORING_STRATA} or fewer.",
        )
        return codes

    def description(self) -> Description:
        return _described(f"a Cox regression on own treatment, the share of others treated and {terms(self.formula)}")

    def fitted_description(self, model: ResponseModel) -> Description:
        assert isinstance(model, _CensoringModel)
        parts = ["each treatment in each arm"] * (model.sample.arm is not None)
        fit, strata = model.fit, ", within ".join(parts + [f"each value of {self.strata}"] * bool(self.strata))
        if not fit.other_terms and not fit.covariate_terms:
            return _described("Kaplan and Meier's curve of censoring" + f" for {strata}" * fit.is_stratified)
        inputs = fitted_terms(list(dict.fromkeys(fit.other_terms)), fit.covariate_terms)
        return _described(f"a Cox regression on {inputs}" + f", with a baseline for {strata}" * fit.is_stratified)


def _described(model: str) -> Description:
    return Description(
        "We weighted each unit whose outcome was known by its inverse probability of being uncensored until then, "
        f"from {model}.",
        (CHAKLADAR,),
    )


class _CensoringModel(ResponseModel):
    """ρ = G(min(T, t)−). Its parameters are the coefficients, and then the baselines' steps."""

    def __init__(self, sample: Sample, fit: CensoringFit) -> None:
        super().__init__(sample, np.concatenate(fit.fitted))
        assert sample.follow_up is not None
        self.fit, self._horizon = fit, sample.follow_up.horizon
        self._stop = fit.cox.passed(self._horizon)

    def _uncensored(self, parameters: Array, stop: Array) -> Array:
        cox = self.fit.cox
        coefficients, steps = np.split(parameters, [cox.matrix.shape[1]])
        return np.exp(-self.fit.for_all(cox.relative_hazard(coefficients) * cox.accumulated(steps, stop)))

    def probability(self, parameters: Array) -> Array:
        return self._uncensored(parameters, self._stop)

    def refit(self, counts: Array) -> Array:
        return np.concatenate(self.fit.refit(counts))

    def directions(self) -> ResponseDirections:
        return self.fit.directions(self._horizon)

    def fit_leverage(self) -> Array:
        return self.fit.leverage

    def at_horizon(self, sample: Sample) -> ResponseModel:
        return _CensoringModel(sample, self.fit)

    def warn_of_heavy_weights(self) -> None:
        """The weights that are seen can hide the units like whom nobody stayed, so the fit is asked about all."""
        largest = 1 / max(self.probability(self.parameters)[self.sample.outcome_weight > 0].min(initial=1), 1e-300)
        chance = self._uncensored(self.parameters, self.fit.cox.first_from(self._horizon))[self.fit.asked]
        unlikely = np.mean(chance < thresholds.RARELY_UNCENSORED)
        if largest > 1 / thresholds.RARELY_UNCENSORED or unlikely > thresholds.MOST_RARELY_UNCENSORED:
            seen = f", and one that was seen stands for {largest:,.0f}" * bool(largest > 2)
            warn(
                f"Too few units stand for many who left: {unlikely:.1%} of the units had under a "
                f"{thresholds.RARELY_UNCENSORED:.0%} chance of being followed to time {self._horizon:g}{seen}. The "
                "risks may be biased by more than their intervals allow. Choose an earlier last horizon."
            )

    def warn_of_imbalance(self) -> None:
        """Under a right model, the weighted units whose outcome is known have all units' mean of each term."""
        fit, terms = self.fit, [*self.fit.other_terms, *self.fit.covariate_terms]
        known = ~fit.cox.censored
        weight = known / np.where(known, self.probability(self.parameters)[fit.asked], 1)
        excess = self.sample.clusters.sum(fit.for_all((weight - 1)[:, None] * fit.cox.matrix))
        total, spread = np.abs(excess.sum(axis=0)), np.sqrt((excess**2).sum(axis=0))
        is_off = total > np.maximum(thresholds.CENSORING_ERRORS * spread, thresholds.CENSORING_IMBALANCE * len(known))
        if is_off.any():
            worst = int(np.argmax(total * is_off))
            warn(
                f"The model of censoring fits badly: after weighting, those who stayed differ from all units in "
                f"{terms[worst]} by {total[worst] / len(known):.2f} sd, so the risks may be biased. Set "
                "response.strata to a column of a few groups that leave at different times, such as waves of entry."
            )

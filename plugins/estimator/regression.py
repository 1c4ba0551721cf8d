import dataclasses
from typing import ClassVar, Literal

import numpy as np

from studyrunner.numerics import expit, independent_columns
from studyrunner.plugin import (
    Array,
    Counterfactual,
    Description,
    Estimator,
    EstimatorModel,
    FittedPropensity,
    Sample,
    Weights,
    register,
)

from .._terms.of_the_units import SIZE
from .._terms.term import Term
from ._means.modelled import CorrectedMean, ModelledMean, ModellingEstimator
from ._outcome_models.modifiers import chance_modifiers, design_modifiers, size_modifiers, with_products
from ._outcome_models.outcome_model import Form
from ._outcome_models.regressions import LogisticRegression


@register("regression")
class OutcomeRegression(ModellingEstimator):
    """An outcome regression averaged over the allocation: the most precise, and right only if that model is.

    With `design_terms`, its effects may vary with the cluster's size, eligibility, and the strata of a policy.
    """

    share_df: int = 3
    design_terms: bool = True
    earlier: ClassVar = {"design_terms": False}
    # A resample keeps the whole sample's knots, so only without them does it equal an analysis of copied clusters.
    example: ClassVar = {"share_df": 1}

    @property
    def weighs_by(self) -> Literal["vector", "count"] | None:
        return None

    @property
    def weighs_responders(self) -> bool:
        return True

    def for_design(self, propensity: FittedPropensity, counterfactual: Counterfactual) -> Estimator:
        """Unequal chances confound a regression that does not hold them, and their weights are known."""
        options = {field.name: getattr(self, field.name) for field in dataclasses.fields(OutcomeRegression)}
        if (choices := propensity.model.choices(propensity.parameters)) is not None and choices.together:
            return _OfClustersThatChose(**options, chose_by=_chose_by(propensity))
        log_odds = _unequal_log_odds(propensity)
        covariates = propensity.model.sample.design(self.formula).values
        by_arm = propensity.summary.arms is not None and propensity.model.randomised
        if not by_arm and (log_odds is None or _spans(covariates, log_odds)):
            return _WithChances(**options, log_odds=log_odds) if log_odds is not None and self.design_terms else self
        by_count = propensity.model.sample.network is not None or (not by_arm and counterfactual.selection is not None)
        return _WithKnownWeights(**options, exposure="count" if by_count else "vector", log_odds=log_odds)

    def _fit_weight(self, sample: Sample, weights: Weights) -> Array:
        return weights.population

    def _modifiers(self, sample: Sample, weights: Weights, logistic: bool) -> dict[str, Array]:
        return design_modifiers(sample, weights, logistic) if self.design_terms else {}

    def _form(self, sample: Sample, weights: Weights) -> Form:
        form = super()._form(sample, weights)
        if weights.counterfactual.trial is not None:  # each arm then has levels of its own
            return form
        return form._replace(terms=with_products(self._modifiers(sample, weights, form.family is LogisticRegression)))

    def adjusts_for_means_of(self, sample: Sample) -> tuple[str, ...]:
        if not (self.design_terms and sample.counted_outcomes.size):
            return ()
        logistic = self._family(sample.counted_outcomes) is LogisticRegression
        return (SIZE,) * bool(size_modifiers(sample, logistic))

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        return ModelledMean(sample, weights, self.outcome_model(sample, weights))

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: EstimatorModel | None) -> Description:
        fit = f"We fitted {self._regression(model)}, with each unit weighted by the population that it stands for."
        correction = ", and added the mean of its residuals under the randomisation's inverse probability weights"
        return Description(
            f"{fit} We estimated each mean by averaging its predictions over {self._averaged_over(model)}"
            f"{correction if isinstance(model, CorrectedMean) else ''}."
        )


def _unequal_log_odds(propensity: FittedPropensity) -> Array | None:
    """Those (n,) with which units were randomised, unless they are all alike. Infinite where nothing was drawn."""
    model = propensity.model
    if not model.randomised or (choices := model.choices(propensity.parameters)) is None:
        return None
    drawn = choices.log_odds[np.isfinite(choices.log_odds)]
    return choices.log_odds if independent_columns(drawn[:, None])[0] else None


def _chose_by(propensity: FittedPropensity) -> Array:
    """The terms (n, p) of a model of whole clusters. One with nobody eligible, and so no choice, gets their means."""
    sample, terms = propensity.model.sample, propensity.covariates.values
    by_cluster = np.tile(terms.mean(axis=0), (len(sample.clusters), 1))
    by_cluster[sample.clusters.of_unit[sample.can_be_treated]] = terms
    return sample.clusters.expand(by_cluster)


def _spans(covariates: Array, log_odds: Array) -> bool:
    """Whether the chances, or their log odds, are linear in the covariates (n, p)."""
    drawn = np.isfinite(log_odds)
    scales = (log_odds[drawn], expit(log_odds[drawn]))
    return not all(independent_columns(np.column_stack([covariates[drawn], values]))[-1] for values in scales)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _OfClustersThatChose(OutcomeRegression):
    """Without weights, it must itself hold what the clusters chose by."""

    chose_by: Array

    def _form(self, sample: Sample, weights: Weights) -> Form:
        term = Term.named("the clusters' terms in the model of treatment", self.chose_by)
        return super()._form(sample, weights)._replace(terms=[term])


@dataclasses.dataclass(frozen=True, kw_only=True)
class _WithChances(OutcomeRegression):
    """The regression of a randomised design, whose effects may vary with a unit's chance of treatment."""

    log_odds: Array | None

    def _modifiers(self, sample: Sample, weights: Weights, logistic: bool) -> dict[str, Array]:
        chances = {} if self.log_odds is None else chance_modifiers(self.log_odds)
        return super()._modifiers(sample, weights, logistic) | chances


@dataclasses.dataclass(frozen=True, kw_only=True)
class _WithKnownWeights(_WithChances):
    """That, corrected by its residuals under the design's weights."""

    exposure: Literal["vector", "count"]

    @property
    def weighs_by(self) -> Literal["vector", "count"]:
        return self.exposure

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        return _SharedCorrection(sample, weights, self.outcome_model(sample, weights))


class _SharedCorrection(CorrectedMean):
    def cluster_estimates(self) -> Array:
        """Each cluster's prediction, with the one correction that all share."""
        ones = np.ones(len(self.sample.clusters))
        return self._fitted_means + self.correction(self.coefficients, ones, ones)

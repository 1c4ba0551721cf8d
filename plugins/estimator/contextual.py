import dataclasses
from typing import ClassVar

from studyrunner.plugin import (
    Array,
    Counterfactual,
    Description,
    Estimator,
    EstimatorModel,
    FittedPropensity,
    Sample,
    register,
)

from .._wording.references import BELLONI
from ._context import candidates, in_words, plain_means
from ._double_selection import select
from .doubly_robust import DoublyRobust


@register("contextual")
class Contextual(DoublyRobust):
    """doubly_robust, adjusted for the neighbours' mean of each covariate too. Recommended for observational studies.

    With `select`, a small study keeps only the means that predict treatment or the outcome, and any study gains the
    curves in them that do. Without it, or with a `learner`, every mean enters and no curve.
    """

    select: bool = True
    # A resample keeps the whole sample's terms, so only without selection does it equal an analysis of copied clusters.
    example: ClassVar = {"select": False}

    def adjusts_for_means_of(self, sample: Sample) -> tuple[str, ...]:
        return sample.design(self.formula).terms

    def for_design(self, propensity: FittedPropensity, counterfactual: Counterfactual) -> Estimator:
        """The terms are chosen once, so that subgroups, uptake and a confounder's bias all have the same."""
        options = {field.name: getattr(self, field.name) for field in dataclasses.fields(Contextual)}
        return _WithTerms(**options, context=self._further_terms(propensity.model.sample))

    def _further_terms(self, sample: Sample) -> dict[str, Array]:
        covariates = sample.design(self.formula)
        if not self._selects:
            return in_words(plain_means(sample, covariates))
        return in_words(select(sample, covariates, candidates(sample, covariates)))

    @property
    def _selects(self) -> bool:
        return self.select and self.learner is None

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: EstimatorModel | None) -> Description:
        text = super().fitted_description(model).sentence
        if model is None:
            text += " The outcome model also had the neighbours' means of the covariates."
        if not self._selects:
            return Description(text)
        return Description(
            f"{text} Any terms in the neighbours' covariates came from double selection: a term entered if it "
            "predicted treatment or the outcome, and every mean entered if the study was large enough for them all.",
            (BELLONI,),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _WithTerms(Contextual):
    context: dict[str, Array]

    def _further_terms(self, sample: Sample) -> dict[str, Array]:
        return self.context

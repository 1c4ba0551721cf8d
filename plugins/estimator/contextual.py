import dataclasses
from typing import ClassVar

from studyrunner.plugin import (
    Counterfactual,
    Covariates,
    Description,
    Estimator,
    EstimatorModel,
    FittedPropensity,
    Sample,
    Weights,
    register,
)

from .._regression.exposure import named_columns
from .._terms.catalogue import Catalogue
from .._terms.of_the_units import SIZE
from .._terms.term import columns_by_name
from .._wording.references import BELLONI
from ._outcome_models.context import (
    Context,
    first_within,
    of_both_models,
    of_the_means_alone,
    of_treatment,
    room_for_terms,
)
from ._outcome_models.outcome_model import Form
from ._outcome_models.regressions import LogLinearRegression
from .doubly_robust import DoublyRobust


@register("contextual")
class Contextual(DoublyRobust):
    """doubly_robust, with the neighbours' covariates and their number in both models. Recommended if not randomised.

    With `select`, the data say which terms each model needs, how the effects vary, and whether a count is better
    fitted on the log scale. Without `all_terms`, only the outcome model gains terms, and no effect varies. Without
    `select`, the outcome model gains every covariate's mean over the neighbours and nothing else, as a `learner` does.
    """

    select: bool = True
    all_terms: bool = True
    earlier: ClassVar = {"all_terms": False}
    # A resample keeps the whole sample's terms, so only without selection does it equal an analysis of copied clusters.
    example: ClassVar = {"select": False}

    def adjusts_for_means_of(self, sample: Sample) -> tuple[str, ...]:
        tests_size = self.select and (self.all_terms or self.learner is None)
        return (*sample.design(self.formula).terms, *[SIZE] * tests_size)

    def for_design(self, propensity: FittedPropensity, counterfactual: Counterfactual) -> Estimator:
        """The terms are chosen once, so that subgroups, uptake and a confounder's bias all have the same."""
        sample = propensity.model.sample
        covariates = sample.design(self.formula)
        if not (self.select and self.all_terms):
            context = self._context(sample)
        elif self.learner is None:
            context = of_both_models(covariates, propensity, counterfactual, self.family)
        else:
            catalogue = Catalogue(sample, covariates)
            _, for_the_weights = of_treatment(catalogue, covariates, propensity)
            context = Context(catalogue.means, for_the_weights)
        options = {field.name: getattr(self, field.name) for field in dataclasses.fields(Contextual)}
        return _WithTerms(**options, context=context)

    def _context(self, sample: Sample) -> Context:
        """As far as it can be chosen without the propensity."""
        covariates = sample.design(self.formula)
        if self.select and self.learner is None:
            return of_the_means_alone(sample, covariates)
        return Context(Catalogue(sample, covariates).means)

    def _form(self, sample: Sample, weights: Weights) -> Form:
        """A small subgroup keeps only as many of the products with treatment as it has room for."""
        context, form = self._context(sample), super()._form(sample, weights)
        with_room = first_within(context.of_outcome, room_for_terms(sample))
        terms = [term for term in context.of_outcome if term in with_room or not term.times]
        is_count = context.has_log_link and self.family == "auto" and sample.counted_outcomes.max() > 1
        share_df = self.share_df if self.share_df > 1 else context.share_df
        return Form(LogLinearRegression if is_count else form.family, share_df, terms)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: EstimatorModel | None) -> Description:
        text = super().fitted_description(model).sentence
        if model is None:
            text += " The outcome model also had the neighbours' means of the covariates."
        if not self.select or self.learner is not None:
            return Description(text)
        return Description(
            f"{text} Any further terms came from double selection: a term entered the outcome model if it predicted "
            "treatment or the outcome, and every neighbours' mean entered if the study was large enough for them all.",
            (BELLONI,),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _WithTerms(Contextual):
    context: Context

    def _context(self, sample: Sample) -> Context:
        return self.context

    def propensity_terms(self) -> Covariates | None:
        terms = self.context.of_treatment
        return named_columns(len(terms[0].values), columns_by_name(terms, {})) if terms else None

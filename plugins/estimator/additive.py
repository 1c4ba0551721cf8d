import copy
from typing import ClassVar

from studyrunner.plugin import (
    Counterfactual,
    Demands,
    Description,
    Estimator,
    EstimatorModel,
    FittedPropensity,
    Sample,
    Weights,
    register,
    require,
)

from .._terms.catalogue import Catalogue
from .._terms.of_the_units import SIZE
from .._terms.term import Term, by_name
from .._wording.phrases import fitted_terms, joined
from .._wording.references import ADAO, BORUSYAK
from ._additive.allocated import Allocated
from ._additive.doubts import require_separate_effects, warn_of_alike_neighbours
from ._additive.model import AdditiveModel, Study
from ._additive.regressors import Regressors
from ._additive.sources import Sources
from ._outcome_models.context import of_treatment


@register("additive")
class Additive(Estimator):
    """An effect for each treated neighbour, by ring, weight or kind of link, assuming that those effects add up.

    With `interaction`, the neighbours have one set of slopes for untreated units and another for treated ones.
    """

    interaction: bool = False
    has_own_intervals = True
    uses_chances = True
    weighs_by = None
    weighs_responders = True
    example: ClassVar = {"interaction": True}

    def unsupported(self, study: Demands) -> str | None:
        if study.sample.network is not None and study.sample.network.stand_ins:
            return "It needs to know who the neighbours are, and neighbours=counts does not say."
        if self.interaction and study.sample.has_outcomes_elsewhere:
            return "Outcomes in a second table have no treatment of their own, so set estimator.interaction=false."
        return study.beyond("targets", "neighbours", "weighted_links")

    def adjusts_for_means_of(self, sample: Sample) -> tuple[str, ...]:
        return (*sample.covariates.terms, SIZE)

    def for_design(self, propensity: FittedPropensity, counterfactual: Counterfactual) -> Estimator:
        require(
            not propensity.summary.named_arms,
            "estimator=additive counts treated neighbours, and named arms may be different treatments. Remove "
            "propensity.control, and give data.treatment.",
        )
        bound = copy.copy(self)
        vars(bound).update(_propensity=propensity, _confounders=_further_confounders(propensity), _studies={})
        return bound

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        """Every target of a study shares its regressors."""
        studies, key = vars(self)["_studies"], id(weights.counterfactual)
        if key not in studies:
            sources = Sources(vars(self)["_propensity"], sample, vars(self)["_confounders"])
            require_separate_effects(sample, sources)
            warn_of_alike_neighbours(sample, sources)
            regressors = Regressors(sample, sources, self.interaction)
            studies[key] = Study(regressors, Allocated(regressors, sample, weights.counterfactual))
        return AdditiveModel(sample, weights, studies[key])

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: AdditiveModel | None) -> Description:
        controls, by = ["what the propensity leads one to expect of such regressors"], "independent source"
        if model is not None:
            sources = model.fit.regressors.sources
            by = model.source_words
            if sources.fitted_directions.size:
                controls.append("the neighbours' totals of the propensity's covariates and of its derivatives")
            controls += ["the strata or blocks of the randomisation"] * (model.fit.projection.strata is not None)
            if further := list(by_name(sources.confounders)):
                controls.append(f"the unit's own value and its neighbours' total of {joined(further)}")
        exposure = "its exposure to treated neighbours" + ", with separate slopes for treated units" * self.interaction
        if model is None or not model.sample.has_outcomes_elsewhere:
            exposure = f"a unit's own treatment and {exposure}"
        return Description(
            f"We regressed the outcome on {exposure}, controlling for "
            f"{fitted_terms(controls, model.adjusts_for if model else ())}. The means followed from those slopes. We "
            f"summed the error by the {by} whose treatment caused it, which allows any dependence between outcomes. A "
            "slope's interval inverted that test, and other intervals came from a t distribution whose degrees of "
            "freedom make them at least as wide.",
            (BORUSYAK, ADAO),
        )


def _further_confounders(propensity: FittedPropensity) -> list[Term]:
    """The number of neighbours, and whatever else treatment is seen to depend on beyond the propensity's terms."""
    if propensity.model.randomised:
        return []
    sample = propensity.model.sample
    catalogue = Catalogue(sample, sample.covariates)
    chosen, _ = of_treatment(catalogue, sample.covariates, propensity)
    return list(dict.fromkeys([*catalogue.size, *chosen]))

import copy
from typing import ClassVar, NamedTuple

import numpy as np

from studyrunner.plugin import (
    Array,
    Counterfactual,
    Demands,
    Description,
    Estimator,
    EstimatorModel,
    FittedPropensity,
    OwnError,
    Sample,
    Slopes,
    Weights,
    register,
    require,
    warn,
)

from .._terms.catalogue import Catalogue
from .._terms.of_the_units import SIZE
from .._terms.term import Term, by_name
from .._thresholds import ADDITIVITY_LEVEL, FEW_SOURCES
from .._wording.phrases import fitted_terms, joined
from .._wording.references import ADAO, BORUSYAK
from ._additive.allocated import Allocated
from ._additive.departures import BEND, CHANCES, CROWDING, INTERACTION, departures
from ._additive.fit import SlopeFit
from ._additive.likeness import excess_correlation
from ._additive.means import FittedMeans
from ._additive.randomisation import randomisation_p_values
from ._additive.regressors import Regressors
from ._additive.sources import Sources
from ._outcome_models.context import of_treatment

_DEPARTURES = {
    BEND: (
        "The neighbours' effects do not seem to add up (p = {:.1g}): a further treated neighbour does more or less "
        "when others are treated too. The slopes are then averages over the exposures that were seen, and effects at "
        "any α far from those are biased. Compare with estimator=hajek on plain links, which assumes no such "
        "form."
    ),
    INTERACTION: (
        "The spillover seems to differ between treated and untreated units (p = {:.1g}), and these estimates take it "
        "to be the same for both. Set estimator.interaction=true."
    ),
    CROWDING: (
        "The slope seems to differ between units with many neighbours and with few (p = {:.1g}), and these estimates "
        "take it to be the same for both, so they may be biased. The outcome may follow the {} of neighbours who are "
        "treated. Try neighbours.share={}, and if that is doubted too, compare with an estimator that uses weights."
    ),
    CHANCES: (
        "The effects seem to differ with how likely a unit or its neighbours were to be treated (p = {:.1g}), and "
        "these estimates take them to be the same for all. The slopes are then weighted averages, and the means and "
        "effects at each α may be biased. Compare with estimator=contextual on plain links, which lets effects differ."
    ),
}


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
            _require_separate_effects(sample, sources)
            _warn_of_alike_neighbours(sample, sources)
            regressors = Regressors(sample, sources, self.interaction)
            studies[key] = _Study(regressors, Allocated(regressors, sample, weights.counterfactual))
        return _AdditiveModel(sample, weights, studies[key])

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: "_AdditiveModel | None") -> Description:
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


class _Study(NamedTuple):
    regressors: Regressors
    allocated: Allocated


def _further_confounders(propensity: FittedPropensity) -> list[Term]:
    """The number of neighbours, and whatever else treatment is seen to depend on beyond the propensity's terms."""
    if propensity.model.randomised:
        return []
    sample = propensity.model.sample
    catalogue = Catalogue(sample, sample.covariates)
    chosen, _ = of_treatment(catalogue, sample.covariates, propensity)
    return list(dict.fromkeys([*catalogue.size, *chosen]))


def _require_separate_effects(sample: Sample, sources: Sources) -> None:
    """Within whole clusters, differences of size alone could otherwise seem to separate the two slopes."""
    mixed = (sample.coverage > 0) & (sample.coverage < 1)
    if sample.network is not None and sample.follows_links:
        if not mixed.any() and sample.network.share_crossing(sample.clusters.of_unit) < 1:
            warn(
                "Clusters were treated whole, and neighbours within a unit's own cluster share the slope of those "
                "outside it. So the slopes mix a cluster's own treatment with the spillover across borders. Set "
                "neighbours.other_clusters=true."
            )
        return
    advice = "Use estimator=hajek, or give neighbours that differ between the units of a cluster."
    require(
        mixed.any(),
        "No cluster has both treated and untreated units, so estimator=additive cannot tell a unit's own treatment "
        "from its neighbours'. Use estimator=hajek; or for spillover across borders, set neighbours=radius with "
        "neighbours.other_clusters=true.",
    )
    require(
        np.abs(sample.clusters.sum(sources.surprise)).max() > 1e-6,
        f"The number treated in each cluster was not left to chance, so estimator=additive sees no spillover. {advice}",
    )


def _warn_of_alike_neighbours(sample: Sample, sources: Sources) -> None:
    if correlation := excess_correlation(sample, sources.surprise, sources.of_unit):
        warn(
            f"The treatments of neighbours, or of a cluster's units, are more alike than the propensity allows "
            f"(correlation {correlation:.2f}). So the intervals may be too narrow, and if whatever makes them alike "
            "also affects the outcome, the slopes are biased. If a lottery had strata, name them in propensity.strata. "
            "If clusters were randomised, use propensity=trial. Otherwise make the areas within which treatment is "
            "alike the clusters of propensity=mixed_logit."
        )


class _AdditiveModel(EstimatorModel):
    """Units that cannot be treated may answer quite differently to their neighbours, so they get slopes apart."""

    def __init__(self, sample: Sample, weights: Weights, study: _Study) -> None:
        super().__init__(sample, weights)
        self.adjusts_for = sample.covariates.terms
        self.fit = SlopeFit(study.regressors, sample.outcome, weights.population)
        sides = [sample.can_be_treated, ~sample.can_be_treated]
        if all(weights.population[side].any() for side in sides):
            fits = [SlopeFit(study.regressors, sample.outcome, weights.population * side) for side in sides]
        else:
            sides, fits = [np.ones_like(sides[0])], [self.fit]
        self._parts = [
            FittedMeans(fit, study.allocated, sample, weights, side) for fit, side in zip(fits, sides, strict=True)
        ]
        self._departures = departures(self.fit) if sample.parent is None else {}
        self._warn_of_departures()
        self._warn_of_few_sources()

    @property
    def source_words(self) -> str:
        count = len(self.fit.regressors.sources)
        if count == len(self.sample.outcome):
            return "unit"
        return "cluster" if count == len(self.sample.clusters) else "independent group of units"

    def _warn_of_departures(self) -> None:
        other_exposure = ("number", "false") if self.sample.exposure_is_share else ("share", "true")
        for name, p_value in self._departures.items():
            if p_value < ADDITIVITY_LEVEL:
                warn(_DEPARTURES[name].format(p_value, *other_exposure))

    def _warn_of_few_sources(self) -> None:
        counts = dict(zip(self.fit.names, self.fit.sources, strict=True))
        if few := [f"{name!r} ({count:.1f})" for name, count in counts.items() if count < FEW_SOURCES]:
            warn(
                f"Few independent sources of treatment in effect carry the slope of {joined(few)}, out of "
                f"{len(self.fit.regressors.sources):,} in all. A source is a unit or group that was assigned its "
                "treatment independently, and their effective number is in brackets. So intervals are rough, and may "
                "be too narrow. If the total is much larger than the effective number, use fewer or nearer rings, or "
                "fewer covariates."
            )

    def estimate(self, counts: Array, ratio: Array) -> Array:
        require(np.all(counts == 1), "estimator=additive has its own intervals, and cannot be resampled.")
        return np.sum([part.means for part in self._parts], axis=0)

    def own_error(self) -> OwnError:
        errors = [part.error() for part in self._parts]
        return errors[0]._replace(
            deviations=np.hstack([error.deviations for error in errors]),
            loadings=np.concatenate([error.loadings for error in errors]),
            freedom=np.concatenate([error.freedom for error in errors]),
            support=min(error.support for error in errors),
        )

    def slopes(self, level: float, permutations: int, rng: np.random.Generator) -> Slopes:
        fit, regressors = self.fit, self.fit.regressors

        def for_all(values: Array) -> Array:
            every = np.full((*values.shape[:-1], len(fit.varies)), np.nan)
            every[..., fit.varies] = values
            return every

        covariance = fit.deviations.T @ fit.deviations
        randomisation = None
        if permutations:
            require(
                not regressors.sources.are_merged,
                "permutations draws the treatments as the propensity says, and inference.groups says that they were "
                "more dependent than that. Describe the design with propensity=trial, or set permutations=0.",
            )
            if self.sample.observed is not None and not self.sample.observed.all():
                warn(
                    "Some outcomes are missing, and the randomisation tests hold fixed which units responded. If "
                    "treatment affects who responds, their p-values may be too small. The intervals allow for that, "
                    "so rely on those."
                )
            *each, together = randomisation_p_values(fit, permutations, rng)
            randomisation = np.append(for_all(np.array(each)), together)
        return Slopes(
            names=regressors.names,
            terms=("", *(exposure.term for exposure in regressors.exposures)),
            intervals=for_all(np.vstack([fit.estimates, np.sqrt(np.diag(covariance)), fit.bounds(level)])),
            p_values=for_all(fit.p_values),
            covariance=for_all(for_all(covariance).T),
            sources=for_all(fit.sources),
            departures=self._departures,
            randomisation=randomisation,
        )

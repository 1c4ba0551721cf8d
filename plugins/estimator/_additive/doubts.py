"""What estimator=additive refuses in a study, and what it warns of."""

from collections.abc import Mapping

import numpy as np

from studyrunner.plugin import Sample, require, warn

from ..._thresholds import ADDITIVITY_LEVEL, FEW_SOURCES
from ..._wording.phrases import joined
from .departures import BEND, CHANCES, CROWDING, INTERACTION
from .fit import SlopeFit
from .likeness import excess_correlation
from .sources import Sources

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


def require_separate_effects(sample: Sample, sources: Sources) -> None:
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


def warn_of_alike_neighbours(sample: Sample, sources: Sources) -> None:
    if correlation := excess_correlation(sample, sources.surprise, sources.of_unit):
        warn(
            f"The treatments of neighbours, or of a cluster's units, are more alike than the propensity allows "
            f"(correlation {correlation:.2f}). So the intervals may be too narrow, and if whatever makes them alike "
            "also affects the outcome, the slopes are biased. If a lottery had strata, name them in propensity.strata. "
            "If clusters were randomised, use propensity=trial. Otherwise make the areas within which treatment is "
            "alike the clusters of propensity=mixed_logit."
        )


def warn_of_departures(p_values: Mapping[str, float], sample: Sample) -> None:
    other_exposure = ("number", "false") if sample.exposure_is_share else ("share", "true")
    for name, p_value in p_values.items():
        if p_value < ADDITIVITY_LEVEL:
            warn(_DEPARTURES[name].format(p_value, *other_exposure))


def warn_of_few_sources(fit: SlopeFit) -> None:
    counts = dict(zip(fit.names, fit.sources, strict=True))
    if few := [f"{name!r} ({count:.1f})" for name, count in counts.items() if count < FEW_SOURCES]:
        warn(
            f"Few independent sources of treatment carry the slope of {joined(few)}, out of "
            f"{fit.regressors.sources.count_treatable:,} in all. A source is a unit or group that was assigned its "
            "treatment independently, and their effective number is in brackets. So intervals are rough, and may "
            "be too narrow. If the total is much larger than the effective number, use fewer or nearer rings, or "
            "fewer covariates."
        )

"""What a study with a network cannot do, and what it should be wary of."""

import numpy as np

from studyrunner.errors import StudyError, require
from studyrunner.messages import warn
from studyrunner.plugin import FittedPropensity, Inference, Neighbourhoods, Sample
from studyrunner.plugin.base import chosen_as, handles, plugins_within, require_support
from studyrunner.settings import Settings
from studyrunner.thresholds import MANY_CROSSING


def weighted_links(sample: Sample) -> str:
    """Them in words, or "" if the links are plain."""
    if sample.network is None or not sample.network.is_weighted:
        return ""
    return f"links with {'several terms' if len(sample.network.terms) > 1 else 'weights'}"


def check_settings(sample: Sample, settings: Settings) -> None:
    """Before anything is fitted."""
    require(
        sample.follows_links or settings.clustering.forms_clusters,
        "Without clusters, no unit has a neighbour. Set neighbours to edges, radius or nearest, with its options.",
    )
    require(
        not sample.has_outcomes_elsewhere or sample.eligible_others[~sample.can_be_treated].any(),
        "No row of the outcome table has a unit of the first table as its neighbour. Set neighbours to edges, radius "
        "or nearest, so that some do. If each outcome belongs to one unit, set data.outcome_key instead.",
    )
    if sample.network is None and not settings.neighbours.levels:
        return
    asked = "neighbours.levels" if settings.neighbours.levels else chosen_as(settings.neighbours)
    refused = {
        f"{chosen_as(settings.program)} shifts whole clusters' uptake": (settings.program.values, "Set program=none."),
        f"{chosen_as(settings.sensitivity)} models confounders of whole clusters": (
            settings.sensitivity.active,
            "Set sensitivity=none.",
        ),
        "permutations tests whole clusters' outcomes": (
            getattr(settings, "permutations", 0)
            and sample.network is not None
            and not settings.estimator.has_own_intervals,
            "Set permutations=0, or use estimator=additive.",
        ),
    }
    for cause, (applies, advice) in refused.items():
        require(not applies, f"{cause}, so it cannot be used with {asked}. {advice}")
    advice = "Use a built-in estimator, or see help(studyrunner.plugin.Estimator)."
    require_support(settings.estimator, sample, {"neighbours": asked}, advice)
    if weighted := weighted_links(sample):
        require(
            not settings.neighbours.levels,
            f"neighbours.levels cannot be used with {weighted}, because the levels are plain counts of treated "
            "neighbours. Remove neighbours.levels.",
        )
        advice = "Use estimator=additive, or plain links."
        require_support(settings.estimator, sample, {"weighted_links": weighted}, advice)
    for plugin in plugins_within([settings.propensity, settings.estimator]):
        require(
            not (plugin.cross_fits and sample.is_unclustered and sample.group is None),
            f"The learner of {chosen_as(plugin)} needs folds that are independent, and there are no clusters to form "
            "them from. Give clusters or inference.groups, or use no learner.",
        )


def check_propensity(propensity: FittedPropensity, hoods: Neighbourhoods, settings: Settings) -> None:
    remedies = ["remove neighbours.levels"] * bool(settings.neighbours.levels)
    remedies += ["use estimator=additive, which needs no such probability"] * (hoods.whole_clusters is None)
    require(
        propensity.model.neighbourhood_law(propensity.parameters, hoods) is not None,
        f"{chosen_as(settings.propensity)} does not give the joint probability of the treatments of a unit's "
        "neighbours, so it cannot be used with "
        f"{chosen_as(settings.neighbours)}{' and its levels' * bool(settings.neighbours.levels)}. If logit, "
        "mixed_logit, known, learner, lottery or trial describes how treatment came about, use that propensity. "
        f"Otherwise {' and '.join(remedies)}.",
    )


def borders_advice(sample: Sample) -> str:
    """If clusters were treated whole and links join them, how to see the spillover across borders; and else ""."""
    is_whole = not sample.is_unclustered and np.isin(sample.coverage[sample.eligible_sizes > 0], (0, 1)).all()
    if not is_whole or sample.network is None or not sample.network.share_crossing(sample.clusters.of_unit):
        return ""
    has_inner_links = sample.network.share_crossing(sample.clusters.of_unit) < 1
    first = "set neighbours.other_clusters=true, with" if has_inner_links else "use"
    return f"For the spillover across borders, {first} estimator=additive or 'neighbours.levels=[0,1]'."


def warn_of_unseen_borders(sample: Sample, settings: Settings) -> None:
    if not settings.neighbours.levels and (advice := borders_advice(sample)):
        warn(
            "Clusters were treated whole, so these estimates compare treating every cluster with treating none, and do "
            f"not separate a cluster's own treatment from that of the clusters around it. {advice}"
        )


def check_crossing(sample: Sample, inference: Inference) -> None:
    """For a sample that has its groups."""
    if sample.network is None or handles(inference, sample, "links"):
        return
    if sample.is_unclustered and sample.group is None:
        raise StudyError(
            f"{chosen_as(inference)} takes clusters to be independent, and there are none. Units that share neighbours "
            "are not independent, so use inference=network."
        )
    crossing = sample.network.share_crossing(sample.clusters.expand(sample.groups.of_cluster))
    if crossing > MANY_CROSSING:
        warn(
            f"{crossing:.0%} of the links join different {'clusters' if sample.groups.are_clusters else 'groups'}, "
            f"which {chosen_as(inference)} takes to be independent, so the intervals may be too narrow. Use "
            "inference=network."
        )

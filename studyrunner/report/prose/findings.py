"""A run's findings in plain sentences, and how far to trust them."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from studyrunner.analysis.effects.compliers import COMPLIER_ASSUMPTION
from studyrunner.analysis.population.layout import EXPOSURES, GRID, POLICIES, PROGRAMS, PlaceKind
from studyrunner.errors import counted
from studyrunner.report.choice.against_control import as_ratios
from studyrunner.report.choice.arms import arm_name, arms_of, words_for_coverage
from studyrunner.report.choice.chosen_effect import chosen_effect
from studyrunner.report.choice.effect import Effect
from studyrunner.report.choice.follow_up import censoring_in_words
from studyrunner.report.choice.headline import choices_for, subgroup_names
from studyrunner.report.choice.names import adjusted_for, arm_columns_name, joined, outcome_name, treatment_name
from studyrunner.report.choice.network import level_names
from studyrunner.report.choice.population import (
    clusters_in_words,
    count_independent,
    count_units,
    counts_neighbourhoods,
    has_target,
    independent_in_words,
    missing_values,
    neighbours_in_words,
    size_in_words,
    who_counts,
)
from studyrunner.report.prose.amounts import amount, outcome_in_findings
from studyrunner.report.prose.slopes import reach_sentences, slope_assumptions, slope_sentences
from studyrunner.report.prose.tipping import margin_sentence, tipping_sentences
from studyrunner.report.tables.networks import left_out_sentence
from studyrunner.results.stored.design import design_of
from studyrunner.thresholds import ARM_DRIFT, FAIR_CLUSTERS, GOOD_CLUSTERS, GOOD_EVENTS, MANY_CROSSING

_MOST, _MOST_BY_ARM = 4, 12
_MOST_COVARIATES = 6
_PLAIN_ARMS = ("control", "intervention")
_LEADS = {"direct": "Own treatment", "indirect": "Spillover", "total": "Both together", "overall": "Overall"}


class Finding(NamedTuple):
    lead: str
    sentence: str


def subject(results: xr.Dataset) -> str:
    """What was studied, in a line."""
    design = design_of(results)
    units = "eligible units" if design.has_ineligible else "units"
    units = "units of the first table" if design.has_outcomes_elsewhere else units
    whose = "all" if design.unclustered else "a cluster's"
    sentences = [
        f"Effects of {treatment_name(results)} on {outcome_name(results)}: {size_in_words(results)}.",
        neighbours_in_words(results),
        who_counts(results),
        "" if design.goes_by_arm else f"Coverage, or α, is the share of {whose} {units} that are treated.",
    ]
    return " ".join(filter(None, sentences))


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _place(results: xr.Dataset, kind: PlaceKind, value: float | str) -> str:
    design = design_of(results)
    if kind is POLICIES:
        mean = float(results["policy_mass"].sel(policy=value) @ results["policy_support"])
        return f"the policy “{value}” (mean coverage {_percent(mean)})"
    if kind is PROGRAMS:
        label, mean = (results[name].sel(program=value).item() for name in ("program_label", "program_coverage"))
        whose = " in the clusters that count" if has_target(results) else ""
        return f"the programme “{label}” (mean coverage {_percent(mean)}{whose})"
    if kind is EXPOSURES:
        return level_names(results)[int(value)]
    if design.goes_by_arm:
        name = arm_name(results, value)
        return name if name.startswith("arm ") else f"the {name} arm" if name in _PLAIN_ARMS else f"“{name}”"
    if design.is_trial and (words := words_for_coverage(results, float(value))):
        return f"“{words}” (the {_percent(float(value))} arm)"
    return f"the {_percent(float(value))} arm" if design.is_trial else _percent(float(value))


def _cause(results: xr.Dataset, effect: Effect) -> str:
    design = design_of(results)
    places = [_place(results, effect.kind, value) for value in effect.places]
    plain = not design.is_trial and effect.kind is GRID and bool(places)
    assigned = "being assigned to treatment" if design.has_uptake else "being treated"
    if effect.family == "direct":
        lead = "At a coverage of" if plain else "In" if design.is_trial else "Under"
        where = f"{lead} {places[0]}" if places else "On average over the arms"
        where = f"With {places[0]} of a unit's neighbours treated" if effect.kind is EXPOSURES else where
        where = "Within clusters" if design.has_one_arm else where
        return f"{where}, {'taking the treatment' if effect.version == 'complier' else assigned}"
    start, end = places
    if design.goes_by_arm and effect.family != "total":
        if design.randomised and float(results.get("crossing_share", 0)) > MANY_CROSSING:
            return f"Compared with {start} for every cluster, assigning every cluster to {end}"
        return f"Compared with {start}, assignment to {end}" if design.randomised else "Treating a cluster"
    action = "Moving" if design.unclustered else "Moving clusters"
    if plain:
        action = "Raising coverage" if effect.at["alpha_from"] < effect.at["alpha_to"] else "Changing coverage"
    change = f"{action} from {start} to {end}"
    if effect.kind is EXPOSURES:
        change = f"Having {end} of a unit's neighbours treated, rather than {start}" + "," * (effect.family != "total")
    return f"{change}, together with {assigned}," if effect.family == "total" else change


def _whose(results: xr.Dataset, effect: Effect) -> str:
    design = design_of(results)
    that_count = " that count" if has_target(results) else ""
    if design.has_outcomes_elsewhere:
        return f" in the subgroup {subgroup_names(results)[effect.subgroup]}" if effect.subgroup else ""
    if effect.subgroup == "ineligible":
        return " among units that cannot be treated" + (" and that count" if that_count else "")
    if "treatment" in effect.at:
        among = f" among the {'treated' if effect.at['treatment'] else 'untreated'}{that_count}"
    elif effect.version == "complier":
        among = f" among those{that_count} who take it only if assigned"
    elif that_count:
        number = f"{count_units(results):,} " if effect.subgroup is None else ""
        among = f" {'over' if effect.family == 'overall' else 'among'} the {number}units that count"
    elif effect.family == "overall" and (design.has_ineligible or not design.has_whole_arms):
        only_eligible = design.has_ineligible and effect.subgroup != "everyone"
        among = " over all eligible units" if only_eligible else " over all units"
    else:
        among = ""
    if effect.subgroup in (None, "everyone"):
        return among
    return f"{among} in the subgroup {subgroup_names(results)[str(effect.subgroup)]}"


def finding(results: xr.Dataset, effect: Effect) -> Finding:
    design = design_of(results)
    row = effect.row(results)
    lead = "Compliers" if effect.version == "complier" else _LEADS[effect.family]
    if effect.words == "Difference":
        lead = effect.where[0].upper() + effect.where[1:] if len(arms_of(results)) > 2 else "Difference"
    if row.reason:
        name = "difference" if effect.words == "Difference" else f"{effect.family} effect"
        return Finding(lead, f"The {name} ({effect.where}) is not estimable, because {row.reason}.")
    verb, size = amount(results, row)
    outcome = outcome_in_findings(results)
    sentences = [f"{_cause(results, effect)} {verb} {outcome}{_whose(results, effect)} {size}."]
    if design.goes_by_arm:
        sentences += filter(None, [_as_a_ratio(results, effect), _among_several(results, effect)])
    if effect.kind is EXPOSURES:
        sentences += filter(None, [left_out_sentence(results)])
    is_allocated = effect.kind in (GRID, POLICIES) and not design.is_trial
    if effect.family == "direct" and is_allocated and not design.allocates_independently:
        sentences.append(
            "Under this allocation the treated and the untreated may differ in how many of their neighbours are "
            "treated. So this effect can include some spillover."
        )
    if effect.version == "complier":
        sentences.append(f"That holds only if {COMPLIER_ASSUMPTION}.")
    if row.support == "weak":
        what = "a slope of its fit" if design.has_own_intervals and effect.clusters(results) < FAIR_CLUSTERS else "it"
        sentences.append(
            f"Its support is weak: {what} has an effective sample size of only {_thinnest(results, effect)}."
        )
    return Finding(lead, " ".join(sentences))


def _as_a_ratio(results: xr.Dataset, effect: Effect) -> str:
    rows = [ratio.row(results) for ratio in as_ratios(results, effect)]
    if not rows or rows[0].reason or not math.isfinite(rows[0].upper):
        return ""
    ratio, effectiveness = rows
    percent = effectiveness.in_percent()
    sentence = "The {}ratio is {} ({} to {})".format("risk " * design_of(results).binary_outcome, *ratio.figures())
    if ratio.estimate < 1:
        sentence += ", an effectiveness of {}% ({}% to {}%)".format(*percent.figures()).replace("-", "−")
    return f"{sentence}."


def _among_several(results: xr.Dataset, effect: Effect) -> str:
    joint = effect.all_at_once(results)
    if joint is None or joint.significant or not effect.row(results).significant:
        return ""
    return "Allowing for the other arms' comparisons, its interval holds 0."


def _thinnest(results: xr.Dataset, effect: Effect) -> str:
    """What a weakly supported effect has too few of."""
    if (clusters := effect.clusters(results)) < FAIR_CLUSTERS:
        return f"{clusters:.1f} {independent_in_words(results)}"
    return f"{effect.events(results):.1f} events"


def _told(results: xr.Dataset) -> list[Effect]:
    """The chosen effect, and as many estimable ones as fit. The main two are named if there is room, even as gaps."""
    main, more = choices_for(results).told_effects(results)
    most = _MOST_BY_ARM if design_of(results).goes_by_arm else _MOST + (design_of(results).has_levels)
    chosen = chosen_effect(results)
    if design_of(results).has_outcomes_elsewhere:  # which have no own treatment, so that the spillover is all there is
        main, more = [effect for effect in main if effect.family == "indirect"], []
    estimable = [effect for effect in main + more if effect != chosen and not effect.row(results).reason]
    gaps = [effect for effect in main if effect != chosen and effect.row(results).reason]
    return [effect for effect in (chosen, *estimable, *gaps) if effect][:most]


def findings(results: xr.Dataset) -> list[Finding]:
    """Slopes come first, unless the user chose an effect to lead."""
    by_lead = {"Each neighbour": slope_sentences(results), "Reach": reach_sentences(results)}
    of_slopes = [Finding(lead, " ".join(sentences)) for lead, sentences in by_lead.items() if sentences]
    of_effects = [finding(results, effect) for effect in _told(results)]
    leading = int(chosen_effect(results) is not None)
    return [*of_effects[:leading], *of_slopes, *of_effects[leading:]]


def _identification(results: xr.Dataset) -> str:
    if design_of(results).randomised:
        arms = arm_columns_name(results)
        by = f", in the arms that {arms} gives" if arms else ""
        return f"The analysis takes treatment as randomised{by}. If it was, nothing confounds the findings."
    names = adjusted_for(results)
    if len(names) > _MOST_COVARIATES:
        names = [counted(len(names), "covariate")]
    design = "The analysis does not take treatment as randomised."
    if not names:
        return (
            f"{design} It adjusts for no covariates, so anything that drives "
            f"both treatment and outcome biases the findings."
        )
    return f"{design} The findings are causal only if nothing beyond {joined(names)} drives both treatment and outcome."


def _outcome_model(results: xr.Dataset) -> str:
    design = design_of(results)
    if design.weighs_treatment or design.has_slopes:
        return ""
    if design.has_own_weights:
        return "The estimator makes its own weights, so the estimates rest on its assumptions."
    if design.uses_chances:
        return "The estimator uses no weights, so the estimates rest on its own model as well as on the propensity."
    return "The estimates rest on the outcome model alone, and their intervals ignore any error in its form."


def _support(results: xr.Dataset) -> str:
    effects = [effect for effect in _told(results) if not effect.row(results).reason]
    counts = [count for effect in effects if math.isfinite(count := effect.clusters(results))]
    if not counts:
        return ""
    fewest = min(counts)
    independent = "independent groups of clusters" if design_of(results).has_groups else clusters_in_words(results)
    independent = independent_in_words(results) if design_of(results).unclustered else independent
    basis = f"{fewest:.1f} of the {count_independent(results):,} {independent}"
    if counts_neighbourhoods(results) or design_of(results).has_own_intervals:
        basis = f"{fewest:.1f} {independent_in_words(results)}"
    if fewest < FAIR_CLUSTERS:
        basis += ", which is too few to rely on"
    elif fewest < GOOD_CLUSTERS:
        basis += ", so intervals are approximate"
    sentence = f"The least supported finding has an effective sample size of {basis}."
    events = min(effect.events(results) for effect in effects)
    return sentence + f" For one finding, the effective number of events is only {events:.1f}." * (events < GOOD_EVENTS)


def _arms(results: xr.Dataset) -> str:
    """If there is one arm, or an arm's share treated is far from its name."""
    design = design_of(results)
    if design.has_one_arm:
        return "The design has a single arm, so it shows no spillover. The direct effect holds at its share treated."
    if not design.is_trial or design.has_named_arms:
        return ""
    arm, coverage = results["cluster_arm"].to_numpy(), results["coverage"].to_numpy()
    strays = []
    for nominal in np.unique(arm[~np.isnan(arm)]).tolist():
        if abs((share := coverage[arm == nominal].mean()) - nominal) > ARM_DRIFT:
            strays.append(f"{_percent(share)} in the {_percent(nominal)} arm")
    return f"Arms go by their nominal coverage. In these data the share treated is {joined(strays)}." if strays else ""


def _losses(results: xr.Dataset) -> list[str]:
    sentences = []
    if rows := design_of(results).dropped_rows:
        sentences.append(f"{counted(rows, 'row')} with missing values had to be left out.")
    if lacking := missing_values(results):
        sentences.append(f"Values are assumed to be missing at random: {joined(lacking)}.")
    if censored := censoring_in_words(results):
        sentences.append(f"{censored}. They are assumed to have had the same risk as similar units that stayed.")
    return sentences


def assumptions(results: xr.Dataset) -> list[str]:
    """What the findings rest on, most pressing first."""
    beyond = "beyond a unit's neighbours" if design_of(results).follows_links else "across clusters"
    reach = f"Treatment is assumed not to reach {beyond}. {margin_sentence(results)}".strip()
    sentences = [
        _identification(results),
        _outcome_model(results),
        *slope_assumptions(results),
        *tipping_sentences(results),
        _arms(results),
        _support(results),
        *_losses(results),
        reach,
    ]
    return list(filter(None, sentences))

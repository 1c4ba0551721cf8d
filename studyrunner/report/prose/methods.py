"""A methods section for a paper, from the stored config and what each plugin said of itself."""

import json
from typing import Any, NamedTuple

import xarray as xr

from studyrunner.analysis.effects.compliers import COMPLIER_ASSUMPTION
from studyrunner.errors import counted
from studyrunner.plugin import Reference
from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.follow_up import censoring_in_words, time_unit
from studyrunner.report.choice.names import adjusted_for, called, joined, outcome_name, treatment_name
from studyrunner.report.choice.network import level_names
from studyrunner.report.choice.own_words import worded_sentence, worded_term
from studyrunner.report.choice.population import (
    count_units,
    has_target,
    missing_values,
    neighbours_in_words,
    part_and_whole,
    size_in_words,
)
from studyrunner.report.prose.references import ARONOW, HUDGENS, IMAI, LEUNG, LIU, PAPADOGEORGOU, Bibliography
from studyrunner.report.prose.tipping import margin_sentence
from studyrunner.report.prose.trial_methods import arms_sentence, design_sentences, estimand_sentences
from studyrunner.report.tables.networks import left_out_sentence
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.earlier_faults import corrected_sentence
from studyrunner.results.stored.estimates import stored_estimates
from studyrunner.thresholds import FEW_EVENTS

#: How a sentence starts for a plugin that has only its docstring.
_LEADS = {
    "design": "The population came from",
    "clustering": "We formed the clusters by",
    "neighbours": "We found each unit's neighbours by",
    "propensity": "We modelled treatment by",
    "allocation": "The counterfactual allocation was",
    "f_alpha": "We also compared policies, under which α varies between clusters, from",
    "program": "We also evaluated the programme",
    "response": "We allowed for missing outcomes by",
    "estimator": "We estimated the means by",
    "inference": "We measured sampling error by",
    "sensitivity": "We gauged unmeasured confounding by",
}

_PARTIAL_INTERFERENCE = (
    "We assumed partial interference: a unit's outcome may depend on treatments in its own cluster, and not in others."
)
_NEIGHBOURS_ONLY = "We assumed that a unit's outcome depends on no treatments but its own and its neighbours'."
_ONE_ALPHA = "Under a policy, a unit and all its neighbours share one α."


class Methods(NamedTuple):
    paragraphs: list[str]
    references: list[Reference]


def spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _kinds(results: xr.Dataset) -> list[str]:
    """The kinds of plugin that played a part."""
    design = design_of(results)
    played = {
        "response": design.weighs_responders,
        "neighbours": design.follows_links,
        "allocation": not design.has_whole_arms,
        "sensitivity": design.has_confounders,
        "program": design.has_program,
        "f_alpha": design.has_policies,
        "inference": not design.has_own_intervals,
    }
    return [kind for kind in _LEADS if kind in stored(results, "config") and played.get(kind, True)]


def method_names(results: xr.Dataset) -> str:
    """The plugins of a run, as one would type them."""
    config = stored(results, "config")
    return " ".join(f"{kind}={config[kind]['name']}" for kind in _kinds(results))


class Writer:
    """The paragraphs for one run or simulation, which share a bibliography."""

    def __init__(self, results: xr.Dataset) -> None:
        self.results = results
        self.config = stored(results, "config")
        self.cited = Bibliography()
        self._data = self.config["data"]
        self.design = design_of(results)
        self._played = _kinds(results)
        self._described = stored(results, "methods") if "methods" in results.attrs else {}

    def plugin(self, kind: str) -> str:
        if kind not in self._played:
            return ""
        if account := self._described.get(kind):
            works = (Reference(**work | {"authors": tuple(work["authors"])}) for work in account["references"])
            sentence = corrected_sentence(self.results, account["sentence"])
            return self.cited.cite(worded_sentence(self.results, sentence, self._data["covariates"]), works)
        name = (options := dict(self.config[kind])).pop("name")
        purpose = stored(self.results, "plugins")[f"{kind}={name}"]["purpose"].rstrip(".")
        given = ", ".join(f"{key} = {spelled(value)}" for key, value in options.items() if value not in (None, []))
        method = f"“{name}” ({given})" if given else f"“{name}”"
        return f"{_LEADS[kind]} the {'design' if kind == 'design' else 'method'} {method}" + (
            f": {purpose}." if purpose else "."
        )

    def roles(self) -> list[str]:
        """Results from before a key existed lack it."""
        templates = {
            "where": "The study comprised the records with {}.",
            "eligible": "Only units with {} could be treated; "
            + "coverage counts those alone, and " * (not self.design.goes_by_arm)
            + "the main results concern them."
            if not self.design.has_outcomes_elsewhere
            else "Only units with {} could be treated.",
            "target": "We counted the outcomes of units with {}, and kept the rest as neighbours.",
            "weight": "Units had sampling weights ({})."
            if self.design.unclustered
            else "Units had sampling weights ({}), and a cluster's size was the sum of them."
            if self.config["cluster_weights"] == "size"
            else "Sampling weights ({}) acted only within clusters: differences between clusters were ignored.",
            "outcome_key": "Outcomes were measured elsewhere, and each was attributed to the unit that {} names.",
        }
        sentences = [
            sentence.format(worded_term(self.results, self._data[key]))
            for key, sentence in templates.items()
            if self._data.get(key)
        ]
        if self._data.get("missing") == "adjust":
            sentences.append("Any missing covariate was filled in with its median or commonest value, and flagged.")
        if dropped := self.design.dropped_rows:
            sentences.append(f"We left out {counted(dropped, 'record')} for missing values other than the outcome.")
        return sentences

    def study(self) -> list[str]:
        results = self.results
        margin = margin_sentence(results)
        whom = size_in_words(results)
        if 0 < count_units(results) < results.sizes["unit"] and not self.design.has_outcomes_elsewhere:
            part, whole = part_and_whole(results)
            number, _, clusters = whole.partition(" ")
            whom = f"{part}, from data on {number} units {clusters}".strip()
        return [
            f"We studied the effect of {treatment_name(results)} on {outcome_name(results)} among {whom}.",
            self.plugin("clustering"),
            self.plugin("neighbours"),
            *self._links(),
            self._exposure(),
            neighbours_in_words(results).replace(" has ", " had ").replace(" have ", " had "),
            arms_sentence(results) if design_of(results).goes_by_arm else "",
            *self.roles(),
            self._horizons(),
            self._competing(),
            self.cited.cite(margin, [LEUNG] if margin else []),
        ]

    def _links(self) -> list[str]:
        """What became of a table of links. Results from before that was stored say nothing of it."""
        if not (links := self.design.links):
            return []
        chosen = f" with {links['where']}" if links["where"] else ""
        direction = (
            "from a row of the outcomes to a unit that reached it"
            if self.design.has_outcomes_elsewhere
            else "directed: a unit could be affected by those that it named, and not the reverse"
            if links["directed"]
            else "undirected: each could carry an effect both ways"
        )
        reasons = {
            "unknown": "because they named someone who was not in the data",
            "without_source": "because their source was blank",
            "left_out": "because they involved a record that was left out of the study",
        }
        lost = [f"{counted(links[kind], 'link')} {why}" for kind, why in reasons.items() if links[kind]]
        oddities = {"to_oneself": "from a unit to itself", "repeats": "that repeated another"}
        passed_over = [f"{counted(links[kind], 'link')} {what}" for kind, what in oddities.items() if links[kind]]
        return [
            f"We used {counted(links['kept'], 'link')}{chosen}, which were {direction}.",
            "They were a matrix, which we matched to the units by position." * links["by_position"],
            f"We lost {joined(lost)}." if lost else "No link was lost.",
            f"We passed over {joined(passed_over)}." if passed_over else "",
        ]

    def _exposure(self) -> str:
        terms = list(self.design.weighted_terms)
        if not terms and not self.design.has_slopes:
            return ""
        is_share = self.design.exposure_is_share and self.design.has_slopes
        total = "the share of its neighbours that were treated" if is_share else "its number of treated neighbours"
        if self.design.has_link_weights:
            total = "the sum of the weights of its links to treated neighbours"
            total += ", as a share of that to all who could be treated" * is_share
        if len(terms) > 1:
            listed = f"{len(terms)} terms ({'; '.join(terms)})"
            return f"A unit's exposure had {listed}. Each was {total}, among the neighbours in that term."
        return f"A unit's exposure was {total}."

    def _competing(self) -> str:
        given = self._data.get("competing") or []
        values = joined([given] if isinstance(given, str) else given)
        outcome = worded_term(self.results, self._data["outcome"] or "")
        return f"A competing event ({outcome} = {values}) counted as no event." if given else ""

    def _horizons(self) -> str:
        if self.results.sizes.get("horizon", 0) < 2:
            return ""
        earlier = joined([f"{time:g}" for time in self.results["horizon"].values[:-1]])
        return f"We also estimated the risk by {time_unit(self.results)} {earlier}."

    def estimands(self) -> list[str]:
        groups = [called(self.results, name) for name in self._data.get("subgroups", ())]
        weighting = f"weighting clusters {'equally' if self.config['cluster_weights'] == 'equal' else 'by their size'}"
        weighting = "over the whole network" if self.design.unclustered else weighting
        weighting += f", and also within subgroups of {joined(groups)}" if groups else ""
        if self.design.goes_by_arm:
            return estimand_sentences(self.results, weighting, self.cited)
        alpha = self.results["alpha"].to_numpy()
        places = f"{len(alpha)} values of α from {alpha[0]:.3g} to {alpha[-1]:.3g}"
        places = f"α = {joined([f'{place:.3g}' for place in alpha])}" if len(alpha) <= 5 else places
        everyone = "all eligible units" if self.design.has_ineligible else "all units"
        if has_target(self.results):
            everyone = "the units whose outcomes we counted"
        effects = (
            "The direct effect is the difference between treated and untreated units at one α. The indirect "
            "(spillover) effect is that of changing α for a unit whose own treatment stays the same. The total effect "
            f"combines the two, and the overall effect is the change in the mean over {everyone}."
        )
        if self.design.has_outcomes_elsewhere:
            effects = (
                "The outcomes have no treatment of their own, so the effects are the changes in their mean with α."
            )
        if self.design.has_one_arm:
            direct = "Our estimand is the direct effect: the difference between a cluster's treated and untreated units"
            return [self.cited.cite(f"{direct}, at {places}, {weighting}.", [HUDGENS])]
        return [
            self.cited.cite(
                "Our estimands are mean outcomes under counterfactual allocations of treatment, "
                + ("indexed by the coverage α." if self.design.unclustered else "indexed by a cluster's coverage α."),
                self._sources(),
            ),
            self.plugin("allocation"),
            effects,
            f"We evaluated them at {places}, {weighting}.",
            self.plugin("f_alpha"),
            _ONE_ALPHA if self.design.has_policies and self.design.follows_links else "",
            self.plugin("program"),
            *self._exposure_levels(),
        ]

    def _sources(self) -> list[Reference]:
        if self.design.follows_links:
            return [HUDGENS, LIU]
        return [HUDGENS] if self.design.is_trial else [HUDGENS, PAPADOGEORGOU]

    def _exposure_levels(self) -> list[str]:
        if not (names := list(level_names(self.results).values())):
            return []
        levels = f"We also estimated means by the number of neighbours treated, in the levels {'; '.join(names)}."
        within = "Within a level, the neighbours' treatments followed their actual assignment."
        return [self.cited.cite(levels, [ARONOW]), within, left_out_sentence(self.results)]

    def assumptions(self) -> list[str]:
        sentences = [_NEIGHBOURS_ONLY if self.design.follows_links else _PARTIAL_INTERFERENCE]
        if self.design.has_outcomes_elsewhere:
            sentences = ["We assumed that an outcome depends on no treatments but those of its neighbours."]
        if self.design.has_slopes:
            sentences.append("We assumed that the effects of those treatments add up.")
        if self.design.randomised:
            sentences.append("The effects are identified by the randomisation.")
        else:
            names = adjusted_for(self.results)
            given = f"given {joined(names)}" if names else "even without adjusting for any covariate"
            possible = "every pattern of treatment that the counterfactual allows could have been observed"
            if self.design.has_whole_arms:
                possible = "any cluster could have been treated or not"
            elif self.design.has_own_intervals:
                possible = "the propensity model gives each unit's chance of treatment"
            sentences.append(f"We further assumed no unmeasured confounding {given}, and that {possible}.")
        if lacking := missing_values(self.results):
            lead = "Units that lacked a value stayed as neighbours, and we assumed it"
            if self.design.has_whole_arms:
                lead = "We assumed any missing value"
            sentences.append(f"{lead} to be missing at random: {joined(lacking)}.")
        if censored := censoring_in_words(self.results):
            sentences.append(
                f"In all, {censored}. We assumed that censoring was independent of the event's time, given the terms "
                "of its model."
            )
        return sentences

    def estimation(self) -> list[str]:
        sentences = [self.plugin("propensity")]
        if not self.design.weighs_treatment:
            uses = ["define the allocation"] * (not self.design.has_whole_arms)
            uses += ["give the estimator each unit's chance of treatment"] * self.design.uses_chances
            uses += ["judge the data's support"] * (not (self.design.has_own_weights or self.design.has_own_intervals))
            served = f"That served only to {' and to '.join(uses)}."
            sentences.append(served if uses else "The estimates did not use that.")
        sentences += [self.plugin(kind) for kind in ("response", "estimator")]
        if self.design.has_own_weights:
            sentences.append("We judged support and balance by the estimator's own weights.")
        sentences.append(self.plugin("inference"))
        if (events := stored_estimates(self.results).events) is not None and events.few.any():
            which = "A ratio's interval" if self.results.attrs["proportions"] == "plain" else "An interval"
            sentences.append(
                f"{which} was widened to hold exact binomial limits if it used a rare outcome's mean whose "
                f"effective number of events was under {FEW_EVENTS}."
            )
        sentences += design_sentences(self.results, self.cited)
        if "slope_randomisation_p_value" in self.results:
            sentences.append(
                f"We also tested the slopes by drawing the treatments again {self.config['permutations']:,} times, as "
                "the design did."
            )
        if self.design.has_learners:
            sentences.append(
                "Resamples did not retrain the learners, and the spread between splits was added to the variance."
            )
        if received := self._data.get("received"):
            divided = (
                f"We divided effects of assignment by those on uptake ({called(self.results, received)}), with "
                "Fieller's intervals, which gives the effect for each further unit that takes the treatment."
            )
            sentences += [
                self.cited.cite(divided, [IMAI]),
                f"That is the effect on compliers only if {COMPLIER_ASSUMPTION}.",
                "Spillover on outcomes breaks this for total and indirect effects.",
            ]
        version = stored(self.results, "versions")["studyrunner"]
        return [
            *sentences,
            self.plugin("sensitivity"),
            f"We used studyrunner {version}, with seed {self.config['seed']}.",
        ]

    def finish(self, *paragraphs: list[str]) -> Methods:
        return Methods([" ".join(filter(None, sentences)) for sentences in paragraphs], self.cited.works)


def run_methods(results: xr.Dataset) -> Methods:
    writer = Writer(results)
    return writer.finish(writer.study(), writer.estimands(), writer.assumptions(), writer.estimation())

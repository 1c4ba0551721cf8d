"""A study file drafted from a data file. What the user has not given stays unset, with suggestions in comments."""

import json
import textwrap
from typing import Any, NamedTuple

from studyrunner.cli.draft_links import along_links, draft_links
from studyrunner.cli.dry_run import why_it_fails
from studyrunner.cli.table_survey import Survey
from studyrunner.errors import listing
from studyrunner.intake.hints.follow_up import time_candidates
from studyrunner.intake.hints.survey import (
    Described,
    arm_candidates,
    cluster_candidates,
    id_candidates,
    location_candidates,
    period_candidates,
    treatment_candidates,
)
from studyrunner.intake.hints.trials import TRIAL, Hint
from studyrunner.messages import collect_warnings
from studyrunner.plugin import column_code
from studyrunner.settings import DataSettings

#: Ends each commented line that the suggested design needs.
MARK = "# design"
_NOTHING = Hint("", {}, {})
_AS_DRAFTED = "As drafted, propensity=cluster_logit takes them as not randomised, and adjusts for the covariates."
_BY_DISTANCE = (
    "With the coordinates set, spillover can follow distance and need no clusters (docs/networks.md). Add to the run: "
    "clustering=none neighbours=nearest propensity=logit allocation=bernoulli inference=network sensitivity=none"
)
_NOTES = {
    "hidden_confounder": " # or none, as for a randomised trial",
    "contextual": " # which adjusts for the neighbours' covariates too; hajek uses the weights alone",
}

#: By section, the keys that the user set.
Given = dict[str, dict[str, Any]]
#: By section, the keys that name files, as the study file should spell them.
Paths = dict[str, dict[str, str]]


class Draft(NamedTuple):
    text: str  # of the study file
    seen: list[str]  # lines for the terminal
    unset: list[str]  # the keys of `data` that a run still needs
    failure: str  # why it would not run even so, or ""
    suggested: Hint  # the design in its comments


def _yaml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str, indent: str = "") -> list[str]:
    return [f"{indent}# {line}" for line in textwrap.wrap(text, 116 - len(indent), break_long_words=False)]


class _Drafting:
    """`assumed` is what the file says, and `suggested` what its comments offer in place of that."""

    def __init__(self, data: DataSettings, given: Given) -> None:
        self.data = dict(given["data"])
        self.survey = survey = Survey(data)
        self.facts: list[str] = []
        declared = {kind: options for kind, options in given.items() if kind != "data" and options}
        self.assumed = Hint("", TRIAL if "propensity" in declared else {}, declared)
        self.has_links = "neighbours" in declared
        self.suggested = survey.arms() or _NOTHING
        if self.suggested.plugins:
            self.data.pop("treatment", None)  # if it was given, it is the column of arms
        self.hints = _hints(survey, self.data, self.has_links)
        if not self.suggested.plugins and (pattern := survey.pattern()):
            missing = f"Missing: {listing(survey.gaps()) or 'nothing in the columns named so far'}."
            self.facts = [*pattern.facts(), missing]
            self.suggested = pattern.design(survey.treatment_column, data.covariates, self.has_links)
            self.hints = [*pattern.ineligibility(survey.treatment_columns), *self.hints]
            if pattern.is_whole and not self.assumed.plugins and not self.has_links:
                self.assumed = self.assumed._replace(text=_AS_DRAFTED, plugins={"propensity": "cluster_logit"})
        if "propensity" in declared:
            self.suggested = _NOTHING
        if self.has_links:
            links = draft_links(survey, declared["neighbours"])
            self.facts += links.facts
            self.assumed = along_links(self.assumed._replace(plugins=links.plugins | self.assumed.plugins))
            self.suggested = along_links(self.suggested)
        self._check_the_suggestion()
        if "trial" not in (design.plugins.get("propensity") for design in (self.assumed, self.suggested)):
            self._add_observational_methods()
        for column in survey.columns:  # for the warnings of codes such as 999
            if column.numbers is not None and column.name in (*survey.outcomes, *data.covariates):
                survey.reader.number(column.name)

    def _add_observational_methods(self) -> None:
        if self.suggested.plugins.get("propensity") == "two_stage":
            return
        if not self.has_links:  # with which it does not work
            self._assume(sensitivity="hidden_confounder")
        if self.assumed.plugins.get("propensity") != "cluster_logit":  # which adjusts for clusters' means itself
            self._assume(estimator="contextual")

    def _assume(self, **plugins: str) -> None:
        self.assumed = self.assumed._replace(plugins=self.assumed.plugins | plugins)

    def unset(self, design: Hint) -> list[str]:
        """The roles that the design needs and lacks."""
        implied = ["treatment"] if design.options.get("propensity", {}).get("control") is not None else []
        roles = ("outcome", "treatment", "id" if self.has_links else "cluster")
        return [key for key in roles if key not in [*self.data, *implied]]

    def _check_the_suggestion(self) -> None:
        """Missing values are the user's to decide on, and no fault of a design."""
        if not self.suggested.plugins or self.unset(self.suggested):
            return
        if failure := why_it_fails({"missing": "adjust"} | self.data, self.assumed, self.suggested):
            self.suggested = Hint(f"{self.suggested.text} But that analysis would stop: {failure}", {}, {})

    def candidates(self) -> dict[str, str]:
        """A sentence for each role that is open and has some."""
        columns, unset = self.survey.columns, self.unset(self.assumed)
        clusters = cluster_candidates(columns)
        given = [column for column in columns if column.name in self.survey.clusters]
        found = {
            "treatment": treatment_candidates(columns),
            "cluster": list(map(_with_count, clusters)),
            "id": id_candidates(columns),
            "arm": list(map(_with_count, arm_candidates(columns, given or clusters))),
        }
        wanted = [*unset, "arm"] if "treatment" in unset else unset
        if self.has_links and not self.survey.clusters:
            wanted = [*wanted, "cluster"]
        return {key: f"Candidates for {key}: {listing(found[key], 5)}." for key in wanted if found.get(key)}

    def design_lines(self, paths: Paths) -> list[str]:
        assumed, suggested = self.assumed, self.suggested
        lines = [line for text in (*self.facts, suggested.text, assumed.text) for line in _comment(text)]
        if suggested.plugins:
            lines += _comment(
                f"Nothing is assumed. If you know this to be so, uncomment the lines that end in '{MARK}'."
            )
        lines.append("defaults:")
        # Of two overrides of one kind, Hydra takes the first.
        lines += [f"  # - override /{kind}: {name} {MARK}" for kind, name in suggested.plugins.items()]
        lines += [f"  - override /{kind}: {name}{_NOTES.get(name, '')}" for kind, name in assumed.plugins.items()]
        lines += ["  - _self_", ""]
        lines += [f"{kind}: {_yaml(options | paths.get(kind, {}))}" for kind, options in assumed.options.items()]
        others = {kind: options for kind, options in suggested.options.items() if kind not in assumed.options}
        return lines + [f"# {kind}: {_yaml(options)} {MARK}" for kind, options in others.items()]

    def data_lines(self, paths: Paths) -> list[str]:
        lines = ["data:", *(f"  {key}: {_yaml(value)}" for key, value in (self.data | paths["data"]).items())]
        candidates = self.candidates()
        for key in self.unset(self.assumed):
            need = "required" if key in self.unset(self.suggested) else "required, but not with that design"
            lines.append(f"  {key}: null # {need}. {' '.join(candidates.get(key, '').split())}".rstrip())
        if "covariates" not in self.data:
            lines.append("  covariates: [] # everything measured beforehand that drives both treatment and outcome")
        for hint in self.hints:
            lines += _comment(hint.text, "  ")
            lines += [f"  # {key}: {_yaml(value)}" for key, value in hint.options["data"].items()]
        return lines


def _with_count(column: Described) -> str:
    return f"{column.name} ({len(column.values):,} values)"


def draft(data: DataSettings, given: Given, paths: Paths) -> Draft:
    with collect_warnings() as warnings:
        found = _Drafting(data, given)
    survey = found.survey
    width = min(28, max(len(column.name) for column in survey.columns))
    table = [f"{len(survey.reader.table.rows):,} rows of {len(survey.columns):,} columns:"]
    table += [f"  {column.name:{width}}  {' '.join(str(column).split())}" for column in survey.columns]
    lines = [
        "# @package _global_",
        "# Keep the line above: it lets this file set any key. Run it with: studyrunner run study=main",
        "#",
        *(f"# {' '.join(line.splitlines())}" for line in table),
        "",
        *found.design_lines(paths),
        f"title: {_yaml('Study of ' + paths['data']['path'].rpartition('/')[2])}",
        "",
        *found.data_lines(paths),
    ]
    seen = [*survey.reader.table.notes, *table, "", *found.candidates().values(), *found.facts]
    seen += [hint.text for hint in (found.suggested, found.assumed, *found.hints) if hint.text]
    seen += [f"Warning: {message}" for message in warnings]
    unset = found.unset(found.assumed)
    failure = "" if unset else why_it_fails(found.data, found.assumed)
    seen = [line for line in seen if not (failure and line.endswith(failure))]  # which the last lines give
    return Draft("\n".join(lines), seen, unset, failure, found.suggested)


def _hints(survey: Survey, given: dict[str, Any], has_links: bool) -> list[Hint]:
    """For the keys of `data` that are still open."""
    hints = []
    times = time_candidates(survey.columns, survey.data.outcome)
    for names in times[:1]:
        text = (
            f"{' to '.join(names)} may be how long each unit was followed. If units left at different times, the event "
            "alone gives biased risks. Then set data.time, and data.horizons to the times at which you want the risk."
        )
        hints.append(Hint(text, {}, {"data": {"time": names if names[1:] else names[0], "horizons": []}}))
    for column in [column for column in period_candidates(survey.columns) if [column.name] not in times][:1]:
        text = (
            f"A study has one row for each unit. If units have a row for each {column.name}, "
            f"choose one with data.where."
        )
        value = column.values[-1] if column.numbers is not None else repr(column.values[-1])
        hints.append(Hint(text, {}, {"data": {"where": f"{column_code(column.name)} == {value}"}}))
    if survey.gaps():
        text = (
            "Missing values stop a run until data.missing is set. With drop, units that "
            "lack only an outcome stay as neighbours; adjust also keeps those that lack "
            "a covariate."
        )
        in_covariates = any(column.missing for column in survey.columns if column.name in survey.data.covariates)
        hints.append(Hint(text, {}, {"data": {"missing": "adjust" if in_covariates else "drop"}}))
    if (axes := location_candidates(survey.columns)) and not has_links:
        text = f"{' and '.join(axes.values())} look like coordinates, from which clustering=ward can form the clusters."
        hints.append(Hint(text, {}, {"data": axes}))
    hints = [hint for hint in hints if not hint.options["data"].keys() & given.keys()]
    if (axes or given.keys() & {"x", "longitude"}) and not has_links:
        hints.append(Hint(_BY_DISTANCE, {}, {"data": {}}))
    return hints

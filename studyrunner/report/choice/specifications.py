"""The headline effect of each run of a sweep."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import xarray as xr

from studyrunner.analysis.population.layout import PROGRAMS
from studyrunner.report.choice.chosen_effect import followed_effects
from studyrunner.report.choice.effect import Effect, Row, stored
from studyrunner.report.choice.names import outcome_name
from studyrunner.report.choice.soundness import KEY, MARK, doubt_about
from studyrunner.report.choice.sweep_runs import choices_of, label_of, label_parts, run_labels
from studyrunner.results.stored.design import design_of


@dataclass(frozen=True, eq=False)
class Specification:
    number: int  # of the run
    parts: dict[str, str]  # of its label, by key, in the user's words
    choices: dict[str, str]  # without the keys that the run does not have
    results: xr.Dataset
    effect: Effect
    headline: Row
    doubt: str  # why its diagnostics discredit it, as a clause, or ""

    @property
    def label(self) -> str:
        return self.label_without("")

    def label_without(self, key: str) -> str:
        """With a mark, if there is a doubt."""
        return label_of(self.parts, key) + MARK * bool(self.doubt)

    @property
    def is_sound(self) -> bool:
        return not (self.doubt or self.headline.reason)


def specifications(sweep: xr.Dataset, runs: dict[int, xr.Dataset]) -> list[Specification]:
    """The finished `runs` that are analyses. Their headline is the best effect that all share, or else their own."""
    runs = {number: run for number, run in runs.items() if run.attrs["kind"] == "run"}
    parts = label_parts(sweep)
    candidates = [_candidates(run, number, parts[number], choices_of(sweep, number)) for number, run in runs.items()]
    for heading in next(iter(candidates), {}):
        shared = [by_heading[heading] for by_heading in candidates if heading in by_heading]
        if len(shared) == len(runs) and _can_stand_for_all(shared):
            return shared
    return [min(by_heading.values(), key=lambda spec: bool(spec.headline.reason)) for by_heading in candidates]


def _candidates(
    run: xr.Dataset, number: int, parts: dict[str, str], choices: dict[str, str]
) -> dict[tuple[str, str], Specification]:
    """With each effect that could be the run's headline, best first."""
    found = {}
    for effect in followed_effects(run):
        doubt = doubt_about(run, row := effect.row(run))
        found[effect.heading] = Specification(number, parts, choices, run, effect, row, doubt)
    return found


def _can_stand_for_all(specs: list[Specification]) -> bool:
    """Some run must have an estimate. Runs that all have programmes follow those, even if they share none."""
    if all(design_of(spec.results).has_program for spec in specs) and specs[0].effect.kind is not PROGRAMS:
        return False
    return any(not spec.headline.reason for spec in specs)


def by_outcome(sweep: xr.Dataset, runs: dict[int, xr.Dataset]) -> dict[str, list[Specification]]:
    """The analyses of each outcome, by its name in prose. Effects on different outcomes do not compare."""
    groups: dict[str, dict[int, xr.Dataset]] = defaultdict(dict)
    for number, run in runs.items():
        if run.attrs["kind"] == "run":
            groups[outcome_name(run)][number] = run
    return {name: [*map(_without_outcome, specifications(sweep, group))] for name, group in groups.items()}


def _without_outcome(spec: Specification) -> Specification:
    """Its section names that."""
    return replace(spec, parts={key: words for key, words in spec.parts.items() if key != "data.outcome"} or spec.parts)


def marked_labels(sweep: xr.Dataset, sections: Mapping[str, list[Specification]]) -> dict[int, str]:
    """Every job's whole label, by its number."""
    doubted = {spec.number for specs in sections.values() for spec in specs if spec.doubt}
    return {number: label + MARK * (number in doubted) for number, label in run_labels(sweep).items()}


def key_to_marks(specs: Iterable[Specification]) -> tuple[str, ...]:
    """A table's note, if it shows some run that is marked."""
    return (KEY,) * any(spec.doubt for spec in specs)


def grid_keys(specs: list[Specification]) -> list[str]:
    """The keys that are swept by themselves. A scenario's keys move together, so they are not among them."""
    keys = list(dict.fromkeys(key for spec in specs for key in spec.choices))
    in_labels = [key for key in keys if key != "scenario" and any(key in spec.parts for spec in specs)]
    return in_labels if "scenario" in keys else keys


def headline_name(specs: list[Specification]) -> str:
    names = {f"{spec.headline.effect}, {spec.headline.where}" for spec in specs}
    effects = " or ".join(dict.fromkeys(spec.headline.effect for spec in specs))
    return names.pop() if len(names) == 1 else f"{effects}, over each run's own change"


def differing_only_in(kind: str, key: str, values: Mapping[Specification, float]) -> list[dict[float, Specification]]:
    """The sets of runs whose configs differ in one plugin's option alone, each in order of the `values` of that."""
    lines: dict[str, dict[float, Specification]] = defaultdict(dict)
    for spec, value in values.items():
        config = stored(spec.results, "config")
        if config[kind].get(key) in (None, value):
            config[kind].pop(key, None)
        lines[json.dumps(config)][value] = spec
    return [dict(sorted(line.items())) for line in lines.values() if len(line) > 1]


def alike_but_for(section: str, keys: Iterable[str], specs: Iterable[Specification]) -> list[list[Specification]]:
    """The runs in sets whose configs differ in nothing but these keys of one section."""
    sets: dict[str, list[Specification]] = defaultdict(list)
    for spec in specs:
        config = stored(spec.results, "config")
        config[section] = {key: value for key, value in config[section].items() if key not in keys}
        sets[json.dumps(config)].append(spec)
    return list(sets.values())

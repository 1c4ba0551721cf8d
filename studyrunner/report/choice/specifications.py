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
from studyrunner.report.choice.sweep_runs import choices_of, run_labels
from studyrunner.results.stored.design import design_of


@dataclass(frozen=True, eq=False)
class Specification:
    number: int  # of the run
    label: str
    choices: dict[str, str]  # without the keys that the run does not have
    results: xr.Dataset
    effect: Effect
    headline: Row


def specifications(sweep: xr.Dataset, runs: dict[int, xr.Dataset]) -> list[Specification]:
    """The finished `runs` that are analyses. Their headline is the best effect that all share, or else their own."""
    runs = {number: run for number, run in runs.items() if run.attrs["kind"] == "run"}
    labels = run_labels(sweep)
    candidates = [_candidates(run, number, labels[number], choices_of(sweep, number)) for number, run in runs.items()]
    for heading in next(iter(candidates), {}):
        shared = [by_heading[heading] for by_heading in candidates if heading in by_heading]
        if len(shared) == len(runs) and _can_stand_for_all(shared):
            return shared
    return [min(by_heading.values(), key=lambda spec: bool(spec.headline.reason)) for by_heading in candidates]


def _candidates(
    run: xr.Dataset, number: int, label: str, choices: dict[str, str]
) -> dict[tuple[str, str], Specification]:
    """With each effect that could be the run's headline, best first."""
    effects = followed_effects(run)
    return {effect.heading: Specification(number, label, choices, run, effect, effect.row(run)) for effect in effects}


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
    words = f"data.outcome={spec.choices.get('data.outcome')}"
    return replace(spec, label=f" {spec.label} ".replace(f" {words} ", " ").strip() or spec.label)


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

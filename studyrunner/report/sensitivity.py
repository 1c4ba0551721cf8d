"""What a sweep says: each run's headline effect, and which choices change its sign or significance."""

import itertools
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from studyrunner.analysis.gaps import INELIGIBLE
from studyrunner.errors import counted, listing
from studyrunner.messages import warning_kind, without_figures
from studyrunner.report.chosen_effect import followed_effects
from studyrunner.report.effect import Effect, Footnotes, Row, stored
from studyrunner.report.headline import direct_effect, subgroup_names
from studyrunner.report.names import about, outcome_name
from studyrunner.report.tables import TextTable
from studyrunner.report.tipping import main_threat, two_digits
from studyrunner.results.sweep import select_run


@dataclass(frozen=True, eq=False)
class Specification:
    label: str
    choices: dict[str, str]  # without the keys that the run does not have
    results: xr.Dataset
    effect: Effect
    headline: Row


def finished_runs(sweep: xr.Dataset) -> dict[int, xr.Dataset]:
    """Each run that has results, by number."""
    done = sweep["run"].to_numpy()[sweep["status"].to_numpy() == "done"]
    headline = sweep.attrs.get("headline", "null")
    return {number: select_run(sweep, number).assign_attrs(headline=headline) for number in done.tolist()}


def failures(sweep: xr.Dataset) -> list[tuple[str, str]]:
    """The label and cause of each failed run."""
    return [
        (str(label), str(error))
        for label, error in zip(sweep["label"].values, sweep["error"].values, strict=True)
        if error
    ]


def warnings_by_frequency(sweep: xr.Dataset, runs: dict[int, xr.Dataset]) -> list[tuple[str, list[str]]]:
    """Each kind of warning once, and the runs that raised it. The commonest come first.

    It has the first run's figures, and any other advice that the rest give.
    """
    messages: dict[str, list[str]] = defaultdict(list)
    labels: dict[str, dict[str, None]] = defaultdict(dict)
    for number, run in runs.items():
        for message in stored(run, "warnings"):
            messages[warning_kind(message)].append(message)
            labels[warning_kind(message)][str(sweep["label"].values[number])] = None
    return sorted(
        ((_merged(own), list(labels[kind])) for kind, own in messages.items()), key=lambda entry: -len(entry[1])
    )


def _merged(messages: list[str]) -> str:
    first, *others = (
        re.split(r"(?<=[a-z)']\.) (?=[A-Z]|[a-z]+\.\w)|(?<=\d\.) (?=[A-Z])", own) for own in dict.fromkeys(messages)
    )
    said = set(map(without_figures, first))
    more = {
        without_figures(own): own for other in reversed(others) for own in other[1:] if without_figures(own) not in said
    }
    return " ".join([messages[0], *["In other runs:"] * bool(more), *more.values()])


def _choice_text(value: Any) -> str:
    return "" if value != value else f"{value:g}" if isinstance(value, float) else str(value)


def choices_of(sweep: xr.Dataset, number: int) -> dict[str, str]:
    """A run's value of each swept key that it has."""
    at = sweep.variables["run"].values.tolist().index(number)
    values = {key.removesuffix("_choice"): sweep.variables[key].values.tolist()[at] for key in stored(sweep, "swept")}
    return {key: text for key, value in values.items() if (text := _choice_text(value))}


def specifications(sweep: xr.Dataset, runs: dict[int, xr.Dataset]) -> list[Specification]:
    """The finished `runs` that are analyses. Their headline is the best effect that all share, or else their own."""
    runs = {number: run for number, run in runs.items() if run.attrs["kind"] == "run"}
    numbers = sweep["run"].to_numpy().tolist()
    rows = {
        number: {effect[:2]: (effect, effect.row(run)) for effect in followed_effects(run)}
        for number, run in runs.items()
    }
    shared = [key for key in next(iter(rows.values()), {}) if all(key in own for own in rows.values())]
    if all("program" in run.dims for run in runs.values()):  # then each run's own programme, if they share none
        shared = [key for key in shared if rows[next(iter(rows))][key][0].name.startswith("program_")]
    shared = [key for key in shared if any(not own[key][1].reason for own in rows.values())]
    found = []
    for number, run in runs.items():
        at = numbers.index(number)
        best = rows[number][shared[0]] if shared else min(rows[number].values(), key=lambda own: bool(own[1].reason))
        found.append(Specification(str(sweep["label"].values[at]), choices_of(sweep, number), run, *best))
    return found


def by_outcome(sweep: xr.Dataset, runs: dict[int, xr.Dataset]) -> dict[str, list[Specification]]:
    """The analyses of each outcome, by its name in prose. Effects on different outcomes do not compare."""
    groups: dict[str, dict[int, xr.Dataset]] = defaultdict(dict)
    names: dict[tuple[str, str | None], str] = {}
    for number, run in runs.items():
        if run.attrs["kind"] == "run":
            data = stored(run, "config")["data"]
            if (key := (data["outcome"], data.get("event"))) not in names:
                name = outcome_name(run)
                names[key] = f"{name} ({key[0]})" if name in groups else name
            groups[names[key]][number] = run
    return {name: [*map(_without_outcome, specifications(sweep, own))] for name, own in groups.items()}


def _without_outcome(item: Specification) -> Specification:
    """Its section names that."""
    words = f"data.outcome={item.choices.get('data.outcome')}"
    return replace(item, label=f" {item.label} ".replace(f" {words} ", " ").strip() or item.label)


def _coverage(item: Specification) -> str:
    values = (value for key, value in item.effect.at.items() if key.startswith("program"))
    return " → ".join(f"{float(item.results['program_coverage'].sel(program=value)):.1%}" for value in values)


def run_table(found: list[Specification], direct: bool = True) -> TextTable:
    """Each run's headline effect and its tipping point, and with `direct` that effect too."""
    notes = Footnotes()
    estimates, intervals = zip(*(notes.cells(item.headline) for item in found), strict=True)
    columns = {"Run": [item.label for item in found], "Estimate": list(estimates), "Interval": list(intervals)}
    if len({item.headline[:2] for item in found}) > 1:
        columns = {"Run": columns["Run"], "At": [item.headline.where for item in found]} | columns
    threats, key = [main_threat(item.results, item.effect) for item in found], []
    if any(threats):
        points = (list(map(two_digits, threat.tipping_points())) if threat else None for threat in threats)
        columns["Tipping λ"] = ["{} ({})".format(*own) if own else "none" for own in points]
        kinds = listing(dict.fromkeys(threat.words for threat in threats if threat))
        key = [
            f"Tipping λ: the strength of a hidden confounder {kinds} at which the estimate (its interval) reaches 0."
        ]
    if any("program_to" in item.effect.at for item in found):
        columns["Mean coverage"] = [_coverage(item) for item in found]
    if any("margin_share" in item.results for item in found):
        columns["Units kept"] = [f"{float(item.results.get('margin_share', 1)):.0%}" for item in found]
    if direct:
        rows = (direct_effect(item.results).row(item.results) for item in found)
        columns["Direct effect"] = [f"{' '.join(notes.cells(row))} at {row.where}" for row in rows]
    columns["Warnings"] = [str(len(stored(item.results, "warnings"))) for item in found]
    return TextTable(
        list(columns),
        [list(row) for row in zip(*columns.values(), strict=True)],
        1 + ("At" in columns),
        (*notes.lines, *key),
    )


def subgroup_table(found: list[Specification]) -> TextTable | None:
    """The headline effect in each subgroup of each run."""
    notes = Footnotes()
    rows = [
        [shown, item.label, *notes.cells(row)]
        for item in found
        if item.effect.subgroup is None
        for name, shown in subgroup_names(item.results).items()
        if (row := item.effect.within(name).row(item.results)).reason != INELIGIBLE
    ]
    order = list(dict.fromkeys(row[0] for row in rows))
    rows.sort(key=lambda row: order.index(row[0]))
    return TextTable(["Subgroup", "Run", "Estimate", "Interval"], rows, 2, tuple(notes.lines)) if rows else None


def headline_name(found: list[Specification]) -> str:
    names = {f"{item.headline.effect}, {item.headline.where}" for item in found}
    effects = " or ".join(dict.fromkeys(item.headline.effect for item in found))
    return names.pop() if len(names) == 1 else f"{effects}, over each run's own change"


def statement(found: list[Specification]) -> list[str]:
    """Plain sentences on how the headline effect varies."""
    lost: dict[str, list[str]] = defaultdict(list)
    for item in found:
        lost[item.headline.reason].append(item.label)
    gaps = [f"It is not estimable in {listing(labels)}, because {reason}." for reason, labels in lost.items() if reason]
    estimable = [item for item in found if not item.headline.reason]
    return _variation(estimable) + gaps if estimable else gaps


def _variation(found: list[Specification]) -> list[str]:
    if len(found) == 1:
        return [f"Only the run {found[0].label} has an estimate, so there is nothing to compare."]
    tally = Counter((item.headline.sign, item.headline.significant) for item in found)
    low, high = (pick(found, key=lambda item: item.headline.estimate).headline.figures()[0] for pick in (min, max))
    points = ", where 0.01 is a percentage point" * about(found[0].results)["binary_outcome"]
    parts = [
        f"{word} in {count} (significantly in {tally[sign, True]})"
        for sign, word in ((-1, "negative"), (1, "positive"), (0, "zero"))
        if (count := tally[sign, True] + tally[sign, False])
    ]
    sentences = [
        f"Across {counted(len(found), 'finished run')} the headline effect ranges from {low} to "
        f"{high}{points}. It is {' and '.join(parts)}."
    ]
    if len(tally) == 1:
        return [*sentences, "No choice changes its sign or its significance."]
    # A scenario's keys move together, so only the keys that are swept across scenarios stand alone.
    keys = list(dict.fromkeys(key for item in found for key in item.choices))
    if "scenario" in keys:
        keys = [key for key in keys if any(f" {key}=" in item.label for item in found)]
        sentences += _scenario_sentences(found, keys)
    everything = [*keys, "scenario"]
    return sentences + [sentence for key in keys if (sentence := _key_sentence(found, key, everything))]


def _scenario_sentences(found: list[Specification], keys: list[str]) -> list[str]:
    base = found[0].choices["scenario"]
    references = [item for item in found if item.choices["scenario"] == base]
    pairs = [
        (reference, item)
        for item in found
        for reference in references
        if item.choices["scenario"] != base and _alike(reference, item, keys)
    ]
    sentences = []
    for what, attribute in (("sign", "sign"), ("significance", "significant")):
        changed = [
            b.choices["scenario"] for a, b in pairs if getattr(a.headline, attribute) != getattr(b.headline, attribute)
        ]
        ending = f"changes in {listing(dict.fromkeys(changed), 30)}" if changed else "changes in no scenario"
        sentences.append(f"Compared with {base}, its {what} {ending}.")
    return sentences


def _alike(a: Specification, b: Specification, keys: list[str]) -> bool:
    """Whether two runs agree on each of these keys that both have."""
    return all(a.choices[key] == b.choices[key] for key in keys if key in a.choices and key in b.choices)


def _key_sentence(found: list[Specification], key: str, keys: list[str]) -> str:
    """Compares the pairs of runs that differ in this key alone."""
    having, others = ([item for item in found if key in item.choices], [other for other in keys if other != key])
    universal = [other for other in others if all(other in item.choices for item in having)]
    groups = defaultdict(list)
    for item in having:
        groups[tuple(item.choices[other] for other in universal)].append(item)
    pairs = signs = significances = 0
    for group in groups.values():
        for a, b in itertools.combinations(group, 2):
            if a.choices[key] != b.choices[key] and _alike(a, b, others):
                pairs += 1
                signs += a.headline.sign != b.headline.sign
                significances += a.headline.significant != b.headline.significant
    if not pairs:
        return ""
    if not signs and not significances:
        return f"Changing {key} alone changes neither its sign nor its significance."
    return (
        f"Changing {key} alone changes its sign in {signs} and its significance in {significances} "
        f"of {counted(pairs, 'comparison')}."
    )

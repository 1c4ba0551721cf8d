"""A sweep's runs: which finished or failed, what each chose, and what they warned of."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import xarray as xr

from studyrunner.messages import sentences_of, warning_kind, without_figures
from studyrunner.report.choice.effect import stored, warnings_of
from studyrunner.report.choice.own_words import worded_choice
from studyrunner.results.stored.sweep import select_run


def finished_runs(sweep: xr.Dataset) -> dict[int, xr.Dataset]:
    """Each run that has results, by number."""
    done = sweep["run"].to_numpy()[sweep["status"].to_numpy() == "done"]
    runs = {number: select_run(sweep, number) for number in done.tolist()}
    for run in runs.values():
        run.attrs["headline"] = sweep.attrs.get("headline", "null")
    return runs


def stored_labels(sweep: xr.Dataset) -> dict[int, str]:
    """Each job's label as it was typed, by its number."""
    return dict(zip(sweep.variables["run"].values.tolist(), map(str, sweep.variables["label"].values), strict=True))


def label_parts(sweep: xr.Dataset) -> dict[int, dict[str, str]]:
    """What each job's label names, in the user's words and by key: its scenario, and each key of the grid."""
    keys = "|".join(re.escape(key.removesuffix("_choice")) for key in stored(sweep, "swept")) or "(?!)"
    parts = {}
    for number, label in stored_labels(sweep).items():
        scenario, *rest = re.split(rf"(?:^| )({keys})=", label)
        chosen = ({"scenario": scenario} if scenario else {}) | dict(zip(rest[::2], rest[1::2], strict=True))
        parts[number] = {key: worded_choice(sweep, key, value) for key, value in chosen.items()}
    return parts


def label_of(parts: Mapping[str, str], without: str = "") -> str:
    """The key `without` is left out, unless it is the only one. Phrases need parentheses to read as one name."""
    kept = {key: words for key, words in parts.items() if key != without} or parts
    has_phrases = any(" " in words and not words.startswith(f"{key}=") for key, words in kept.items())
    first, *rest = kept.values() or [""]
    return f"{first} ({', '.join(rest)})" if has_phrases and rest else " ".join(kept.values())


def run_labels(sweep: xr.Dataset) -> dict[int, str]:
    """Each job's label in the user's words, by its number."""
    return {number: label_of(parts) for number, parts in label_parts(sweep).items()}


def failures(sweep: xr.Dataset) -> list[tuple[str, str]]:
    """The label and cause of each failed run."""
    outcomes = zip(run_labels(sweep).values(), sweep["error"].values, strict=True)
    return [(label, str(error)) for label, error in outcomes if error]


def warnings_by_frequency(names: dict[int, str], runs: dict[int, xr.Dataset]) -> list[tuple[str, list[str]]]:
    """Each kind of warning once, and the runs that raised it. The commonest come first.

    It has the first run's figures, and any other advice that the rest give.
    """
    messages: dict[str, list[str]] = defaultdict(list)
    labels: dict[str, dict[str, None]] = defaultdict(dict)
    for number, run in runs.items():
        for message in warnings_of(run):
            messages[warning_kind(message)].append(message)
            labels[warning_kind(message)][names[number]] = None
    commonest_first = sorted(messages, key=lambda kind: -len(labels[kind]))
    return [(_merged(messages[kind]), list(labels[kind])) for kind in commonest_first]


def _merged(messages: list[str]) -> str:
    first, *others = map(sentences_of, dict.fromkeys(messages))
    said = set(map(without_figures, first))
    advice = {without_figures(sentence): sentence for _, *rest in reversed(others) for sentence in rest}
    unsaid = [sentence for gist, sentence in advice.items() if gist not in said]
    return " ".join([messages[0], "In other runs:", *unsaid]) if unsaid else messages[0]


def _choice_text(value: Any) -> str:
    return "" if value != value else f"{value:g}" if isinstance(value, float) else str(value)


def choices_of(sweep: xr.Dataset, number: int) -> dict[str, str]:
    """A run's value of each swept key that it has."""
    at = sweep.variables["run"].values.tolist().index(number)
    values = {key.removesuffix("_choice"): sweep.variables[key].values.tolist()[at] for key in stored(sweep, "swept")}
    return {key: text for key, value in values.items() if (text := _choice_text(value))}

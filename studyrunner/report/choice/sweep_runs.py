"""A sweep's runs: which finished or failed, what each chose, and what they warned of."""

import re
from collections import defaultdict
from typing import Any

import xarray as xr

from studyrunner.messages import warning_kind, without_figures
from studyrunner.report.choice.effect import stored, warnings_of
from studyrunner.results.stored.sweep import select_run

_SENTENCE_BREAK = re.compile(r"(?<=[a-z)']\.) (?=[A-Z]|[a-z]+\.\w)|(?<=\d\.) (?=[A-Z])")


def finished_runs(sweep: xr.Dataset) -> dict[int, xr.Dataset]:
    """Each run that has results, by number."""
    done = sweep["run"].to_numpy()[sweep["status"].to_numpy() == "done"]
    headline = sweep.attrs.get("headline", "null")
    return {number: select_run(sweep, number).assign_attrs(headline=headline) for number in done.tolist()}


def run_labels(sweep: xr.Dataset) -> dict[int, str]:
    return dict(zip(sweep["run"].values.tolist(), map(str, sweep["label"].values), strict=True))


def failures(sweep: xr.Dataset) -> list[tuple[str, str]]:
    """The label and cause of each failed run."""
    outcomes = zip(sweep["label"].values, sweep["error"].values, strict=True)
    return [(str(label), str(error)) for label, error in outcomes if error]


def warnings_by_frequency(label_of: dict[int, str], runs: dict[int, xr.Dataset]) -> list[tuple[str, list[str]]]:
    """Each kind of warning once, and the runs that raised it. The commonest come first.

    It has the first run's figures, and any other advice that the rest give.
    """
    messages: dict[str, list[str]] = defaultdict(list)
    labels: dict[str, dict[str, None]] = defaultdict(dict)
    for number, run in runs.items():
        for message in warnings_of(run):
            messages[warning_kind(message)].append(message)
            labels[warning_kind(message)][label_of[number]] = None
    commonest_first = sorted(messages, key=lambda kind: -len(labels[kind]))
    return [(_merged(messages[kind]), list(labels[kind])) for kind in commonest_first]


def _merged(messages: list[str]) -> str:
    first, *others = map(_SENTENCE_BREAK.split, dict.fromkeys(messages))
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

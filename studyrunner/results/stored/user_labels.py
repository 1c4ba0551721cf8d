"""The key `data.labels`: the user's own words for columns, arms and scenarios. They change no number."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from studyrunner.errors import require

LABELS_KEY = "data.labels"


def _entries(given: Any, within: str = "") -> Iterator[tuple[str, str]]:
    """The words for a column's values may be nested under it. They then get the name `column.value`."""
    for name, words in given.items():
        name = int(name) if isinstance(name, bool) else name  # as a column of true and false is read
        if isinstance(words, Mapping):
            yield from _entries(words, f"{within}{name}.")
        elif words is not None:
            is_text = isinstance(words, str | int | float) and not isinstance(words, bool) and str(words).strip()
            require(is_text, f"{LABELS_KEY} must give {within}{name} some words, in quotes, and not {words!r}.")
            yield f"{within}{name}", " ".join(str(words).split())


def labels_attribute(*given: Any, typed: Mapping[str, str] | None = None) -> str:
    """The checked labels of one or more jobs, as results store them. Those that were `typed` take their places."""
    labels: dict[str, str] = {}
    for of_job in given:
        require(
            isinstance(of_job, Mapping | None),
            f"{LABELS_KEY} must map names to words, as in {{illness: Days of illness}}.",
        )
        for name, words in _entries(of_job or {}):
            require(
                labels.setdefault(name, words) == words,
                f"{LABELS_KEY} calls {name} both {labels[name]!r} and {words!r}. Choose one for the whole sweep.",
            )
    for name, words in _entries(typed or {}):
        labels.pop(name.replace("=", ".", 1), None)
        labels[name] = words
    return json.dumps(labels, ensure_ascii=False)


def user_labels(results: xr.Dataset) -> dict[str, str]:
    """By name. Results from before there were labels have none."""
    labels: dict[str, str] = json.loads(results.attrs.get("labels", "{}"))
    return labels

"""A simulation study as cells and methods, whether those come from `methods` or from a sweep.

A cell is one population with its replicates. Its methods all analysed those same replicates.
"""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import xarray as xr

from studyrunner.plugin.base import KINDS
from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.own_words import worded_key, words_for
from studyrunner.report.choice.sweep_runs import finished_runs, label_of, label_parts
from studyrunner.results.tables.simulation_summary import summary_table

_MOST_NAMED = 4
_OF_A_METHOD = ("propensity", "response", "estimator", "inference", "methods", "replicates")


@dataclass(frozen=True, eq=False)
class Analysed:
    """One method on one cell."""

    method: str  # as the report calls it
    run: xr.Dataset
    stored_name: str
    summary: pd.DataFrame  # its own rows

    @property
    def level(self) -> float:
        return float(self.run["level"].sel(method_name=self.stored_name))


@dataclass(frozen=True, eq=False)
class Cell:
    parts: dict[str, str]  # what sets it apart from the other cells, by key and in the user's words
    methods: list[Analysed]

    @property
    def label(self) -> str:
        return label_of(self.parts)

    @property
    def values(self) -> dict[str, str]:
        """Its parts without their keys in front, for a table or an axis that names those."""
        return {key: words.removeprefix(f"{self.called(key)}=") for key, words in self.parts.items()}

    def called(self, key: str) -> str:
        """A swept key, in the user's words."""
        return worded_key(self.run, key)

    @property
    def run(self) -> xr.Dataset:
        return self.methods[0].run

    @cached_property
    def summary(self) -> pd.DataFrame:
        return pd.concat([one.summary for one in self.methods], ignore_index=True)


def _population(run: xr.Dataset) -> str:
    """The study's propensity may be what treatment is drawn from. Older results do not say whether the draws differ."""
    config = stored(run, "config")
    shared = {key: value for key, value in config.items() if key not in _OF_A_METHOD}
    return json.dumps([shared, run.attrs.get("draws", config["propensity"])])


def _analysed(run: xr.Dataset, parts: dict[str, str]) -> list[Analysed]:
    """`parts` are those of the run's label that tell it from the other runs of its cell."""
    summary, names = summary_table(run), run["method_name"].values.tolist()
    plugins = {
        key: words.removeprefix(f"{worded_key(run, key)}=") if key in KINDS else words for key, words in parts.items()
    }
    chosen = " + ".join(plugins.values())
    is_listed = bool(stored(run, "config").get("methods"))
    methods = []
    for name in names:
        own = words_for(run, name) or name
        called = f"{own} ({chosen})" if chosen and is_listed else words_for(run, chosen) or chosen or own
        methods.append(Analysed(called, run, name, summary[summary["method"] == name]))
    return methods


def cells_of(results: xr.Dataset) -> list[Cell]:
    """Of one simulation, or of a sweep's finished ones. Other results have none."""
    if results.attrs["kind"] != "sweep":
        return [Cell({}, _analysed(results, {}))] if results.attrs["kind"] == "simulation" else []
    if "failure" not in results.variables:
        return []
    parts = label_parts(results)
    groups: dict[str, dict[int, xr.Dataset]] = defaultdict(dict)
    for number, run in finished_runs(results).items():
        if run.attrs["kind"] == "simulation":
            groups[_population(run)][number] = run
    keys = dict.fromkeys(key for of_run in parts.values() for key in of_run)
    of_methods = [key for key in keys if any(len({parts[k].get(key) for k in runs}) > 1 for runs in groups.values())]
    cells = []
    for runs in groups.values():
        methods = [
            one
            for number, run in runs.items()
            for one in _analysed(run, {key: words for key, words in parts[number].items() if key in of_methods})
        ]
        first = parts[next(iter(runs))]
        cells.append((first, {key: words for key, words in first.items() if key not in of_methods}, methods))
    # A scenario can change the population and the method together.
    are_distinct = len({label_of(own) for _, own, _ in cells}) == len(cells)
    return [Cell((own if are_distinct else first) if len(cells) > 1 else {}, methods) for first, own, methods in cells]


def some_cells(some: Iterable[Cell], every: list[Cell]) -> str:
    """Where they are, as a phrase with a space before it. It is empty if the study has only one cell."""
    chosen = set(some)
    if len(every) == 1:
        return ""
    if len(chosen) == len(every):
        return " in every setting"
    for key in dict.fromkeys(key for cell in every for key in cell.parts):
        words = list(dict.fromkeys(cell.parts.get(key) for cell in every if cell in chosen))
        if (
            all(words)
            and len(words) <= _MOST_NAMED
            and chosen == {cell for cell in every if cell.parts.get(key) in words}
        ):
            return f" with {' or '.join(map(str, words))}"
    return f" with {next(iter(chosen)).label}" if len(chosen) == 1 else f" in {len(chosen)} of {len(every)} settings"

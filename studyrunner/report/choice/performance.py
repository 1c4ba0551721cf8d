"""How each method of a simulation study did in each cell, for the effects that its report follows."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.analysis.population.layout import ARMS, GRID, PROGRAMS
from studyrunner.numerics import Array
from studyrunner.report.choice.arms import called_arm
from studyrunner.report.choice.cells import Analysed, Cell, cells_of
from studyrunner.report.choice.follow_up import last_horizon
from studyrunner.results.stored.design import design_of
from studyrunner.results.tables.main_effects import SimulatedEffect, completed, estimable, usual_effects

_KINDS = {"policy": "policies", "program": "programmes", "exposure": "levels"}


@dataclass(frozen=True, eq=False)
class Performance:
    """Of one method in one cell, for one effect."""

    cell: Cell
    analysed: Analysed
    effect: SimulatedEffect
    measures: dict[str, Any]  # its row of the summary, or empty if it estimated the effect in under two replicates

    def __getitem__(self, measure: str) -> float:
        return float(self.measures.get(measure, math.nan))

    @property
    def method(self) -> str:
        return self.analysed.method

    @property
    def attempted(self) -> int:
        return int(self.analysed.run.sizes["replicate"])

    @property
    def failed(self) -> int:
        """The replicates without an estimate."""
        return int(np.isnan(self.replicates()[0]).sum())

    def replicates(self) -> Array:
        """The estimates, standard errors, lower ends and upper ends, (4, R)."""
        return self.effect.replicates(self.analysed.run, self.analysed.stored_name)

    @property
    def words(self) -> str:
        """What the effect is called in every cell."""
        kind, family = self.effect.choosable
        at = self.effect.at
        parts = [family.capitalize(), *[("untreated", "treated")[at.get("treatment", 0)]] * ("treatment" in at)]
        parts += filter(None, [_KINDS.get(kind.dim), at.get("subgroup")])
        arm = f": {called_arm(self.cell.run, self.effect.places[-1])}" if kind is ARMS else ""
        return ", ".join(parts) + arm

    @property
    def where(self) -> str:
        """Its places, which may differ between cells."""
        kind, places = self.effect.choosable.kind, self.effect.places
        if kind is ARMS:
            return " vs ".join(called_arm(self.cell.run, place) for place in reversed(places))
        change = " → ".join(f"{place:.3g}" if isinstance(place, float) else str(place) for place in places)
        return f"α {change}" if kind is GRID else f"programme {change}" if kind is PROGRAMS else change

    @property
    def phrase(self) -> str:
        """For a sentence, without its places."""
        kind, family = self.effect.choosable
        at = self.effect.at
        words = f"the {family} effect"
        if family == "indirect":
            words = f"the spillover on the {('untreated', 'treated')[at['treatment']]}"
        if kind is ARMS:
            words += f" {'in' if family == 'direct' else 'of'} {called_arm(self.cell.run, self.effect.places[-1])}"
        elif kind is not GRID:
            words += f" {'under' if family == 'direct' else 'between'} {_KINDS[kind.dim]}"
        return words + f" in the subgroup {at.get('subgroup')}" * ("subgroup" in at)


@dataclass(frozen=True)
class Study:
    """A simulation or a sweep of them."""

    cells: list[Cell]
    headline: list[Performance]  # a cell whose headline no method could estimate has none
    others: list[list[Performance]]  # for each further effect

    @property
    def every(self) -> list[Performance]:
        return [row for rows in (self.headline, *self.others) for row in rows]

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(one.method for cell in self.cells for one in cell.methods))

    @property
    def without_headline(self) -> list[Cell]:
        having = {row.cell for row in self.headline}
        return [cell for cell in self.cells if cell not in having]


def _chosen(run: xr.Dataset) -> dict[str, Any] | None:
    """The effect that was solved for, or else the user's headline."""
    solved = json.loads(run.attrs.get("solved", "{}"))
    choice: dict[str, Any] | None = solved.get("effect") or json.loads(run.attrs.get("headline", "null"))
    return choice


def _rows(cell: Cell, effect: SimulatedEffect) -> list[Performance]:
    def measures(summary: pd.DataFrame) -> dict[str, Any]:
        rows = effect.rows(summary[summary["replicates"] > 1])
        return rows.iloc[0].to_dict() if len(rows) else {}

    return [Performance(cell, one, effect, measures(one.summary)) for one in cell.methods]


def study_of(results: xr.Dataset) -> Study:
    cells = cells_of(results)
    headline: list[Performance] = []
    others: dict[str, list[Performance]] = {}
    for cell in cells:
        summary = estimable(cell.summary)
        usual, choice = usual_effects(cell.run, summary), _chosen(cell.run)
        first = completed(choice, summary) if choice else next(iter(usual), None)
        headline += _rows(cell, first) if first else []
        for rows in (_rows(cell, effect) for effect in usual if effect != first):
            others.setdefault(rows[0].words, []).extend(rows)
    return Study(cells, headline, list(others.values()))


def effect_title(rows: list[Performance]) -> str:
    """With its places, if every row has the same."""
    words, places = ({getattr(row, part): None for row in rows} for part in ("words", "where"))
    is_named = rows[0].effect.choosable.kind is ARMS  # whose words have the arm
    return " or ".join(words) + f", {rows[0].where}" * (len(places) == len(words) == 1 and not is_named)


def effect_phrase(rows: list[Performance]) -> str:
    """For a sentence, with its places if every row has the same."""
    phrases, places = ({getattr(row, part): None for row in rows} for part in ("phrase", "where"))
    return " or ".join(phrases) + f" ({rows[0].where})" * (len(places) == len(phrases) == 1)


def effect_scale(rows: list[Performance]) -> list[str]:
    """A sentence, if the outcome is a time to an event."""
    horizons = {last_horizon(row.cell.run) for row in rows if design_of(row.cell.run).is_timed}
    when = min(horizons) if len(horizons) == 1 else "the last horizon"
    return [f"Effects are differences in the risk of the event by {when}."] * bool(horizons)

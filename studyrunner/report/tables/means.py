"""The mean outcomes, or risks, whose differences are a run's main effects."""

import math
from typing import Any

import xarray as xr

from studyrunner.analysis.population.layout import ARMS, GRID, POLICIES, PlaceKind
from studyrunner.report.choice.arms import arm_name
from studyrunner.report.choice.effect import Effect, Row, level_text
from studyrunner.report.choice.headline import choices_for
from studyrunner.report.tables.markup import TextTable
from studyrunner.results.stored.design import design_of

_WHOSE = {"Untreated": ("outcome", {"treatment": 0}), "Treated": ("outcome", {"treatment": 1})}
_TOGETHER = ("marginal_outcome", dict[str, int]())


def means_table(results: xr.Dataset) -> TextTable | None:
    """At each place of the main table. Programmes and exposure levels have their means in their own tables."""
    design, effects = design_of(results), choices_for(results).main_effects(results)
    places = dict.fromkeys(
        (effect.kind, place) for effect in effects if effect.kind in (GRID, ARMS, POLICIES) for place in effect.places
    )
    has_one_mean = design.has_whole_arms or design.has_outcomes_elsewhere
    columns = {"Mean": _TOGETHER} if has_one_mean else _WHOSE | {"Together": _TOGETHER}
    rows = []
    for kind, place in places:
        name = place_name(results, kind, place)
        means = (Effect("", name, family, at | {kind.dim: place}, kind) for family, at in columns.values())
        rows.append([name, *(_cell(results, mean) for mean in means)])
    what = "Risks" if design.is_timed else "Rates" if design.binary_outcome else "Mean outcomes"
    note = f"{what}, with {level_text(results)} intervals." + " A dash has no estimate." * any(
        "–" in row for row in rows
    )
    return TextTable(["Arm" if design.goes_by_arm else "At", *columns], rows, 1, (note,)) if rows else None


def place_name(results: xr.Dataset, kind: PlaceKind, place: Any) -> str:
    """Of a value of α, an arm or a policy."""
    if kind is POLICIES:
        return str(place)
    return arm_name(results, place) if design_of(results).goes_by_arm else f"α {place:.3g}"


def _cell(results: xr.Dataset, mean: Effect) -> str:
    variable = results.variables[mean.kind.means_name if mean.family == "outcome" else mean.name]
    cell = mean.cell(results, variable.dims[1:])  # after `stat`
    row = Row("", "", *(stat[cell].item() for stat in variable.values))
    return "–" if math.isnan(row.estimate) else " ".join(row.cells())

"""The effects of moving from one place to another."""

from typing import Any, NamedTuple

from studyrunner.analysis.population.layout import GRID, PlaceKind
from studyrunner.plugin import Mean
from studyrunner.report.choice.effect import Effect


class Change(NamedTuple):
    on_untreated: Effect
    on_treated: Effect
    total: Effect
    overall: Effect


def change_along(kind: PlaceKind, start: Any, end: Any, where: str = "") -> Change:
    """Between two places of one kind."""
    where = where or (f"α {start:.3g} → {end:.3g}" if kind is GRID else f"{start} → {end}")
    at = {f"{kind.dim}_from": start, f"{kind.dim}_to": end}
    return Change(
        Effect("Indirect, on the untreated", where, "indirect", at | {"treatment": Mean.UNTREATED}, kind),
        Effect("Indirect, on the treated", where, "indirect", at | {"treatment": Mean.TREATED}, kind),
        Effect("Total", where, "total", at, kind),
        Effect("Overall", where, "overall", at, kind),
    )

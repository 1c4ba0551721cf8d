"""The effects of moving from one place to another."""

from typing import Any, NamedTuple

from studyrunner.plugin import Mean
from studyrunner.report.choice.effect import Effect


class Change(NamedTuple):
    on_untreated: Effect
    on_treated: Effect
    total: Effect
    overall: Effect


def change_along(dim: str, start: Any, end: Any, where: str = "") -> Change:
    """Between two values of α, arms, policies or programmes."""
    prefix = "" if dim == "alpha" else f"{dim}_"
    where = where or (f"α {start:.3g} → {end:.3g}" if dim == "alpha" else f"{start} → {end}")
    at = {f"{dim}_from": start, f"{dim}_to": end}
    return Change(
        Effect("Indirect, on the untreated", where, f"{prefix}indirect", at | {"treatment": Mean.UNTREATED}),
        Effect("Indirect, on the treated", where, f"{prefix}indirect", at | {"treatment": Mean.TREATED}),
        Effect("Total", where, f"{prefix}total", at),
        Effect("Overall", where, f"{prefix}overall", at),
    )

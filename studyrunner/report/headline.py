"""A run's main estimates, chosen and worded once for the terminal and the report."""

import json
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr


class Row(NamedTuple):
    effect: str
    where: str
    estimate: float
    se: float
    lower: float
    upper: float

    @property
    def sign(self) -> int:
        return int(np.sign(self.estimate))

    @property
    def significant(self) -> bool:
        return self.lower > 0 or self.upper < 0

    def cells(self) -> tuple[str, str]:
        """The estimate and the interval, to the second significant digit of the standard error."""
        scale = self.se if self.se > 1e-9 * abs(self.estimate) else abs(self.estimate) / 100
        decimals = 1 - math.floor(math.log10(scale)) if scale > 0 else 0
        form = f"z.{max(decimals, 0)}f" if -8 < decimals < 9 else ".3g"
        return f"{self.estimate:{form}}", f"({self.lower:{form}}, {self.upper:{form}})"


def stored(results: xr.Dataset, name: str) -> Any:
    """An attribute that is kept as JSON."""
    return json.loads(results.attrs[name])


def level_text(results: xr.Dataset) -> str:
    return f"{100 * results.attrs['level']:g}%"


def anchors(results: xr.Dataset) -> tuple[float, float]:
    """The two values of α to compare: the ends of alpha.include if it has two, or else of the grid."""
    options, grid = stored(results, "config")["alpha"], results["alpha"].to_numpy()
    chosen = options["include"] if options["values"] is None and len(set(options["include"])) > 1 else grid
    low, high = (float(grid[np.abs(grid - end).argmin()]) for end in (min(chosen), max(chosen)))
    return low, high


def _row(effect: str, where: str, results: xr.Dataset, name: str, **at: Any) -> Row:
    return Row(effect, where, *results[name].sel(at).to_numpy().tolist())


def _comparisons(results: xr.Dataset) -> list[tuple[str, str, dict[str, Any]]]:
    """Each change worth showing, most important first: its words, its variables' prefix and its position."""
    policies = results["policy"].to_numpy().tolist() if "policy" in results else []
    found = [(f"{policies[0]} → {to}", "policy_", {"policy_from": policies[0], "policy_to": to}) for to in policies[1:]]
    low, high = anchors(results)
    if low < high:
        found.append((f"α {low:.3g} → {high:.3g}", "", {"alpha_from": low, "alpha_to": high}))
    return found


def direct_row(results: xr.Dataset, alpha: float) -> Row:
    return _row("Direct", f"α {alpha:.3g}", results, "direct", alpha=alpha)


def headline_rows(results: xr.Dataset) -> list[Row]:
    """The effects that can stand for a whole run, best first: spillover on the untreated, then the direct effect."""
    rows = [
        _row("Indirect, on the untreated", where, results, f"{prefix}indirect", treatment=0, **at)
        for where, prefix, at in _comparisons(results)
    ]
    return [*rows, direct_row(results, anchors(results)[0])]


def main_rows(results: xr.Dataset) -> list[Row]:
    """The short table of a run."""
    grid, (low, high) = results["alpha"].to_numpy(), anchors(results)
    shown = grid if len(grid) <= 4 else sorted({low, grid[np.abs(grid - (low + high) / 2).argmin()], high})
    rows = [direct_row(results, alpha) for alpha in shown]
    if "policy" in results:
        rows += [_row("Direct", str(name), results, "policy_direct", policy=name) for name in results["policy"].values]
    for where, prefix, at in reversed(_comparisons(results)):
        rows += [
            _row("Indirect, on the untreated", where, results, f"{prefix}indirect", treatment=0, **at),
            _row("Indirect, on the treated", where, results, f"{prefix}indirect", treatment=1, **at),
            _row("Total", where, results, f"{prefix}total", **at),
            _row("Overall", where, results, f"{prefix}overall", **at),
        ]
    if "direct_ratio" in results:
        rows += [_row("Direct, as 1 − ratio", f"α {a:.3g}", results, "direct_effectiveness", alpha=a) for a in shown]
    return rows

"""How each method of a simulation study did."""

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.analysis.population.layout import PLACE_KINDS
from studyrunner.numerics import Array
from studyrunner.results.tables.stacking import KEYS, LATER_KEYS, key_columns, stacked

_MEASURES = (
    *("truth", "truth_se", "mean_estimate", "bias", "bias_se", "sd", "rmse", "mean_se", "mean_variance"),
    *("coverage", "coverage_se", "replicates", "failed"),
)

_ROUNDING = 1e-11


def summary_table(simulation: xr.Dataset) -> pd.DataFrame:
    """One row for each method and estimand that was ever estimable.

    An effect from a setting to itself is 0, and has no row.
    """
    parts, stored = [], simulation.variables
    for position, method in enumerate(simulation["method_name"].to_numpy()):
        for name in (str(name) for name in stored if f"{name}_truth" in stored):
            truth, values = stored[f"{name}_truth"].to_numpy().ravel(), stored[name].to_numpy()[position]
            part = {"method": method, "estimand": name, "truth": truth}
            part["truth_se"] = stored[f"{name}_truth_se"].to_numpy().ravel()
            measures = _measures(truth, *values.reshape(len(values), 4, -1).swapaxes(0, 1))
            parts.append(key_columns(stored[name].dims[3:], stored) | part | measures)
    table = stacked(parts, ["method", "estimand", *KEYS, *_MEASURES, "subgroup", "power", *LATER_KEYS])
    unchanged = np.any([table[f"{kind.dim}_from"] == table[f"{kind.dim}_to"] for kind in PLACE_KINDS], axis=0)
    estimated = table["replicates"].to_numpy().reshape(simulation.sizes["method_name"], -1).any(axis=0)
    is_zero = unchanged & table["estimand"].str.endswith(("indirect", "overall"))
    kept = ~is_zero & np.resize(estimated, len(table))
    return table[kept].reset_index(drop=True)


def _measures(truth: Array, estimate: Array, se: Array, lower: Array, upper: Array) -> dict[str, Array]:
    """For E estimands, over those of the replicates (R, E) that gave an estimate."""
    given = ~np.isnan(estimate)
    count = given.sum(axis=0)

    def mean(values: Array) -> Array:
        return np.where(given, values, 0).sum(axis=0) / count

    # An effect that cannot vary, as that on the uptake of units who never take any, is exact but for rounding.
    rounding = _ROUNDING * max(np.nanmax(np.abs(truth), initial=0), 1e-3)
    lower, upper = lower - rounding, upper + rounding
    with np.errstate(divide="ignore", invalid="ignore"):
        centre, coverage = mean(estimate), mean((lower <= truth) & (truth <= upper))
        sd = np.sqrt(mean((estimate - centre) ** 2) * count / (count - 1))
        return {
            "mean_estimate": centre,
            "bias": centre - truth,
            "bias_se": sd / np.sqrt(count),
            "sd": sd,
            "rmse": np.sqrt(mean((estimate - truth) ** 2)),
            "mean_se": mean(se),
            "mean_variance": mean(se**2),
            "coverage": coverage,
            "coverage_se": np.sqrt(coverage * (1 - coverage) / count),
            "power": mean((lower > 0) | (upper < 0)),
            "replicates": count,
            "failed": len(estimate) - count,
        }

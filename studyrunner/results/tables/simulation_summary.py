"""How each method of a simulation study did."""

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.analysis.effects.intervals import STATS
from studyrunner.analysis.population.layout import PLACE_KINDS
from studyrunner.numerics import Array
from studyrunner.results.tables.stacking import KEYS, LATER_KEYS, key_columns, stacked

_MEASURES = (
    *("truth", "truth_se", "mean_estimate", "bias", "bias_se", "sd", "rmse", "mean_se", "mean_variance"),
    *("coverage", "coverage_se", "replicates", "failed"),
)

#: Later columns come last, so that a script that reads the earlier ones by position still can.
_LATER_MEASURES = ("sd_se", "rmse_se", "mean_se_se", "model_se", "model_se_se", "power_se")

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
    table = stacked(
        parts, ["method", "estimand", *KEYS, *_MEASURES, "subgroup", "power", *LATER_KEYS, *_LATER_MEASURES]
    )
    return table[_worth_a_row(table, table["replicates"].to_numpy() > 0)].reset_index(drop=True)


def _measures(truth: Array, estimate: Array, se: Array, lower: Array, upper: Array) -> dict[str, Array]:
    """For E estimands, over those of the replicates (R, E) that gave an estimate.

    The Monte Carlo errors are those of Morris, White and Crowther (2019), with the delta method for the RMSE.
    """
    given = ~np.isnan(estimate)
    count = given.sum(axis=0)

    def mean(values: Array) -> Array:
        return np.where(given, values, 0).sum(axis=0) / count

    def spread(values: Array) -> Array:
        return np.sqrt(mean((values - mean(values)) ** 2) * count / (count - 1))

    def root_mean(name: str, squares: Array) -> dict[str, Array]:
        root = np.sqrt(mean(squares))
        return {name: root, f"{name}_se": np.where(root == 0, 0, spread(squares) / np.sqrt(count) / (2 * root))}

    def share(name: str, happened: Array) -> dict[str, Array]:
        rate = mean(happened)
        return {name: rate, f"{name}_se": np.sqrt(rate * (1 - rate) / count)}

    # An effect that cannot vary, as that on the uptake of units who never take any, is exact but for rounding.
    rounding = _ROUNDING * max(np.nanmax(np.abs(truth), initial=0), 1e-3)
    lower, upper = lower - rounding, upper + rounding
    with np.errstate(divide="ignore", invalid="ignore"):
        centre, sd = mean(estimate), spread(estimate)
        return {
            "mean_estimate": centre,
            "bias": centre - truth,
            "bias_se": sd / np.sqrt(count),
            "sd": sd,
            "sd_se": sd / np.sqrt(2 * (count - 1)),
            **root_mean("rmse", (estimate - truth) ** 2),
            "mean_se": mean(se),
            "mean_se_se": spread(se) / np.sqrt(count),
            "mean_variance": mean(se**2),
            **root_mean("model_se", se**2),
            **share("coverage", (lower <= truth) & (truth <= upper)),
            **share("power", (lower > 0) | (upper < 0)),
            "replicates": count,
            "failed": len(estimate) - count,
        }


def replicate_table(simulation: xr.Dataset) -> pd.DataFrame:
    """The rows of the summary, each once for every replicate, with that replicate's estimate and the truth."""
    parts, stored = [], simulation.variables
    labels = {**stored, "replicate": np.arange(simulation.sizes["replicate"])}
    for position, method in enumerate(simulation["method_name"].to_numpy()):
        for name in (str(name) for name in stored if f"{name}_truth" in stored):
            by_stat = np.moveaxis(stored[name].to_numpy()[position], 0, -1)  # the replicates last
            truth = np.repeat(stored[f"{name}_truth"].to_numpy().ravel(), by_stat.shape[-1])
            part = {"method": method, "estimand": name, "truth": truth}
            part |= dict(zip(STATS, by_stat.reshape(len(STATS), -1), strict=True))
            parts.append(key_columns([*stored[name].dims[3:], "replicate"], labels) | part)
    table = stacked(parts, ["method", "replicate", "estimand", *KEYS, "subgroup", *LATER_KEYS, "truth", *STATS])
    kept = _worth_a_row(table, table["estimate"].notna().to_numpy(), simulation.sizes["replicate"])
    return table[kept].reset_index(drop=True)


def _worth_a_row(table: pd.DataFrame, has_estimate: Array, rows_each: int = 1) -> Array:
    """Not an effect from a setting to itself, nor what no method could estimate. Each method has the same rows."""
    unchanged = np.any([table[f"{kind.dim}_from"] == table[f"{kind.dim}_to"] for kind in PLACE_KINDS], axis=0)
    is_zero = unchanged & table["estimand"].str.endswith(("indirect", "overall")).to_numpy()
    estimated = has_estimate.reshape(table["method"].nunique(), -1, rows_each).any(axis=(0, 2))
    return ~is_zero & np.resize(np.repeat(estimated, rows_each), len(table))

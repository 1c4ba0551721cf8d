"""How each method of a simulation study did."""

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.results.tidy import KEYS, key_columns, stacked

_MEASURES = (
    *("truth", "truth_se", "mean_estimate", "bias", "bias_se", "sd", "rmse", "mean_se", "mean_variance"),
    *("coverage", "coverage_se", "replicates", "failed"),
)


def summary_table(simulation: xr.Dataset) -> pd.DataFrame:
    """One row for each method and estimand. An effect from a setting to itself is 0, and has no row."""
    parts, stored = [], simulation.variables
    for position, method in enumerate(simulation["method_name"].to_numpy()):
        worked = simulation["failure"].to_numpy()[position] == ""
        count = int(worked.sum())
        for name in (str(name) for name in stored if f"{name}_truth" in stored):
            truth = stored[f"{name}_truth"].to_numpy().ravel()
            estimate, se, lower, upper = stored[name].to_numpy()[position, worked].reshape(count, 4, -1).swapaxes(0, 1)
            coverage, sd = ((lower <= truth) & (truth <= upper)).mean(axis=0), estimate.std(axis=0, ddof=1)
            part = key_columns(stored[name].dims[3:], stored) | {
                "method": method,
                "estimand": name,
                "truth": truth,
                "truth_se": stored[f"{name}_truth_se"].to_numpy().ravel(),
                "mean_estimate": estimate.mean(axis=0),
                "bias": estimate.mean(axis=0) - truth,
                "bias_se": sd / np.sqrt(count),
                "sd": sd,
                "rmse": np.sqrt(((estimate - truth) ** 2).mean(axis=0)),
                "mean_se": se.mean(axis=0),
                "mean_variance": (se**2).mean(axis=0),
                "coverage": coverage,
                "coverage_se": np.sqrt(coverage * (1 - coverage) / count),
                "replicates": count,
                "failed": len(worked) - count,
            }
            parts.append(part)
    table = stacked(parts, ["method", "estimand", *KEYS, *_MEASURES])
    unchanged = (table["alpha_from"] == table["alpha_to"]) | (table["policy_from"] == table["policy_to"])
    return table[~unchanged | table["estimand"].str.endswith("total")].reset_index(drop=True)

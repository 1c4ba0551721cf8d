"""Results of any kind as one tidy table."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.analysis.effects.intervals import STATS
from studyrunner.errors import require
from studyrunner.results.files.storage import check_results
from studyrunner.results.stored.estimates import reasons_for_gaps
from studyrunner.results.stored.sweep import select_run
from studyrunner.results.tables.simulation_summary import replicate_table, summary_table
from studyrunner.results.tables.stacking import KEYS, LATER_KEYS, SLOPE_KEY, key_columns, stacked


def tidy(results: xr.Dataset, *, replicates: bool = False) -> pd.DataFrame:
    """A row for each estimate, as in effects.csv; for a simulation, as in summary.csv.

    A sweep's rows start with their run's number and its value of each swept key.

    Args:
        results: The results of a run, a sweep or a simulation.
        replicates: For a simulation, whether to give every replicate's estimate, standard error and interval, beside
            the truth, in the place of their summary.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> import studyrunner
        >>> results = studyrunner.load("demo")
        >>> table = studyrunner.tidy(results)
        >>> {"estimate", "se", "lower", "upper"} <= set(table.columns)
        True
    """
    check_results(results)
    if results.attrs["kind"] != "sweep":
        is_run = results.attrs["kind"] == "run"
        require(not (is_run and replicates), "Only a simulation has replicates. Leave out replicates=True.")
        return (effects_table if is_run else replicate_table if replicates else summary_table)(results)
    swept, parts = json.loads(results.attrs["swept"]), []
    for position, number in enumerate(results["run"].values.tolist()):
        if results["status"].values[position] == "done":
            table = tidy(select_run(results, number), replicates=replicates)
            keys = (name.removesuffix("_choice") for name in swept)
            choices = {
                f"{key}_choice" if key in table else key: results[name].values[position]
                for key, name in zip(keys, swept, strict=True)
            }
            parts.append(pd.concat([pd.DataFrame({"run": number} | choices, index=table.index), table], axis=1))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({"run": []})


def effects_table(results: xr.Dataset) -> pd.DataFrame:
    """One row for each estimate of a run."""
    parts = []
    for name, values in results.data_vars.variables.items():
        if values.dims[:1] == ("stat",):
            stats = dict(zip(STATS, values.to_numpy().reshape(len(STATS), -1), strict=True))
            parts.append({"estimand": name} | key_columns(values.dims[1:], results.variables) | stats)
            if np.isnan(stats["estimate"]).any():
                reasons = reasons_for_gaps(results, str(name)).to_numpy().ravel()
                parts[-1]["not_estimable"] = np.where(reasons == "", np.nan, reasons)
    return stacked(parts, ["estimand", *KEYS, *STATS, "subgroup", "not_estimable", *LATER_KEYS, SLOPE_KEY])

"""Results of any kind as one tidy table."""

import json

import pandas as pd
import xarray as xr

from studyrunner.results.simulation_summary import summary_table
from studyrunner.results.storage import check_results
from studyrunner.results.sweep import select_run
from studyrunner.results.tidy import effects_table


def tidy(results: xr.Dataset) -> pd.DataFrame:
    """A row for each estimate, as in effects.csv; for a simulation, as in summary.csv.

    A sweep's rows start with their run's number and its value of each swept key.
    """
    check_results(results)
    if results.attrs["kind"] != "sweep":
        return effects_table(results) if results.attrs["kind"] == "run" else summary_table(results)
    swept, parts = json.loads(results.attrs["swept"]), []
    for position, number in enumerate(results["run"].values.tolist()):
        if results["status"].values[position] == "done":
            table = tidy(select_run(results, number))
            keys = (name.removesuffix("_choice") for name in swept)
            choices = {
                f"{key}_choice" if key in table else key: results[name].values[position]
                for key, name in zip(keys, swept, strict=True)
            }
            parts.append(pd.concat([pd.DataFrame({"run": number} | choices, index=table.index), table], axis=1))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({"run": []})

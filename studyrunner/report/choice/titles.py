"""What a page is called if its study has no title."""

import xarray as xr

from studyrunner.report.choice.names import joined, outcome_name, treatment_name
from studyrunner.report.choice.sweep_runs import finished_runs

#: What results hold in the place of a title.
UNTITLED = "Study"


def title_of(results: xr.Dataset) -> str:
    every = finished_runs(results).values() if results.attrs["kind"] == "sweep" else [results]
    if not (runs := [run for run in every if run.attrs["kind"] == "run"]):
        return "Simulation study" if every else UNTITLED
    treatments = dict.fromkeys(map(treatment_name, runs))
    outcomes = dict.fromkeys(outcome_name(run, again=True) for run in runs)
    return f"Effects of {joined([*treatments])} on {joined([*outcomes])}"

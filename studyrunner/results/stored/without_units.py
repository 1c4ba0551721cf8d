"""Results cut down to what may be sent to anybody: estimates, their covariances, and summaries of the whole sample."""

import json

import numpy as np
import xarray as xr

from studyrunner.results.stored.estimates import WITHOUT_UNITS, stored_layout
from studyrunner.results.stored.sweep import SweepRun, combine, select_run


def without_units(results: xr.Dataset) -> xr.Dataset:
    """Nothing is left of single units, or of single clusters, which may be single units. A simulation has neither."""
    if results.attrs["kind"] == "simulation" or WITHOUT_UNITS in results.attrs:
        return results
    return _of_run(results) if results.attrs["kind"] == "run" else _of_sweep(results)


def _of_run(run: xr.Dataset) -> xr.Dataset:
    """A dimension without labels may count anything, so it goes too. So do the biases' rows of the covariance."""
    unlabelled = [dim for dim in run.dims if dim not in run.coords]
    layout = stored_layout(run)
    means = np.sort(np.ravel([layout.positions(variate) for variate in layout.variates if not variate.is_bias]))
    kept = run.drop_dims(["unit", "cluster", *unlabelled]).isel(target=means, target_2=means)
    return kept.assign_attrs({WITHOUT_UNITS: 1})


def _of_sweep(sweep: xr.Dataset) -> xr.Dataset:
    """The sweep's own variables stay as they are, since they compare the runs in ways that need the units."""
    runs = [
        SweepRun("", "", {}, without_units(select_run(sweep, number)) if status == "done" else None)
        for number, status in zip(sweep["run"].values.tolist(), sweep["status"].values, strict=True)
    ]
    of_runs = {name for layout in filter(None, sweep["layout"].values) for name in json.loads(layout)["types"]}
    own = {name: values for name, values in sweep.variables.items() if name not in {*of_runs, "layout", "folder"}}
    labels = {name: values for name, values in own.items() if name in sweep.coords}
    cut = combine(runs).assign(own).assign_coords(labels)
    return cut.assign_attrs(sweep.attrs | {WITHOUT_UNITS: 1})

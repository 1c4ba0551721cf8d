"""`as_grid`: a sweep with a dimension for each key that it swept."""

import itertools
import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner import limits
from studyrunner.errors import require
from studyrunner.messages import warn
from studyrunner.results.files.storage import check_results
from studyrunner.results.stored.sweep import select_run
from studyrunner.results.tables.stacking import SLOPE_KEY

_NOT_ESTIMATES = ("unit", "cluster", "target", "target_2", "biased_target", "axis")
_OF_THE_SWEEP = ("label", "status", "headline_name", "headline_effect", "headline_difference", "unreliable")


def as_grid(sweep: xr.Dataset) -> xr.Dataset:
    """A sweep with its scenarios and swept keys as dimensions, so that `.sel(alpha=0.5, estimator="hajek")` works.

    It keeps the estimates and diagnostics that all finished runs have, at the values of α, policies and subgroups that
    all share. Slopes are kept for every ring or kind that any run has. A point without a finished run holds NaN.
    A run is repeated along a key that does not apply to it.

    Args:
        sweep: The results of a sweep.

    Example:
        After `studyrunner run -m study=demo estimator=hajek,regression output=sweep`:

        >>> import studyrunner
        >>> grid = studyrunner.as_grid(studyrunner.load("sweep"))
        >>> grid["direct"].sel(alpha=0.5, estimator="hajek").dims
        ('stat',)
    """
    check_results(sweep)
    require(sweep.attrs["kind"] == "sweep", "as_grid takes the results of a sweep.")
    finished = sweep.isel(run=sweep["status"].values == "done")
    require(finished.sizes["run"], "No job of this sweep finished.")
    runs = _shared([select_run(finished, number) for number in finished["run"].values.tolist()])
    runs = runs.assign_coords(run=finished["run"].values).reindex(run=sweep["run"].values)
    runs = runs.assign({name: sweep.variables[name] for name in _OF_THE_SWEEP if name in sweep})
    return runs.reindex(run=[*sweep["run"].values, -1], fill_value=_fills(runs)).sel(run=_run_at(sweep))


def _fills(runs: xr.Dataset) -> dict[Any, str]:
    return {name: "" for name, values in runs.data_vars.items() if values.dtype.kind in "OU"}


def _shared(runs: list[xr.Dataset]) -> xr.Dataset:
    """The runs' numbers along `run`, at the labels that all have."""
    terms = list(dict.fromkeys(term for run in runs for term in run.indexes.get(SLOPE_KEY, ())))
    runs = [run.reindex({dim: terms for dim in run.indexes if str(dim).startswith(SLOPE_KEY)}) for run in runs]
    first = runs[0]
    labelled = {dim for dim in first.indexes if dim not in _NOT_ESTIMATES}
    names = [
        name
        for name, values in first.data_vars.items()
        if values.dtype.kind in "fiu"
        and labelled.issuperset(values.dims)
        and all(name in run and run[name].dims == values.dims for run in runs)
    ]
    joined = xr.concat([run[names].drop_attrs(deep=False) for run in runs], "run", data_vars="all", join="inner")
    if joined.sizes.get("alpha") == 0:
        warn("These runs share no value of α, so the grid has none. Set alpha.values or alpha.include for the sweep.")
    return joined.drop_dims([dim for dim, size in joined.sizes.items() if not size])


def _run_at(sweep: xr.Dataset) -> xr.DataArray:
    """The number of the run at each point of the grid, or −1."""
    labels = [f" {label}" for label in sweep["label"].values]
    taken: dict[str, list[Any]] = {}  # each run's value, or None if the key does not apply to it
    for key in json.loads(sweep.attrs["swept"]):
        applies = [key == "scenario" or f" {key.removesuffix('_choice')}=" in label for label in labels]
        if any(applies):  # which a scenario's own keys do not
            # A scenario may have given the key a value of its own, which then is not in the label.
            values = ("null" if value != value or value == "" else value for value in sweep[key].values.tolist())
            taken[key] = [value if has or value != "null" else None for value, has in zip(values, applies, strict=True)]
    axes = {key: [value for value in dict.fromkeys(values) if value is not None] for key, values in taken.items()}
    shape = tuple(map(len, axes.values()))
    require(math.prod(shape) <= limits.JOBS, f"A grid of these keys would have over {limits.JOBS:,} points.")
    numbers = np.full(shape, -1)
    for position, number in enumerate(sweep["run"].values):
        own = (taken[key][position] for key in axes)
        places = (
            range(len(axis)) if at is None else [axis.index(at)] for at, axis in zip(own, axes.values(), strict=True)
        )
        for point in itertools.product(*places):
            numbers[point] = number
    return xr.DataArray(numbers, {key: pd.Index(axis) for key, axis in axes.items()}, list(axes))

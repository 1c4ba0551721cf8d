"""Many runs as one dataset, and back.

Runs differ in their α grids, clusters and policies. So each such dimension is indexed by position and padded,
and its labels become a coordinate along `run`. Nothing is ever joined on floats.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from studyrunner.errors import require, unknown
from studyrunner.results.files.provenance import FORMAT_VERSION
from studyrunner.results.variables.labels import variable

_SHARED = ("stat", "bound", "treatment", "treatment_2")
_PER_RUN = ("config", "warnings", "data_sha256")


@dataclass(frozen=True, eq=False)
class SweepRun:
    """One job of a sweep: its results, or else its error."""

    label: str
    folder: str
    choices: Mapping[str, Any]
    results: xr.Dataset | None
    error: str = ""


def job_label(scenario: str | None, swept: Mapping[str, Any]) -> str:
    """Empty if nothing sets the job apart."""
    words = [f"{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in swept.items()]
    return " ".join([scenario, *words] if scenario is not None else words)


def _positional(dim: Any) -> str:
    return dim if dim in _SHARED else f"{dim}_index"


def _padded(arrays: Mapping[int, xr.Variable], sizes: Mapping[Any, int], runs: int) -> xr.Variable:
    first = next(iter(arrays.values()))
    text = any(array.dtype.kind in "OU" for array in arrays.values())
    # Whole numbers past 2⁵³, such as long cluster ids, would not survive as floats.
    text = text or any(a.dtype.kind in "iu" and np.abs(a.to_numpy()).max(initial=0) > 2**53 for a in arrays.values())
    values = np.full((runs, *(sizes[dim] for dim in first.dims)), "" if text else np.nan, object if text else float)
    for run, array in arrays.items():
        values[run : run + 1][(slice(None), *(slice(size) for size in array.shape))] = array.to_numpy().astype(
            str if text else float
        )
    return xr.Variable(("run", *map(_positional, first.dims)), values.astype(str) if text else values, first.attrs)


def _choice(values: Sequence[Any]) -> Any:
    """A swept key's values: numbers if they all are, else text. NaN or "" where a run has no such key."""
    if all(isinstance(value, int | float | None) and not isinstance(value, bool) for value in values):
        return np.array([np.nan if value is None else value for value in values])
    return np.array(
        ["" if value is None else value if isinstance(value, str) else json.dumps(value) for value in values]
    )


def combine(runs: Sequence[SweepRun]) -> xr.Dataset:
    """The sweep dataset. A failed run is all padding, with its cause in `error`."""
    done = {number: run.results for number, run in enumerate(runs) if run.results is not None}
    sizes: dict[Any, int] = {}
    by_name: dict[Any, dict[int, xr.Variable]] = {}
    coords: dict[Any, Any] = {"run": variable("run", np.arange(len(runs)), "job of the sweep")}
    layouts, labels = [""] * len(runs), set()
    for number, results in done.items():
        sizes |= {dim: max(size, sizes.get(dim, 0)) for dim, size in results.sizes.items()}
        labels |= set(results.coords)
        # As they are read from a file, so that it does not matter whether they were.
        in_order = {**results.data_vars.variables, **results.coords.variables}
        for name, values in in_order.items():
            if name in _SHARED:
                coords[name] = values
            else:
                by_name.setdefault(name, {})[number] = values
        types = {name: values.dtype.name if values.dtype.kind in "iuf" else "str" for name, values in in_order.items()}
        layout = {"sizes": dict(sorted(results.sizes.items())), "types": types, "attrs": results.attrs}
        layouts[number] = json.dumps(layout, default=lambda number: number.item())
    variables: dict[Any, xr.Variable] = {}
    for name, arrays in by_name.items():
        (coords if name in labels else variables)[name] = _padded(arrays, sizes, len(runs))
    keys = list(dict.fromkeys(key for run in runs for key in run.choices))
    swept = [f"{key}_choice" if key in by_name else key for key in keys]
    for key, name in zip(keys, swept, strict=True):
        coords[name] = variable("run", _choice([run.choices.get(key) for run in runs]), f"value of {key}")
    about = {
        "label": ([run.label for run in runs], "what sets the run apart"),
        "folder": ([run.folder for run in runs], "the run's own folder"),
        "status": (["failed" if run.results is None else "done" for run in runs], "done or failed"),
        "error": ([run.error for run in runs], "why the run failed"),
        "layout": (layouts, "sizes, types and attributes of the run's own dataset, as JSON"),
    }
    for name in _PER_RUN:
        about[name] = ([done[k].attrs[name] if k in done else "" for k in range(len(runs))], f"the run's {name}")
    variables |= {name: variable("run", np.array(text, dtype=object), what) for name, (text, what) in about.items()}
    return xr.Dataset(
        variables, coords, {"format_version": FORMAT_VERSION, "kind": "sweep", "swept": json.dumps(swept)}
    )


def select_run(sweep: xr.Dataset, run: int | str) -> xr.Dataset:
    """One run of a sweep, by its number or label, as its own folder holds it but with the sweep's `data.labels`.

    Args:
        sweep: The results of a sweep.
        run: The run's number, from 0, or its label.

    Example:
        After `studyrunner run -m study=demo estimator=hajek,regression output=sweep`:

        >>> import studyrunner
        >>> studyrunner.select_run(studyrunner.load("sweep"), "estimator=hajek").attrs["kind"]
        'run'
    """
    require(sweep.attrs.get("kind") == "sweep", "select_run takes the results of a sweep.")
    known = sweep["label" if isinstance(run, str) else "run"].to_numpy().tolist()
    if run not in known:
        raise unknown("run", run, map(str, known))
    position, stored = known.index(run), sweep.variables
    require(stored["status"].values[position] == "done", f"That run failed: {stored['error'].values[position]}")
    layout = json.loads(stored["layout"].values[position])
    variables = {}
    for name, dtype in layout["types"].items():
        if name in _SHARED:
            variables[name] = stored[name]
            continue
        dims = [str(dim).removesuffix("_index") for dim in stored[name].dims[1:]]
        values = np.asarray(stored[name].values[(position, *(slice(layout["sizes"][dim]) for dim in dims))])
        variables[name] = xr.Variable(dims, values.astype(dtype), stored[name].attrs)
    labels = {"labels": sweep.attrs["labels"]} if "labels" in sweep.attrs else {}
    return xr.Dataset(variables, attrs=layout["attrs"] | labels)

"""The coordinates that results of every kind share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.analysis.effects.intervals import STATS

Variables = dict[str, xr.Variable]

LONG_NAMES = {
    "stat": "statistic",
    "bound": "end of the band",
    "treatment": "own treatment",
    "alpha": "mean probability of treatment in the cluster",
    "arm": "arm of the trial",
    "policy": "distribution of alpha over clusters",
    "program": "value of the programme",
    "exposure": "number of treated neighbours at which the exposure level starts",
    "exposure_term": "own treatment, or a term of the exposure to neighbours",
    "horizon": "time by which the event may have come",
    "subgroup": "subgroup",
    "cluster": "cluster",
    "unit": "position among the table's rows, from 0",
    "term": "term of the propensity model",
    "covariate": "covariate",
    "axis": "coordinate",
    "target": "mean outcome, as treatment|alpha, treatment|arm, treatment|policy, treatment|program=value or "
    "treatment|exposure=start, then |subgroup for a subgroup's",
    "biased_target": "mean outcome, labelled as in target",
    "method_name": "method",
}
_SUFFIXES = {"_from": ", before", "_to": ", after", "_2": ", second of a pair"}


def is_main(name: str) -> bool:
    """Whether an estimand is of the outcome, in the main target."""
    return not name.startswith(("subgroup_", "uptake_", "horizon_"))


def variable(dims: str | Sequence[str], values: Any, long_name: str) -> xr.Variable:
    """A variable with its description."""
    return xr.Variable(dims.split() if isinstance(dims, str) else dims, values, {"long_name": long_name})


def labelled(variables: dict[str, xr.Variable], labels: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    """A dataset with a coordinate for each of its dimensions that has labels. alpha_to takes alpha's."""
    labels = {"stat": STATS, "bound": STATS[2:], "treatment": [0, 1]} | labels
    coords: dict[Any, xr.Variable] = {}
    indexes = {}
    for dim in dict.fromkeys(str(dim) for item in variables.values() for dim in item.dims):
        suffix = next((suffix for suffix in _SUFFIXES if dim.endswith(suffix)), "")
        base = dim.removesuffix(suffix)
        if base in labels:
            coord = variable([dim], np.asarray(labels[base]), LONG_NAMES[base] + _SUFFIXES.get(suffix, ""))
            # Left to the dataset, making the indexes would take a tenth of a small analysis.
            values = pd.Index(coord.values, dtype=object if coord.dtype.kind in "OU" else None, name=dim)
            indexes[dim] = xr.indexes.PandasIndex(values, dim, coord.dtype, fastpath=True)
            coords |= indexes[dim].create_variables({dim: coord})
    return xr.Dataset(variables, xr.Coordinates(coords, indexes), attrs)

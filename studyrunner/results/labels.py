"""The coordinates that results of every kind share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from studyrunner.analysis.effects import STATS

LONG_NAMES = {
    "stat": "statistic",
    "bound": "end of the band",
    "treatment": "own treatment",
    "alpha": "mean probability of treatment in the cluster",
    "policy": "distribution of alpha over clusters",
    "cluster": "cluster",
    "unit": "position among the table's rows, from 0",
    "term": "term of the propensity model",
    "covariate": "covariate",
    "axis": "coordinate",
    "target": "mean outcome, as treatment|alpha or treatment|policy",
    "method_name": "method",
}
_SUFFIXES = {"_from": ", before", "_to": ", after", "_2": ", second of a pair"}


def variable(dims: str | Sequence[str], values: Any, long_name: str) -> xr.Variable:
    """A variable with its description."""
    return xr.Variable(dims.split() if isinstance(dims, str) else dims, values, {"long_name": long_name})


def labelled(variables: dict[str, xr.Variable], labels: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    """A dataset with a coordinate for each of its dimensions that has labels. alpha_to takes alpha's."""
    labels = {"stat": STATS, "bound": STATS[2:], "treatment": [0, 1]} | labels
    coords: dict[str, xr.Variable] = {}
    indexes: dict[str, PandasIndex] = {}
    for dim in dict.fromkeys(str(dim) for item in variables.values() for dim in item.dims):
        suffix = next((suffix for suffix in _SUFFIXES if dim.endswith(suffix)), "")
        base = dim.removesuffix(suffix)
        if base in labels:
            # Built here, since xarray's own inference of indexes takes longer than a small analysis.
            values = np.asarray(labels[base])
            index = pd.Index(values, dtype=object if values.dtype.kind == "U" else None, name=dim)
            indexes[dim] = PandasIndex(index, dim, values.dtype)
            coords[dim] = indexes[dim].create_variables()[dim]
            coords[dim].attrs["long_name"] = LONG_NAMES[base] + _SUFFIXES.get(suffix, "")
    return xr.Dataset(variables, xr.Coordinates(coords, indexes), attrs)

"""Results as tidy tables."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.analysis.effects import STATS
from studyrunner.numerics import Array
from studyrunner.results.stored_estimates import reasons_for_gaps

KEYS = ("treatment", "alpha", "alpha_from", "alpha_to", "policy", "policy_from", "policy_to")
#: Later columns come last, so that a script that reads the earlier ones by position still can.
PROGRAM_KEYS = ("program", "program_from", "program_to")


def key_columns(dims: Sequence[Hashable], labels: Mapping[Any, Any]) -> dict[Any, Array]:
    """The labels of each cell of an array with these dimensions, in C order."""
    grids = np.meshgrid(*(np.asarray(labels[dim]) for dim in dims), indexing="ij")
    return {dim: grid.ravel() for dim, grid in zip(dims, grids, strict=True)}


def stacked(parts: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """Tables of different estimands as one. A scalar fills its column, and a key that a part lacks is empty."""
    sizes, table = [max(map(np.size, part.values())) for part in parts], {}
    for column in columns:
        pieces = [np.broadcast_to(part.get(column, np.nan), size) for part, size in zip(parts, sizes, strict=True)]
        dtype = object if any(piece.dtype.kind in "OU" for piece in pieces) else None
        table[column] = pd.Series(np.concatenate(pieces, dtype=dtype), dtype=dtype)
    return pd.DataFrame(table).astype({"treatment": "Int64"})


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
    return stacked(parts, ["estimand", *KEYS, *STATS, "subgroup", "not_estimable", *PROGRAM_KEYS])


def csv_cell(value: Any) -> str:
    """A value as one cell on one line. Text that a spreadsheet would run as a formula gets an apostrophe."""
    if not isinstance(value, str):
        value = "" if value is None else json.dumps(value, ensure_ascii=False)
    elif value.lstrip().startswith(("=", "+", "-", "@")):
        value = f"'{value}"
    text = " ".join(value.splitlines())
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def csv_lines(table: pd.DataFrame) -> list[str]:
    """The header and rows. Each distinct value is formatted once, which is several times faster than pandas."""
    columns = []
    for name, series in table.items():
        codes, distinct = pd.factorize(series)
        spell = repr if series.dtype.kind == "f" else csv_cell
        cells = np.array([*map(spell, distinct.tolist()), ""], dtype=object)
        columns.append([csv_cell(name), *cells[codes]])
    return [",".join(row) for row in zip(*columns, strict=True)]

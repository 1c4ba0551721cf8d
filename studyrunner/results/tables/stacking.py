"""Arrays of different estimands as rows of one table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from studyrunner.analysis.population.layout import ARMS, EXPOSURES, GRID, POLICIES, PROGRAMS, PlaceKind
from studyrunner.numerics import Array


def _keys(*kinds: PlaceKind) -> tuple[str, ...]:
    return tuple(kind.dim + suffix for kind in kinds for suffix in ("", "_from", "_to"))


KEYS = ("treatment", *_keys(GRID, POLICIES))
#: Later columns come last, so that a script that reads the earlier ones by position still can.
LATER_KEYS = (*_keys(PROGRAMS, ARMS, EXPOSURES), "horizon")
#: Only a run's table has this one.
SLOPE_KEY = "exposure_term"


def key_columns(dims: Sequence[Hashable], labels: Mapping[Any, Any]) -> dict[Any, Array]:
    """The labels of each cell of an array with these dimensions, in C order."""
    grids = np.meshgrid(*(np.asarray(labels[dim]) for dim in dims), indexing="ij")
    return {dim: grid.ravel() for dim, grid in zip(dims, grids, strict=True)}


def stacked(parts: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """Tables of different estimands as one. A scalar fills its column, and a key that a part lacks is empty."""
    sizes = [max(map(np.size, part.values())) for part in parts]
    table: dict[str, pd.Series] = {}
    for column in columns:
        if not any(column in part for part in parts):
            table[column] = pd.Series(np.full(sum(sizes), np.nan))
            continue
        pieces = [np.broadcast_to(part.get(column, np.nan), size) for part, size in zip(parts, sizes, strict=True)]
        dtype = object if any(piece.dtype.kind in "OU" for piece in pieces) else None
        table[column] = pd.Series(np.concatenate(pieces, dtype=dtype), dtype=dtype)
    return pd.DataFrame(table).astype({"treatment": "Int64"})

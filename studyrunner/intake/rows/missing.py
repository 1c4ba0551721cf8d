"""What becomes of a row with a missing value.

A row that goes no longer counts toward its neighbours' exposure, so it goes only if nothing else will do.
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from studyrunner.errors import counted, listing, require
from studyrunner.intake.values.variables import Variable
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.table import Table


class Loss(Enum):
    """What a missing value costs its row."""

    OUTCOME = "outcome"  # the responders stand for it
    TARGET = "place in the target"
    SUBGROUP = "subgroup"
    COVARIATE = "covariate"  # the row, unless it is filled in
    ROW = "row"


class Gap(NamedTuple):
    column: str
    rows: Array  # booleans: where a value that is needed is missing
    loss: Loss
    doubt: str = ""  # sentences on why the values may not be missing at all


def rows_to_keep(table: Table, gaps: Sequence[Gap], missing: str, clusters: Variable | None) -> Array:
    """Booleans for each row, after an error or a warning for what is missing."""
    gaps = [gap for gap in gaps if gap.rows.any()]
    doubts = "".join(f" {gap.doubt}" for gap in gaps if gap.doubt)
    require(
        not gaps or missing != "error",
        f"Missing or infinite values: {_places(table, gaps)}.{doubts} {'Otherwise fill' if doubts else 'Fill'} them "
        f"in, or {_advice(gaps)}.",
    )
    fatal = [gap for gap in gaps if gap.loss is Loss.ROW or (gap.loss is Loss.COVARIATE and missing != "adjust")]
    kept = ~np.any([np.zeros(len(table.rows), dtype=bool), *(gap.rows for gap in fatal)], axis=0)
    require(kept.any(), f"Every row has a missing or infinite value: {_places(table, fatal)}.")
    if fatal:
        warn(
            f"Dropped {(~kept).sum():,} of {len(kept):,} rows for missing or infinite values: {_places(table, fatal)}. "
            f"{_consequence(clusters, kept)}{doubts}"
            + " data.missing=adjust keeps rows that lack a covariate."
            * any(gap.loss is Loss.COVARIATE for gap in fatal)
        )
    for name, rows, loss, _ in gaps:
        if loss in (Loss.TARGET, Loss.SUBGROUP) and (rows & kept).any():
            effect = "are only neighbours" if loss is Loss.TARGET else "are in none of its subgroups"
            warn(f"{name!r} is missing in {table.where(rows & kept)}, so those units {effect}.")
    return kept


def _places(table: Table, gaps: Sequence[Gap]) -> str:
    rows: dict[str, Array] = {}
    for gap in gaps:  # one column can serve twice
        rows[gap.column] = gap.rows | rows.get(gap.column, False)
    return listing((f"{name!r} has {lacking.sum():,} ({table.where(lacking)})" for name, lacking in rows.items()), 5)


def _advice(gaps: Sequence[Gap]) -> str:
    losses = {gap.loss for gap in gaps}
    if not losses & {Loss.ROW, Loss.COVARIATE}:
        return "set data.missing=drop, which keeps those units as neighbours"
    lost = np.any([gap.rows for gap in gaps if gap.loss in (Loss.ROW, Loss.COVARIATE)], axis=0)
    drop = f"data.missing=drop to leave out {counted(lost.sum(), 'row')}, which changes their neighbours' exposure"
    return (
        f"set data.missing=adjust to fill in and flag the covariates, or {drop}"
        if Loss.COVARIATE in losses
        else f"set {drop}"
    )


def _consequence(clusters: Variable | None, kept: Array) -> str:
    bias = "Their treatments no longer count toward their neighbours' exposure{}, which biases spillover toward 0."
    if clusters is None:
        return bias.format("")
    known = ~clusters.missing
    touched, left, every = (np.unique(clusters.values[rows]) for rows in (known & ~kept, kept, known))
    thinned, unplaced = np.intersect1d(touched, left).size, bool((~known & ~kept).any())
    where = f" in {'at least ' * unplaced}{thinned:,} of {len(every):,} clusters" if thinned else " in clusters unknown"
    gone = f"{len(touched) - thinned:,} of {len(every):,} clusters went whole, so the results do not speak for them."
    return " ".join([bias.format(where)] * bool(thinned or unplaced) + [gone] * (len(touched) > thinned))

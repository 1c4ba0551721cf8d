"""Which of a simulation's measures are off by more than chance, and which methods are the most precise.

Each kind of verdict allows for the number of times that it is made, so a study of sound methods gets it by chance at
most one time in twenty.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, stdtrit

from studyrunner.report.choice.cells import Cell
from studyrunner.report.choice.performance import Performance

_CHANCE = 0.05
#: Estimates that differ by under this share of their sd are the same but for rounding.
_SAME = 1e-6


def _measured(rows: list[Performance]) -> list[Performance]:
    return [row for row in rows if row.measures]


def biased(rows: list[Performance]) -> list[Performance]:
    """The truth's own Monte Carlo error counts too."""
    tail = _CHANCE / 2 / max(len(rows := _measured(rows)), 1)

    def is_biased(row: Performance) -> bool:
        error = max(math.hypot(row["bias_se"], row["truth_se"]), 1e-9 * max(abs(row["truth"]), 1e-3))
        return abs(row["bias"]) > stdtrit(row["replicates"] - 1, 1 - tail) * error

    return list(filter(is_biased, rows))


def missing_coverage(rows: list[Performance]) -> tuple[list[Performance], list[Performance]]:
    """Those whose intervals held the truth too seldom, and too often, by an exact binomial test."""
    tail = _CHANCE / 2 / max(len(rows := _measured(rows)), 1)
    counts = {row: (round(row["coverage"] * row["replicates"]), int(row["replicates"])) for row in rows}
    return (
        [row for row, (held, count) in counts.items() if bdtr(held, count, row.analysed.level) < tail],
        [
            row
            for row, (held, count) in counts.items()
            if row["sd"] and bdtrc(held - 1, count, row.analysed.level) < tail
        ],
    )


class Paired(NamedTuple):
    """A method beside the one with the least RMSE in its cell, on the replicates in which both had an estimate."""

    row: Performance
    best: Performance
    replicates: int
    ratio: float  # its RMSE over the best's
    se: float
    is_worse: bool  # by more than chance
    is_same: bool  # whether the two gave the same estimates


def _paired(row: Performance, best: Performance, tail: float) -> Paired | None:
    estimates = [one.replicates()[0] for one in (row, best)]
    errors = np.array([values[: min(map(len, estimates))] for values in estimates]) - best["truth"]
    errors = errors[:, np.isfinite(errors).all(axis=0)]
    if (count := errors.shape[1]) < 3 or not errors.any(axis=1).all():
        return None
    own, of_best = errors**2
    ratio = math.sqrt(own.mean() / of_best.mean())
    se_of_log = (own / own.mean() - of_best / of_best.mean()).std(ddof=1) / math.sqrt(count) / 2
    is_same = bool(np.ptp(errors, axis=0).max() <= _SAME * best["sd"])
    gaps = own - of_best
    is_worse = not is_same and gaps.mean() > stdtrit(count - 1, 1 - tail) * gaps.std(ddof=1) / math.sqrt(count)
    return Paired(row, best, count, ratio, ratio * se_of_log, bool(is_worse), is_same)


def _most_precise(rivals: list[Performance]) -> Performance:
    """On the replicates that all estimated, since a method can look precise by giving up on the hard ones."""
    rivals = [row for row in rivals if row["failed"] <= row["replicates"]] or rivals
    estimates = [row.replicates()[0] for row in rivals]
    errors = np.array([values[: min(map(len, estimates))] for values in estimates]) - rivals[0]["truth"]
    squares = np.square(errors[:, np.isfinite(errors).all(axis=0)]).sum(axis=1)
    relative = dict(zip(rivals, np.round(squares / (squares[0] or 1), 9), strict=True))
    return min(rivals, key=lambda row: (relative[row], row["failed"]))


def precision(rows: list[Performance]) -> dict[Cell, list[Paired]]:
    """For each cell with several methods. The best was picked for its result, so every pair counts as compared."""
    groups = (list(group) for _, group in itertools.groupby(_measured(rows), lambda row: row.cell))
    rivals = [group for group in groups if len(group) > 1]
    tail = _CHANCE / 2 / max(sum(math.comb(len(group), 2) for group in rivals), 1)
    found = {}
    for group in rivals:
        best = _most_precise(group)
        if pairs := [pair for row in group if row is not best and (pair := _paired(row, best, tail))]:
            found[best.cell] = pairs
    return found

"""Dates such as 9999-12-31, which stand for an open or an unknown one."""

from collections.abc import Mapping

import numpy as np

from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.table import Table

#: A date is far off if a gap parts it from the others that is so many times their span, and over a year.
_FAR_SPANS, _FAR_DAYS = 2, 366
_MOST_PLACEHOLDERS, _FEWEST_OTHER_DATES = 3, 5
#: Plain numbers count days from an origin, as a spreadsheet's dates do, if most are over this.
_LEAST_SERIAL = 10_000


def warn_of_placeholders(table: Table, days: Mapping[str, Array], counts: Array, are_dates: bool) -> bool:
    """Of a start long before all other starts, and of an end long after all other dates. Whether there was one.

    `days` has the start and then the end: as days since 1970 if they `are_dates`, and otherwise as plain numbers.
    """
    (start, began), (end, ended) = days.items()
    every_date = np.concatenate([began[counts], ended[counts]])
    if not are_dates and np.mean(every_date > _LEAST_SERIAL) < 0.5:
        return False
    advice = {
        start: "for an unknown date, put in the real one or leave the cell empty",
        end: "for a follow-up that is still open, put in the date on which the unit was last seen",
    }
    far_off = {start: -began >= _first_far_off(-began[counts]), end: ended >= _first_far_off(every_date)}
    far_off = {name: rows & counts for name, rows in far_off.items() if (rows & counts).any()}
    for name, rows in far_off.items():
        day = int(np.floor(days[name][rows][0]))
        warn(
            f"{name!r} is far from the other dates, such as {np.datetime64(day, 'D') if are_dates else day}, in "
            f"{table.where(rows)}. It counts as a real date. If it is a placeholder {advice[name]}, since it makes "
            "the follow-up too long and the risks too low."
        )
    return bool(far_off)


def _first_far_off(days: Array) -> float:
    """The least of the few greatest values that a wide gap parts from all others; or infinity."""
    distinct = np.unique(days[np.isfinite(days)])
    for kept in range(max(len(distinct) - _MOST_PLACEHOLDERS, _FEWEST_OTHER_DATES), len(distinct)):
        others = distinct[:kept]
        span = others[-1] - np.quantile(others, 0.2, method="higher")  # which a placeholder at the other end leaves be
        if distinct[kept] - others[-1] > max(_FAR_SPANS * span, _FAR_DAYS):
            return float(distinct[kept])
    return np.inf

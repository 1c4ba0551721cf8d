"""What a condition may do with dates: compare them, subtract them, and move them by a number of days."""

import numpy as np

from studyrunner.errors import require
from studyrunner.intake.values.dates import Moments
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.dates import SECONDS_A_DAY

#: R's users may compare a date with its count. A number is taken for one if it lies within so many days of the column.
_NEAR = 3650


def _require_alike(a: Moments, b: Moments) -> None:
    require(a.of_day == b.of_day, "a date and a time of day do not compare. Write both, as in '2021-05-15 13:30'.")


def _unit(*moments: Moments) -> float:
    """How many of a condition's numbers make a day."""
    if any(item.per_day == SECONDS_A_DAY for item in moments):
        warn("A condition does arithmetic on one of R's columns of times, whose unit is the second and not the day.")
        return SECONDS_A_DAY
    return 1


def _to_milliseconds(days: Array) -> Array:
    """So that two ways to the same moment do not differ by rounding."""
    return np.round(days * SECONDS_A_DAY, 3) / SECONDS_A_DAY


def with_dates(a: Array | Moments, b: Array | Moments, adding: bool) -> Array | Moments:
    """a + b or a − b, of which at least one is dates or times."""
    if adding and not isinstance(a, Moments):
        a, b = b, a
    require(
        isinstance(a, Moments) and not (adding and isinstance(b, Moments)),
        "a date can be subtracted from another date, or moved by a number of days.",
    )
    assert isinstance(a, Moments)
    if isinstance(b, Moments):
        _require_alike(a, b)
        return np.round((a.days - b.days) * SECONDS_A_DAY, 3) / (SECONDS_A_DAY / _unit(a, b))
    return a._replace(days=a.days + (b if adding else -b) / _unit(a))


def comparable(a: Array | Moments, b: Array | Moments) -> tuple[Array, Array]:
    """Both as numbers on one scale. Beside a date that was written without a time, only the day counts."""
    if not isinstance(a, Moments):
        second, first = comparable(b, a)
        return first, second
    if isinstance(b, Moments):
        _require_alike(a, b)
        first, second = _to_milliseconds(a.days), _to_milliseconds(b.days)
        return (np.floor(first), np.floor(second)) if a.whole_days or b.whole_days else (first, second)
    require(
        _are_counts(a, b),
        "it compares a date or a time with a number. Compare a column of dates with a date such as '2021-05-15', "
        "or one of times with a time such as '13:30'.",
    )
    return a.days * a.per_day, b


def _are_counts(moments: Moments, numbers: Array) -> bool:
    """Whether the numbers can only be R's own counts of such dates, and not years or dates without their dashes."""
    if moments.per_day is None or np.isnan(moments.days).all():
        return False
    numbers = numbers[~np.isnan(numbers)]
    days, like_years = numbers / moments.per_day, (numbers >= 1900) & (numbers <= 2100)
    near = (days > np.nanmin(moments.days) - _NEAR) & (days < np.nanmax(moments.days) + _NEAR)
    return bool(near.all() and (moments.of_day or not like_years.all()))

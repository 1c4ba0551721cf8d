"""The horizons of a time to an event, as a report names and shows them."""

import xarray as xr

from studyrunner.intake.times.durations import IN_DAYS
from studyrunner.report.choice.effect import Effect, stored
from studyrunner.report.choice.own_words import words_for
from studyrunner.results.stored.design import design_of


def time_unit(results: xr.Dataset) -> str:
    """The word before a horizon's number. Only dates say what the unit is."""
    return "day" if any(note.endswith(IN_DAYS) for note in stored(results, "data_notes")) else "time"


def time_words(results: xr.Dataset) -> str | None:
    """The user's words for the column of times, such as "days on study"."""
    column = stored(results, "config")["data"].get("time")
    return words_for(results, column) if isinstance(column, str) else None


def last_horizon(results: xr.Dataset) -> str:
    last = f"{results['horizon'].values[-1]:g}"
    return f"{last} {words}" if (words := time_words(results)) else f"{time_unit(results)} {last}"


def by_horizon(effect: Effect, horizon: float) -> Effect:
    return effect._replace(version="horizon", at=effect.at | {"horizon": horizon})


def censoring_in_words(results: xr.Dataset) -> str:
    """How many of the main results' units were censored, as a clause; or "" if none was."""
    if not design_of(results).is_timed or "cluster_responders" not in results:
        return ""
    asked, known = (int(results[name].sum()) for name in ("cluster_targets", "cluster_responders"))
    share = f"{asked - known:,} of {asked:,} units ({100 * (asked - known) / asked:.3g}%)"
    return f"{share} left before {last_horizon(results)} without the event" * (known < asked)

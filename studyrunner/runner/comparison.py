"""How far the numbers of a study that was run again lie from the stored ones."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from studyrunner.errors import StudyError
from studyrunner.numerics import Array
from studyrunner.results.stored.earlier_faults import narrower_models
from studyrunner.results.stored.estimates import WITHOUT_UNITS, main_kind
from studyrunner.results.stored.sweep import select_run
from studyrunner.results.stored.without_units import without_units
from studyrunner.results.variables.influences import INFLUENCE_VARIABLES
from studyrunner.runner.corrections import corrections

#: Numbers agree if they differ by less than this share of their variable's scale.
TOLERANCE = 1e-6
#: A variable that is 0 but for rounding has no scale of its own, so none is under this share of its unit.
_LEAST_SCALE = 1e-6
#: Warnings change between versions. Which of two near ties is refitted, or among the largest deviations, is chance.
_NOT_RESULTS = ("warned", "resamples", "largest_deviations", *INFLUENCE_VARIABLES)
#: For most estimators these hold nothing but the error of a numerical method, which is judged against the outcome.
_ERRORS = re.compile("^constant_|numerical_error$")
_IN_THE_OUTCOMES_UNIT = re.compile("outcome|direct|total|overall|numerical_error|bias|lambda")
_WITHOUT_A_UNIT = re.compile("uptake_|_ratio$|_effectiveness$")


@dataclass(frozen=True)
class Comparison:
    label: str
    difference: float  # the largest, relative; infinite if the results have different shapes or only one exists
    where: str
    reasons: tuple[str, ...] = ()  # the faults since corrected that bear on it
    caveats: tuple[str, ...] = ()  # the models that it reproduces as they were, and that are now wider


def compare(stored: xr.Dataset, again: xr.Dataset) -> Iterator[Comparison]:
    """How far the numbers have moved of each run that was made again."""
    again = without_units(again) if WITHOUT_UNITS in stored.attrs else again
    if stored.attrs["kind"] != "sweep":
        yield _compared("", stored, again)
        return
    labels = stored["label"].to_numpy().tolist()
    for now, label in enumerate(again["label"].to_numpy().tolist()):
        then = labels.index(label)
        failed = [sweep["status"].to_numpy()[run] != "done" for sweep, run in ((stored, then), (again, now))]
        if all(failed):
            yield Comparison(label, 0.0, "failed both times")
            continue
        try:
            yield _compared(label, select_run(stored, then), select_run(again, now))
        except StudyError as error:
            yield Comparison(label, np.inf, f"{'stored' if failed[0] else 'now'}: {error}")


def _compared(label: str, stored: xr.Dataset, again: xr.Dataset) -> Comparison:
    difference, where = _largest_difference(stored, again)
    if WITHOUT_UNITS in stored.attrs:  # which leaves too little to tell the faults of earlier versions by
        return Comparison(label, difference, where)
    reasons = tuple(corrections(stored, again)) if difference > TOLERANCE else ()
    return Comparison(label, difference, where, reasons, tuple(narrower_models(stored)))


def _largest_difference(stored: xr.Dataset, again: xr.Dataset) -> tuple[float, str]:
    """The largest relative difference, and the variable that has it."""
    outcome_scale = _largest(_estimates(stored[main_kind(stored).means_name].variable)) or 1.0
    worst = (0.0, "")
    for name, then in stored.variables.items():
        if name in _NOT_RESULTS:
            continue
        if mismatch := _mismatch(str(name), then, again.variables.get(name)):
            return np.inf, f"{name} has {mismatch}"
        if then.dtype.kind == "f":
            moved = _relative_difference(then, again.variables[name], _least_scale(str(name), outcome_scale))
            worst = max(worst, (moved, str(name)))
    return worst


def _mismatch(name: str, then: xr.Variable, now: xr.Variable | None) -> str:
    """A difference that has no size, in words; or else ""."""
    if now is None or now.shape != then.shape:
        return "another shape"
    if then.dtype.kind != "f":
        same = name == "failure" or np.array_equal(then.values.astype(str), now.values.astype(str))
        return "" if same else "other values"
    if not np.array_equal(np.isnan(then.values), np.isnan(now.values)):
        return "other gaps"
    infinite = np.isinf(then.values) | np.isinf(now.values)
    return "" if np.array_equal(then.values[infinite], now.values[infinite]) else "other infinite values"


def _least_scale(name: str, outcome_scale: float) -> float:
    if _ERRORS.search(name):
        return outcome_scale
    has_unit = _IN_THE_OUTCOMES_UNIT.search(name) and not _WITHOUT_A_UNIT.search(name)
    return _LEAST_SCALE * (outcome_scale if has_unit else 1.0)


def _relative_difference(then: xr.Variable, now: xr.Variable, least_scale: float) -> float:
    """The scale is the largest estimate, so that a vast bound hides nothing. A larger entry is its own scale."""
    finite = np.isfinite(then.values)
    before = then.values[finite]
    scale = np.maximum(np.abs(before), max(_largest(_estimates(then)), least_scale))
    return _largest((now.values[finite] - before) / scale)


def _estimates(variable: xr.Variable) -> Array:
    """Its values, without any standard errors and bounds."""
    return (variable.isel(stat=0) if "stat" in variable.dims else variable).values


def _largest(values: Array) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))

"""Why a result that an earlier version stored is no longer what its record gives."""

import json
import re
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from studyrunner.analysis.estimation.events import NO_EVENTS
from studyrunner.intake.times.durations import ROUNDED
from studyrunner.intake.times.events import BY_LABELS
from studyrunner.intake.units import DATES, DECIMALS, SINGLE_PRECISION
from studyrunner.intake.values.digit_dates import AS_DIGITS
from studyrunner.intake.values.variables import BLANKS
from studyrunner.numerics import Array
from studyrunner.results.stored.earlier_faults import earlier_faults, made_by
from studyrunner.results.stored.estimates import reasons_for_gaps

#: By a sign in the notes on how the data is now read.
_MISREADINGS = {
    SINGLE_PRECISION: "compared and labelled single-precision numbers as doubles, so that 0.3 was 0.30000001",
    DECIMALS: "parsed a column of decimals again as text",
    DATES: "took dates for text or for counts, and an unquoted date for a subtraction",
    "is read as missing": "took None or NULL for the name of a cluster",
    "Two terms would be called": "let one term overwrite another of the same name",
}
_MISREAD_TIMES = {
    BY_LABELS: "took the code 1 for the event, although its label says that there was none",
    AS_DIGITS: "subtracted dates that were written as digits as if they were numbers of days",
    ROUNDED: "missed events at a horizon, and broke ties, where rounding had moved a time",
}


def _differs(stored: xr.Dataset, again: xr.Dataset, name: str) -> bool:
    return name in stored and (
        name not in again or not np.array_equal(stored[name].astype(str), again[name].astype(str))
    )


def corrections(stored: xr.Dataset, again: xr.Dataset) -> Iterator[str]:
    """The faults of the version that made `stored` which bear on it. Both are one run or one simulation."""
    if any(stored.attrs.get(name) != again.attrs.get(name) for name in ("data_sha256", "input_files")):
        return
    version = made_by(stored)
    if version == "0.1.0":
        yield from _of_the_first_release(stored, again)
    yield from earlier_faults(stored)
    if version == "0.3.0":
        yield from _of_neighbours(stored)
        yield from _of_links_and_times(stored, again)
    if version == "0.3.0" and _had_the_true_propensity_of_a_table(stored):
        yield (
            "With design=table and true_propensity, studyrunner 0.3.0 could let estimator=contextual fit the "
            "propensity after all, and lost which clusters chose together when it resampled them."
        )
    if version in ("0.1.0", "0.2.0", "0.3.0") and any(BLANKS in note for note in _new_notes(stored, again)):
        yield f"studyrunner {version} dropped the rows whose arm was blank, although the propensity named that arm."
    if version not in ("0.1.0", "0.2.0"):
        return
    yield from (f"studyrunner {version} {fault}." for fault in _misreadings(stored, again))
    if _ignored_few_events(stored, again):
        yield (
            f"studyrunner {version} did not count the events behind a mean, so intervals that rest on few were too "
            "narrow. They are now wider, and a ratio that rests on none is not estimable."
        )


def _had_the_true_propensity_of_a_table(stored: xr.Dataset) -> bool:
    config = json.loads(stored.attrs["config"])
    methods = (config.get("methods") or {}).values()
    return any(method["true_propensity"] for method in methods) and config["design"]["name"] == "table"


def _of_neighbours(stored: xr.Dataset) -> Iterator[str]:
    config = json.loads(stored.attrs["config"])
    neighbours, inference = config["neighbours"], config["inference"]
    if neighbours["levels"] and (neighbours["name"] == "cluster" or inference["name"] == "jackknife"):
        yield (
            "In studyrunner 0.3.0, asking for exposure levels could change the other results: their standard errors, "
            "their diagnostics, and the default values of alpha."
        )
    if config["propensity"]["name"] == "trial" and inference.get("groups") and neighbours["name"] != "cluster":
        yield (
            "With neighbours, studyrunner 0.3.0 took each cluster to have drawn its own arm, even where the groups of "
            "inference.groups were randomised whole."
        )


def _of_links_and_times(stored: xr.Dataset, again: xr.Dataset) -> Iterator[str]:
    new_notes = _new_notes(stored, again)
    if _differs(stored, again, "unit_neighbours") or _differs(stored, again, "unit_treated_neighbours"):
        if json.loads(stored.attrs["config"])["neighbours"]["name"] in ("radius", "nearest"):
            yield "studyrunner 0.3.0 lost neighbours at exactly the distance, where large coordinates were rounded."
        else:
            yield f"studyrunner 0.3.0 misread the columns or the ids of this table of links. Now: {' '.join(new_notes)}"
    yield from (f"studyrunner 0.3.0 {fault}." for sign, fault in _MISREAD_TIMES.items() if sign in " ".join(new_notes))


def _new_notes(stored: xr.Dataset, again: xr.Dataset) -> list[str]:
    """The notes on how the data was read that only today's results have."""
    return sorted(set(json.loads(again.attrs["data_notes"])) - set(json.loads(stored.attrs["data_notes"])))


def _misreadings(stored: xr.Dataset, again: xr.Dataset) -> Iterator[str]:
    """What the notes of today's reading show that the first two releases read otherwise."""
    new_notes = " ".join(_new_notes(stored, again))
    yield from (fault for sign, fault in _MISREADINGS.items() if sign in new_notes)
    levels = json.loads(stored.attrs["config"])["propensity"].get("levels")
    if isinstance(levels, list) and _differs(stored, again, "cluster_arm"):
        yield "took a list of propensity.levels in alphabetical order, and not in the factor's"


def _ignored_few_events(stored: xr.Dataset, again: xr.Dataset) -> bool:
    """Whether some interval grew around the same estimate and standard error, or a ratio was withdrawn."""
    for name, then in stored.data_vars.variables.items():
        if "stat" in then.dims and name in again and again[name].shape == then.shape:
            before, now = (values.transpose("stat", ...).values for values in (then, again[name].variable))
            same_estimate, same_se, same_lower, same_upper = np.isclose(before, now, rtol=1e-6, atol=1e-12)
            *_, old_lower, old_upper = before
            *_, lower, upper = now
            grew = same_estimate & same_se & ((~same_lower & (lower < old_lower)) | (~same_upper & (upper > old_upper)))
            withdrawn = str(name).endswith("_ratio") and "effective_events" in again and _withdrawn(name, before, again)
            if grew.any() or withdrawn:
                return True
    return False


def _withdrawn(name: Hashable, before: Array, again: xr.Dataset) -> bool:
    return bool(np.any(~np.isnan(before[0]) & (reasons_for_gaps(again, str(name)).to_numpy() == NO_EVENTS)))


def _of_the_first_release(stored: xr.Dataset, again: xr.Dataset) -> Iterator[str]:
    was = "studyrunner 0.1.0"
    units_then, units_now = (
        run.sizes["unit"] if "unit" in run.sizes else int(run["n_units"]) for run in (stored, again)
    )
    if units_now > units_then:
        yield (
            f"{was} dropped {units_now - units_then:,} rows that lack only their outcome, "
            "which biased spillover toward 0. They now stay as neighbours."
        )
    if coding := [note for note in _new_notes(stored, again) if re.search(r"counts as 1|code for missing", note)]:
        yield f"{was} ignored some of the file's labels or codes for missing. Now: {' '.join(coding)}"
    elif units_now <= units_then and any(
        _differs(stored, again, name) for name in ("unit", "unit_treatment", "cluster", "covariate")
    ):
        yield f"{was} read some ids, value labels or error cells of this file differently."
    if re.search(r'"formula": "[^"]*(\bns\(|\)\s*(\^|\*\*))', stored.attrs["config"]):
        yield f"{was} dropped a power such as log(x)^2, and placed the knots of ns() unlike R on tied data."
    if "not estimable" in again.attrs["warnings"].lower():
        yield f"{was} gave numbers for what the data cannot estimate. Those are now marked as not estimable."
    if "propensity_sd" in stored and np.abs(stored["propensity_sd"]) > 4:
        yield f"{was} integrated a random intercept with so large an sd too coarsely."

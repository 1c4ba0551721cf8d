"""What a run's variables are called in prose."""

from typing import Any

import xarray as xr

from studyrunner.report.effect import is_trial, stored


def about(results: xr.Dataset) -> dict[str, Any]:
    """The attribute `study`, or as much as results from before it existed show."""
    if "study" in results.attrs:
        return stored(results, "study")
    propensity = stored(results, "config")["propensity"]
    return {"labels": {}, "binary_outcome": False, "randomised": is_trial(results) or "levels" in propensity}


def called(results: xr.Dataset, column: str) -> str:
    """By the file's label, in quotation marks since it may be a phrase, or else by its name."""
    label = about(results)["labels"].get(column)
    return f"“{label}”" if label and label != column else column


def outcome_name(results: xr.Dataset) -> str:
    data = stored(results, "config")["data"]
    return called(results, data["outcome"]) + (f" = {data['event']}" if data.get("event") else "")


def treatment_name(results: xr.Dataset) -> str:
    data = stored(results, "config")["data"]
    return called(results, data["treatment"]) + (f" = {data['treated']}" if data.get("treated") else "")


def covariate_names(results: xr.Dataset) -> list[str]:
    return [called(results, name) for name in stored(results, "config")["data"]["covariates"]]


def joined(words: list[str]) -> str:
    """'a, b and c'."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))

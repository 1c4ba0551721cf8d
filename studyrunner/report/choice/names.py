"""What a run's variables are called in prose."""

import re

import xarray as xr

from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.follow_up import last_horizon
from studyrunner.report.choice.own_words import worded_term, words_for_value
from studyrunner.results.stored.design import design_of


def called(results: xr.Dataset, column: str, again: bool = False) -> str:
    """In the user's words; or by the file's label, in quotation marks since it may be a phrase; or else by its name.

    A file's label can mislead, so the column's name stands beside it, unless a text is mentioning it `again`.
    """
    if (words := worded_term(results, column)) != column:
        return words
    label = design_of(results).labels.get(column)
    if not label or label == column:
        return column
    return f"“{label}”" if again else f"“{label}” ({column})"


def _with_value(results: xr.Dataset, column: str, value: str | None, again: bool = False) -> str:
    """A column, with the value that counts as 1 if the study names one."""
    name = called(results, column, again)
    return words_for_value(results, column, value) or f"{name} = {value}" if value else name


def outcome_name(results: xr.Dataset, again: bool = False, timed: bool = True) -> str:
    """Unless `timed` is off, an event comes with its last horizon."""
    data = stored(results, "config")["data"]
    name = _with_value(results, data["outcome"], data.get("event"), again)
    return f"{name} by {last_horizon(results)}" if design_of(results).is_timed and timed else name


def arm_columns_name(results: xr.Dataset) -> str:
    """The column of a trial's arms, or the columns whose combinations those are. It is "" if there is none."""
    given = stored(results, "config")["propensity"].get("arm") or []
    return "/".join(called(results, column) for column in (given if isinstance(given, list) else [given]))


def treatment_name(results: xr.Dataset, again: bool = False) -> str:
    """That of the column of arms, if those are known by name, since they may be different treatments."""
    data = stored(results, "config")["data"]
    if design_of(results).has_named_arms and (arms := arm_columns_name(results)):
        return arms
    return _with_value(results, data["treatment"], data.get("treated"), again)


def adjusted_for(results: xr.Dataset) -> list[str]:
    """The covariates of the models that the estimates rest on, with each categorical one once."""
    config = stored(results, "config")
    if (terms := design_of(results).adjusted_for) is None:  # results from before that was stored
        formulas = [config[kind].get("formula") for kind in ("propensity", "estimator") if "formula" in config[kind]]
        terms = [*config["data"]["covariates"]] if None in formulas or not formulas else []
        terms += [f"the terms {formula}" for formula in formulas if formula and formula.strip() != "1"]
    names = (term if term in config["data"]["covariates"] else re.sub(r"\[[^\]]*\]$", "", term) for term in terms)
    return [called(results, name) for name in dict.fromkeys(names)]


def joined(words: list[str]) -> str:
    """'a, b and c'."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))

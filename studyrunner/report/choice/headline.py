"""A run's main estimates, chosen and worded once for the terminal and the report.

`along_alpha` and `against_control` each make every choice, and a run follows one of them.
"""

from collections.abc import Callable
from typing import Protocol

import xarray as xr

from studyrunner.analysis.effects.intervals import STATS
from studyrunner.analysis.estimation.gaps import INELIGIBLE
from studyrunner.report.choice import against_control, along_alpha
from studyrunner.report.choice.effect import Effect, Row
from studyrunner.report.choice.own_words import words_for, words_for_value
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.user_labels import user_labels

_Choice = Callable[[xr.Dataset], list[Effect]]


class Choices(Protocol):
    main_effects: _Choice  # for the short table
    headline_effects: _Choice  # those that can stand for the whole run, best first
    usual_effects: _Choice  # to fill in what a user's own choice leaves open
    subgroup_effects: _Choice
    complier_effects: _Choice
    told_effects: Callable[[xr.Dataset], tuple[list[Effect], list[Effect]]]


def choices_for(results: xr.Dataset) -> Choices:
    return against_control if design_of(results).goes_by_arm else along_alpha


def headline_effects(results: xr.Dataset) -> list[Effect]:
    return choices_for(results).headline_effects(results)


def complier_rows(results: xr.Dataset) -> list[tuple[Row, Row]]:
    """Each effect on uptake that is estimable, and the complier effect that it gives."""
    effects = choices_for(results).complier_effects(results) if design_of(results).has_uptake else []
    pairs = [(effect._replace(version="uptake"), effect._replace(version="complier")) for effect in effects]
    rows = [(uptake.row(results), complier) for uptake, complier in pairs if complier.name in results]
    return [(_rounded(uptake), complier.row(results)) for uptake, complier in rows if not uptake.reason]


def _rounded(uptake: Row) -> Row:
    """An effect on uptake that is 0 by design is otherwise printed as its rounding error."""
    return uptake._replace(**{stat: round(getattr(uptake, stat), 12) for stat in STATS})


def subgroup_names(results: xr.Dataset) -> dict[str, str]:
    """Each subgroup, and its name in the user's words, or else with the file's label for its value."""
    if not design_of(results).has_subgroups:
        return {}
    pairs = zip(results["subgroup"].values.tolist(), results["subgroup_label"].values.tolist(), strict=True)
    return {name: _subgroup_name(results, name, label) for name, label in pairs}


def _subgroup_name(results: xr.Dataset, name: str, files_label: str) -> str:
    column, _, value = name.partition("=")
    of_column, of_value = words_for(results, column), words_for_value(results, column, value)
    if of_value and not of_column and list(user_labels(results).values()).count(of_value) == 1:
        return of_value
    if value and (of_column or of_value):
        return f"{of_column or column}: {of_value or files_label or value}"
    return f"{name} ({files_label})" if files_label else name


def subgroup_effects(results: xr.Dataset) -> list[Effect]:
    """The effects that are shown for each subgroup."""
    effects = choices_for(results).subgroup_effects(results)
    groups = [None, *subgroup_names(results)]
    estimable = [effect for effect in effects if any(not effect.within(name).row(results).reason for name in groups)]
    return estimable or effects


def subgroup_rows(results: xr.Dataset) -> list[tuple[str, Row]]:
    """By effect and then by subgroup, without the effects that need a treatment that the subgroup cannot get."""
    if not (names := subgroup_names(results)):
        return []
    rows = (
        (shown, effect.within(name).row(results))
        for effect in subgroup_effects(results)
        for name, shown in names.items()
    )
    return [(shown, row) for shown, row in rows if row.reason != INELIGIBLE]

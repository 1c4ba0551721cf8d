"""Every effect between values of α or arms, already worded, for the reader to choose from in the page."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from studyrunner.numerics import Array
from studyrunner.report.choice.along_alpha import anchors
from studyrunner.report.choice.arms import arms_of
from studyrunner.report.choice.effect import Row
from studyrunner.report.choice.headline import subgroup_names
from studyrunner.report.choice.population import main_group
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.estimates import main_kind, reasons_for_gaps

_MOST_CELLS = 40_000
_EFFECTS = {
    "Indirect, on the untreated": ("indirect", 0),
    "Indirect, on the treated": ("indirect", 1),
    "Total": ("total", None),
    "Overall": ("overall", None),
    "Direct": ("direct", None),
}


def _labels(alpha: list[float]) -> list[str]:
    """With as many digits as tell them apart."""
    spellings = ([f"{value:.{digits}g}" for value in alpha] for digits in range(3, 18))
    return next(labels for labels in spellings if len(set(labels)) == len(labels))


class _Axis(NamedTuple):
    """The places on offer."""

    word: str
    positions: Array
    labels: list[str]
    start: list[int]  # the two that are chosen at first


def _axis(results: xr.Dataset, n_groups: int) -> _Axis:
    """A very fine grid is thinned."""
    if design_of(results).goes_by_arm:
        names = [arm.name for arm in arms_of(results)]
        return _Axis("arm", np.arange(len(names)), names, [0, 1])
    alpha = results["alpha"].values.tolist()
    ends = [alpha.index(end) for end in anchors(results)]
    most = max(2, math.isqrt(_MOST_CELLS // (4 * n_groups)))
    kept = np.union1d(np.linspace(0, len(alpha) - 1, min(most, len(alpha))).round().astype(int), ends)
    return _Axis("α", kept, _labels([alpha[k] for k in kept]), np.searchsorted(kept, ends).tolist())


def _effects(results: xr.Dataset) -> dict[str, tuple[str, int | None]]:
    if design_of(results).has_whole_arms:
        return {"Difference": ("overall", None)}
    if design_of(results).has_outcomes_elsewhere:  # which have no treatment of their own
        return {"Overall": ("overall", None)}
    return {
        words: effect
        for words, effect in _EFFECTS.items()
        if effect != ("indirect", 1) or not design_of(results).has_named_arms
    }


def explorer(results: xr.Dataset) -> dict[str, Any] | None:
    """`cells[group][effect]` lists pairs of places row by row, or single places for the direct effect.

    A cell is text, or the position of a reason in `reasons`. It is None where the main table has every comparison.
    """
    if design_of(results).has_one_arm or (design_of(results).has_whole_arms and len(arms_of(results)) == 2):
        return None
    groups, kind, effects = subgroup_names(results), main_kind(results), _effects(results)
    axis = _axis(results, 1 + len(groups))
    reasons: dict[str, int] = {}

    def cell(stats: list[Any], reason: str) -> str | int:
        return reasons.setdefault(reason, len(reasons)) if reason else " ".join(Row("", "", *stats).cells())

    def cells(name: str, treatment: int | None) -> list[list[str | int]]:
        """For each group that the variable holds."""
        why = reasons_for_gaps(results, name)
        chosen = {
            dim: axis.positions if str(dim).startswith(kind.dim) else treatment for dim in why.dims if dim != "subgroup"
        }
        count = why.sizes.get("subgroup", 1)
        stats = results[name].isel(chosen).values.reshape(4, count, -1)
        gaps = why.isel(chosen).values.reshape(count, -1)
        return [list(map(cell, stats[:, group].T.tolist(), gaps[group])) for group in range(count)]

    prefixes = ["", "subgroup_"] if groups else [""]
    by_effect = [
        [group for prefix in prefixes for group in cells(prefix + kind.prefix + name, treatment)]
        for name, treatment in effects.values()
    ]
    return {
        "word": axis.word,
        "places": axis.labels,
        "start": axis.start,
        "effects": list(effects),
        "groups": [main_group(results).capitalize(), *groups.values()],
        "cells": list(zip(*by_effect, strict=True)),
        "reasons": list(reasons),
    }

"""What a report needs to know of a run's neighbours and exposure levels."""

import numpy as np
import xarray as xr

from studyrunner.analysis.population.layout import EXPOSURES
from studyrunner.analysis.population.regimes import levels_in_words
from studyrunner.numerics import Array
from studyrunner.plugin import Mean
from studyrunner.report.choice.change import Change, change_along
from studyrunner.report.choice.effect import Effect
from studyrunner.results.stored.design import design_of


def neighbours_treated(results: xr.Dataset) -> Array:
    """The share treated among the neighbours of each unit that has one who can be."""
    treated, eligible = (results[f"unit_{which}_neighbours"].to_numpy() for which in ("treated", "eligible"))
    return treated[eligible > 0] / eligible[eligible > 0]


def level_names(results: xr.Dataset) -> dict[int, str]:
    """Each exposure level's start, and how many treated neighbours it holds."""
    starts = results["exposure"].values.tolist() if design_of(results).has_levels else []
    return dict(zip(starts, levels_in_words(starts), strict=True)) if starts else {}


def exposure_where(results: xr.Dataset, *levels: int) -> str:
    return " → ".join(level_names(results)[level] for level in levels) + " treated"


def exposure_means(results: xr.Dataset) -> list[Effect]:
    return [
        Effect(f"Mean, {mean.whose}", exposure_where(results, level), "outcome", at, EXPOSURES)
        for mean in (Mean.UNTREATED, Mean.TREATED)
        for level in level_names(results)
        for at in [{"treatment": mean, "exposure": level}]
    ]


def exposure_changes(results: xr.Dataset) -> list[Change]:
    """From the lowest level to each other. A level has no overall effect, so leave that one unused."""
    levels = list(level_names(results))
    return [change_along(EXPOSURES, levels[0], end, exposure_where(results, levels[0], end)) for end in levels[1:]]


def exposure_effects(results: xr.Dataset) -> list[Effect]:
    direct = [
        Effect("Direct", exposure_where(results, level), "direct", {"exposure": level}, EXPOSURES)
        for level in level_names(results)
    ]
    changes = exposure_changes(results)
    return [
        *direct,
        *(change.on_untreated for change in changes),
        *(change.on_treated for change in changes),
        *(change.total for change in changes),
    ]


def best_exposure_spillover(results: xr.Dataset) -> list[Effect]:
    """On the untreated, up to the level with most support, if there are several levels."""
    effects = [change.on_untreated for change in exposure_changes(results)]
    return sorted(effects, key=lambda effect: -np.nan_to_num(effect.clusters(results)))[:1]

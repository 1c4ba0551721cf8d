"""A trial's arms, as a report names them."""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from studyrunner.numerics import Array
from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.own_words import words_for, words_for_value
from studyrunner.results.stored.design import design_of


class Arm(NamedTuple):
    place: Any  # its label along the results' dimension: its name, or its coverage
    name: str
    coverage: float
    clusters: Array  # (N,) booleans

    @property
    def is_mixed(self) -> bool:
        return 0 < self.coverage < 1


def arms_of(results: xr.Dataset) -> list[Arm]:
    """Those that were estimated, the control or the lowest first."""
    if design_of(results).has_named_arms:
        named = zip(results["arm"].values.tolist(), results["arm_coverage"].values.tolist(), strict=True)
        return [
            Arm(name, called_arm(results, name), coverage, results["cluster_arm_name"].values == name)
            for name, coverage in named
        ]
    members = {
        alpha: np.abs(results["cluster_arm"].values - alpha) < 1e-9 for alpha in results["alpha"].values.tolist()
    }
    return [Arm(alpha, _name(results, alpha, clusters), alpha, clusters) for alpha, clusters in members.items()]


def arm_name(results: xr.Dataset, place: Any) -> str:
    return next(arm.name for arm in arms_of(results) if arm.place == place)


def _own_words(results: xr.Dataset, name: str) -> str | None:
    """The user's words for an arm, which may be given as those for a value of the arms' column."""
    config = stored(results, "config")
    column = config["propensity"].get("arm") or config["data"]["treatment"]
    return (words_for_value(results, column, name) if isinstance(column, str) else None) or words_for(results, name)


def words_for_coverage(results: xr.Dataset, alpha: float) -> str | None:
    """The user's words for an arm that is known by its coverage."""
    if "cluster_arm_name" not in results:
        return None
    names = results["cluster_arm_name"].values[np.abs(results["cluster_arm"].values - alpha) < 1e-9]
    return _own_words(results, str(names[0])) if len(set(names)) == 1 else None


def called_arm(results: xr.Dataset, name: str) -> str:
    """For an arm that is known by name."""
    return _own_words(results, name) or (f"arm {name}" if _is_code(name) else name)


def _name(results: xr.Dataset, alpha: float, clusters: Array) -> str:
    """For an arm that is known by its coverage. Results from before names were stored have none."""
    if not design_of(results).has_whole_arms:
        return f"{alpha:.3g}"
    name = str(results["cluster_arm_name"].values[clusters][0]) if "cluster_arm_name" in results else f"{alpha:g}"
    usual = ("intervention" if alpha else "control") if _is_code(name) else name
    return _own_words(results, name) or words_for(results, usual) or usual


def _is_code(name: str) -> bool:
    return bool(re.fullmatch(r"-?[\d.,]+|true|false", name, re.IGNORECASE))

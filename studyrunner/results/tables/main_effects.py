"""The few effects that stand for a simulation, among the many rows of its summary."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.analysis.population.layout import ARMS, GRID
from studyrunner.numerics import Array
from studyrunner.results.stored.headline_choice import HEADLINE_EFFECTS, Choosable
from studyrunner.thresholds import LEAST_ESTIMABLE_SHARE

#: Those of them that a simulation has, best first. With named arms, each arm has its own.
_USUAL = (
    "program_indirect",
    "policy_indirect",
    "indirect",
    "overall",
    "direct",
    "program_overall",
    "exposure_indirect",
)
_FOR_EACH_ARM = {"arm_overall": "arm_to", "arm_indirect": "arm_to", "arm_direct": "arm"}


class SimulatedEffect(NamedTuple):
    """One effect, spelled as the key `headline` takes it: its name, and its value of each key that places it."""

    name: str
    at: dict[str, Any]

    @property
    def choosable(self) -> Choosable:
        return HEADLINE_EFFECTS[self.name]

    @property
    def variable(self) -> str:
        return "subgroup_" * ("subgroup" in self.at) + self.name

    @property
    def places(self) -> list[Any]:
        """Its value of α, arm, policy or programme; two for a change."""
        return [self.at[key] for key in self.choosable.keys if key != "treatment"]

    def rows(self, summary: pd.DataFrame) -> pd.DataFrame:
        """Its row for each method; or more, for the keys that it lacks."""
        rows = summary[summary["estimand"] == self.variable]
        for key, wanted in self.at.items():
            is_number = len(rows) and isinstance(wanted, int | float) and rows[key].dtype != object
            rows = rows[np.abs(rows[key].astype(float) - wanted) < 1e-9 if is_number else rows[key] == wanted]
        return rows

    def replicates(self, simulation: xr.Dataset, method: str) -> Array:
        """The estimates, standard errors, lower ends and upper ends, (4, R)."""
        at = self.at | {"method_name": method}
        stored = simulation.variables[self.variable]
        cell = {dim: simulation.variables[dim].values.tolist().index(at[dim]) for dim in at}
        return stored.isel(cell).transpose("stat", "replicate").values


def estimable(summary: pd.DataFrame) -> pd.DataFrame:
    """The rows that enough replicates estimated for those to stand for the design."""
    estimated = summary["replicates"]
    return summary[(estimated > 1) & (estimated >= LEAST_ESTIMABLE_SHARE * (estimated + summary["failed"]))]


def completed(choice: Mapping[str, Any], summary: pd.DataFrame) -> SimulatedEffect | None:
    """A `headline` with what it leaves open filled in from those rows, if they hold it.

    That is the untreated; the middle place for a direct effect; and the widest change, or the first between names.
    """
    at = dict(choice)
    name = at.pop("effect")
    if HEADLINE_EFFECTS[name].kind is GRID and at.keys() <= {"treatment", "subgroup"} and summary["arm"].notna().any():
        name = ARMS.prefix + name
    keys = HEADLINE_EFFECTS[name].keys
    rows = SimulatedEffect(name, ({"treatment": 0} if "treatment" in keys else {}) | at).rows(summary)
    *_, first, last = [keys[-1], *keys]
    is_change = last.endswith("_to")
    if is_change and not {first, last} <= at.keys():
        rows = rows[rows[first] != rows[last]]
    if not len(rows):
        return None
    if rows[last].dtype != object and is_change:
        rows = rows.iloc[[int(np.argmax(rows[last] - rows[first]))]]
    elif rows[last].dtype != object:
        rows = rows[rows[last] == rows[last].drop_duplicates().quantile(0.5, interpolation="lower")]
    values = {key: rows[key].tolist()[0] for key in [*keys, *at.keys() & {"subgroup"}]}
    whole_numbers = {key: int(value) for key, value in values.items() if key.startswith(("treatment", "exposure"))}
    return SimulatedEffect(name, values | whole_numbers)


def usual_effects(simulation: xr.Dataset, summary: pd.DataFrame) -> list[SimulatedEffect]:
    """Of those that the rows hold, with the default headline first."""
    choices: list[dict[str, Any]] = [{"effect": name} for name in _USUAL]
    if ARMS.dim in simulation.dims:
        control, *others = arms = simulation[ARMS.dim].values.tolist()
        choices = [
            {"effect": name, key: arm} | ({} if key == ARMS.dim else {"arm_from": control})
            for name, key in _FOR_EACH_ARM.items()
            for arm in (arms if key == ARMS.dim else others)
        ]
    return [effect for choice in choices if (effect := completed(choice, summary))]

"""A trial's arms, from its column of them."""

from typing import NamedTuple

import numpy as np

from studyrunner.plugin import Array, Sample, require

from .. import _thresholds as thresholds
from .._wording.phrases import joined
from ._arm_levels import ArmColumn, Levels


class Arms(NamedTuple):
    """L arms: in order of their coverage, or if they are known by name, the control and then the file's order."""

    of_cluster: Array  # (N,) positions
    coverage: Array  # (L,), nominal
    names: tuple[str, ...]
    known_by_name: bool = False

    @property
    def are_whole(self) -> bool:
        return bool(np.isin(self.coverage, (0, 1)).all())

    def in_words(self, arm: int) -> str:
        return f"arm {self.names[arm]!r}" if self.known_by_name else f"arm with coverage {self.coverage[arm]:g}"


def find_arms(sample: Sample, column: str | None, levels: Levels, control: str | None) -> Arms:
    if column is None:
        return _one_arm(sample, levels)
    found = ArmColumn(sample, column)
    require(
        len(found.values) <= thresholds.MOST_ARMS,
        f"{column!r} has {len(found.values):,} values, too many to be a trial's arms. Set propensity.arm to the "
        "column that says which arm each cluster was randomised to.",
    )
    return _by_coverage(found, levels) if control is None else _by_name(found, levels, control)


def _one_arm(sample: Sample, levels: Levels) -> Arms:
    require(
        not np.isin(sample.coverage, (0, 1)).all(),
        "Every cluster was treated whole or not at all. If that was decided at random, set propensity.arm to the "
        "column that says which. If it was not, replace propensity=trial by propensity=cluster_logit.",
    )
    given = list(levels.values() if isinstance(levels, dict) else levels or ())
    require(len(given) <= 1, "propensity.levels has several arms. Set propensity.arm to the column that holds them.")
    coverage = np.array(given or [_observed_coverage(sample.coverage, may_be_whole=False)])
    return Arms(np.zeros(len(sample.clusters), dtype=np.intp), coverage, ("all",))


def _by_coverage(column: ArmColumn, levels: Levels) -> Arms:
    nominal = np.round(column.nominal_coverage(levels), 12)
    column.warn_of_pooling(nominal)
    coverage, arm_of_value = np.unique(nominal, return_inverse=True)
    names = (joined(column.names[arm_of_value == arm].tolist()) for arm in range(len(coverage)))
    return Arms(arm_of_value[column.of_cluster], coverage, tuple(names))


def _by_name(column: ArmColumn, levels: Levels, control: str) -> Arms:
    require(
        len(column.values) > 1,
        f"{column.name!r} holds a single arm, so nothing can be compared with the control. Check propensity.arm, and "
        "that data.where keeps the other arms.",
    )
    order = list(column.file_order)
    order.insert(0, order.pop(column.labels.find(control, "propensity.control")))
    coverage = column.own_coverage() if levels is None else column.given_coverage(levels)
    if coverage is None:
        coverage = np.array([_observed_coverage(shares) for shares in column.observed])
    names = tuple(column.names[order].tolist())
    return Arms(np.argsort(order)[column.of_cluster], np.round(coverage[order], 12), names, known_by_name=True)


def _observed_coverage(shares: Array, may_be_whole: bool = True) -> float:
    """In place of a nominal one, from the shares treated in an arm's clusters."""
    for whole in (0.0, 1.0) if may_be_whole else ():
        if np.mean(shares == whole) >= thresholds.NEARLY_ALL_CLUSTERS:
            return whole
    return float(np.clip(shares.mean().round(2), 0.01, 0.99))

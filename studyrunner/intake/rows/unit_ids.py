"""The ids by which another table names the rows of the study's own."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from studyrunner.consoles import quoted
from studyrunner.errors import StudyError
from studyrunner.intake.rows.id_matching import BLANK, UNKNOWN, Ids, spelled
from studyrunner.intake.values.cells import cell_codes, joint_codes, value_labels
from studyrunner.intake.values.combinations import joined_label
from studyrunner.numerics import Array
from studyrunner.readers.precision import EXACT_SINGLE
from studyrunner.readers.table import Table
from studyrunner.settings import DataSettings


class UnitIds:
    """If data.id is several columns, a unit's `own` id counts within the values of the others, its `scopes`."""

    def __init__(self, table: Table, data: DataSettings, selected: Array) -> None:
        """`selected` has the positions of the rows that data.where keeps. Each must have an id of its own."""
        self._table, self._data = table, data
        #: Each column's distinct ids, and each row's position among those, which is −1 where it has none.
        self.parts: dict[str, Ids] = {}
        self._codes: dict[str, Array] = {}
        for name in data.id_columns:
            codes, cells = spelled(table.columns[name])
            merged, values = pd.factorize(np.array([cell or None for cell in cells], dtype=object))
            self.parts[name] = Ids(name, values.tolist(), value_labels(table.columns[name]))
            self._codes[name] = merged[codes]
        joint = joint_codes(list(self._codes.values())) if self.parts else np.arange(len(table.rows))
        self._require_each_once(joint, selected)
        # A row outside the study that repeats an id is the same unit at another time.
        in_order = np.concatenate([selected, np.setdiff1d(np.arange(len(joint)), selected)])
        in_order = in_order[joint[in_order] >= 0]
        #: The positions of the rows that stand for a unit, in the study or outside it.
        self.rows = np.sort(in_order[np.unique(joint[in_order], return_index=True)[1]])
        #: A number for each row's data.cluster, and −1 where that is missing; or None without clusters.
        self.cluster: Array | None = None
        if data.cluster_columns:
            self.cluster = joint_codes([cell_codes(table.columns[name]) for name in data.cluster_columns])

    @property
    def own(self) -> Ids:
        """The last column that is not one of data.cluster, if there is such a one."""
        names = [name for name in self.parts if name not in self._data.cluster_columns] or list(self.parts)
        return self.parts[names[-1]]

    @property
    def scopes(self) -> list[str]:
        return [name for name in self.parts if name != self.own.name]

    @property
    def in_words(self) -> str:
        return " and ".join(map(repr, self.parts))

    @property
    def n_rows(self) -> int:
        return len(self._table.rows)

    def _require_each_once(self, joint: Array, selected: Array) -> None:
        wrong = np.zeros(len(joint), dtype=bool)
        wrong[selected] = pd.Index(joint[selected]).duplicated(keep=False) | (joint[selected] < 0)
        if not wrong.any():
            return
        clusters = [name for name in self._data.cluster_columns if name not in self.parts]
        within = joint_codes([joint, *(cell_codes(self._table.columns[name]) for name in clusters)])[selected]
        numbers = self.own.numbers
        advice = "If the ids start again within the values of another column, list both in data.id."
        if clusters and within.min() >= 0 and pd.Index(within).is_unique:
            setting = quoted(f"data.id=[{','.join([*clusters, *self.parts])}]")
            advice = f"The ids start again in each {'/'.join(clusters)!r}, so set {setting}."
        elif (
            numbers is not None and np.array_equal(numbers.astype(np.float32), numbers) and numbers.max() > EXACT_SINGLE
        ):
            advice = "They seem to have been rounded to single precision. Save them again as text or as whole numbers."
        raise StudyError(
            f"data.id must name each unit once, and {self.in_words} is repeated or missing in "
            f"{self._table.where(wrong)}. {advice}"
        )

    def rows_of(self, own: Array, scopes: Sequence[Array] = ()) -> Array:
        """The row that each id names, or BLANK or UNKNOWN, from its positions among the values of each part."""
        given = dict(zip([self.own.name, *self.scopes], [own, *scopes], strict=True))
        joint = joint_codes([np.concatenate([self._codes[name][self.rows], given[name]]) for name in given])
        row_of_joint = np.full(joint.max() + 2, UNKNOWN)  # whose last entry is for an id that has an unknown part
        row_of_joint[joint[: len(self.rows)]] = self.rows
        return np.where(own == BLANK, BLANK, row_of_joint[joint[len(self.rows) :]])

    @cached_property
    def whole(self) -> Ids:
        """Those of the `rows`, each in one cell. Several parts are joined as in 3/7."""
        parts = [np.array(ids.values, dtype=object)[self._codes[name][self.rows]] for name, ids in self.parts.items()]
        if self.scopes:
            return Ids("/".join(self.parts), [joined_label(label) for label in zip(*parts, strict=True)], {})
        return Ids(self.own.name, parts[0].tolist(), value_labels(self._table.columns[self.own.name]))

    def rows_of_whole(self, positions: Array) -> Array:
        """As `rows_of`, from positions among the `whole` ids."""
        return np.where(positions < 0, positions, self.rows[np.maximum(positions, 0)])

    def share_within_clusters(self, source: Array, target: Array) -> float:
        """Of the links between two different rows. It is NaN without clusters, or without such links."""
        known = (source >= 0) & (target >= 0) & (source != target)
        if self.cluster is None or not known.any():
            return np.nan
        return float(np.mean(self.cluster[source[known]] == self.cluster[target[known]]))

    @property
    def share_within_by_chance(self) -> float:
        """What that would be if links had nothing to do with clusters."""
        if self.cluster is None:
            return np.nan
        shares = np.bincount(self.cluster[self.rows] + 1) / len(self.rows)
        return float(shares @ shares)

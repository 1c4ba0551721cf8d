"""Links as their table, matrix or graph lists them."""

import dataclasses
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.rows.id_matching import UNKNOWN, Match
from studyrunner.intake.values.cells import NO_VALUE
from studyrunner.intake.values.missing_codes import without_missing_codes
from studyrunner.intake.values.variables import VariableReader
from studyrunner.numerics import Array
from studyrunner.readers.table import Table

#: The name by which neighbours.where knows an entry of a matrix.
ENTRY = "value"
#: Starts an error or a warning about them.
IN_THE_LINKS = "In the table of links"


@dataclass(frozen=True, eq=False)
class Listed:
    """m rows, each with a source and k targets: positions among the rows of the units' table, or BLANK or UNKNOWN."""

    source: Array  # (m,)
    targets: Array  # (m, k)
    #: The same m rows with the columns that are not ends, and with any that neighbours.where names.
    others: Table
    #: The ids that are not among the units', with how often each is named.
    strangers: Counter[str] = field(default_factory=Counter)
    #: Sentences on what those may be.
    hints: list[str] = field(default_factory=list)
    #: Whether the links have a direction, if their format says.
    directed: bool | None = None
    #: A warning that matters only if they have.
    if_directed: str = ""
    #: Whether they are a matrix without ids.
    is_by_position: bool = False

    @property
    def ends(self) -> tuple[Array, Array]:
        """The source and the target of every link, (m·k,) each."""
        return np.repeat(self.source, self.targets.shape[1]), self.targets.ravel()

    def take(self, rows: Array) -> "Listed":
        return dataclasses.replace(
            self, source=self.source[rows], targets=self.targets[rows], others=self.others.take(rows)
        )


def rows_meeting(condition: Condition | None, table: Table, decimal: str) -> Array:
    """Booleans for each row of a table of links."""
    if condition is None:
        return np.ones(len(table.rows), dtype=bool)
    codes = [f"{name}={word}" for name in condition.columns for word in NO_VALUE if word]
    cleared = without_missing_codes(dataclasses.replace(table, notes=[]), codes)
    chosen = condition.decided(VariableReader(cleared, decimal, condition.columns))
    table.notes.append(f"neighbours.where selects {chosen.sum():,} of {len(chosen):,} rows of links.")
    return chosen


def strangers_in(matches: dict[str, Match]) -> Counter[str]:
    strangers: Counter[str] = Counter()
    for match in matches.values():
        times = np.bincount(match.codes, minlength=len(match.cells))
        strangers.update({match.cells[k]: int(times[k]) for k in np.flatnonzero(match.found == UNKNOWN)})
    return strangers


def hints_of_resemblance(matches: dict[str, Match]) -> list[str]:
    examples = {kind: example for match in matches.values() for kind, example in match.resembled.items()}
    return [
        f"{cell!r} differs from the id {unit!r} only by {kind}, but so do some of the units' own ids, so it is not "
        "matched. Spell the ids alike in both tables."
        for kind, (cell, unit) in examples.items()
    ]

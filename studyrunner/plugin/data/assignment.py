"""How whole clusters were assigned to arms."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, TypeVar

from studyrunner.numerics import Array

T = TypeVar("T", bound=type)


@dataclass(frozen=True, eq=False, kw_only=True)
class Assignment:
    """The arms that clusters were assigned to, or chose. It comes from the fitted propensity, whatever the neighbours.

    Attributes:
        arm: The position of each unit's arm among the L arms, (n,). It is −1 in a cluster with nobody eligible.
        block: The number of the block within which each unit's arm was drawn, (n,), or None if there are no blocks.
        coverage: Each arm's nominal share treated, (L,), or None if the arms are an offer and its absence.
        names: The arms' names with the control's first, if arms are known by name. Otherwise they go by coverage.
    """

    arm: Array
    block: Array | None = None
    coverage: Array | None = None
    names: tuple[str, ...] = ()

    def __getitem__(self, units: Array | slice) -> "Assignment":
        return dataclasses.replace(self, arm=self.arm[units], block=None if self.block is None else self.block[units])


def taking_arm_and_block(cls: T) -> T:
    """Let a dataclass with an `assignment` also be built with `arm` and `block`, as programs from before 0.4 do."""
    build = cls.__init__  # type: ignore[misc]

    @functools.wraps(build)
    def with_assignment(self: Any, **fields: Any) -> None:
        if given := {name: fields.pop(name) for name in ("arm", "block") if name in fields}:
            parts = (vars(known) if (known := fields.get("assignment")) else {}) | given
            fields["assignment"] = None if parts.get("arm") is None else Assignment(**parts)
        build(self, **fields)

    cls.__init__ = with_assignment  # type: ignore[misc]
    return cls

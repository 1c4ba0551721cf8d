"""Overrides as single changes to a config."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hydra.core.override_parser.types import Override

from studyrunner import limits
from studyrunner.config.composer import Composer
from studyrunner.config.overrides import parse, unquoted
from studyrunner.config.schema import SECTIONS, RunnerSettings
from studyrunner.errors import StudyError, require, unknown
from studyrunner.plugin.base import KINDS, option_types


@dataclass(frozen=True)
class Change:
    """One override with one value."""

    key: str
    line: str
    value: Any
    group: bool  # it chooses a config
    typed: bool  # on the command line, and not in a study file
    sweep: str = ""  # the sweep that it is a value of, as written

    @property
    def slot(self) -> str:
        """Of two changes with the same slot, the later replaces the earlier. A mapping sets only the keys in it."""
        return f"{self.key}{sorted(map(str, self.value))}" if isinstance(self.value, dict) else self.key

    @property
    def resets(self) -> bool:
        """Whether it is ~key for one of the study's own keys, which then takes its default."""
        section, *rest = self.key.split(".")
        of_study = section != "hydra" and len(rest) <= (section in (*KINDS, *SECTIONS))
        return self.line.startswith("~") and of_study and not self.group


def changes_of(override: Override, composer: Composer, typed: bool) -> list[Change]:
    """One for each value that the override sweeps."""
    key = override.key_or_group

    def change(line: str, value: Any, sweep: str = "") -> Change:
        return Change(key, line, value, composer.is_group(key) and not isinstance(value, dict), typed, sweep)

    if not override.is_sweep_override():
        return [change(str(override.input_line), override.value())]
    require(
        override.is_discrete_sweep() and not override.is_hydra_override() and key not in option_types(RunnerSettings),
        f"{override.input_line} cannot be swept. A sweep takes listed values of the analysis's keys.",
    )
    # Each value is read back from the line that will run, since Hydra shuffles anew for every iterator.
    texts = itertools.islice(override.sweep_string_iterator(), limits.JOBS + 1)
    lines = [f"{override.get_key_element()}={text}" for text in texts]
    require(lines, f"{override.input_line} has no values, so there is nothing to run.")
    require(len(lines) <= limits.JOBS, limits.TOO_MANY_JOBS)
    return [change(line, unquoted(parse(line, composer.parser).value()), str(override.input_line)) for line in lines]


def in_order(axes: Iterable[list[Change]]) -> list[list[Change]]:
    """The last of those that share a slot, in the order in which Hydra would apply them."""
    by_slot: dict[str, list[Change]] = {}
    for axis in axes:
        by_slot.pop(axis[0].slot, None)
        by_slot[axis[0].slot] = axis
    return list(by_slot.values())


def refuse_sweeps(changes: Iterable[Change]) -> None:
    for change in (change for change in changes if change.sweep):
        as_list = "" if change.group else f", or write '{change.key}=[{change.sweep.partition('=')[2]}]' for a list"
        raise StudyError(f"{change.sweep} has several values. Add -m to sweep them{as_list}.")


def with_resets(plain: dict[str, Any], changes: Iterable[Change]) -> dict[str, Any]:
    """The config without the keys that ~key names, so that they take their defaults."""
    for change in (change for change in changes if change.resets):
        section, _, key = change.key.rpartition(".")
        owner = plain.get(section, {}) if section else plain
        if key not in owner.keys() - {"name"}:
            raise unknown("key", change.key, [f"{section}.{name}".lstrip(".") for name in owner if name != "name"])
        del owner[key]
        if change.key in SECTIONS:
            plain[key] = {}
    return plain

"""Checks of a plugin's mathematics, for use in a test suite. `studyrunner plugins check` runs the same ones."""

from typing import Any

from studyrunner.plugin import Plugin
from studyrunner.testing.checks import run_checks

__all__ = ["check_plugin"]


def check_plugin(kind: str, plugin: str | Plugin, /, **options: Any) -> None:
    """Raise AssertionError, listing every failed check, unless the plugin passes them all.

    `plugin` is a registered name, which takes `options`, or an instance.
    """
    __tracebackhide__ = True
    failed = [f"{claim}: {failure}" for claim, failure in run_checks(kind, plugin, options).items() if failure]
    if failed:
        raise AssertionError("\n".join(["These checks failed:", *failed]))

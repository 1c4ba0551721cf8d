"""Checks of a plugin's mathematics, for use in a test suite. `studyrunner plugins check` runs the same ones."""

from typing import Any

from studyrunner.plugin import Plugin
from studyrunner.testing.checks import run_checks

__all__ = ["check_plugin"]


def check_plugin(kind: str, plugin: str | Plugin, /, **options: Any) -> None:
    """Raise AssertionError, listing every failed check, unless the plugin passes all that apply to it.

    A study that the plugin refuses by name is no failure, unless it refuses them all.

    Args:
        kind: The kind of plugin, such as "estimator".
        plugin: A registered name, or an instance.
        **options: The options for a plugin that is given by its name.

    Example:
        >>> from studyrunner.testing import check_plugin
        >>> check_plugin("allocation", "cluster_effect", sd=2)
    """
    __tracebackhide__ = True
    failed = [f"{claim}: {detail}" for status, claim, detail in run_checks(kind, plugin, options) if status == "FAILED"]
    if failed:
        raise AssertionError("\n".join(["These checks failed:", *failed]))

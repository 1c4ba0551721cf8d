"""Causal inference under partial interference."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from studyrunner.errors import StudyError, StudyWarning

if TYPE_CHECKING:
    from studyrunner.api.saving import save
    from studyrunner.api.simulations import simulate
    from studyrunner.api.single import analyze
    from studyrunner.api.sweeps import sweep
    from studyrunner.report.journal_table import table
    from studyrunner.report.page import write_report
    from studyrunner.report.summary import summary
    from studyrunner.results.derived.confounding import adjusted, tipping_point
    from studyrunner.results.derived.contrasts import contrast, effectiveness, ratio
    from studyrunner.results.derived.differences import compare
    from studyrunner.results.derived.grid import as_grid
    from studyrunner.results.files.storage import load
    from studyrunner.results.stored.sweep import select_run
    from studyrunner.results.tables.tidy import tidy

__all__ = [
    "StudyError",
    "StudyWarning",
    "adjusted",
    "analyze",
    "as_grid",
    "compare",
    "contrast",
    "effectiveness",
    "load",
    "ratio",
    "save",
    "select_run",
    "simulate",
    "summary",
    "sweep",
    "table",
    "tidy",
    "tipping_point",
    "write_report",
]

# Imported on first use, so that `studyrunner --help` loads no scientific library.
_HOMES = {
    "analyze": "api.single",
    "sweep": "api.sweeps",
    "simulate": "api.simulations",
    "save": "api.saving",
    "summary": "report.summary",
    "table": "report.journal_table",
    "write_report": "report.page",
    "tidy": "results.tables.tidy",
    "adjusted": "results.derived.confounding",
    "tipping_point": "results.derived.confounding",
    "as_grid": "results.derived.grid",
    "compare": "results.derived.differences",
    "contrast": "results.derived.contrasts",
    "effectiveness": "results.derived.contrasts",
    "ratio": "results.derived.contrasts",
    "load": "results.files.storage",
    "select_run": "results.stored.sweep",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("studyrunner")
    if name in _HOMES:
        return getattr(import_module(f"studyrunner.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'studyrunner' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Causal inference under partial interference."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from studyrunner.errors import StudyError, StudyWarning

if TYPE_CHECKING:
    from studyrunner.api.saving import save
    from studyrunner.api.single import analyze
    from studyrunner.api.sweeps import sweep
    from studyrunner.report.page import write_report
    from studyrunner.report.summary import summary
    from studyrunner.results.confounding import adjusted, tipping_point
    from studyrunner.results.contrasts import contrast, effectiveness, ratio
    from studyrunner.results.differences import compare
    from studyrunner.results.storage import load
    from studyrunner.results.sweep import select_run
    from studyrunner.results.tidy import tidy

__all__ = [
    "StudyError",
    "StudyWarning",
    "adjusted",
    "analyze",
    "compare",
    "contrast",
    "effectiveness",
    "load",
    "ratio",
    "save",
    "select_run",
    "summary",
    "sweep",
    "tidy",
    "tipping_point",
    "write_report",
]

# Imported on first use, so that `studyrunner --help` loads no scientific library.
_HOMES = {
    "analyze": "api.single",
    "sweep": "api.sweeps",
    "save": "api.saving",
    "summary": "report.summary",
    "write_report": "report.page",
    "tidy": "results.tidy",
    "adjusted": "results.confounding",
    "tipping_point": "results.confounding",
    "compare": "results.differences",
    "contrast": "results.contrasts",
    "effectiveness": "results.contrasts",
    "ratio": "results.contrasts",
    "load": "results.storage",
    "select_run": "results.sweep",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("studyrunner")
    if name in _HOMES:
        return getattr(import_module(f"studyrunner.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'studyrunner' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

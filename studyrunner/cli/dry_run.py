"""Trying a drafted study, so that `init` never says to run one that fails."""

import warnings
from typing import Any

from studyrunner.api.single import analyze
from studyrunner.errors import StudyError
from studyrunner.intake.hints.trials import Hint


def why_it_fails(data: dict[str, Any], *designs: Hint) -> str:
    """The error that a run would give, or "". `data` has whole paths, and a later design overrides an earlier."""
    plugins = {kind: name for design in designs for kind, name in design.plugins.items()}
    options = {kind: chosen for design in designs for kind, chosen in design.options.items()}
    methods: dict[str, Any] = {
        kind: {"name": name} | options.get(kind, {}) for kind, name in ({"inference": "jackknife"} | plugins).items()
    }
    roles = {key: value for key, value in data.items() if key not in ("path", "outcome_path", "source")}
    try:
        with warnings.catch_warnings(action="ignore"):  # the run itself gives them
            analyze(data["path"], outcome_table=data.get("outcome_path"), **roles, **methods)
    except StudyError as error:
        return str(error)
    return ""

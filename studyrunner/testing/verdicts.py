"""What a check of a plugin can find."""

import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal, NamedTuple

import studyrunner
from studyrunner.errors import Refusal, StudyError

#: By the claim that each tests. A check raises if the claim fails, and may return what the plugin refused on the way.
Checks = dict[str, Callable[[Any], Iterable[str] | None]]


class Verdict(NamedTuple):
    status: Literal["ok", "FAILED", "refused", "skipped"]
    claim: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.status:8}{self.claim}" + f": {self.detail}" * bool(self.detail)


class DoesNotApply(Exception):
    """The claim is not one that this plugin makes. The message says why."""


def applies(condition: object, otherwise: str) -> None:
    if not condition:
        raise DoesNotApply(otherwise)


def is_refusal(error: Exception, kind: str) -> bool:
    """Whether a plugin declined a study: in `unsupported`, or by an error from its own code that names its kind."""
    if isinstance(error, Refusal):
        return True
    if not isinstance(error, StudyError) or kind != "estimator" or kind not in str(error):
        return False
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name != "require"]
    return not Path(frames[-1].filename).is_relative_to(Path(studyrunner.__file__).parent)

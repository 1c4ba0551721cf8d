"""Whether the sound runs that ask one question by different methods give one answer."""

from typing import NamedTuple

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.report.choice.all_pairs import MOST_RUNS, all_pairs
from studyrunner.report.choice.effect import Row
from studyrunner.report.choice.questions import changed_parts
from studyrunner.report.choice.specifications import Specification


class Agreement(NamedTuple):
    specs: list[Specification]  # with different estimates
    p_value: float
    pooled: Row  # the plain mean of their estimates
    furthest: tuple[Specification, Specification]  # the two that are most standard errors apart

    @property
    def is_rejected(self) -> bool:
        return self.p_value < 1 - self.specs[0].results.attrs["level"]


def agreements(specs: list[Specification]) -> list[Agreement]:
    """A test for each question that has several answers. The runs are of one outcome."""
    questions: list[list[Specification]] = []
    for spec in (spec for spec in specs if spec.is_sound):
        asking = next((runs for runs in questions if not changed_parts(runs[0], spec)), None)
        if asking is None:
            questions.append([spec])
        elif len(asking) < MOST_RUNS and not any(_repeats(spec, other) for other in asking):
            asking.append(spec)
    return [test for runs in questions if len(runs) > 1 and (test := _test(runs))]


def _repeats(spec: Specification, other: Specification) -> bool:
    """As a run does that changes only the intervals."""
    return abs(spec.headline.estimate - other.headline.estimate) <= 1e-9 * other.headline.se


def _test(specs: list[Specification]) -> Agreement | None:
    try:
        found = all_pairs([spec.results for spec in specs], [spec.effect for spec in specs])
    except StudyError:  # the table of differences gives the reason
        return None
    if found is None:
        return None
    difference, se, _, _ = found.stats
    one, other = np.unravel_index(np.argmax(np.abs(difference) / np.where(se > 0, se, np.inf)), se.shape)
    pooled = Row(*specs[0].headline.heading, *found.mean.tolist())
    return Agreement(specs, found.p_value, pooled, (specs[one], specs[other]))

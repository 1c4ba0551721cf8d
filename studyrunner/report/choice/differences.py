"""How each run's headline effect differs from the first run's."""

import math
from typing import NamedTuple

from studyrunner.errors import StudyError
from studyrunner.report.choice.effect import Row
from studyrunner.report.choice.questions import changed_parts, method_changed
from studyrunner.report.choice.specifications import Specification
from studyrunner.results.derived.pairing import Pairing


class Difference(NamedTuple):
    spec: Specification
    reference: Specification
    changed: list[str]  # the parts of the estimand; none if only the method differs
    row: Row  # whose reason says why there is no interval
    p_value: float = math.nan
    is_clear: bool = False  # whether it is beyond chance, allowing for the number of comparisons

    @property
    def changes_both(self) -> bool:
        """The estimand, and the method too."""
        return bool(self.changed) and method_changed(self.reference, self.spec)

    @property
    def changes_in_words(self) -> str:
        return ", ".join(self.changed + ["method"] * (self.changes_both or not self.changed))

    @property
    def is_tested(self) -> bool:
        """Runs that cannot be paired are not, and nor are runs with one and the same estimate."""
        return self.row.se > 0

    @property
    def width_ratio(self) -> float:
        """Of the run's own interval to the reference's."""
        ours, theirs = (spec.headline.upper - spec.headline.lower for spec in (self.spec, self.reference))
        return ours / theirs if 0 < theirs < math.inf else math.nan


def differences(specs: list[Specification]) -> list[Difference]:
    """Of each later run that has an estimate from the first that has one. The runs are of one outcome."""
    estimable = [spec for spec in specs if not spec.headline.reason]
    found = [_difference(estimable[0], spec) for spec in estimable[1:]]
    tested = sum(difference.is_tested for difference in found)
    return [
        difference._replace(is_clear=difference.p_value * tested < 1 - difference.reference.results.attrs["level"])
        if difference.is_tested
        else difference
        for difference in found
    ]


def _difference(reference: Specification, spec: Specification) -> Difference:
    changed, heading = changed_parts(reference, spec), spec.headline.heading
    try:
        pairing = Pairing([reference.results, spec.results])
    except StudyError as error:
        unpaired = Row(*heading, spec.headline.estimate - reference.headline.estimate, math.nan, math.nan, math.nan)
        return Difference(spec, reference, changed, unpaired._replace(reason=str(error)))
    found = pairing.differences(reference.effect.quantity(reference.results, 0), spec.effect.quantity(spec.results, 1))
    support = "weak" if "weak" in (reference.headline.support, spec.headline.support) else ""
    estimate, se, lower, upper = found.stats(reference.results.attrs["level"]).ravel().tolist()
    return Difference(
        spec, reference, changed, Row(*heading, estimate, se, lower, upper, "", support), found.p_value.item()
    )

"""How each run's headline effect differs from the first run's."""

import math
from typing import NamedTuple

import xarray as xr

from studyrunner.analysis.population.layout import GRID
from studyrunner.errors import StudyError
from studyrunner.report.choice.effect import Effect, Row
from studyrunner.report.choice.questions import changed_parts, method_changed
from studyrunner.report.choice.specifications import Specification
from studyrunner.results.derived.pairing import Pairing

#: An interval so many times as wide as another is enough to explain a loss of significance.
MUCH_WIDER = 1.25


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
    found = [difference_between(estimable[0], spec) for spec in estimable[1:]]
    tested = sum(difference.is_tested for difference in found)
    return [
        difference._replace(is_clear=difference.p_value * tested < 1 - difference.reference.results.attrs["level"])
        if difference.is_tested
        else difference
        for difference in found
    ]


def difference_between(reference: Specification, spec: Specification) -> Difference:
    """As one comparison, whose `is_clear` is not yet judged."""
    row, p_value = paired(reference.results, reference.effect, spec.results, spec.effect)
    return Difference(spec, reference, changed_parts(reference, spec), row, p_value)


def paired(first: xr.Dataset, of_first: Effect, second: xr.Dataset, of_second: Effect) -> tuple[Row, float]:
    """The second run's effect less the first's, and its p-value."""
    ours, theirs = of_first.row(first), of_second.row(second)
    try:
        pairing = Pairing([first, second])
    except StudyError as error:
        unpaired = Row(*theirs.heading, theirs.estimate - ours.estimate, math.nan, math.nan, math.nan, str(error))
        return unpaired, math.nan
    found = pairing.differences(of_first.quantity(first, 0), of_second.quantity(second, 1))
    support = "weak" if "weak" in (ours.support, theirs.support) else ""
    estimate, se, lower, upper = found.stats(first.attrs["level"]).ravel().tolist()
    return Row(*theirs.heading, estimate, se, lower, upper, "", support), found.p_value.item()


def at_same_alpha(difference: Difference) -> Row | None:
    """For a change of policy: the difference for the widest change of α that both runs can estimate, if any."""
    first, second, effect = difference.reference.results, difference.spec.results, difference.spec.effect
    shared = sorted({*first["alpha"].values.tolist()} & {*second["alpha"].values.tolist()})
    if len(shared) < 2:
        return None
    at = {key: value for key, value in effect.at.items() if key == "treatment"}
    ends = {"alpha_from": shared[0], "alpha_to": shared[-1]}
    effect = effect._replace(where=f"α from {shared[0]:.3g} to {shared[-1]:.3g}", at=at | ends, kind=GRID)
    if any(effect.row(results).reason for results in (first, second)):
        return None
    row, _ = paired(first, effect, second, effect)
    return None if row.reason else row

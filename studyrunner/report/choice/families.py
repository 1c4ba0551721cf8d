"""Intervals that hold all at once for a sweep's outcomes and subgroups."""

from typing import NamedTuple

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.numerics.bands import LargestT
from studyrunner.report.choice.effect import Effect, Row, stored
from studyrunner.report.choice.headline import subgroup_names
from studyrunner.report.choice.specifications import Specification, alike_but_for
from studyrunner.results.derived.pairing import Pairing

_WHOSE_OUTCOME = ("outcome", "event", "competing", "time", "horizons", "target", "where", "subgroups")
_MOST_PAIRED = 200


class Member(NamedTuple):
    spec: Specification
    effect: Effect  # the run's headline, in its main target or in a subgroup
    row: Row
    at_once: Row


def families(specs: list[Specification]) -> list[list[Member]]:
    """One for each set of runs that differ only in whose outcome they follow, or which, and have several estimates."""
    found = (_members(runs) for runs in alike_but_for("data", _WHOSE_OUTCOME, specs))
    return [_at_once(members) for members in found if len(members) > 1]


def _members(specs: list[Specification]) -> list[Member]:
    """A whole population counts once, and only if the runs differ in it."""
    by_population = {}
    for spec in reversed(specs):
        data = stored(spec.results, "config")["data"]
        by_population[tuple(repr(data.get(key)) for key in _WHOSE_OUTCOME if key != "subgroups")] = spec
    members = []
    for spec in specs:
        effects = [spec.effect] if len(by_population) > 1 and spec in by_population.values() else []
        if spec.effect.subgroup is None and not spec.effect.lacking:
            effects += [spec.effect.within(name) for name in subgroup_names(spec.results)]
        members += [Member(spec, effect, row, row) for effect in effects if (row := effect.row(spec.results)).se > 0]
    return members


def _at_once(members: list[Member]) -> list[Member]:
    """Each interval is the usual one, at the level that the largest |t| calls for."""
    level = _pointwise_level(members)
    return [member._replace(at_once=member.effect.at_level(member.spec.results, level)) for member in members]


def _pointwise_level(members: list[Member]) -> float:
    """Bonferroni's, which holds whatever the correlations, for runs that are too many or cannot be paired."""
    specs = list(dict.fromkeys(member.spec for member in members))
    level = specs[0].results.attrs["level"]
    bonferroni = 1 - (1 - level) / len(members)
    if len(members) > _MOST_PAIRED:
        return bonferroni
    try:
        pairing = Pairing([spec.results for spec in specs])
    except StudyError:
        return bonferroni
    quantities = (member.effect.quantity(member.spec.results, specs.index(member.spec)) for member in members)
    influence = np.hstack([pairing.influence(quantity) for quantity in quantities])
    se, freedom = pairing.errors(influence)
    return LargestT(pairing.correlation(influence), freedom.mean()).pointwise_level(level) if se.all() else bonferroni

"""The runs of a sweep that differ only in how far a unit's neighbours reach, and the steps between them."""

import itertools
from typing import NamedTuple

from studyrunner.analysis.population.layout import EXPOSURES, GRID
from studyrunner.report.choice.along_alpha import anchors, change_along
from studyrunner.report.choice.differences import paired
from studyrunner.report.choice.effect import Effect, Row, stored
from studyrunner.report.choice.specifications import Specification, differing_only_in
from studyrunner.results.stored.design import design_of

#: Runs by their value of the option, in its order.
Line = dict[float, Specification]


class Reach(NamedTuple):
    """Runs that differ only in one number among the options of their neighbours, such as a distance."""

    option: str
    lines: list[Line]

    @property
    def is_in_km(self) -> bool:
        first = next(iter(self.lines[0].values()))
        return self.option == "distance" and "longitude" in first.results.get("axis", ())


class Step(NamedTuple):
    """From one value of the option to the next."""

    start: float
    end: float
    change: Row  # in the spillover
    grows: bool  # whether it moves away from 0 by more than chance, allowing for the number of steps


def reach_of(specs: list[Specification]) -> Reach | None:
    specs = [spec for spec in specs if design_of(spec.results).follows_links and spec.results.sizes["alpha"] > 1]
    options = [stored(spec.results, "config")["neighbours"] for spec in specs]
    numeric = dict.fromkeys(key for given in options for key, value in given.items() if type(value) in (int, float))
    for key in numeric:
        values = {spec: given[key] for spec, given in zip(specs, options, strict=True) if given.get(key) is not None}
        if lines := differing_only_in("neighbours", key, values):
            return Reach(key, lines)
    return None


def spillover_of(spec: Specification) -> Effect:
    if spec.effect.family == "indirect" and spec.effect.kind in (GRID, EXPOSURES):
        return spec.effect
    return change_along(GRID, *anchors(spec.results)).on_untreated


def finds_spillover(line: Line) -> bool:
    """Whether any run's interval excludes 0, once it is widened to allow for the number of runs."""

    def excludes_zero(spec: Specification) -> bool:
        results, effect = spec.results, spillover_of(spec)
        level = 1 - (1 - results.attrs["level"]) / len(line)
        return not effect.row(results).reason and effect.at_level(results, level).significant

    return any(map(excludes_zero, line.values()))


def steps_along(line: Line) -> list[Step]:
    """Between the runs that have an estimate. There are none unless all are for the same change of α."""
    effects = {value: spillover_of(spec) for value, spec in line.items()}
    if len({effect.heading for effect in effects.values()}) > 1:
        return []
    rows = {value: row for value, effect in effects.items() if not (row := effect.row(line[value].results)).reason}
    steps = []
    for start, end in itertools.pairwise(rows):
        change, p_value = paired(line[start].results, effects[start], line[end].results, effects[end])
        is_clear = p_value * (len(rows) - 1) < 1 - line[start].results.attrs["level"]
        steps.append(Step(start, end, change, is_clear and change.sign == rows[end].sign))
    return [] if any(step.change.reason for step in steps) else steps

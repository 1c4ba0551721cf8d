"""Mean outcomes by own treatment and exposure level, over the units that could be in every level."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.population.columns import exposure_columns, levels_in_words
from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.targets import Target, cluster_mass
from studyrunner.analysis.weights.level_law import could_be_in_every_level, level_law
from studyrunner.analysis.weights.neighbour_counterfactual import NeighbourCounterfactual
from studyrunner.analysis.weights.neighbour_weights import design_law
from studyrunner.errors import listing, require
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import FittedPropensity, Neighbourhoods
from studyrunner.thresholds import LEVEL_GAP


class Exposures(NamedTuple):
    counterfactual: NeighbourCounterfactual
    targets: list[Target]
    left_out: int  # of the main target's units


def exposures(
    targets: list[Target], propensity: FittedPropensity, hoods: Neighbourhoods, levels: Sequence[int], by_size: bool
) -> Exposures:
    sample, law = targets[MAIN].sample, design_law(propensity, hoods, propensity.parameters)
    possible, counted = could_be_in_every_level(hoods, law, levels), sample.target_weight > 0
    require(
        possible[counted].any(),
        f"No unit could be in every one of neighbours.levels={list(levels)}, with either treatment of its own. The "
        f"units have up to {hoods.degree[counted].max():,} neighbours that can be treated. Use fewer or lower levels.",
    )
    compared = possible & counted & sample.can_be_treated
    bounds = zip(levels, [*levels[1:], np.inf], strict=True)
    laws, gaps = zip(*(level_law(law, hoods, start, stop, compared) for start, stop in bounds), strict=True)
    _warn_of_gaps(levels, gaps)
    # A column's α means nothing, and is only its level's position.
    positions = np.linspace(0, 1, len(levels))
    counterfactual = NeighbourCounterfactual(propensity.model.sample, hoods, positions, laws.__getitem__)
    columns = exposure_columns(levels, counterfactual.alpha, len(sample.clusters))
    narrowed = [dataclasses.replace(_among(target, possible, by_size), columns=columns) for target in targets]
    return Exposures(counterfactual, narrowed, int(np.count_nonzero(counted & ~possible)))


def _warn_of_gaps(levels: Sequence[int], gaps: Sequence[float]) -> None:
    if uneven := [
        f"{abs(gap):.1%} {'higher' if gap > 0 else 'lower'} with {words} treated"
        for words, gap in zip(levels_in_words(levels), gaps, strict=True)
        if abs(gap) > LEVEL_GAP
    ]:
        warn(
            "Within an exposure level, the design gives treated and untreated units different numbers of treated "
            f"neighbours: the share around a treated unit is {listing(uneven)}. So the direct effect in such a level "
            "includes some spillover."
        )


def _among(target: Target, units: Array, by_size: bool) -> Target:
    target = target.with_units(weight=target.sample.target_weight * units)
    return dataclasses.replace(target, mass=cluster_mass(target.sample, by_size))

"""Mean outcomes by own treatment and exposure level, over the units that could be in every level."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.population.layout import EXPOSURES, MAIN
from studyrunner.analysis.population.network_checks import borders_advice
from studyrunner.analysis.population.regimes import levels_in_words, regimes_of
from studyrunner.analysis.population.targets import Target, cluster_mass
from studyrunner.analysis.weights.level_law import could_be_in_every_level, level_law
from studyrunner.analysis.weights.neighbour_counterfactual import NeighbourCounterfactual
from studyrunner.analysis.weights.neighbour_weights import design_law
from studyrunner.errors import StudyError, listing
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import FittedPropensity, NeighbourhoodLaw, Neighbourhoods, Sample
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
    if not possible[counted].any():
        raise StudyError(
            f"No unit could be in every one of neighbours.levels={list(levels)}, with either treatment of its own. The "
            f"units have up to {hoods.degree[counted].max():,} neighbours that can be treated, and a design that "
            f"treats fixed numbers allows only some counts. {_advice_on_levels(sample, hoods, law)}"
        )
    compared = possible & counted & sample.can_be_treated
    bounds = zip(levels, [*levels[1:], np.inf], strict=True)
    laws, gaps = zip(*(level_law(law, hoods, start, stop, compared) for start, stop in bounds), strict=True)
    _warn_of_gaps(levels, gaps)
    # A level has no coverage. A counterfactual needs a number for each regime, and gets the level's position.
    positions = np.linspace(0, 1, len(levels))
    counterfactual = NeighbourCounterfactual(propensity.model.sample, hoods, positions, laws.__getitem__)
    names = dict(zip(levels, levels_in_words(levels), strict=True))
    regimes = regimes_of(EXPOSURES, names, positions, len(sample.clusters))
    narrowed = [dataclasses.replace(_among(target, possible, by_size), regimes=regimes) for target in targets]
    return Exposures(counterfactual, narrowed, int(np.count_nonzero(counted & ~possible)))


def _advice_on_levels(sample: Sample, hoods: Neighbourhoods, law: NeighbourhoodLaw) -> str:
    """The two levels that the most units could both be in, among those that part at a quantile of the counts seen."""
    if advice := borders_advice(sample):
        return advice
    counted = sample.target_weight > 0
    seen = sample.neighbours.sum(sample.treatment)[counted]
    bounds = np.unique(np.quantile(seen, np.linspace(0, 1, 9)).clip(1).astype(int)).tolist()
    units = {bound: np.count_nonzero(could_be_in_every_level(hoods, law, [0, bound]) & counted) for bound in bounds}
    best = max(units, key=units.__getitem__)
    if not units[best]:
        return "Leave out neighbours.levels."
    return f"With 'neighbours.levels=[0,{best}]', {units[best]:,} units could."


def _warn_of_gaps(levels: Sequence[int], gaps: Sequence[float]) -> None:
    if uneven := [
        f"{100 * abs(gap):.1f} points {'higher' if gap > 0 else 'lower'} with {words} treated"
        for words, gap in zip(levels_in_words(levels), gaps, strict=True)
        if abs(gap) > LEVEL_GAP
    ]:
        warn(
            "Within an exposure level, the design gives treated and untreated units different numbers of treated "
            f"neighbours: the share around a treated unit is {listing(uneven)}. So the direct effect in such a level "
            "includes some spillover. Set neighbours.levels so that each level spans fewer numbers of treated "
            "neighbours."
        )


def _among(target: Target, units: Array, by_size: bool) -> Target:
    target = target.with_units(weight=target.sample.target_weight * units)
    return dataclasses.replace(target, mass=cluster_mass(target.sample, by_size))

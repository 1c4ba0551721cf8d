"""Mean outcomes by own treatment and exposure level, over the units that could be in every level."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.population.columns import exposure_columns
from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.targets import Target, cluster_mass
from studyrunner.analysis.weights.neighbour_counterfactual import (
    NeighbourCounterfactual,
    could_be_in_every_level,
    in_levels,
)
from studyrunner.analysis.weights.neighbour_weights import design_law
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import FittedPropensity, Neighbourhoods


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
    counterfactual = in_levels(propensity.model.sample, hoods, law, levels)
    columns = exposure_columns(levels, counterfactual.alpha, len(sample.clusters))
    narrowed = [dataclasses.replace(_among(target, possible, by_size), columns=columns) for target in targets]
    return Exposures(counterfactual, narrowed, int(np.count_nonzero(counted & ~possible)))


def _among(target: Target, units: Array, by_size: bool) -> Target:
    target = target.with_units(weight=target.sample.target_weight * units)
    return dataclasses.replace(target, mass=cluster_mass(target.sample, by_size))

"""Checks of a programme, on a made-up logit model with a random intercept."""

import numpy as np

from studyrunner.analysis.weights.program_law import Shifted, program_values
from studyrunner.numerics import Array
from studyrunner.plugin import Program, Sample, Uptake
from studyrunner.testing.fixtures import close, made_up_sample, made_up_uptake
from studyrunner.testing.verdicts import Checks


def _sample(program: Program) -> Sample:
    return made_up_sample(program, np.resize([1, 3, 4, 7], 24))


def _uptake(sample: Sample) -> Uptake:
    choices, _ = made_up_uptake(sample)
    return Uptake(sample, choices.log_odds, choices.sd)


def _chances(program: Program, uptake: Uptake, counts: Array) -> Array:
    return Shifted.fitted(program, uptake, counts).chances


def _sums_to_one(program: Program) -> None:
    uptake = _uptake(_sample(program))
    for value in program_values(program):
        chances = program.chances(uptake, value, program.pool(uptake, value, np.ones(24)))
        close(uptake.cells.sum(np.abs(chances)), 1, 1e-8, f"At {value:g}, the sum of a cluster's chances")


def _refits_by_counts(program: Program) -> None:
    sample = _sample(program)
    counts = np.arange(24) % 3
    chosen = np.repeat(np.arange(24), counts)
    uptake = _uptake(sample)
    if program.values:
        copied = _chances(program, _uptake(sample.take(chosen)), np.ones(len(chosen)))
        resampled = _chances(program, uptake, 1.0 * counts)[uptake.cells.units_of(chosen)]
        close(resampled, copied, 1e-6, "A resampled chance")


def _has_right_influence(program: Program) -> None:
    uptake = _uptake(_sample(program))
    for value in program_values(program):
        expected = Program.influence(program, uptake, value)
        close(program.influence(uptake, value), expected, 1e-6, "An entry of the influence")


CHECKS: Checks = {
    "each cluster's chances sum to 1": _sums_to_one,
    "counts act as copied clusters": _refits_by_counts,
    "derivatives match finite differences": _has_right_influence,
}

"""Small seeded samples for the checks, and the comparison that they use."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from studyrunner.errors import require
from studyrunner.intake.expressions.cluster_terms import Surroundings
from studyrunner.intake.expressions.formula import ModelFormula
from studyrunner.intake.values.variables import Variable
from studyrunner.numerics import Array, Clusters, expit
from studyrunner.plugin import Choices, Coordinates, Covariates, Plugin, Sample
from studyrunner.plugin.options import Role
from studyrunner.registry.options import data_needs

Checks = dict[str, Callable[[Any], None]]


def made_up_sample(plugin: Plugin, sizes: Sequence[int] | Array) -> Sample:
    """Clusters of these sizes, with covariates x1 and x2, and whatever columns the plugin's options name."""
    rng = np.random.default_rng(1)
    clusters = Clusters(np.array(sizes))
    n = clusters.n_units
    shared = clusters.expand(rng.normal(0, 1, len(clusters)))
    covariates = Covariates(rng.normal(size=(n, 2)), ("x1", "x2"))
    willing = rng.random(n) < expit(0.4 + covariates.values @ [0.5, -0.4] + shared)
    treatment = 1.0 * (willing & (rng.random(n) < 0.7))
    columns, formulas = {}, {}
    for role, name, *_ in data_needs(plugin):
        if role is Role.FORMULA:
            formula = ModelFormula(name, covariates.terms)
            formulas[name] = formula.evaluate(
                {column: Variable(rng.uniform(1, 3, n)) for column in formula.columns},
                n,
                Surroundings(clusters.of_unit),
            )
        elif role is Role.LABEL:
            columns[name] = np.array(["a", "b"], dtype=object)[clusters.of_unit % 2]
        else:
            columns[name] = 1.0 * willing if role is Role.BINARY else rng.uniform(0.2, 0.8, n)
    sample = Sample(
        clusters=clusters,
        treatment=treatment,
        outcome=covariates.values[:, 0] - treatment - clusters.share_of_others(treatment) + rng.normal(2, 1, n),
        covariates=covariates,
        coordinates=Coordinates(rng.uniform(0, 150, (n, 2)), geographic=False),
        cluster_labels=clusters.of_unit,
        columns=columns,
        formulas=formulas,
    )
    return plugin.example_sample(sample)


def made_up_uptake(sample: Sample) -> tuple[Choices, Array]:
    """A logit model with a random intercept, and the probability (N,) that it gives each cluster's treatments."""
    choices = Choices(sample.covariates.values @ [0.5, -0.4] - 0.2, 0.8, sample.treatment)
    nodes, mass = np.polynomial.hermite_e.hermegauss(60)
    p = expit((choices.log_odds[:, None] + choices.sd * nodes) * (2 * sample.treatment[:, None] - 1))
    return choices, np.exp(sample.clusters.sum(np.log(p))) @ mass / mass.sum()


def every_treatment(sample: Sample) -> list[Sample]:
    """2^s samples, for a largest cluster of s units. One of n units meets each of its vectors 2^(s − n) times."""
    clusters = sample.clusters
    position = np.arange(clusters.n_units) - clusters.expand(clusters.starts)
    vectors = itertools.product((0.0, 1.0), repeat=int(clusters.sizes.max()))
    return [dataclasses.replace(sample, treatment=np.array(vector)[position]) for vector in vectors]


def repeats(sample: Sample) -> Array:
    """How often `every_treatment` gives each cluster each of its vectors, (N,)."""
    return 2.0 ** (sample.clusters.sizes.max() - sample.clusters.sizes)


def close(found: Array, expected: Array | float, tolerance: Array | float, what: str) -> None:
    """Fail, with the worst entry, unless every one is within the tolerance."""
    found, expected, tolerance = np.broadcast_arrays(found, expected, tolerance)
    if found.size:
        with np.errstate(invalid="ignore"):
            excess = np.where(found == expected, 0, np.nan_to_num(np.abs(found - expected) - tolerance, nan=np.inf))
        worst = excess.argmax()
        require(
            excess.flat[worst] <= 0, f"{what} is {found.flat[worst]:.6g}, and should be {expected.flat[worst]:.6g}."
        )

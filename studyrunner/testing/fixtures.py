"""Small seeded samples for the checks, and the comparison that they use."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from studyrunner.errors import require
from studyrunner.intake.expressions.cluster_terms import Surroundings
from studyrunner.intake.expressions.formula import ModelFormula
from studyrunner.intake.values.variables import Variable
from studyrunner.numerics import Array, Clusters, expit
from studyrunner.plugin import Choices, Coordinates, Covariates, Plugin, Sample
from studyrunner.plugin.options import Role
from studyrunner.registry.options import data_needs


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


def covariate_effect(sample: Sample) -> Array:
    """What the first covariate adds to each unit's risk in `made_up_trial`."""
    return 0.1 * np.tanh(sample.covariates.values[:, 0])


def made_up_trial(plugin: Plugin, n_clusters: int) -> Sample:
    """Coin flips, with P(Y = 1) = 0.7 − 0.2·own − 0.3·(share of the others treated), give or take the covariate."""
    sample = made_up_sample(plugin, np.resize([2, 3, 4], n_clusters))
    rng = np.random.default_rng(2)
    treatment = 1.0 * (rng.random(sample.clusters.n_units) < 0.5)
    risk = 0.7 - 0.2 * treatment - 0.3 * sample.clusters.share_of_others(treatment)
    risk += covariate_effect(sample)
    return dataclasses.replace(sample, treatment=treatment, outcome=1.0 * (rng.random(len(risk)) < risk))


def with_other_data(sample: Sample) -> Sample:
    """The same units, with other treatments and outcomes."""
    return dataclasses.replace(sample, treatment=1 - sample.treatment, outcome=np.cos(7 * sample.outcome))


def made_up_uptake(sample: Sample) -> tuple[Choices, Array]:
    """A logit model with a random intercept, and the probability (N,) that it gives each cluster's treatments."""
    choices = Choices(sample.covariates.values @ [0.5, -0.4] - 0.2, 0.8, sample.treatment)
    return choices, chances_of(sample.clusters, choices)


def chances_of(clusters: Clusters, choices: Choices) -> Array:
    """The probability (N,) of what each cluster's units chose."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(60)
    p = expit((choices.log_odds[:, None] + choices.sd * nodes) * (2 * choices.chosen[:, None] - 1))
    return np.exp(clusters.sum(np.log(p))) @ mass / mass.sum()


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


def require_logit_given_the_total(clusters: Clusters, treatments: Array, chances: Array, selection: Array) -> None:
    """Among a cluster's vectors (V, n) with one total, `chances` (V, N) must be proportional to exp(A·selection)."""
    totals, tilts = clusters.sum(treatments.T).T, np.exp(clusters.sum((treatments * selection).T).T)
    for total in np.unique(totals):
        found, expected = (values * (totals == total) for values in (tilts, chances))
        possible = expected.sum(axis=0) > 1e-9
        found, expected = (values[:, possible] / values[:, possible].sum(axis=0) for values in (found, expected))
        close(found, expected, 1e-3, "From `selection`, the probability of a vector given its total")

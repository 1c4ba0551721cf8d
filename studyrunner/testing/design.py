"""Checks of a design: that its replicates are drawn from the population whose true values it states."""

import dataclasses

import numpy as np

from studyrunner.errors import StudyError, require
from studyrunner.numerics import Array
from studyrunner.plugin import Design, Network, Population, PropensityModel
from studyrunner.plugin.base import handles
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.registry.names import current_registry
from studyrunner.testing.draws import require_draws_follow_the_law
from studyrunner.testing.fixtures import close, made_up_sample
from studyrunner.testing.verdicts import Checks, applies

_SIZES = np.tile([4, 7, 9, 10, 12], 20)
_NOISE_DRAWS = 60


def _population(design: Design, linked: bool = False) -> Population:
    """If `linked`, and if the design takes a network, a unit's neighbours are only those next to it in its cluster."""
    data = made_up_sample(design, _SIZES) if design.uses_data else None
    if linked and data is not None:
        unit, neighbour = data.links.ends
        adjacent = np.abs(unit - neighbour) == 1
        chained = dataclasses.replace(
            data, network=Network.of_links(len(data.outcome), unit[adjacent], neighbour[adjacent])
        )
        data = chained if handles(design, chained, "neighbours") else data
    propensity = current_registry().find("propensity", "mixed_logit")()
    return design.population(data, propensity, np.random.default_rng(0))  # type: ignore[arg-type]


def _outcomes(population: Population, share: float) -> Array:
    """Both potential outcomes of every unit, (2, n), with about this share of the others treated."""
    if (of_treatments := population.outcome_of_treatments) is not None:
        treatments = 1.0 * (np.random.default_rng(0).random(len(population.sample.outcome)) < share)
        return np.array([of_treatments(np.full(len(treatments), own), treatments) for own in (0.0, 1.0)])
    others = (share * population.sample.eligible_others).astype(int)
    return np.broadcast_to(population.outcome(np.arange(len(others)), np.arange(2)[:, None], others), (2, len(others)))


def _has_fixed_outcomes(design: Design) -> None:
    population = _population(design)
    first = _outcomes(population, 0.5)
    require(np.isfinite(first).all(), "Some potential outcomes are not finite.")
    close(_outcomes(population, 0.5), first, 0, "Asked for again, a potential outcome")
    close(_outcomes(_population(design), 0.5), first, 0, "Built again with the same seed, a potential outcome")
    if population.outcome_of_treatments is None:
        others = population.sample.eligible_others // 2
        for unit in np.random.default_rng(0).choice(len(others), (20, 1)):
            alone = population.outcome(unit, np.ones(1, dtype=int), others[unit])
            close(alone, first[1, unit], 1e-9 * (1 + np.abs(alone)), "Asked for one unit alone, a potential outcome")


def _is_linear_if_it_says_so(design: Design) -> None:
    population = _population(design)
    applies(population.linear, "it does not say so")
    others = population.sample.eligible_others
    none, every = _outcomes(population, 0), _outcomes(population, 1)
    line = none + (every - none) * (others // 2) / np.maximum(others, 1)
    tolerance = 1e-9 * (1 + np.abs(line))
    close(_outcomes(population, 0.5), line, tolerance, "With half the others treated, a potential outcome")


def _reaches_neighbours_only(design: Design) -> None:
    population, rng = _population(design, linked=True), np.random.default_rng(0)
    applies(outcome := population.outcome_of_treatments, "they depend only on how many neighbours are treated")
    assert outcome is not None
    sample = population.sample
    own, treatments = 1.0 * (rng.random((2, len(sample.outcome))) < 0.5)
    before = outcome(own, treatments)
    for unit in rng.choice(len(own), 30):
        flipped = np.arange(len(own)) == unit
        beyond = sample.neighbours.sum(1.0 * flipped) == 0
        after = outcome(own, np.abs(treatments - flipped))
        close(after[unit], before[unit], 1e-9, "With only its entry in `treatments` changed, a unit's own outcome")
        close(after[beyond], before[beyond], 1e-9, "With a unit changed that is not its neighbour, an outcome")


def _draws_follow_the_law(design: Design) -> None:
    population = _population(design)
    part = EligiblePart(population.sample).sample
    model = population.propensity.model(part)
    require(type(model).redraw is not PropensityModel.redraw, "The model of its propensity must define `redraw`.")
    require_draws_follow_the_law(population.propensity, part)


def _has_noise_of_mean_zero(design: Design) -> None:
    population, rng = _population(design), np.random.default_rng(0)
    noise, renew, (_, expected) = population.noise, population.renew, _outcomes(population, 0.5)
    applies((noise and not population.is_timed) or renew, "it has none")
    if noise and (population.resample_clusters or population.sample_size):
        try:
            noise(expected[1:].copy(), rng)
        except (ValueError, IndexError) as failure:
            raise StudyError(
                "`noise` fails for another number of units than the population's. Each replicate draws its clusters, "
                "so it must go by the outcomes that it is given."
            ) from failure
    if noise:
        first, again = (noise(expected.copy(), np.random.default_rng(1)) for _ in range(2))
        close(again, first, 0, "With the same `rng` again, an outcome from `noise`")
    added = np.zeros((_NOISE_DRAWS, 2))
    for draw in added:
        error = noise(expected.copy(), rng) - expected if noise and not population.is_timed else np.zeros(len(expected))
        error = error + renew(rng).level if renew else error
        draw[:] = error.mean(), np.mean(error * (expected - expected.mean()))
    _require_mean(added[:, 0], 0, "The mean of what `noise` and `renew` add")
    _require_mean(added[:, 1], 0, "The covariance of the outcomes with what `noise` and `renew` add")


def _require_mean(draws: Array, expected: float, what: str) -> None:
    close(draws.mean(), expected, 6 * draws.std(ddof=1) / np.sqrt(len(draws)) + 1e-9 * (1 + abs(expected)), what)


def _chooses_clusters_alike(design: Design) -> None:
    """The true values give every cluster the same chance of being in a replicate."""
    population, rng = _population(design), np.random.default_rng(0)
    applies(choose := population.choose, "it has no `choose`")
    assert choose is not None
    clusters, chosen = population.sample.clusters, [choose(rng) for _ in range(_NOISE_DRAWS)]
    for name, values in {"size": clusters.sizes, "outcome": clusters.mean(_outcomes(population, 0.5)[1])}.items():
        means = np.array([values[positions].mean() for positions in chosen])
        _require_mean(means, values.mean(), f"The mean {name} of the clusters that `choose` gives")


CHECKS: Checks = {
    "potential outcomes are fixed": _has_fixed_outcomes,
    "outcomes are linear if declared so": _is_linear_if_it_says_so,
    "outcomes depend on a unit's neighbours only": _reaches_neighbours_only,
    "treatments are drawn as the propensity's law says": _draws_follow_the_law,
    "every cluster is as likely to be chosen": _chooses_clusters_alike,
    "what is drawn anew averages to the potential outcomes": _has_noise_of_mean_zero,
}

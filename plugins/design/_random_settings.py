"""The three kinds of setting in which design=random places its units: clusters, a network, or a trial."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from studyrunner.numerics import Clusters
from studyrunner.plugin import Array, Covariates, Network, Sample

from ._graphs import Ends, at_random, on_a_map, small_world

ARM, BLOCK = "arm", "block"

_CLUSTERS = 2400  # in a population
_SIZES = ((4, 12), (8, 25), (4, 60))  # the smallest and the largest cluster
_ARMS = ((0.0, 1.0), (0.0, 0.5), (0.25, 0.75), (0.0, 0.3, 0.7))
_BLOCKS = 3
#: A network is many regions with no links between them, and a replicate is a few of those.
_REGIONS, _REGIONS_IN_A_SAMPLE = 60, 4
_SHARE_IN_TOWN, _TOWN_DEGREE = 0.3, 25


class Setting(NamedTuple):
    """A population's units, with no covariates, treatments or outcomes yet."""

    units: Sample
    sample_size: int  # the clusters in a replicate
    #: choose(population, rng): which those are, if they are not drawn one by one.
    choose: Callable[[Sample, np.random.Generator], Array] | None
    words: str


def _blank(clusters: Clusters) -> Sample:
    treatment, outcome = np.zeros((2, clusters.n_units))
    no_covariates = Covariates(np.empty((clusters.n_units, 0)), ())
    return Sample(clusters=clusters, treatment=treatment, outcome=outcome, covariates=no_covariates)


def _clusters(rng: np.random.Generator) -> tuple[Clusters, str]:
    """With sizes that are uniform on the log scale."""
    smallest, largest = _SIZES[rng.integers(len(_SIZES))]
    sizes = np.exp(rng.uniform(np.log(smallest), np.log(largest), _CLUSTERS)).round()
    return Clusters(sizes), f"clusters of {smallest} to {largest} units"


def observed_clusters(complications: Collection[str], rng: np.random.Generator) -> Setting:
    clusters, words = _clusters(rng)
    count = int(rng.choice([60, 150, 400]))
    return Setting(_blank(clusters), count, None, f"an observational study of {count} {words}")


def trial(complications: Collection[str], rng: np.random.Generator) -> Setting:
    clusters, words = _clusters(rng)
    count, arms = int(rng.choice([36, 60, 150])), np.array(_ARMS[rng.integers(len(_ARMS))])
    block = rng.integers(_BLOCKS if "blocks" in complications else 1, size=len(clusters))
    arm = rng.integers(len(arms), size=len(clusters))
    units = dataclasses.replace(
        _blank(clusters), columns={ARM: clusters.expand(arms[arm]), BLOCK: clusters.expand(block)}
    )
    coverages = ", ".join(f"{coverage:.0%}" for coverage in arms)
    choose = functools.partial(_recruit, count)
    return Setting(units, count, choose, f"a trial of {count} {words}, with arms that treat {coverages}")


def _recruit(count: int, population: Sample, rng: np.random.Generator) -> Array:
    """So many clusters at random, with set shares of each block's in each arm. In block 1 the first arm has more."""
    arm, block = (np.unique(population.cluster_values(name), return_inverse=True)[1] for name in (ARM, BLOCK))
    n_arms, n_blocks = arm.max() + 1, block.max() + 1
    fewest = 2 * (n_arms + 1)  # so that every arm of every block has two clusters
    while (sizes := rng.multinomial(count, np.full(n_blocks, 1 / n_blocks))).min() < fewest:
        pass
    chosen = []
    for number, size in enumerate(sizes):
        turns = [*range(n_arms), *[0] * (number == 1)]
        for position, wanted in enumerate(np.bincount(np.resize(turns, size))):
            chosen.append(rng.choice(np.flatnonzero((block == number) & (arm == position)), wanted, replace=False))
    return np.concatenate(chosen)


def network(complications: Collection[str], rng: np.random.Generator) -> Setting:
    count, degree = int(rng.choice([800, 1600, 3200])), rng.uniform(3, 8)
    graph = "town and country" if "uneven_degrees" in complications else str(rng.choice(list(_GRAPHS)[:-1]))
    size = count // _REGIONS_IN_A_SAMPLE
    regions = [np.array(_GRAPHS[graph](size, degree, rng)) + size * number for number in range(_REGIONS)]
    first, second = np.hstack(regions)
    links = Network.of_links(size * _REGIONS, np.concatenate([first, second]), np.concatenate([second, first]))
    units = dataclasses.replace(_blank(Clusters(np.ones(size * _REGIONS))), network=links, is_unclustered=True)

    def choose(population: Sample, rng: np.random.Generator) -> Array:
        return (size * rng.choice(_REGIONS, (_REGIONS_IN_A_SAMPLE, 1), replace=False) + np.arange(size)).ravel()

    return Setting(units, count, choose, f"an observational study of {count:,} units in a network ({graph})")


def _town_and_country(size: int, degree: float, rng: np.random.Generator) -> Ends:
    in_town = round(size * _SHARE_IN_TOWN)
    town = on_a_map(rng.random((in_town, 2)), _TOWN_DEGREE)
    country = on_a_map(rng.random((size - in_town, 2)), degree)
    first, second = np.hstack([np.array(town), np.array(country) + in_town])
    return first, second


_GRAPHS: dict[str, Callable[[int, float, np.random.Generator], Ends]] = {
    "a map": lambda size, degree, rng: on_a_map(rng.random((size, 2)), degree),
    "a small world": small_world,
    "a random graph": lambda size, degree, rng: at_random(size, degree, size, 1.0, rng),
    "town and country": _town_and_country,
}

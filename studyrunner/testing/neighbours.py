"""Checks of a neighbours plugin."""

import dataclasses

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Neighbours, Network, Sample
from studyrunner.registry.input_files import input_files
from studyrunner.registry.names import current_registry
from studyrunner.testing.fixtures import close, made_up_sample, with_other_data
from studyrunner.testing.verdicts import Checks, applies

_SIZES = np.tile([6, 8, 9, 10, 12], 10)


def _network(neighbours: Neighbours, sample: Sample) -> Network:
    """Of a sample whose `cluster_labels` number its clusters."""
    assert sample.cluster_labels is not None
    applies(
        not input_files(type(neighbours), neighbours, current_registry().find),
        "its links come from a file, which is not about the checks' made-up units",
    )
    return neighbours.network(sample) or Network.within(sample.cluster_labels)


def _exposure(network: Network, sample: Sample) -> Array:
    return np.vstack([network.degrees, network.exposure(sample.treatment).T])


def _links_other_units(neighbours: Neighbours) -> None:
    network, size = _network(neighbours, made_up_sample(neighbours, _SIZES)), _SIZES.sum()
    require(network.matrix.shape == (size, size), f"There are {size} units, and the links are {network.matrix.shape}.")
    require(network.matrix.nnz, "No unit has a neighbour. Give the plugin an `example` that suits the checks' sample.")
    if not network.stand_ins:
        require(not network.matrix.diagonal().any(), "Some units are their own neighbours. Use Network.of_links.")


def _ignores_row_order(neighbours: Neighbours) -> None:
    sample, order = made_up_sample(neighbours, _SIZES), np.random.default_rng(0).permutation(_SIZES.sum())
    edges = sample.edges and sample.edges.reordered(order)
    shuffled = dataclasses.replace(sample.arranged(order, sample.clusters), edges=edges)
    first, second = (_exposure(_network(neighbours, each), each) for each in (sample, shuffled))
    close(
        second,
        first[:, order],
        1e-9 * np.abs(first).max(),
        "With shuffled rows, a unit's exposure or number of neighbours",
    )


def _ignores_treatment(neighbours: Neighbours) -> None:
    sample = made_up_sample(neighbours, _SIZES)
    changed = with_other_data(sample)
    if not (first := _network(neighbours, sample)).stand_ins:
        second = _network(neighbours, changed).terms.values()
        require(
            not any((one != other).nnz for one, other in zip(first.terms.values(), second, strict=True)),
            "The links change with the treatments or the outcomes, which a counterfactual must leave as they are.",
        )


CHECKS: Checks = {
    "it links each unit to others": _links_other_units,
    "the order of rows does not matter": _ignores_row_order,
    "the links do not follow treatments or outcomes": _ignores_treatment,
}

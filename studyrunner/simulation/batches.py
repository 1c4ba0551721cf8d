"""One method's results on some replicates: the unit in which a simulation is run, kept and taken up again."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from studyrunner.numerics import Array
from studyrunner.settings import SimulationSettings


class Batch(NamedTuple):
    indices: Array  # (R,) the replicates' numbers
    values: Array  # (R, 4, all estimands flattened); NaN where the method failed
    failures: Array  # (R,) the cause, or ""
    warned: Array  # (R,)

    def take(self, rows: Array) -> "Batch":
        return Batch(*(part[rows] for part in self))


def in_order(batches: Iterable[Batch], wanted: range) -> Batch:
    """Each of the wanted replicates once."""
    whole = Batch(*map(np.concatenate, zip(*batches, strict=True)))
    numbers, rows = np.unique(whole.indices, return_index=True)
    return whole.take(rows[np.isin(numbers, wanted)])


def stored_batch(simulation: xr.Dataset, method: str, estimands: Sequence[str]) -> Batch:
    """All of a method's replicates in stored results. `estimands` has the variables in the order of the values."""
    position, count = simulation["method_name"].values.tolist().index(method), simulation.sizes["replicate"]
    blocks = (simulation[name].values[position].reshape(count, simulation.sizes["stat"], -1) for name in estimands)
    failures, warned = (simulation[name].values[position] for name in ("failure", "warned"))
    return Batch(np.arange(count), np.concatenate(list(blocks), axis=-1), failures.astype(str), warned.astype(bool))


class Shelf(Protocol):
    """Where one method's finished batches are kept."""

    def batches(self) -> Iterator[Batch]: ...

    def add(self, batch: Batch) -> None: ...


#: The shelf for a study, the name of one of its methods, and the fingerprint of its draws.
Shelves = Callable[[SimulationSettings, str, str], Shelf]

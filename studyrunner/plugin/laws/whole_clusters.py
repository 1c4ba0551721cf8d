"""The law of the number of treated neighbours, where those are the rest of a cluster with a random intercept.

All the units of a cluster then share one total, and who is treated given the total is free of the intercept. So a
cluster of s units costs s², where going through each unit's neighbours costs s³ for every value of the intercept.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from studyrunner.numerics import Array
from studyrunner.numerics.symmetric import log_symmetric, own_given_total
from studyrunner.plugin.data.neighbourhoods import Neighbourhoods

_CELLS = 100_000


def count_tables(hoods: Neighbourhoods, log_odds: Array, shifts: Array, mass: Array) -> Iterator[tuple[Array, Array]]:
    """As `NeighbourhoodLaw.tables`, for the eligible's `log_odds` (e,) plus one of the `shifts` (Q,), by `mass`."""
    clusters = hoods.whole_clusters
    assert clusters is not None
    hoods.require_countable()
    is_eligible = hoods.own >= 0
    sizes, eligible = clusters.sum(1.0 * is_eligible).astype(np.intp), np.flatnonzero(is_eligible)
    for size in np.unique(sizes).tolist():
        alike, step = np.flatnonzero(sizes == size), max(1, _CELLS // (size + 1) ** 2)
        for chosen in (alike[first : first + step] for first in range(0, len(alike), step)):
            members = (np.cumsum(sizes) - sizes)[chosen, None] + np.arange(size)  # (m, s), among the eligible
            log_sums = log_symmetric(log_odds[members])
            totals = _chances_of_totals(log_odds[members], log_sums, shifts, mass)
            if size:
                joint = own_given_total(log_odds[members], log_sums) * totals[:, None]
                table = np.array([joint[0, ..., :-1], joint[1, ..., 1:]]).reshape(2, -1, size)
                yield eligible[members.ravel()], table / np.maximum(table.sum(axis=-1, keepdims=True), 1e-300)
            units = clusters.units_of(chosen)
            if len(others := units[~is_eligible[units]]):  # whose neighbours are all of the eligible
                yield others, np.array([totals[np.searchsorted(chosen, clusters.of_unit[others])]] * 2)


def _chances_of_totals(log_odds: Array, log_sums: Array, shifts: Array, mass: Array) -> Array:
    """Of 0, …, s treated units in each of m clusters, (m, s + 1)."""
    of_none = -np.logaddexp(0, log_odds[..., None] + shifts).sum(axis=1)
    tilts = np.arange(log_sums.shape[1])[:, None] * shifts
    return np.exp(log_sums + special.logsumexp(of_none[:, None] + tilts, axis=-1, b=mass))

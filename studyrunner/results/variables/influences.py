"""Each group's influence on the means, which pairs one run with another: into a run's dataset, and out again."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from studyrunner.analysis.pipeline import Analysis
from studyrunner.errors import require
from studyrunner.numerics import Array, Paths
from studyrunner.results.variables.labels import Variables, variable

#: They are approximate, and serve no estimate or interval of the run itself.
INFLUENCE_VARIABLES = ("group_influence", "unit_influence")


def influence_variables(analysis: Analysis) -> Variables:
    """None where `largest_deviations` are already the jackknife's of every group."""
    influence, deviations = analysis.estimates.influence, analysis.estimates.deviations
    if influence is None or (deviations is not None and np.array_equal(-deviations, influence.values)):
        return {}
    values = _single(influence.values)
    if influence.paths is None:
        return {"group_influence": variable("group target", values, "independent group's influence on the mean")}
    order = np.argsort(analysis.partition.of_unit, kind="stable").astype(np.int32)
    in_rows = np.argsort(order)
    ends = order[np.column_stack(sparse.triu(influence.paths.links).nonzero())]
    return {
        "unit_influence": variable("unit target", values[in_rows], "unit's influence on the mean"),
        "dependent_link": variable("path_link end", ends, "positions along unit of the ends of a link"),
        "dependent_steps": variable("", influence.paths.steps, "most links between two dependent units"),
        "unit_is_hub": variable("unit", influence.paths.is_hub[in_rows].astype(np.int8), "1 if no path leads through"),
    }


def _single(values: Array) -> Array:
    """In single precision, which halves their size, unless the outcome's unit is too extreme for that."""
    if values.dtype == np.float32:
        return values
    return values.astype(np.float32) if 1e-25 < max(values.max(), -values.min()) < 1e25 else values


class StoredInfluence(NamedTuple):
    values: Array  # (G, M); or (n, M) in the order of `unit`, if there are `paths`
    paths: Paths | None


def groups_of_clusters(results: xr.Dataset) -> Array:
    """The number of each cluster's independent group, (N,)."""
    stored = results.variables.get("cluster_group")
    return np.arange(results.sizes["cluster"]) if stored is None else stored.values


def stored_influence(results: xr.Dataset) -> StoredInfluence:
    found = results.variables
    if "unit_influence" in found:
        size, ends = results.sizes["unit"], found["dependent_link"].values
        links = sparse.csr_array((np.ones(len(ends), dtype=bool), tuple(ends.T)), shape=(size, size))
        paths = Paths(sparse.csr_array(links + links.T), int(found["dependent_steps"]), found["unit_is_hub"].values > 0)
        return StoredInfluence(found["unit_influence"].values, paths)
    if "group_influence" in found:
        return StoredInfluence(found["group_influence"].values, None)
    require(
        results.sizes.get("deviation") == groups_of_clusters(results).max() + 1 and "out_of_fold_r2" not in found,
        "one was stored by a version that did not keep each cluster's influence, so run it again",
    )
    return StoredInfluence(-found["largest_deviations"].values, None)

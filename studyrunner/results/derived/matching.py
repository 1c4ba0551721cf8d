"""Which independent groups of several runs are the same ones.

An error's message here is a clause: the reason why the runs cannot be paired.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from studyrunner import thresholds
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.results.variables.influences import groups_of_clusters


class Members(NamedTuple):
    """A run's n units and N clusters."""

    rows: Array  # (n,) positions in the table
    cluster: Array  # (n,) positions among the labels
    labels: Array  # (N,) text
    group: Array  # (N,)
    results: xr.Dataset

    @classmethod
    def of(cls, results: xr.Dataset) -> "Members":
        found = results.variables
        labels = found["cluster"].values
        cluster = pd.Index(labels).get_indexer(found["cluster_of_unit"].values)
        return cls(found["unit"].values, cluster, labels.astype(str), groups_of_clusters(results), results)

    @property
    def unit_group(self) -> Array:
        return self.group[self.cluster]


class Match(NamedTuple):
    groups: list[Array]  # for each run, the number of each of its groups among those that all runs have together
    by_row: bool  # whether the runs' units are rows of one table, in the same order
    #: If each run keeps its own groups, how much each pair of those shares, (G, G).
    shared: sparse.csr_array | None = None


def match_groups(runs: Sequence[Members]) -> Match:
    """Groups that share a unit are joined, unless that would leave too few to measure a correlation by."""
    from scipy.sparse.csgraph import connected_components

    by_row, by_label = np.all([(True, True), *(_check(runs[0], run) for run in runs[1:])], axis=0)
    require(by_row or by_label, "their tables differ in order, and their clusters in name")
    owners = [run.group if by_label else run.unit_group for run in runs]
    keys = pd.factorize(np.concatenate([run.labels if by_label else run.rows for run in runs]))[0]
    starts = np.cumsum([0, *(run.group.max() + 1 for run in runs)])
    groups = np.concatenate([start + owner for start, owner in zip(starts, owners, strict=False)])
    membership = sparse.csr_array((np.ones(len(keys)), (groups, keys)))
    shared = sparse.csr_array(membership @ membership.T)
    n_joined, joined = connected_components(shared, directed=False)
    by_run = np.split(joined, starts[1:-1])
    held = np.array([np.bincount(of_run, minlength=n_joined) for of_run in by_run])
    are_nested = (held == 1).any(axis=0).all()  # each joined group is then some run's own
    sizes = np.bincount(np.concatenate([of_run[run.unit_group] for of_run, run in zip(by_run, runs, strict=True)]))
    if are_nested or sizes.sum() ** 2 >= thresholds.FEWEST_JOINED * np.sum(sizes**2.0):
        return Match(by_run, bool(by_row))
    return Match(np.split(np.arange(len(joined)), starts[1:-1]), bool(by_row), shared)


def _check(first: Members, second: Members) -> tuple[bool, bool]:
    """Whether two runs can be matched by their rows, and whether by their clusters' labels."""
    _, ours, theirs = np.intersect1d(first.rows, second.rows, assume_unique=True, return_indices=True)
    clusters = first.cluster[ours], second.cluster[theirs]
    has_same_labels = np.array_equal(first.labels[clusters[0]], second.labels[clusters[1]])
    if len(ours) and _is_one_table(first.results, second.results, ours, theirs, has_same_labels):
        return True, has_same_labels
    _, *clusters_by_label = np.intersect1d(first.labels, second.labels, assume_unique=True, return_indices=True)
    if not _is_reordered(first, second, *clusters_by_label):
        require(len(ours), "they have no row in common; choose parts of one table with data.target or data.subgroups")
        require(False, "they are of different tables; choose parts of one table with data.where or data.target")
    return False, True


def _is_one_table(first: xr.Dataset, second: xr.Dataset, ours: Array, theirs: Array, has_same_labels: bool) -> bool:
    """A frame has no file to hash, so its rows' treatments must agree, unless another column is the treatment."""
    if first.attrs["data_sha256"].split()[:1] == second.attrs["data_sha256"].split()[:1]:
        return True
    configs = (json.loads(run.attrs["config"]) for run in (first, second))
    one, other = (config["data"] | {"arm": config["propensity"].get("arm")} for config in configs)
    if any(one.get(key) != other.get(key) for key in ("treatment", "treated", "eligible", "arm")) and has_same_labels:
        return True
    return np.array_equal(first["unit_treatment"].values[ours], second["unit_treatment"].values[theirs])


def _is_reordered(first: Members, second: Members, ours: Array, theirs: Array) -> bool:
    """Whether the same clusters, at these positions, have the same sizes and coverage. Single units prove nothing."""
    if not len(ours) == len(first.labels) == len(second.labels) < len(first.rows):
        return False
    alike = [
        np.array_equal(first.results[name].values[ours], second.results[name].values[theirs], equal_nan=True)
        for name in ("cluster_size", "coverage")
    ]
    return all(alike)

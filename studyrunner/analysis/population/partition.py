"""Sorting units into the clusters that a clustering gives them, and finding their neighbours."""

import dataclasses
import hashlib
from dataclasses import dataclass

import numpy as np

from studyrunner.analysis.population.cut_neighbours import warn_of_cut_neighbours
from studyrunner.analysis.population.margin import margin_of, within_margin
from studyrunner.errors import counted, require
from studyrunner.intake.expressions.cluster_terms import Surroundings
from studyrunner.intake.units import Intake
from studyrunner.numerics import Array, Clusters
from studyrunner.plugin import Clustering, Neighbours, Network, Sample, Units
from studyrunner.plugin.base import chosen_as


@dataclass(frozen=True, eq=False)
class Partition:
    units: Units  # in the table's row order
    sample: Sample
    labels: Array  # (N,), sorted
    of_unit: Array  # (n,) positions in `labels`, in the table's row order
    share_kept: float | None = None  # of the target's units, if there is a margin

    def sha256(self) -> str:
        """A frame has no file to hash, so this is the hash of the values in use, in the table's row order."""
        digest, units, network = hashlib.sha256(), self.units, self.sample.network
        tables = (units.covariates, units.coordinates, *units.formulas.values())
        arrays = [units.outcome, units.treatment, units.cluster_labels, *units.columns.values()]
        arrays += [units.eligible, units.weight, units.observed, units.received, *units.subgroups.values()]
        arrays += [units.follow_up.time, units.follow_up.event, units.follow_up.competing] if units.follow_up else []
        arrays += [table.values for table in tables if table is not None]
        arrays += network.ends if network else ()
        for term in network.terms.values() if network and network.is_weighted else ():
            arrays += [term.indptr, term.indices, term.data]
        for array in arrays:
            if array is not None:
                digest.update((array.astype(str) if array.dtype == object else array).tobytes())
        return digest.hexdigest()


def partition(intake: Intake, clustering: Clustering, neighbours: Neighbours, seed: int) -> Partition:
    """The clustered sample."""
    given = np.asarray(clustering.labels(intake.units, np.random.default_rng(seed)))
    require(given.shape == intake.units.outcome.shape, "The clustering must return one label for each unit.")
    labels, of_unit = np.unique(given if given.dtype.kind in "iu" else given.astype(str), return_inverse=True)
    require(
        len(labels) >= 3,
        f"The data form {counted(len(labels), 'cluster')}. Clusters are the independent observations, so an "
        "analysis needs at least 3 and is better with dozens. Check data.cluster or clustering.n_clusters.",
    )
    network, order = _network(intake, neighbours, of_unit), np.argsort(of_unit, kind="stable")
    units = intake.clustered(Surroundings(of_unit, network))
    sample = units.arranged(order, Clusters(np.bincount(of_unit)))
    if network is not None:
        sample = dataclasses.replace(sample, network=network.reordered(order), is_unclustered=len(labels) == len(order))
    sample, share = within_margin(sample, margin) if (margin := margin_of(clustering)) else (sample, None)
    return Partition(units, sample, labels, of_unit, share)


def _network(intake: Intake, neighbours: Neighbours, cluster: Array) -> Network | None:
    network = neighbours.network(dataclasses.replace(intake.units, cluster_labels=cluster))
    if network is not None:
        require(
            network.matrix.shape == (len(cluster),) * 2,
            f"{chosen_as(neighbours)} gives links between {network.matrix.shape[0]:,} and {network.matrix.shape[1]:,} "
            f"units, and the study has {len(cluster):,}. There must be a row and a column for each row of the table "
            "that data.where and data.missing leave, in the table's order.",
        )
        require(
            network.stand_ins or not network.matrix.diagonal().any(),
            f"{chosen_as(neighbours)} makes some units their own neighbours. Network.of_links leaves such links out.",
        )
        require(
            network.sum(intake.units.can_be_treated).any(),
            f"With {chosen_as(neighbours)}, no unit has a neighbour that can be treated. Check its "
            "options, and the clusters.",
        )
    # A table of links has its own warning, and columns of counts still count the rows that are left out.
    is_by_rule = neighbours.edge_columns is None and not (network is not None and network.stand_ins)
    if is_by_rule and intake.left_out is not None:
        warn_of_cut_neighbours(intake.left_out, intake.units, cluster, network)
    return network

import dataclasses

import numpy as np
from scipy import sparse

from studyrunner.plugin import (
    Array,
    Description,
    Neighbours,
    Network,
    NumberColumn,
    Sample,
    StudyError,
    Units,
    check_link_count,
    register,
    require,
)

from .._thresholds import COVERAGE_GAP

#: Chance explains no gap of so many standard errors.
_ERRORS = 5


@register("counts")
class Counts(Neighbours):
    """Columns of each unit's `total` neighbours that could be treated, and of how many were `treated`.

    The neighbours must lie in the unit's own cluster, whose units must all have had the same chance of treatment.
    """

    total: NumberColumn
    treated: NumberColumn

    def network(self, units: Units) -> Network:
        """One untreated and one treated unit of the cluster stand in for all such neighbours."""
        total, treated = units.columns[self.total], units.columns[self.treated]
        if (wrong := (total % 1 != 0) | (treated % 1 != 0) | (treated < 0) | (treated > total)).any():
            raise StudyError(
                f"{self.treated!r} must be a whole number from 0 to {self.total!r}, and not a share. "
                f"See {units.where(wrong)}."
            )
        check_link_count(total.sum(), "Check neighbours.total.")
        self._check_share(units, total, treated)
        times = np.concatenate([total - treated, treated])
        unit = np.tile(np.arange(len(total)), 2)
        stand_in = np.concatenate([_stand_ins(units, treatment) for treatment in (0, 1)])
        if (lacking := (times > 0) & (stand_in < 0)).any():
            raise StudyError(
                "neighbours=counts needs a unit's neighbours to lie in its own cluster, but some units count a "
                "treated (or untreated) neighbour although their cluster has no unit with that treatment: see "
                f"{units.where(np.logical_or(*lacking.reshape(2, -1)))}. If the counts are wrong, correct them. If "
                "some neighbours lie in other clusters, give the links themselves with neighbours=edges."
            )
        ends = unit[times > 0], stand_in[times > 0]
        return Network(sparse.csr_array((times[times > 0], ends), shape=(len(total),) * 2), stand_ins=True)

    def _check_share(self, units: Units, total: Array, treated: Array) -> None:
        """Neighbours who are like the rest of their cluster are treated about as often."""
        assert units.cluster_labels is not None
        cluster = units.cluster_labels
        eligible = np.bincount(cluster, units.can_be_treated)
        expected = total * (np.bincount(cluster, units.treatment) / np.maximum(eligible, 1))[cluster]
        gaps = np.bincount(cluster, treated - expected)
        is_large = abs(gaps.sum()) > COVERAGE_GAP * total.sum()
        require(
            not is_large or abs(gaps.mean()) < _ERRORS * gaps.std() / np.sqrt(len(gaps)),
            f"{treated.sum() / max(total.sum(), 1):.0%} of the neighbours in {self.total!r} were treated, against "
            f"{expected.sum() / max(total.sum(), 1):.0%} of their clusters' eligible units. neighbours.total must "
            "count only the neighbours who could be treated.",
        )

    def example_sample(self, sample: Sample) -> Sample:
        counts = {self.total: 1.0 * sample.eligible_others, self.treated: sample.neighbours.sum(sample.treatment)}
        return dataclasses.replace(sample, columns=counts)

    def description(self) -> Description:
        return Description(
            f"The data gave each unit's number of neighbours ({self.total}) and of treated ones ({self.treated}). "
            "We took them to lie in its own cluster."
        )


def _stand_ins(units: Units, treatment: int) -> Array:
    """For each unit (n,), an eligible one of its cluster that had this treatment, or −1."""
    assert units.cluster_labels is not None
    candidates = np.flatnonzero(units.can_be_treated & (units.treatment == treatment))
    by_cluster = np.full(units.cluster_labels.max() + 1, -1)
    by_cluster[units.cluster_labels[candidates]] = candidates
    return by_cluster[units.cluster_labels]

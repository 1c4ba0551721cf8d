import dataclasses
from typing import ClassVar

import numpy as np

from studyrunner.plugin import (
    Array,
    Dependence,
    Description,
    FittedPropensity,
    LabelColumn,
    NeighbourhoodLaw,
    Neighbourhoods,
    NeighbourPanel,
    Propensity,
    PropensityModel,
    Sample,
    register,
    require,
    warn,
)

from .._fixed_count_law import ArmDraw, FixedCountLaw
from .._fixed_counts import log_arrangements
from .._thresholds import MOST_OF_A_STRATUM
from .._wording.phrases import joined


@register("lottery")
class Lottery(Propensity):
    """Single units were randomised, and a set number of each stratum treated. The strata need not be the clusters.

    `strata` is a column, or several whose combinations are the strata. Without it, all units were in one draw.
    """

    strata: LabelColumn | tuple[str, ...] | None = None
    example: ClassVar = {"strata": "stratum"}

    def __post_init__(self) -> None:
        require(self.strata != (), "strata is an empty list. Name a column, or set it to null for a single draw.")

    @property
    def _columns(self) -> tuple[str, ...]:
        return (self.strata,) if isinstance(self.strata, str) else self.strata or ()

    def model(self, sample: Sample) -> PropensityModel:
        labels = sample.columns["/".join(self._columns)] if self.strata else np.zeros(len(sample.treatment))
        return _LotteryModel(sample, np.unique(labels, return_inverse=True)[1])

    def check_terms(self, fitted: FittedPropensity, adjusted: tuple[str, ...]) -> None:
        """Spillover within clusters shows only as far as the lottery let their shares treated vary."""
        sample, stratum = fitted.model.sample, fitted.model.dependence().pool
        if sample.network is not None or stratum is None:
            return
        stratum = stratum[sample.can_be_treated]
        part, _ = _parts(sample.clusters.of_unit[sample.can_be_treated], stratum)
        filled = np.mean((np.bincount(part)[part] - 1) / (np.bincount(stratum)[stratum] - 1))
        require(
            filled < 1,
            "Each stratum lies within one cluster, so the lottery left no cluster's share treated to chance, and shows "
            "no spillover within clusters. For the direct effect, use study=trial without propensity.arm. For "
            "spillover from nearer neighbours, set neighbours.",
        )
        if filled > MOST_OF_A_STRATUM:
            warn(
                f"A typical cluster holds {filled:.0%} of its stratum, so the lottery ruled out many shares treated, "
                "and estimates at any α far from the observed one extrapolate. Keep alpha.values near it."
            )

    def example_sample(self, sample: Sample) -> Sample:
        return dataclasses.replace(sample, columns={**sample.columns, "stratum": np.arange(len(sample.outcome)) % 2})

    def description(self) -> Description:
        within = f" within strata of {joined(self._columns)}" if self.strata else ""
        return Description(
            f"Units were randomised to treatment{within}. We took a unit's chance of treatment to be the share "
            f"treated{' in its stratum' * bool(self.strata)}."
        )


class _LotteryModel(PropensityModel):
    randomised = True

    def __init__(self, sample: Sample, stratum: Array) -> None:
        super().__init__(sample)
        self._stratum, self._sizes, self._treated = (
            stratum,
            np.bincount(stratum),
            np.bincount(stratum, sample.treatment),
        )
        self._chances = (self._treated / self._sizes)[stratum]

    def fit(self) -> Array:
        certain = np.isin(self._chances, (0, 1))
        require(
            not certain.any(),
            f"In some strata all units have the same treatment, so they had no chance of the other: see "
            f"{self.sample.where(certain)}. If they could not be treated, say so with data.eligible. Otherwise check "
            "propensity.strata, or merge those strata with others.",
        )
        return self.start

    def log_propensity(self, parameters: Array) -> Array:
        """Of the ways to fill a stratum, the share that agree with the cluster's part of it."""
        part, first = _parts(self.sample.clusters.of_unit, self._stratum)
        size, treated = self._sizes[self._stratum[first]], self._treated[self._stratum[first]]
        rest = log_arrangements(size - np.bincount(part), treated - np.bincount(part, self.sample.treatment))
        return np.bincount(self.sample.clusters.of_unit[first], rest - log_arrangements(size, treated))

    def selection(self, parameters: Array) -> Array | None:
        clusters = self.sample.clusters
        is_nested = np.array_equal(self._stratum, clusters.expand(self._stratum[clusters.starts]))
        return np.zeros(clusters.n_units) if is_nested else None

    def treatment_chances(self, parameters: Array) -> Array:
        return self._chances

    def dependence(self) -> Dependence:
        return Dependence(np.arange(len(self._stratum)), self._stratum)

    def neighbourhood_law(self, parameters: Array, hoods: Neighbourhoods) -> NeighbourhoodLaw:
        law = FixedCountLaw(self._sizes, self._treated[:, None], ArmDraw.certain(len(self._sizes)))
        return _WithinStrata(law, hoods.within(self._stratum), self.selection(parameters) is not None)

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        treatment = np.empty(len(self._stratum))
        shuffled = np.argsort(self._stratum + rng.random(len(treatment)))
        treatment[np.argsort(self._stratum, kind="stable")] = self.sample.treatment[shuffled]
        return dataclasses.replace(self.sample, treatment=treatment)


def _parts(cluster: Array, stratum: Array) -> tuple[Array, Array]:
    """A number for each unit's combination of the two, and the first unit of each combination."""
    _, first, part = np.unique(cluster * (stratum.max() + 1) + stratum, return_index=True, return_inverse=True)
    return part, first


class _WithinStrata(NeighbourhoodLaw):
    """A law for clusters, applied to neighbourhoods that have the strata in their place."""

    allows_all = False

    def __init__(self, law: NeighbourhoodLaw, hoods: Neighbourhoods, is_nested: bool) -> None:
        self._law, self._hoods, self._is_nested = law, hoods, is_nested

    def own(self, hoods: Neighbourhoods) -> Array:
        return self._law.own(self._hoods)

    def log_vector(self, hoods: Neighbourhoods) -> Array:
        return self._law.log_vector(self._hoods)

    def counts(self, hoods: Neighbourhoods, panel: NeighbourPanel) -> Array:
        return self._law.counts(self._hoods, panel)

    def is_exchangeable(self, hoods: Neighbourhoods) -> bool:
        return self._is_nested

"""How treatment, outcomes and loss come about in design=random. Every coefficient is drawn by lot."""

from collections.abc import Callable, Collection

import numpy as np

from studyrunner.numerics import expit
from studyrunner.plugin import Array, Covariates, Sample

from ._random_settings import BLOCK

#: What the share of neighbours treated does to an outcome, if not a straight line. Each runs from 0 to 1.
_BENDS: tuple[Callable[[Array], Array], ...] = (
    lambda share: share**2,
    lambda share: -np.expm1(-3 * share) / -np.expm1(-3),
    lambda share: expit(12 * (share - 0.45)),
)


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1)


class Traits:
    """The units' covariates, and what else about a unit and its neighbours can matter. Each trait has an sd of 1."""

    def __init__(self, units: Sample, complications: Collection[str], rng: np.random.Generator) -> None:
        self._units, self._complications, self._rng = units, complications, rng
        self.degree = units.eligible_others
        values = np.column_stack([self.alike(rng.uniform(0.1, 0.6)) for _ in range(rng.integers(2, 5))])
        if rng.random() < 0.5:
            values[:, 1] = np.where(values[:, 1] > 0, 1, -1)
        self.covariates = Covariates(values, tuple(f"x{k + 1}" for k in range(values.shape[1])))
        self.own = values[:, 0]
        self.mean = _standardised(units.neighbours.sum(self.own) / np.maximum(self.degree, 1))
        self.size = _standardised(np.log1p(self.degree))
        curves = (self.own**2, self.mean**2, expit(4 * (self.mean - 0.4)), self.own * values[:, 1])
        self.curve = _standardised(curves[rng.integers(len(curves))])
        self.block = _standardised(units.columns.get(BLOCK, 0 * self.own))

    def alike(self, share: float) -> Array:
        """Standard normal values (n,), with that share of their variance in common with the neighbours."""
        units = self._units
        own = self._rng.standard_normal(len(self.degree))
        if units.network is None:
            common = units.clusters.expand(self._rng.standard_normal(len(units.clusters)))
        else:
            source = self._rng.standard_normal(len(own))
            common = (source + units.network.sum(source)) / np.sqrt(1 + self.degree)
        return np.sqrt(1 - share) * own + np.sqrt(share) * common

    def slope(self, low: float, high: float, complication: str | None = None) -> float:
        """Of a size in that range and either sign; or 0 if it belongs to a complication that this population lacks."""
        drawn = self._rng.uniform(low, high) * self._rng.choice([-1, 1])
        return float(drawn) if complication is None or complication in self._complications else 0.0

    def slopes(self, low: float, high: float) -> Array:
        """One for each covariate."""
        return np.array([self.slope(low, high) for _ in self.covariates.terms])


def treatment_terms(traits: Traits) -> tuple[Covariates, Array]:
    """The true terms of the log odds of treatment, and their slopes."""
    further = {
        "the neighbours' mean of x1": (traits.mean, traits.slope(0.3, 0.6, "mean_confounds")),
        "the log size": (traits.size, traits.slope(0.3, 0.6, "size_confounds")),
        "a curve": (traits.curve, traits.slope(0.2, 0.4, "curve_confounds")),
    }
    values = np.column_stack([traits.covariates.values, *(trait for trait, _ in further.values())])
    slopes = np.append(traits.slopes(0.1, 0.4), [slope for _, slope in further.values()])
    return Covariates(values, (*traits.covariates.terms, *further)), slopes


class LinearPredictor:
    """Of the outcome: level + direct·a + (spillover + interaction·a)·exposure, where the first three vary by unit."""

    def __init__(self, traits: Traits, complications: Collection[str], rng: np.random.Generator) -> None:
        self._level = (
            traits.covariates.values @ traits.slopes(0.2, 0.7)
            + traits.slope(0.4, 0.9, "mean_confounds") * traits.mean
            + traits.slope(0.4, 0.9, "size_confounds") * traits.size
            + traits.slope(0.3, 0.6, "curve_confounds") * np.minimum(traits.curve, 3)
            + traits.slope(0.4, 0.8, "blocks") * traits.block
            + rng.uniform(0.2, 0.5) * traits.alike(1)
        )

        def variation() -> Array:
            return (
                traits.slope(0.3, 0.7, "varies_with_covariate") * traits.own
                + traits.slope(0.3, 0.7, "varies_with_mean") * traits.mean
                + traits.slope(0.3, 0.7, "varies_with_size") * traits.size
            )

        self._direct = traits.slope(0.2, 1) + variation()
        self._spillover = traits.slope(0.5, 2) + variation()
        self._interaction = traits.slope(0, 0.5)
        self._degree = np.maximum(traits.degree, 1)
        self._reach = np.ones(len(traits.degree))
        if "by_number" in complications:  # each treated neighbour then adds the same
            self._reach = self._degree / np.sqrt(np.mean(self._degree**2))
        self._bend = _BENDS[rng.integers(len(_BENDS))] if "bend" in complications else None

    def __call__(self, units: Array, treatment: Array, others: Array) -> Array:
        share = others / self._degree[units]
        exposure = self._reach[units] * (share if self._bend is None else self._bend(share))
        spillover = self._spillover[units] + self._interaction * treatment
        return self._level[units] + self._direct[units] * treatment + spillover * exposure


def loss_terms(traits: Traits, rng: np.random.Generator) -> Covariates:
    """For each unit's log odds of being lost: their level, and their slopes in own treatment and in the share."""
    level = (
        rng.uniform(-1.8, -0.8)
        + traits.covariates.values @ traits.slopes(0, 0.3)
        + traits.slope(0.3, 0.6, "blocks") * traits.block
        + traits.slope(0, 0.3, "loss") * traits.size
    )
    own = traits.slope(0, 0.5) + traits.slope(0.3, 0.8, "loss") * traits.own
    share = traits.slope(0, 0.5) + traits.slope(0, 0.6, "loss") * traits.own
    return Covariates(np.column_stack([level, own, share]), ("level", "own treatment", "share"))

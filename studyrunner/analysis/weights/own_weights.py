"""The weights that an estimator made for itself, in the form in which the diagnostics read weights."""

import functools

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import EstimatorModel, Mean, Weights


class OwnWeights(Weights):
    """For one target. They may be negative, and a unit may have weight in the mean of the treatment that it lacks.

    Attributes:
        shares: What each mean gives to each unit's outcome, (n, 3, K).
    """

    def __init__(self, model: EstimatorModel, shares: Array) -> None:
        given = model.weights
        super().__init__(model.sample, given.counterfactual, given.mass)
        self.shares, self._treatment = shares, model.sample.treatment.astype(np.intp)
        # A cluster's mean is weighted by its share of the mass, which the units' shares hold already.
        self._scale = np.divide(self.mass.sum(axis=0), self.mass, out=np.zeros(self.mass.shape), where=self.mass > 0)

    def by_unit(self, values: Array) -> Array:
        return values[:, None, None] * self.shares * self._clusters.expand(self._scale)[:, None]

    def cluster_means(self, values: Array) -> Array:
        return self._clusters.sum(self.by_unit(values).reshape(len(values), -1)).reshape(self.shape)

    def sums(self, values: Array) -> Array:
        return np.tensordot(values.T, self.shares, 1) * self.mass.sum(axis=0)

    def marginal_means(self, values: Array) -> Array:
        return self._clusters.sum(values[:, None] * self.shares[:, Mean.MARGINAL]) * self._scale

    @functools.cached_property
    def _relative(self) -> Array:
        """Each unit's weights (n, 3, K) over its share of its cluster."""
        return self.by_unit(np.divide(1, self.observed_share, out=np.zeros(len(self.share)), where=self._counted))

    @functools.cached_property
    def unit(self) -> Array:  # type: ignore[override]
        return self._relative[np.arange(len(self.share)), self._treatment]

    def marginal(self, units: slice) -> Array:
        return self._relative[units, Mean.MARGINAL]


def own_weights_of(model: EstimatorModel) -> OwnWeights | None:
    if (shares := model.own_weights()) is None:
        return None
    shape, named = (len(model.sample.outcome), *model.weights.shape[1:]), f"{type(model).__name__}.own_weights"
    require(
        np.shape(shares) == shape, f"{named} must be shaped (units, 3, regimes), {shape}, and is {np.shape(shares)}."
    )
    shares = np.where(np.isfinite(shares).all(axis=0), shares, 0.0)  # a mean without an estimate has no weights
    require(
        not shares[model.sample.outcome_weight == 0].any(),
        f"{named} gives weight to units that lack an outcome or lie outside the target. See sample.outcome_weight.",
    )
    return OwnWeights(model, shares)

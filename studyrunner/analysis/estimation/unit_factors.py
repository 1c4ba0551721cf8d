"""Estimators whose weights hold fitted factors for each unit, such as the chance of responding."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from studyrunner.analysis.weights.weighting import UnitFactor
from studyrunner.numerics import Array
from studyrunner.numerics.newton import differentiate
from studyrunner.numerics.remembering import LastResult
from studyrunner.plugin import Estimator, EstimatorModel, LeftOut, Linearization, ResponseModel


def point_estimate(model: EstimatorModel) -> Array:
    """The means (3, K) in the sample itself."""
    ones = np.ones(len(model.sample.clusters))
    return model.estimate(ones, ones)


class Remembering:
    """A response model's last refit and its influence, which every outcome that shares the model asks for."""

    def __init__(self, factor: ResponseModel) -> None:
        self.model, self.parameters, self.probability = factor, factor.parameters, factor.probability
        self.influence, self.fit_leverage = functools.cache(factor.influence), functools.cache(factor.fit_leverage)
        self._refit = LastResult(factor.refit)

    def refit(self, counts: Array) -> Array:
        return self._refit(counts)


class _WithUnitFactors(EstimatorModel):
    """An estimator whose weights depend on fitted factors for each unit, which every resample fits again."""

    def __init__(
        self, estimator: Estimator, model: EstimatorModel, factors: Sequence[UnitFactor], response: Sequence[UnitFactor]
    ) -> None:
        super().__init__(model.sample, model.weights)
        self._estimator, self._model = estimator, model
        self._factors, self._first_of_response = [*factors, *response], len(factors)
        self._fitted = [factor.probability(factor.parameters) for factor in self._factors]

    def _under(self, changed: Mapping[int, Array]) -> EstimatorModel:
        """With other values (n,) of some of the factors."""
        values = [changed.get(k, fitted) for k, fitted in enumerate(self._fitted)]
        response = math.prod(values[self._first_of_response :], start=1.0)
        factor = math.prod(values[: self._first_of_response], start=1.0)
        weights = self.weights.for_target(self.sample, self.weights.mass, response, factor)
        return self._estimator.reweighted(self._model, weights)

    def estimate(self, counts: Array, ratio: Array) -> Array:
        if np.all(counts == 1):
            return self._model.estimate(counts, ratio)
        # A cluster that is left out may be impossible under the refit, and its weights do not matter.
        present = self.sample.clusters.expand(counts > 0)
        refitted = {
            k: np.where(present, factor.probability(factor.refit(counts)), 1)
            for k, factor in enumerate(self._factors)
            if len(factor.parameters)
        }
        return self._under(refitted).estimate(counts, ratio)

    def cluster_estimates(self) -> Array:
        return self._model.cluster_estimates()

    def linearize(self) -> Linearization:
        fixed = self._model.linearize()
        through = (self._through(k) for k, factor in enumerate(self._factors) if len(factor.parameters))
        return fixed._replace(by_count=sum(through, fixed.by_count))

    def linearize_by_unit(self) -> Linearization | None:
        return self._model.linearize_by_unit()

    def refinement(self, left_out: LeftOut) -> Array:
        return self._model.refinement(left_out)

    def fit_leverage(self) -> Array:
        return np.max([self._model.fit_leverage(), *(factor.fit_leverage() for factor in self._factors)], axis=0)

    def _through(self, k: int) -> Array:
        """Each cluster's effect on the estimates by way of one factor's parameters."""
        factor = self._factors[k]
        if isinstance(factor, Remembering) and (directions := factor.model.directions()) is not None:
            return np.tensordot(directions.influence, self._slopes_along(k, directions.of_log_weight), 1)
        slopes = differentiate(lambda x: point_estimate(self._under({k: factor.probability(x)})), factor.parameters)
        return np.einsum("ip,tkp->itk", factor.influence(), slopes)

    def _slopes_along(self, k: int, directions: Array) -> Array:
        """(Q, 3, K), for directions (n, Q) of the responders' log weights."""
        if self.sample.is_censored and (slopes := self._model.response_slopes(directions)) is not None:
            return slopes

        def moved(steps: Array) -> Array:
            return point_estimate(self._under({k: self._fitted[k] * np.exp(-directions @ steps)}))

        return np.moveaxis(differentiate(moved, np.zeros(directions.shape[1])), -1, 0)


def refitting(
    estimator: Estimator, model: EstimatorModel, factors: Sequence[UnitFactor], response: Sequence[UnitFactor]
) -> EstimatorModel:
    """The model, with every fitted factor of its weights fitted again in each resample."""
    fitted = estimator.weighs_responders and any(len(factor.parameters) for factor in (*factors, *response))
    return _WithUnitFactors(estimator, model, factors, response) if fitted else model

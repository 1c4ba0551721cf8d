"""Estimators whose weights hold fitted factors for each unit, such as the chance of responding."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from studyrunner.analysis.weights.weighting import UnitFactor, Weighting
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
        self, estimator: Estimator, model: EstimatorModel, weighting: Weighting, response: Sequence[UnitFactor]
    ) -> None:
        super().__init__(model.sample, model.weights)
        self._estimator, self._model, self._weighting, self._response = estimator, model, weighting, response
        self._refitted = _refitted_factors(estimator, weighting, response)
        self._fitted = {factor: factor.probability(factor.parameters) for factor in (*weighting.factors, *response)}

    def _under(self, changed: Mapping[UnitFactor, Array]) -> EstimatorModel:
        """With other values (n,) of some of the factors."""
        values = {**self._fitted, **changed}
        response, factor = (
            math.prod((values[factor] for factor in factors), start=1.0)
            for factors in (self._response, self._weighting.factors)
        )
        weights = self.weights.for_target(self.sample, self.weights.mass, response, factor)
        if (chances := self._weighting.chances) is not None and chances in changed:
            weights.chances = changed[chances]
        return self._estimator.reweighted(self._model, weights)

    def estimate(self, counts: Array, ratio: Array) -> Array:
        if np.all(counts == 1):
            return self._model.estimate(counts, ratio)
        refitted = {factor: factor.probability(factor.refit(counts)) for factor in self._refitted}
        # A cluster that is left out may be impossible under the refit, and its weights do not matter. Its chances do,
        # since its units may be the neighbours of others.
        present = self.sample.clusters.expand(counts > 0)
        divisors = {factor: np.where(present, refitted[factor], 1) for factor in refitted.keys() & self._fitted.keys()}
        return self._under(refitted | divisors).estimate(counts, ratio)

    def cluster_estimates(self) -> Array:
        return self._model.cluster_estimates()

    def linearize(self) -> Linearization:
        fixed = self._model.linearize()
        through = map(self._through, self._refitted)
        return fixed._replace(by_count=sum(through, fixed.by_count))

    def linearize_by_unit(self) -> Linearization | None:
        return self._model.linearize_by_unit()

    def refinement(self, left_out: LeftOut) -> Array:
        return self._model.refinement(left_out)

    def fit_leverage(self) -> Array:
        factors = {*self._fitted, *self._refitted}
        return np.max([self._model.fit_leverage(), *(factor.fit_leverage() for factor in factors)], axis=0)

    def _through(self, factor: UnitFactor) -> Array:
        """Each cluster's effect on the estimates by way of one factor's parameters."""
        if isinstance(factor, Remembering) and (directions := factor.model.directions()) is not None:
            return np.tensordot(directions.influence, self._slopes_along(factor, directions.of_log_weight), 1)
        slopes = differentiate(
            lambda x: point_estimate(self._under({factor: factor.probability(x)})), factor.parameters
        )
        return np.einsum("ip,tkp->itk", factor.influence(), slopes)

    def _slopes_along(self, factor: UnitFactor, directions: Array) -> Array:
        """(Q, 3, K), for directions (n, Q) of the responders' log weights."""
        if self.sample.is_censored and (slopes := self._model.response_slopes(directions)) is not None:
            return slopes

        def moved(steps: Array) -> Array:
            return point_estimate(self._under({factor: self._fitted[factor] * np.exp(-directions @ steps)}))

        return np.moveaxis(differentiate(moved, np.zeros(directions.shape[1])), -1, 0)


def _refitted_factors(estimator: Estimator, weighting: Weighting, response: Sequence[UnitFactor]) -> list[UnitFactor]:
    """Those that the estimates depend on, and that have something to fit."""
    divisors = (*weighting.factors, *response) if estimator.weighs_responders else ()
    return [factor for factor in (*divisors, weighting.chances) if factor is not None and len(factor.parameters)]


def refitting(
    estimator: Estimator, model: EstimatorModel, weighting: Weighting, response: Sequence[UnitFactor]
) -> EstimatorModel:
    """The model, with every fitted factor of its weights fitted again in each resample."""
    if not _refitted_factors(estimator, weighting, response):
        return model
    return _WithUnitFactors(estimator, model, weighting, response)

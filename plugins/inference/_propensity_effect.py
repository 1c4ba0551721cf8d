"""How estimating the propensity moves the estimates."""

from typing import NamedTuple

import numpy as np

from studyrunner.plugin import Array, Estimation, Linearization

#: A parameter's squared scores add up to about its information. Under this share of that, they are rounding error.
_VANISHING = 1e-6


class FitDerivatives(NamedTuple):
    score: Array  # (N, P)
    gradient: Array  # (N, P), of log f
    information: Array  # (P, P)


class ScaledFit:
    """The propensity's derivatives, in parameters on one scale. One whose score vanishes, as sd's does at 0, drops out.

    The information is the scores' outer product, or else minus the Hessian.
    """

    def __init__(self, estimation: Estimation, outer_product: bool) -> None:
        self._propensity = estimation.propensity
        self._outer_product = outer_product
        model, parameters = self._propensity.model, self._propensity.parameters
        score = model.score(parameters)
        information = np.abs(np.diag(model.information(parameters, np.ones(len(score)))))
        self._kept = np.sum(score**2, axis=0) > _VANISHING * information
        self._scale = np.linalg.norm(score[:, self._kept], axis=0)
        self.score, self.gradient, self.information = self.at(0 * self._scale)
        self.inverse = np.linalg.pinv(self.information, 1e-12, hermitian=True)
        #: The derivative of the parameters in each cluster's count, (N, P).
        self.influence = self.score @ self.inverse

    def at(self, step: Array) -> FitDerivatives:
        """The derivatives a step (P,) from the fit."""
        kept, scale = self._kept, self._scale
        model = self._propensity.model
        parameters = self._propensity.parameters.copy()
        parameters[kept] += step / scale
        score, gradient = model.score(parameters), model.gradient(parameters)
        information = score.T @ score if self._outer_product else model.information(parameters, np.ones(len(score)))
        information = information[np.ix_(kept, kept)] / np.outer(scale, scale)
        return FitDerivatives(score[:, kept] / scale, gradient[:, kept] / scale, information)


def propensity_effect(fit: ScaledFit, linear: Linearization) -> Array:
    """Each cluster's first-order effect on the estimates through the parameters, (N, 3, K)."""
    slope = -np.tensordot(fit.gradient.T, linear.by_ratio, 1)
    return np.tensordot(fit.influence, slope, 1)

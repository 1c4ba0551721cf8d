"""How estimating the propensity moves the estimates."""

import numpy as np

from studyrunner.plugin import Array, Estimation, Linearization


class ScaledFit:
    """The propensity's derivatives, in parameters on one scale. One whose score vanishes, as sd's does at 0, drops out.

    The information is the scores' outer product, or else minus the Hessian.
    """

    def __init__(self, estimation: Estimation, outer_product: bool) -> None:
        self._model, self._parameters = estimation.propensity.model, estimation.propensity.parameters
        score, self._outer_product = self._model.score(self._parameters), outer_product
        self._kept = np.any(score != 0, axis=0)
        self._scale = np.linalg.norm(score[:, self._kept], axis=0)
        self.score, self.gradient, self.information = self.at(0 * self._scale)
        self.inverse = np.linalg.pinv(self.information, 1e-12, hermitian=True)
        #: The derivative of the parameters in each cluster's count, (N, P).
        self.influence = self.score @ self.inverse

    def at(self, step: Array) -> tuple[Array, Array, Array]:
        """The scores (N, P), the gradients of log f (N, P) and the information (P, P), a step from the fit."""
        model, kept, scale, parameters = self._model, self._kept, self._scale, self._parameters.copy()
        parameters[kept] += step / scale
        score, gradient = model.score(parameters), model.gradient(parameters)
        information = score.T @ score if self._outer_product else model.information(parameters, np.ones(len(score)))
        return (
            score[:, kept] / scale,
            gradient[:, kept] / scale,
            information[np.ix_(kept, kept)] / np.outer(scale, scale),
        )


def propensity_effect(fit: ScaledFit, linear: Linearization) -> tuple[Array, Array]:
    """Each cluster's first-order effect on the estimates through the parameters, (N, 3, K); and on its own log f."""
    slope = -np.tensordot(fit.gradient.T, linear.by_ratio, 1)
    return np.tensordot(fit.influence, slope, 1), (fit.influence * fit.gradient).sum(axis=1)

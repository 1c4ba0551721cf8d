"""How estimating the propensity moves the estimates."""

import numpy as np

from studyrunner.plugin import Array, Estimation, Linearization


def propensity_effect(estimation: Estimation, linear: Linearization, outer_product: bool) -> tuple[Array, Array]:
    """Each cluster's first-order effect on the estimates through the parameters, (N, 3, K); and on its own log f.

    The information is the scores' outer product, or else minus the Hessian.
    """
    model, parameters = estimation.propensity.model, estimation.propensity.parameters
    score, gradient = model.score(parameters), model.gradient(parameters)
    information = score.T @ score if outer_product else model.information(parameters, np.ones(len(score)))
    # A parameter whose score vanishes, as sd does at 0, drops out. The rest are put on one scale.
    kept = np.any(score != 0, axis=0)
    scale = np.linalg.norm(score[:, kept], axis=0)
    inverse = np.linalg.pinv(information[np.ix_(kept, kept)] / np.outer(scale, scale), 1e-12, hermitian=True)
    influence, gradient = score[:, kept] / scale @ inverse, gradient[:, kept] / scale
    slope = -np.tensordot(gradient.T, linear.by_ratio, 1)
    return np.tensordot(influence, slope, 1), (influence * gradient).sum(axis=1)

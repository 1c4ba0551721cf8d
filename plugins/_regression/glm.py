"""Logistic and log-linear regression, and what can go wrong in them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from studyrunner.numerics import Array, Basis, Optimum, expit, maximize, softplus

from .. import _thresholds as thresholds

_PIECE = 8192  # so many rows fit the processor's cache
_LARGEST_LOGARITHM = 200.0  # so that a trial step of the fit overflows nothing


class Link(NamedTuple):
    """A canonical link. The log-likelihood of y at the linear predictor x is y·x − cumulant(x)."""

    mean: Callable[[Array], Array]  # of the linear predictor
    variance: Callable[[Array], Array]  # of the mean. It is also the derivative of the mean in the linear predictor
    cumulant: Callable[[Array], Array]


def _exp(linear: Array) -> Array:
    return np.exp(np.minimum(linear, _LARGEST_LOGARITHM))


LOGIT = Link(expit, lambda mean: mean * (1 - mean), softplus)
LOG = Link(_exp, lambda mean: mean, _exp)


def logistic_information(matrix: Array, p: Array, weight: Array) -> Array:
    """Minus the Hessian, (P, P), at fitted probabilities p (n,)."""
    return (matrix.T * (weight * LOGIT.variance(p))) @ matrix


def fit_glm(
    link: Link, matrix: Array, response: Array, weight: Array, start: Array, precision: Array | None = None
) -> Optimum:
    """Maximum likelihood for matrix (n, P), with a weight for each unit, and a normal prior's precision (P, P)."""
    prior = np.zeros((len(start), len(start))) if precision is None else precision

    def objective(coefficients: Array) -> tuple[float, Array, Array]:
        gradient = -prior @ coefficients
        information = prior.copy()
        value = float(gradient @ coefficients) / 2
        for first in range(0, len(response), _PIECE):
            x, y, w = (part[first : first + _PIECE] for part in (matrix, response, weight))
            linear = x @ coefficients
            mean = link.mean(linear)
            value += w @ (y * linear - link.cumulant(linear))
            gradient += (w * (y - mean)) @ x
            information += (x.T * (w * link.variance(mean))) @ x
        return value, gradient, information

    return maximize(objective, start)


def separating_terms(basis: Basis, optimum: Optimum, present: Array) -> list[str]:
    """The terms whose coefficients are running off to infinity among the `present` units, if any."""
    size = basis.matrix.shape[1]
    movement = np.abs(basis.matrix @ optimum.last_step[:size])[present].max()
    extreme = np.abs(basis.matrix @ optimum.parameters[:size]).max()
    if movement < thresholds.SEPARATION_STEP or extreme < thresholds.SEPARATION_LOG_ODDS:
        return []
    return basis.terms_along(optimum.last_step[:size, None]) or ["the intercept"]

"""Newton's method for small smooth likelihoods, and derivatives for those that have none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from studyrunner.numerics.clusters import Array


class Optimum(NamedTuple):
    """Where `maximize` stopped."""

    parameters: Array  # (P,)
    converged: bool
    last_step: Array  # (P,); still long if the maximum is at infinity, as under separation
    flat: Array  # (P, F) directions in which the objective does not change, left as they started


def maximize(
    objective: Callable[[Array], tuple[float, Array, Array]], start: Array, tolerance: float = 1e-8
) -> Optimum:
    """Maximise a log-likelihood that returns (value, gradient, information), the last being −Hessian.

    It ends with a step whose squared length, in standard errors, is under `tolerance`.
    """
    x = start
    value, gradient, information = objective(x)
    step, flat = np.zeros_like(x), np.zeros((len(x), 0))
    for _ in range(100):
        if not (np.isfinite(value) and np.isfinite(information).all()):
            break
        step, flat = _uphill(gradient, information)
        if gradient @ step < tolerance:
            return Optimum(x + step, True, step, flat)
        for scale in 0.5 ** np.arange(40):
            trial = objective(x + scale * step)
            if trial[0] >= value - 1e-9 * (1 + abs(value)):
                break
        else:
            break
        x = x + scale * step
        value, gradient, information = trial
    return Optimum(x, False, step, flat)


def _uphill(gradient: Array, information: Array) -> tuple[Array, Array]:
    """The Newton step, turned uphill where the surface is not concave, and the flat directions."""
    curvature, axes = np.linalg.eigh(information)
    curvature = np.abs(curvature)
    curved = curvature > 1e-13 * curvature.max()
    return axes[:, curved] @ ((gradient @ axes)[curved] / curvature[curved]), axes[:, ~curved]


def differentiate(function: Callable[[Array], Array], x: Array, step: float = 1e-5) -> Array:
    """The Jacobian at x (P,) by central differences, with P as the last axis."""
    if not len(x):
        return np.zeros((*function(x).shape, 0))
    steps = np.diag(step * np.maximum(np.abs(x), 1))
    return np.stack([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps], axis=-1)

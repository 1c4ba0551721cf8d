"""Newton's method for small smooth likelihoods, and derivatives for those that have none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from studyrunner.numerics.clusters import Array

_MOST_ITERATIONS = 100
_MOST_HALVINGS = 40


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

    Args:
        objective: From parameters (P,) to the value, the gradient (P,) and the information (P, P).
        start: The parameters to start from, (P,).
        tolerance: The squared length of a step that is small enough to end on.

    Example:
        >>> import numpy as np
        >>> from studyrunner.numerics import maximize
        >>> optimum = maximize(lambda x: (-(x[0] - 3) ** 2 / 2, 3 - x, np.eye(1)), np.zeros(1))
        >>> optimum.converged, optimum.parameters.round(6).tolist()
        (True, [3.0])
    """
    x = start
    value, gradient, information = objective(x)
    step = np.zeros_like(x)
    flat = np.zeros((len(x), 0))
    for _ in range(_MOST_ITERATIONS):
        if not (np.isfinite(value) and np.isfinite(information).all()):
            break
        step, flat = _uphill(gradient, information)
        if gradient @ step < tolerance:
            return Optimum(x + step, True, step, flat)
        for scale in 0.5 ** np.arange(_MOST_HALVINGS):
            trial_value, gradient, information = objective(x + scale * step)
            if _no_worse(trial_value, value):
                break
        else:
            break
        x = x + scale * step
        value = trial_value
    return Optimum(x, False, step, flat)


def maximize_together(
    objective: Callable[[Array, Array], tuple[Array, Array, Array]], starts: Array, tolerance: float = 1e-8
) -> list[Optimum]:
    """`maximize` for B objectives at once, from starts (B, P), taking the very steps that it would take for each.

    `objective(which, x)` gives the values (b,), gradients (b, P) and information (b, P, P) of those still climbing.

    Args:
        objective: From the positions (b,) of some objectives, and their parameters (b, P), to those three arrays.
        starts: The parameters to start from, (B, P).
        tolerance: As for `maximize`.

    Example:
        >>> import numpy as np
        >>> from studyrunner.numerics import maximize_together
        >>> def objective(which, x):
        ...     gap = which[:, None] - x
        ...     return -(gap[:, 0] ** 2) / 2, gap, np.ones((len(x), 1, 1))
        >>> [optimum.parameters.round(6).item() for optimum in maximize_together(objective, np.full((2, 1), 5.0))]
        [0.0, 1.0]
    """
    count, size = starts.shape
    optima: dict[int, Optimum] = {}
    which = np.arange(count)
    x = starts.copy()
    step = np.zeros(starts.shape)
    value = np.full(count, -np.inf)
    halvings, iterations = np.zeros((2, count), dtype=int)
    flats = [np.zeros((size, 0))] * count
    while len(which):
        trial = x[which] + step[which] * 0.5 ** halvings[which, None]
        values, gradient, information = objective(which, trial)
        better = _no_worse(values, value[which])
        halvings[which] = np.where(better, 0, halvings[which] + 1)
        moved = which[better]
        x[moved], value[moved] = trial[better], values[better]
        iterations[moved] += 1
        sound = better & np.isfinite(values) & np.isfinite(information).all(axis=(1, 2))
        step[which[sound]], definite = _solve_definite(information[sound], gradient[sound])
        for row, plain in zip(np.flatnonzero(sound).tolist(), definite.tolist(), strict=True):
            if not plain:
                step[which[row]], flats[which[row]] = _uphill(gradient[row], information[row])
            elif flats[which[row]].size:
                flats[which[row]] = np.zeros((size, 0))
        converged = sound & ((gradient * step[which]).sum(axis=1) < tolerance)
        over = (
            converged | (better & ~sound) | (halvings[which] >= _MOST_HALVINGS) | (iterations[which] > _MOST_ITERATIONS)
        )
        for k, success in zip(which[over].tolist(), converged[over].tolist(), strict=True):
            optima[k] = Optimum(x[k] + success * step[k], success, step[k], flats[k])
        which = which[~over]
    return [optima[k] for k in range(count)]


def _no_worse(trial: Array | float, value: Array | float) -> Array:
    """Whether a trial's objective is as high as the last, up to rounding."""
    return np.greater_equal(trial, value - 1e-9 * (1 + np.abs(value)))


def _solve_definite(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Solutions (b, P), which hold for those of the matrices (b, P, P) that are clearly positive definite, (b,)."""
    rows = np.concatenate([matrices, vectors[..., None]], axis=2).transpose(1, 2, 0).copy()
    size = len(rows)
    largest = np.einsum("bpp->bp", matrices).max(axis=1, initial=0)
    definite = np.ones(len(matrices), dtype=bool)
    for k in range(size):
        definite &= rows[k, k] > 1e-7 * largest
        rows[k, k:] /= np.where(definite, rows[k, k], np.inf)
        rows[k + 1 :, k + 1 :] -= rows[k + 1 :, k, None] * rows[k, k + 1 :]
    for k in range(size - 1, 0, -1):
        rows[:k, size] -= rows[:k, k] * rows[k, size]
    return rows[:, size].T, definite


def _uphill(gradient: Array, information: Array) -> tuple[Array, Array]:
    """The Newton step, turned uphill where the surface is not concave, and the flat directions."""
    curvature, axes = np.linalg.eigh(information)
    curvature = np.abs(curvature)
    curved = curvature > 1e-13 * curvature.max()
    return axes[:, curved] @ ((gradient @ axes)[curved] / curvature[curved]), axes[:, ~curved]


def differentiate(function: Callable[[Array], Array], x: Array, step: float = 1e-5) -> Array:
    """The Jacobian at x (P,) by central differences, with P as the last axis.

    Args:
        function: From parameters (P,) to an array of any shape.
        x: The parameters at which it is wanted.
        step: The size of a difference, as a share of any parameter that is larger than 1.

    Example:
        >>> import numpy as np
        >>> from studyrunner.numerics import differentiate
        >>> differentiate(lambda x: x**2, np.array([1.0, 3.0])).round(6).tolist()
        [[2.0, 0.0], [0.0, 6.0]]
    """
    if not len(x):
        return np.zeros((*function(x).shape, 0))
    steps = np.diag(step * np.maximum(np.abs(x), 1))
    return np.stack([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps], axis=-1)

"""The logistic function, and the cluster intercept that gives a chosen coverage."""

from collections.abc import Callable

import numpy as np

from studyrunner.numerics.clusters import Array, Clusters
from studyrunner.numerics.roots import solve_increasing


def expit(x: Array) -> Array:
    """1 / (1 + e^−x). Built on NumPy's vectorised exp, which is several times faster than SciPy's expit."""
    result = np.negative(x, dtype=float)
    with np.errstate(over="ignore"):
        np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def logit(p: Array) -> Array:
    """log(p / (1 − p)), infinite at 0 and 1."""
    with np.errstate(divide="ignore"):
        return np.log(p) - np.log1p(-p)


def softplus(x: Array) -> Array:
    """log(1 + e^x) without overflow."""
    if x.max() > 700:
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
    result = np.exp(x)
    return np.log1p(result, out=result)


def _logistic(x: Array) -> tuple[Array, Array]:
    p = expit(x)
    slope = 1 - p
    slope *= p
    return p, slope


def solve_intercept(
    clusters: Clusters,
    predictor: Array,
    alpha: Array,
    link: Callable[[Array], tuple[Array, Array]] = _logistic,
) -> Array:
    """ξ, (N, K), such that link(ξ + predictor) averages α in each cluster, for predictor (n,) and α (K,).

    `link` returns a probability and its slope. It is the logistic function unless given, and must be
    increasing, with link(−x) = 1 − link(x).
    """
    # By symmetry solve for the rarer treatment, whose probability does not round to 1.
    sign = np.where(alpha > 0.5, -1.0, 1.0)
    target = logit(np.minimum(alpha, 1 - alpha))
    centre = clusters.mean(predictor)
    centred = predictor - clusters.expand(centre)
    signed = centred[:, None] * sign
    sizes = clusters.sizes[:, None]

    def gap(intercept: Array) -> tuple[Array, Array]:
        x = clusters.expand(intercept)
        x += signed
        p, slope = link(x)
        mean = clusters.sum(p) / sizes
        # On the logit scale the function is nearly a straight line.
        return logit(mean) - target, clusters.sum(slope) / (sizes * mean * (1 - mean))

    reach = np.maximum.reduceat(np.abs(centred), clusters.starts)[:, None] + 1000
    start = target * np.sqrt(1 + 0.346 * clusters.mean(centred**2))[:, None]
    return sign * solve_increasing(gap, start, target - reach, reach) - centre[:, None]

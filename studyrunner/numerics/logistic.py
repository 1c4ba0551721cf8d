"""The logistic function, and the cluster intercept that gives a chosen coverage."""

from collections.abc import Callable

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics.clusters import Array, Clusters, Panel
from studyrunner.numerics.roots import solve_increasing

Link = Callable[[Array], tuple[Array, Array]]


def expit(x: Array) -> Array:
    """1 / (1 + e^−x). Built on NumPy's vectorised exp, which is several times faster than SciPy's expit.

    Args:
        x: Log odds, of any shape.

    Example:
        >>> import numpy as np
        >>> from studyrunner.numerics import expit
        >>> expit(np.array([0.0, np.inf])).tolist()
        [0.5, 1.0]
    """
    result = np.negative(x, dtype=float)
    with np.errstate(over="ignore"):
        np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def logit(p: Array) -> Array:
    """log(p / (1 − p)), infinite at 0 and 1.

    Args:
        p: Probabilities, of any shape.

    Example:
        >>> import numpy as np
        >>> from studyrunner.numerics import logit
        >>> logit(np.array([0.5, 1.0])).tolist()
        [0.0, inf]
    """
    with np.errstate(divide="ignore"):
        return np.log(p) - np.log1p(-p)


def softplus(x: Array) -> Array:
    """log(1 + e^x) without overflow.

    Args:
        x: Numbers, of any shape.

    Example:
        >>> import numpy as np
        >>> from studyrunner.numerics import softplus
        >>> softplus(np.array([0.0, 1000.0])).round(3).tolist()
        [0.693, 1000.0]
    """
    if x.max() > 700:
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
    result = np.exp(x)
    return np.log1p(result, out=result)


def _logistic(against: Array) -> tuple[Array, Array]:
    """The default `Link`: from odds against (s, K, m) to the sums of p and of its slope, (K, m)."""
    against += 1
    p = np.reciprocal(against, out=against)
    total = p.sum(axis=0)
    return total, total - np.einsum("skm,skm->km", p, p)


def solve_intercept(clusters: Clusters, predictor: Array, alpha: Array, link: Link = _logistic) -> Array:
    """ξ, (N, K), such that p(ξ + predictor) averages α in each cluster, for predictor (n,) and α (K,).

    p is the logistic function. For another increasing p with p(−x) = 1 − p(x), give a `link` that takes e^−x,
    which it may overwrite, and returns p and its slope in x, each summed over the first axis.

    Args:
        clusters: The layout of the n units in N clusters.
        predictor: Each unit's part of the log odds, (n,).
        alpha: The mean probabilities to reach, (K,), all strictly between 0 and 1.
        link: Another function than the logistic.

    Example:
        >>> import numpy as np
        >>> from studyrunner.numerics import Clusters, expit, solve_intercept
        >>> clusters, predictor = Clusters(np.array([2, 3])), np.arange(5.0)
        >>> intercept = solve_intercept(clusters, predictor, np.array([0.3]))
        >>> clusters.mean(expit(clusters.expand(intercept)[:, 0] + predictor)).round(6).tolist()
        [0.3, 0.3]
    """
    centre = clusters.mean(predictor)
    centred = predictor - clusters.expand(centre)
    require(
        np.abs(centred).max() < 1e10,
        "The allocation's log odds differ by over 1e10 within a cluster. Lower allocation.coefficients or scale.",
    )
    intercept = np.empty((len(clusters), len(alpha)))
    # By symmetry solve for the rarer treatment, whose probability does not round to 1.
    for sign, columns in ((1, np.flatnonzero(alpha <= 0.5)), (-1, np.flatnonzero(alpha > 0.5))):
        target = sign * logit(alpha[columns])[:, None]
        for panel in clusters.panels if len(columns) else ():
            solved = _solve_panel(panel, sign * panel.gather(centred), target, link)
            intercept[np.ix_(panel.clusters, columns)] = sign * solved.T
    return intercept - centre[:, None]


def _solve_panel(panel: Panel, predictor: Array, target: Array, link: Link) -> Array:
    """The intercepts (K, m) at which a predictor (s, m) gives mean probabilities with the log odds `target` (K, 1)."""
    sizes = panel.present.sum(axis=0)
    largest = np.abs(predictor).max(axis=0)
    start = target * np.sqrt(1 + 0.346 * (predictor**2).sum(axis=0) / sizes)
    exponent = np.where(panel.present, -predictor, np.inf)[:, None]
    factor = np.exp(exponent) if largest.max() < 300 else None  # e^−x factorises, unless that would overflow

    def gap(intercept: Array) -> tuple[Array, Array]:
        total, slope = link(np.exp(exponent - intercept) if factor is None else factor * np.exp(-intercept))
        # On the logit scale the function is nearly a straight line.
        rest = np.maximum(sizes - total, 0)
        return np.log(total / rest) - target, slope * sizes / (total * rest)

    return solve_increasing(gap, start, target - largest - 100, largest + 100, 3e-5)

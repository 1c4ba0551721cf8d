"""Many one-dimensional roots at once."""

from collections.abc import Callable

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.numerics.clusters import Array


def solve_increasing(
    function: Callable[[Array], tuple[Array, Array]], start: Array, lower: Array, upper: Array, tolerance: float = 1e-6
) -> Array:
    """Elementwise roots of an increasing `function`, which returns (value, slope), inside [lower, upper].

    Newton's method, with bisection wherever a step leaves the bracket or fails to shrink. It ends with a
    Newton step under `tolerance`, so the error is about the square of that.

    Args:
        function: From an array to its values and slopes, element by element.
        start: Where to start for each root.
        lower: A bound below each root.
        upper: A bound above each root.
        tolerance: The length of a Newton step that is small enough to end on.

    Example:
        >>> import numpy as np
        >>> from studyrunner.numerics import solve_increasing
        >>> squares = np.array([4.0, 9.0])
        >>> solve_increasing(lambda x: (x**2 - squares, 2 * x), np.ones(2), np.zeros(2), squares).round(6).tolist()
        [2.0, 3.0]
    """
    x = np.minimum(np.maximum(start, lower), upper)
    previous: Array | float = np.inf
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for _ in range(300):
            value, slope = function(x)
            step = value / (slope + 1e-300)
            size = np.abs(step)
            if size.max() <= tolerance:
                return x - step
            lower, upper = np.where(value < 0, x, lower), np.where(value > 0, x, upper)
            proposal = x - step
            trusted = (size <= tolerance) | ((proposal >= lower) & (proposal <= upper) & (size < previous / 2))
            if not trusted.all():
                proposal = np.where(trusted, proposal, (lower + upper) / 2)
                size = np.abs(proposal - x)
                # Far from zero, the spacing of floats can exceed the tolerance.
                if np.all(np.where(trusted, size <= tolerance, upper - lower <= 1e-14 * (1 + np.abs(x)))):
                    return proposal
            x, previous = proposal, size
    raise StudyError("A root search did not converge. Check the model's coefficients for extreme values.")

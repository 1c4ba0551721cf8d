"""The likelihood of a panel's clusters as a function of their random intercepts, and its integral.

Units are laid out in panels of s units by m clusters, with Q nodes or P parameters as leading axes. The odds
e^η · e^(sd·u) factorise, so nothing is exponentiated for each unit and node.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from studyrunner.numerics import Array, solve_increasing

_LARGEST_EXPONENT = 300.0  # a product of two such factors is still a float
_FACTORS = 128  # so many units' odds can be multiplied, and seldom overflow
LARGEST_HERMITE_SD = 5.0


class Rule(NamedTuple):
    """For integrating g(x) dx / √(2π). Both arrays broadcast to (Q, m)."""

    nodes: Array
    log_weights: Array


class Mode(NamedTuple):
    u: Array  # (m,), the most likely in each cluster
    curvature: Array  # (m,), of the log integrand near there


class Posterior(NamedTuple):
    log_marginal: Array  # (m,)
    mass: Array  # (Q, m)
    nodes: Array  # (Q, m) values of u
    one_plus_odds: Array  # (Q, s, m)


@cache
def hermite(points: int) -> Rule:
    x, weight = special.roots_hermitenorm(points)
    return Rule(x[:, None], (np.log(weight / weight.sum()) + x**2 / 2)[:, None])


def _accurate_rule(sd: float, curvature: Array) -> Rule:
    """A rule whose error in a cluster's log likelihood is typically 1e-9, and at worst about 1e-6.

    With a large sd, a cluster in which all have the same treatment has for its integrand a bell cut off by a wall
    1 / sd wide. Gauss-Hermite nodes would need to number in the thousands, where an even grid needs 30·sd.
    In large clusters the integrand is narrow, and so nearly normal whatever the sd. Even if it is as skewed as a
    Poisson likelihood, the nodes for its `width` in log odds leave under 1e-7.
    """
    if abs(sd) <= LARGEST_HERMITE_SD:
        width = abs(sd) / math.sqrt(curvature.min())
        return hermite(math.ceil(min(4 + 7 * abs(sd) + 6 * sd**2, 6 + 18 * width + 70 * width**2)))
    reach = math.ceil(15 * abs(sd))
    spacing = np.minimum(0.6, 0.5 * np.sqrt(curvature) / abs(sd))
    return Rule(np.arange(-reach, reach + 1)[:, None] * spacing, np.log(spacing / np.sqrt(2 * np.pi))[None])


class Integrand:
    """The likelihood of a panel's clusters as a function of u."""

    def __init__(self, present: Array, treatment: Array, predictor: Array, sd: float | Array) -> None:
        """The first three are (s, m). `sd` may differ between the columns, (m,)."""
        self.sd = sd
        self.treatment = treatment
        self.treated = treatment.sum(axis=0)
        capped = np.minimum(predictor, _LARGEST_EXPONENT)
        self._odds = np.exp(capped) * present
        self._constant = (treatment * predictor - (predictor - capped) * present).sum(axis=0)

    def one_plus_odds(self, u: Array) -> Array:
        """1 / P(untreated), (..., s, m), at u (..., m). It is 1 in the padding."""
        result = self._odds * np.exp(np.minimum(self.sd * u, _LARGEST_EXPONENT))[..., None, :]
        result += 1
        return result

    def log_value(self, u: Array, one_plus_odds: Array) -> Array:
        """The log likelihood plus the log of u's prior density, up to its constant, (..., m)."""
        pieces = (one_plus_odds[..., k : k + _FACTORS, :] for k in range(0, len(self._odds), _FACTORS))
        with np.errstate(over="ignore"):
            log_product = np.sum([np.log(piece.prod(axis=-2)) for piece in pieces], axis=0)
        if log_product.max() == np.inf:
            log_product = np.log(one_plus_odds).sum(axis=-2)
        return self._constant + self.treated * np.minimum(self.sd * u, _LARGEST_EXPONENT) - u**2 / 2 - log_product

    def mode(self, start: Array, tolerance: float) -> Mode:
        size = len(self._odds)
        curvature = start

        def slope(u: Array) -> tuple[Array, Array]:
            nonlocal curvature
            untreated = 1 / self.one_plus_odds(u)
            expected = untreated.sum(axis=0)
            curvature = 1 + self.sd**2 * (expected - np.einsum("sm,sm->m", untreated, untreated))
            return u - self.sd * (self.treated - size + expected), curvature

        reach = np.array(np.abs(self.sd) * size + 1)
        u = solve_increasing(slope, start, -reach, reach, tolerance)
        return Mode(u, curvature)

    def posterior(self, centre: Array, curvature: Array, rule: Rule) -> Posterior:
        scale = curvature**-0.5
        nodes = centre + scale * rule.nodes
        one_plus_odds = self.one_plus_odds(nodes)
        terms = self.log_value(nodes, one_plus_odds) + rule.log_weights
        peak = terms.max(axis=0)
        mass = np.exp(terms - peak)
        total = mass.sum(axis=0)
        return Posterior(peak + np.log(total * scale), mass / total, nodes, one_plus_odds)

    def accurate_posterior(self, start: Array) -> Posterior:
        # A fine rule hardly depends on where it is centred, so a rough mode will do.
        largest = float(np.abs(self.sd).max())
        centre, curvature = self.mode(start, 0.05 / max(largest, 0.1))
        return self.posterior(centre, curvature, _accurate_rule(largest, curvature))

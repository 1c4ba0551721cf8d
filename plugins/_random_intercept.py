"""The likelihood of logit P(A = 1 | u) = η + sd·u, with one standard normal u per cluster.

Derivatives are in θ = (β, sd), where η = Xβ and X's first column is the intercept. The likelihood is even
and smooth in sd, so sd = 0 is an ordinary stationary point and needs no constraint.

Units are laid out in panels of s units by m clusters, with Q nodes or P parameters as leading axes. The odds
e^η · e^(sd·u) factorise, so nothing is exponentiated for each unit and node.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from studyrunner.numerics import Array, Clusters, Panel, softplus, solve_increasing

_LARGEST_EXPONENT = 300.0  # a product of two such factors is still a float
_LARGEST_HERMITE_SD = 5.0

Rule = tuple[Array, Array]


class Derivatives(NamedTuple):
    log_likelihood: Array  # (N,)
    score: Array  # (N, P)
    information: Array  # (P, P), summed over clusters with their counts


class _Posterior(NamedTuple):
    log_marginal: Array  # (m,)
    mass: Array  # (Q, m)
    nodes: Array  # (Q, m) values of u
    one_plus_odds: Array  # (Q, s, m)


@cache
def _hermite(points: int) -> Rule:
    """Nodes x (Q, 1) and log weights (Q, 1) that integrate g(x) dx / √(2π)."""
    x, weight = special.roots_hermitenorm(points)
    return x[:, None], (np.log(weight / weight.sum()) + x**2 / 2)[:, None]


def _accurate_rule(sd: float, curvature: Array) -> Rule:
    """A rule whose error in a cluster's log likelihood is typically 1e-9, and at worst about 1e-6.

    With a large sd, a cluster in which all have the same treatment has for its integrand a bell cut off by a wall
    1 / sd wide. Gauss-Hermite nodes would need to number in the thousands, where an even grid needs 30·sd.
    """
    if abs(sd) <= _LARGEST_HERMITE_SD:
        return _hermite(math.ceil(4 + 7 * abs(sd) + 6 * sd**2))
    reach, spacing = math.ceil(15 * abs(sd)), np.minimum(0.6, 0.5 * np.sqrt(curvature) / abs(sd))
    return np.arange(-reach, reach + 1)[:, None] * spacing, np.log(spacing / np.sqrt(2 * np.pi))[None]


class _Integrand:
    """The likelihood of a panel's clusters as a function of u."""

    def __init__(self, panel: Panel, treatment: Array, predictor: Array, sd: float) -> None:
        self.sd, self.treated = sd, treatment.sum(axis=0)
        capped = np.minimum(predictor, _LARGEST_EXPONENT)
        self._odds = np.exp(capped) * panel.present
        self._constant = (treatment * predictor - (predictor - capped) * panel.present).sum(axis=0)

    def one_plus_odds(self, u: Array) -> Array:
        """1 / P(untreated), (..., s, m), at u (..., m). It is 1 in the padding."""
        result = self._odds * np.exp(np.minimum(self.sd * u, _LARGEST_EXPONENT))[..., None, :]
        result += 1
        return result

    def log_value(self, u: Array, one_plus_odds: Array) -> Array:
        """The log likelihood plus the log of u's prior density, up to its constant, (..., m)."""
        with np.errstate(over="ignore"):
            log_product = np.log(one_plus_odds.prod(axis=-2))
        if log_product.max() == np.inf:
            log_product = np.log(one_plus_odds).sum(axis=-2)
        return self._constant + self.treated * np.minimum(self.sd * u, _LARGEST_EXPONENT) - u**2 / 2 - log_product

    def mode(self, start: Array, tolerance: float) -> tuple[Array, Array]:
        """The most likely u in each cluster, and the curvature of `log_value` near there."""
        sd, size, curvature = self.sd, len(self._odds), start

        def slope(u: Array) -> tuple[Array, Array]:
            nonlocal curvature
            untreated = 1 / self.one_plus_odds(u)
            expected = untreated.sum(axis=0)
            curvature = 1 + sd**2 * (expected - np.einsum("sm,sm->m", untreated, untreated))
            return u - sd * (self.treated - size + expected), curvature

        reach = np.array(abs(sd) * size + 1)
        return solve_increasing(slope, start, -reach, reach, tolerance), curvature

    def posterior(self, centre: Array, curvature: Array, rule: Rule) -> _Posterior:
        scale = curvature**-0.5
        nodes = centre + scale * rule[0]
        one_plus_odds = self.one_plus_odds(nodes)
        terms = self.log_value(nodes, one_plus_odds) + rule[1]
        peak = terms.max(axis=0)
        mass = np.exp(terms - peak)
        total = mass.sum(axis=0)
        return _Posterior(peak + np.log(total * scale), mass / total, nodes, one_plus_odds)

    def accurate_posterior(self, start: Array) -> _Posterior:
        # A fine rule hardly depends on where it is centred, so a rough mode will do.
        centre, curvature = self.mode(start, 0.05 / max(abs(self.sd), 0.1))
        return self.posterior(centre, curvature, _accurate_rule(self.sd, curvature))


def log_marginal(clusters: Clusters, treatment: Array, predictor: Array, sd: float) -> Array:
    """log P(treatment) for each cluster, (N,), by adaptive Gauss-Hermite quadrature."""
    if sd == 0:
        return -clusters.sum(softplus((1 - 2 * treatment) * predictor))
    result = np.empty(len(clusters))
    for panel in clusters.panels:
        integrand = _Integrand(panel, panel.gather(treatment), panel.gather(predictor), sd)
        result[panel.clusters] = integrand.accurate_posterior(np.zeros(len(panel.clusters))).log_marginal
    return result


def posteriors(
    clusters: Clusters, treatment: Array, predictor: Array, sd: float
) -> Iterator[tuple[Panel, Array, Array]]:
    """For each panel, the distribution of u given the treatments: its nodes (Q, m) and their mass (Q, m)."""
    for panel in clusters.panels:
        integrand = _Integrand(panel, panel.gather(treatment), panel.gather(predictor), sd)
        posterior = integrand.accurate_posterior(np.zeros(len(panel.clusters)))
        yield panel, posterior.nodes, posterior.mass


def _column_sums(columns: Array, values: Array) -> Array:
    """Each cluster's sum of each column (P, s, m) times values (s, m): (P, m)."""
    return np.einsum("psm,sm->pm", columns, values)


def _gram(columns: Array, weight: Array) -> Array:
    """The sum over all units of weight (s, m) times the outer product of the columns: (P, P)."""
    flat = columns.reshape(len(columns), -1)
    return (flat * weight.ravel()) @ flat.T


class _Laplace:
    """The Laplace approximation h(û) − ½ log c, with û the mode of h and c the curvature there.

    `partial` (P, s, m) is ∂(η + sd·u)/∂θ at fixed u. A leading d marks a total derivative, which follows û.
    """

    def __init__(self, integrand: _Integrand, treatment: Array, partial: Array, u: Array) -> None:
        self.sd = sd = integrand.sd
        self.partial = partial
        one_plus_odds = integrand.one_plus_odds(u)
        untreated = 1 / one_plus_odds
        self.v = untreated - untreated**2  # the variance of treatment, then its derivative in the log odds
        self.skew = self.v * (2 * untreated - 1)
        # The intercept is the first column, so row 0 of each of these is a plain sum.
        self.v_sums, skew_sums = _column_sums(partial, self.v), _column_sums(partial, self.skew)
        residual_sums = _column_sums(partial, treatment - 1 + untreated)
        self.c = c = 1 + sd**2 * self.v_sums[0]
        self.log_likelihood = integrand.log_value(u, one_plus_odds) - np.log(c) / 2

        self.du = -sd / c * self.v_sums
        self.du[-1] += residual_sums[0] / c
        self.d_total_v = skew_sums + sd * skew_sums[0] * self.du
        self.d_log_c = sd**2 / c * self.d_total_v
        self.d_log_c[-1] += 2 * sd * self.v_sums[0] / c
        self.pull = sd**2 * skew_sums[0] / c
        self.score = residual_sums - self.d_log_c / 2

    def information(self, counts: Array) -> Array:
        sd, v, du, share = self.sd, self.v, self.du, counts / self.c
        # Half the second derivative of log c has a term Σ bend·ZZᵀ, with Z = partial + sd·du for each unit.
        bend = (v * (1 - 6 * v) - self.pull * self.skew) * (sd**2 / 2 * share)
        bend_sums = _column_sums(self.partial, bend)
        half = (sd * bend_sums + (sd**2 * bend_sums[0] - counts * self.c) / 2 * du) @ du.T
        half -= (self.d_log_c * (counts / 4)) @ self.d_log_c.T
        d_residual = -self.v_sums - sd * self.v_sums[0] * du
        half[-1] += sd * self.d_total_v @ share + (du + sd * d_residual) @ (share * self.pull / 2)
        half[-1, -1] += share @ self.v_sums[0] / 2
        return _gram(self.partial, counts * v + bend) + half + half.T


class _PanelLikelihood:
    def __init__(self, panel: Panel, treatment: Array, matrix: Array) -> None:
        self.panel, self._treatment = panel, panel.gather(treatment)
        self._partial = np.zeros((matrix.shape[1] + 1, *self._treatment.shape))
        self._columns = self._partial[:-1]
        self._columns[:] = panel.gather(matrix.T)
        self._mode = np.zeros(len(panel.clusters))  # the last one found, as the start of the next search

    def derivatives(self, parameters: Array, counts: Array, points: int | None) -> tuple[Array, Array, Array]:
        """The log likelihood (m,), the scores (P, m) and the information."""
        predictor = (parameters[:-1] @ self._columns.reshape(len(self._columns), -1)).reshape(self._treatment.shape)
        integrand = _Integrand(self.panel, self._treatment, predictor, parameters[-1])
        if points is None:
            posterior = integrand.accurate_posterior(self._mode)
            self._mode = posterior.nodes.mean(axis=0)
            return posterior.log_marginal, *self._integrated(posterior, counts)[:2]
        self._partial[-1] = self._mode = u = integrand.mode(self._mode, 1e-5)[0]
        self._partial[-1] *= self.panel.present
        laplace = _Laplace(integrand, self._treatment, self._partial, u)
        if points == 1:
            return laplace.log_likelihood, laplace.score, laplace.information(counts)
        posterior = integrand.posterior(u, laplace.c, _hermite(points))
        score, information, residual = self._integrated(posterior, counts)
        # A coarse rule depends on where its nodes are, and they move with θ.
        slope = posterior.mass * (integrand.sd * residual - posterior.nodes)
        stretch = 1 + (slope * (posterior.nodes - u)).sum(axis=0)
        score += slope.sum(axis=0) * laplace.du - stretch * laplace.d_log_c / 2
        return posterior.log_marginal, score, information

    def _integrated(self, posterior: _Posterior, counts: Array) -> tuple[Array, Array, Array]:
        """Scores and information by Louis's identities; and each cluster's summed residual at each node."""
        columns, (_, mass, nodes, one_plus_odds) = self._columns, posterior
        untreated = np.reciprocal(one_plus_odds, out=one_plus_odds)
        slopes = np.einsum("psm,qsm->pqm", columns, untreated) + _column_sums(columns, self._treatment - 1)[:, None]
        at_nodes = np.concatenate([slopes, [slopes[0] * nodes]])
        score, counted = np.einsum("pqm,qm->pm", at_nodes, mass), mass * counts
        at_nodes -= score[:, None]

        v = np.subtract(untreated, untreated**2, out=untreated)
        expected = np.empty((len(score), len(score)))
        expected[:-1, :-1] = _gram(columns, np.einsum("qsm,qm->sm", v, counted))
        with_sd = np.einsum("qsm,qm->sm", v, counted * nodes)
        expected[-1, :-1] = expected[:-1, -1] = columns.reshape(len(columns), -1) @ with_sd.ravel()
        expected[-1, -1] = np.vdot(v.sum(axis=1), counted * nodes**2)
        return score, expected - _gram(at_nodes, counted), slopes[0]


class RandomIntercept:
    """The likelihood's derivatives for a sample with design matrix (n, P − 1)."""

    def __init__(self, clusters: Clusters, treatment: Array, matrix: Array) -> None:
        self._panels = [_PanelLikelihood(panel, treatment, matrix) for panel in clusters.panels]

    def derivatives(self, parameters: Array, counts: Array, points: int | None) -> Derivatives:
        """With so many quadrature points: 1 is the Laplace approximation, and None the accurate integral."""
        size = len(parameters)
        values, scores, information = np.empty(len(counts)), np.empty((len(counts), size)), np.zeros((size, size))
        for part in self._panels:
            own = part.panel.clusters
            values[own], score, more = part.derivatives(parameters, counts[own], points)
            scores[own] = score.T
            information += more
        return Derivatives(values, scores, information)

"""The likelihood of logit P(A = 1 | u) = η + sd·u, with one standard normal u per cluster.

Derivatives are in θ = (β, sd), where η = Xβ and X's first column is the intercept. The likelihood is even
and smooth in sd, so sd = 0 is an ordinary stationary point and needs no constraint.
"""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from studyrunner.numerics import Array, Clusters, expit, softplus, solve_increasing


class Derivatives(NamedTuple):
    log_likelihood: Array  # (N,)
    score: Array  # (N, P)
    information: Array  # (P, P), summed over clusters with their counts


class _Posterior(NamedTuple):
    log_marginal: Array  # (N,)
    mass: Array  # (N, Q)
    nodes: Array  # (N, Q) values of u
    linear: Array  # (n, Q) values of η + sd·u


@cache
def _hermite(points: int) -> tuple[Array, Array]:
    """Nodes x and log weights that integrate g(x) dx / √(2π)."""
    x, weight = special.roots_hermitenorm(points)
    return x, np.log(weight / weight.sum()) + x**2 / 2


def _accurate_rule(sd: float) -> tuple[Array, Array]:
    """A rule that leaves an error of about 1e-8 or less in a cluster's log likelihood."""
    return _hermite(min(math.ceil(4 + 7 * abs(sd) + 6 * sd**2), 300))


def _mode(
    clusters: Clusters, treated: Array, predictor: Array, sd: float, tolerance: float
) -> tuple[Array, Array]:
    """The most likely u in each cluster, and the curvature of its log posterior near there."""
    curvature = np.ones(len(clusters))

    def slope(u: Array) -> tuple[Array, Array]:
        nonlocal curvature
        p = expit(predictor + clusters.expand(sd * u))
        curvature = 1 + sd**2 * clusters.sum(p - p * p)
        return u - sd * (treated - clusters.sum(p)), curvature

    reach = abs(sd) * clusters.sizes + 1
    return solve_increasing(slope, np.zeros(len(clusters)), -reach, reach, tolerance), curvature


def _posterior(
    clusters: Clusters,
    treatment: Array,
    predictor: Array,
    sd: float,
    centre: Array,
    scale: Array,
    rule: tuple,
) -> _Posterior:
    x, log_weight = rule
    nodes = centre[:, None] + scale[:, None] * x
    linear = clusters.expand(sd * nodes)
    linear += predictor[:, None]
    terms = (sd * clusters.sum(treatment)[:, None] - nodes / 2) * nodes - clusters.sum(softplus(linear))
    terms += log_weight
    peak = terms.max(axis=1)
    mass = np.exp(terms - peak[:, None])
    total = mass.sum(axis=1)
    log_marginal = peak + np.log(total * scale) + clusters.sum(treatment * predictor)
    return _Posterior(log_marginal, mass / total[:, None], nodes, linear)


def _accurate_posterior(clusters: Clusters, treatment: Array, predictor: Array, sd: float) -> _Posterior:
    # A fine rule hardly depends on where it is centred, so a rough mode will do.
    centre, curvature = _mode(clusters, clusters.sum(treatment), predictor, sd, 0.05 / max(abs(sd), 0.1))
    return _posterior(clusters, treatment, predictor, sd, centre, curvature**-0.5, _accurate_rule(sd))


def log_marginal(clusters: Clusters, treatment: Array, predictor: Array, sd: float) -> Array:
    """log P(treatment) for each cluster, (N,), by adaptive Gauss-Hermite quadrature."""
    if sd == 0:
        return -clusters.sum(softplus((1 - 2 * treatment) * predictor))
    return np.concatenate(
        [
            _accurate_posterior(layout, treatment[units], predictor[units], sd).log_marginal
            for _, units, layout in clusters.blocks
        ]
    )


class _Laplace:
    """The Laplace approximation h(û) − ½ log c, with û the mode of h and c the curvature there.

    A leading d marks a total derivative in θ, which follows û as θ moves.
    """

    def __init__(self, clusters: Clusters, treatment: Array, matrix: Array, parameters: Array) -> None:
        self.clusters, self.sd = clusters, parameters[-1]
        sd, predictor = self.sd, matrix @ parameters[:-1]
        self.u = u = _mode(clusters, clusters.sum(treatment), predictor, sd, 1e-5)[0]
        linear = predictor + clusters.expand(sd * u)
        p = expit(linear)
        residual, self.v = treatment - p, p - p * p
        self.skew = self.v * (1 - 2 * p)
        self.total_v = clusters.sum(self.v)
        self.c = c = 1 + sd**2 * self.total_v
        self.log_likelihood = clusters.sum(treatment * linear - softplus(linear)) - (u**2 + np.log(c)) / 2

        self.partial = np.column_stack([matrix, clusters.expand(u)])  # ∂linear/∂θ at fixed u
        self.v_partial = clusters.sum(self.partial * self.v[:, None])
        self.du = -sd * self.v_partial
        self.du[:, -1] += clusters.sum(residual)
        self.du /= c[:, None]
        self.d_linear = self.partial + clusters.expand(sd * self.du)
        self.d_total_v = clusters.sum(self.d_linear * self.skew[:, None])
        self.d_log_c = sd**2 * self.d_total_v
        self.d_log_c[:, -1] += 2 * sd * self.total_v
        self.d_log_c /= c[:, None]
        self.score = clusters.sum(self.partial * residual[:, None]) - self.d_log_c / 2

    def information(self, counts: Array) -> Array:
        clusters, sd, c, v = self.clusters, self.sd, self.c, self.v
        profile = (self.partial.T * (clusters.expand(counts) * v)) @ self.partial
        profile -= (self.du.T * (counts * c)) @ self.du
        # The second derivative of log c. That of û enters through `pull`.
        share, pull = counts / c, sd**2 * clusters.sum(self.skew) / c
        bend = sd**2 * clusters.expand(share) * (v * (1 - 6 * v) - clusters.expand(pull) * self.skew)
        log_c = (self.d_linear.T * bend) @ self.d_linear - (self.d_log_c.T * counts) @ self.d_log_c
        d_residual = -self.v_partial - sd * self.total_v[:, None] * self.du
        with_sd = 2 * sd * share @ self.d_total_v + (share * pull) @ (self.du + sd * d_residual)
        log_c[-1] += with_sd
        log_c[:, -1] += with_sd
        log_c[-1, -1] += 2 * share @ self.total_v
        return profile + log_c / 2


class RandomIntercept:
    """The likelihood's derivatives for one batch of clusters, with design matrix (n, P − 1)."""

    def __init__(self, clusters: Clusters, treatment: Array, matrix: Array) -> None:
        self.clusters, self.treatment, self.matrix = clusters, treatment, matrix

    @cached_property
    def _column_sums(self) -> sparse.csc_array:
        """Takes unit values (n, Q) to their products with each column, summed by cluster: (N·p, Q)."""
        n, p = self.matrix.shape
        rows = (self.clusters.of_unit[:, None] * p + np.arange(p)).ravel()
        return sparse.csc_array(
            (self.matrix.ravel(), rows, np.arange(n + 1) * p), (len(self.clusters) * p, n)
        )

    def derivatives(self, parameters: Array, counts: Array, points: int | None) -> Derivatives:
        """With so many quadrature points: 1 is the Laplace approximation, None the accurate integral."""
        clusters, treatment, sd = self.clusters, self.treatment, parameters[-1]
        if points is None:
            posterior = _accurate_posterior(clusters, treatment, self.matrix @ parameters[:-1], sd)
            return self._integrated(posterior, counts)[0]
        laplace = _Laplace(clusters, treatment, self.matrix, parameters)
        if points == 1:
            return Derivatives(laplace.log_likelihood, laplace.score, laplace.information(counts))
        rule, predictor = _hermite(points), self.matrix @ parameters[:-1]
        posterior = _posterior(clusters, treatment, predictor, sd, laplace.u, laplace.c**-0.5, rule)
        result, residual = self._integrated(posterior, counts)
        # A coarse rule depends on where its nodes are, and they move with θ.
        slope = posterior.mass * (sd * residual - posterior.nodes)
        stretch = 1 + (slope * (posterior.nodes - laplace.u[:, None])).sum(axis=1)
        moved = slope.sum(axis=1)[:, None] * laplace.du - stretch[:, None] * laplace.d_log_c / 2
        return result._replace(score=result.score + moved)

    def _integrated(self, posterior: _Posterior, counts: Array) -> tuple[Derivatives, Array]:
        """Louis's identities over the nodes; and each cluster's summed residual at each node, (N, Q)."""
        clusters, matrix, (_, mass, nodes, linear) = self.clusters, self.matrix, posterior
        p = expit(linear)
        slopes = (self._column_sums @ (self.treatment[:, None] - p)).reshape(len(clusters), -1, p.shape[1])
        at_nodes = np.concatenate([slopes, slopes[:, :1] * nodes[:, None]], axis=1)  # (N, P, Q)
        score = np.einsum("ipq,iq->ip", at_nodes, mass)
        counted = mass * counts[:, None]
        spread = np.moveaxis((at_nodes - score[..., None]) * np.sqrt(counted)[:, None], 1, 0)
        spread = spread.reshape(score.shape[1], -1)

        v = p - p * p
        v_columns = (self._column_sums @ v).reshape(slopes.shape)
        expected = np.empty((score.shape[1],) * 2)
        expected[:-1, :-1] = (matrix.T * np.einsum("jq,jq->j", v, clusters.expand(counted))) @ matrix
        expected[-1, :-1] = expected[:-1, -1] = np.einsum("ipq,iq->p", v_columns, counted * nodes)
        expected[-1, -1] = np.sum(v_columns[:, 0] * counted * nodes**2)
        return Derivatives(posterior.log_marginal, score, expected - spread @ spread.T), slopes[:, 0]

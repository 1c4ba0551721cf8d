"""The outcome regression on the share of others treated, and its mean under an allocation."""

import functools
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from studyrunner.plugin import Array, Counterfactual, Covariates, Mean, Sample, Weights, require

from ..._regression.exposure import named_columns
from ..._regression.spline import natural_bends, quantile_knots
from ..._terms.term import Factor, factors_of
from .outcome_model import Form, OutcomeModel, possible_shares, with_marginal
from .regressions import CurvedRegression
from .varying_effects import VaryingEffects

_LINEAR = 0  # the place of S itself among the terms of b(S)


class _Line(NamedTuple):
    """The linear predictor at one own treatment: level + b(S)·slopes + S·tilt."""

    level: Array  # (n,)
    slopes: Array  # (q,)
    tilt: Array | None  # (n,), if the spillover varies between units

    def along(self, terms: Array) -> Array:
        """Its values (n, m) at b(S), which is (n, m, q)."""
        values = self.level[:, None] + np.tensordot(terms, self.slopes, 1)
        return values if self.tilt is None else values + self.tilt[:, None] * terms[..., _LINEAR]


class _ShareOutcome(OutcomeModel):
    """On own treatment A, a natural spline b(S) in the share of others treated, A·b(S) and the covariates.

    The form's terms come beside those. Some may multiply A, S or A·S.
    """

    counterfactual: Counterfactual

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights, fit_weight: Array, form: Form) -> None:
        treated = sample.treatment[:, None]
        share = sample.share_of_others
        require(
            np.ptp(share) > 0,
            "The share of neighbours treated is the same for every unit, so the outcome model cannot estimate "
            "spillover. Check the clusters or neighbours, or use estimator=hajek.",
        )
        seen = share[sample.outcome_weight > 0]
        self._knots = quantile_knots(seen, form.share_df) if form.share_df > 1 else np.zeros(0)
        basis = self._spline(share)
        self._n_slopes = basis.shape[1]
        self._varying = VaryingEffects(form.terms, factors_of(sample))
        spline = f" as a natural spline with {self._n_slopes} degrees of freedom" if self._n_slopes > 1 else ""
        exposure = {
            "own treatment": treated,
            f"the share of others treated{spline}": basis,
            "their interaction": treated * basis,
        }
        columns = named_columns(len(share), exposure | self._varying.columns)
        self.regression = form.family(sample, columns, covariates, fit_weight, form.main_effects)
        self._bind(weights)

    def _spline(self, share: Array) -> Array:
        """b(share), with its terms as a last axis: the share itself, and one for each inner knot."""
        if len(self._knots) < 3:
            return share[..., None]
        return np.concatenate([share[..., None], natural_bends(share, self._knots)], axis=-1)

    def _lines(self, coefficients: Array) -> tuple[_Line, _Line]:
        """For the untreated and for the treated."""
        base, effects = self.regression.split(coefficients)
        direct, shared, interaction, varying = np.split(effects, 1 + self._n_slopes * np.arange(3))
        further = {factor: slopes[:, 0] for factor, slopes in self._varying.slopes(varying).items()}
        treated_level = base + direct + further.get(Factor.OWN, 0)
        if not further.keys() - {Factor.OWN}:
            return _Line(base, shared, None), _Line(treated_level, shared + interaction, None)
        tilt = further.get(Factor.SHARE, 0 * base)
        return _Line(base, shared, tilt), _Line(treated_level, shared + interaction, tilt + further.get(Factor.BOTH, 0))

    @abstractmethod
    def _average(self, line: _Line, treatment: int) -> Array:
        """The mean of the model along that line, over the allocation given own treatment, (n, K)."""

    @abstractmethod
    def _derivatives(self, line: _Line, treatment: int) -> tuple[Array, Array]:
        """Those of `_average` in the level, which broadcast to (n, K), and in the slopes, (n, K, q)."""

    @abstractmethod
    def _mean_spline(self, treatment: int) -> Array:
        """The mean of b(S) over the allocation given own treatment, (n, K, q)."""

    def gradient(self, coefficients: Array, weight: Array) -> Array:
        lines = enumerate(self._lines(coefficients))
        return self._by_coefficient([self._derivatives(line, treatment) for treatment, line in lines], weight)

    def residual_slopes(self, weights: Weights) -> Iterator[Array]:
        slope = self.regression.slope(self.regression.coefficients)
        return (weights.cluster_means(-slope * column) for column in self.regression.matrix.T)

    def mean_terms(self, weight: Array) -> Array:
        return self._by_coefficient([(np.ones(1), self._mean_spline(treatment)) for treatment in (0, 1)], weight)

    def _by_coefficient(self, derivatives: list[tuple[Array, Array]], weight: Array) -> Array:
        """From `_derivatives` for each own treatment to those in the coefficients, summed with weight (n, K)."""
        size = self.regression.matrix.shape[1]
        probability = self.counterfactual.probability
        derivative = np.zeros((size, 3, weight.shape[1]))
        directions = [self._lines(axis) for axis in np.eye(size)]  # the lines are linear in the coefficients
        for treatment, (by_level, by_slopes) in enumerate(derivatives):
            levels, slopes, tilts = map(np.array, zip(*(lines[treatment] for lines in directions), strict=True))
            chance = probability if treatment else 1 - probability
            for row, mass in ((treatment, weight), (Mean.MARGINAL, weight * chance)):
                derivative[:, row] += levels @ (mass * by_level) + slopes @ np.einsum("nk,nkq->qk", mass, by_slopes)
                if tilts.ndim > 1:
                    derivative[:, row] += tilts @ (mass * by_slopes[..., _LINEAR])
        return derivative

    def unit_means(self, coefficients: Array) -> list[Array]:
        lines = self._lines(coefficients)
        untreated, treated = (self._average(line, treatment) for treatment, line in enumerate(lines))
        return with_marginal(untreated, treated, self.counterfactual.probability)


class LinearOutcome(_ShareOutcome):
    def _bind(self, weights: Weights) -> None:
        self.counterfactual = weights.counterfactual
        if len(self._knots) < 3:
            self._mean_terms = self.counterfactual.neighbour_share()[..., None]
            return
        self._mean_terms = self.counterfactual.neighbour_means(
            lambda size: self._spline(possible_shares(size)), len(self._knots) - 1
        )

    def _mean_spline(self, treatment: int) -> Array:
        return self._mean_terms[treatment]

    def _derivatives(self, line: _Line, treatment: int) -> tuple[Array, Array]:
        return np.ones((len(line.level), 1)), self._mean_terms[treatment]

    def _average(self, line: _Line, treatment: int) -> Array:
        return line.along(self._mean_terms[treatment])


class CurvedOutcome(_ShareOutcome):
    """Averages over the whole distribution of S, held as masses on a few values of S for each unit.

    Those are the possible values in a small cluster. In a larger one they are Chebyshev points, and the
    masses give the exact mean of the polynomial that interpolates the model there. A steeper model gets more
    points, which keeps the error near 1e-6, or 1e-4 with a spline.
    """

    regression: CurvedRegression

    def _bind(self, weights: Weights) -> None:
        self.counterfactual = weights.counterfactual
        sample = self.regression.sample
        counted = sample.target_weight > 0
        gradient = np.diff(self._spline(np.linspace(0, 1, 51)), axis=0) * 50
        steepest = max(
            np.abs(gradient @ line.slopes).max() + (0 if line.tilt is None else np.abs(line.tilt[counted]).max())
            for line in self._lines(self.regression.coefficients)
        )
        width = int(min(sample.eligible_others.max() + 1, 10 + 2.5 * steepest + 6 * (gradient.shape[1] - 1)))
        self._mass = self.counterfactual.neighbour_means(lambda size: _share_rule(size, width).spread, width)
        sizes, size_of = np.unique(sample.eligible_others + 1, return_inverse=True)
        rules = (_share_rule(size, width) for size in sizes.tolist())
        shares = np.array([np.pad(rule.shares, (0, width - len(rule.shares))) for rule in rules])
        self._terms = self._spline(shares)[size_of]

    def _mean_spline(self, treatment: int) -> Array:
        return self._mass[treatment] @ self._terms

    def _derivatives(self, line: _Line, treatment: int) -> tuple[Array, Array]:
        slope = self.regression.link.variance(self.regression.mean(line.along(self._terms)))[..., None]
        derivative = self._mass[treatment] @ (slope * np.concatenate([np.ones(slope.shape), self._terms], axis=2))
        by_level, by_slopes = derivative[..., 0], derivative[..., 1:]
        return by_level, by_slopes

    def _average(self, line: _Line, treatment: int) -> Array:
        return (self._mass[treatment] @ self.regression.mean(line.along(self._terms))[..., None])[..., 0]


class _ShareRule(NamedTuple):
    shares: Array  # (q,) values of S
    spread: Array  # (size, q): spreads each possible count of neighbours over them


@functools.lru_cache(maxsize=256)
def _share_rule(size: int, points: int) -> _ShareRule:
    shares = possible_shares(size)
    if size <= points:
        return _ShareRule(shares, np.eye(size))
    nodes = chebpts2(points)
    spread = chebvander(2 * shares - 1, points - 1) @ np.linalg.inv(chebvander(nodes, points - 1))
    return _ShareRule((nodes + 1) / 2, spread)

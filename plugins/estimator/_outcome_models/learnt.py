"""A cross-fitted learner of the outcome, and its mean under a counterfactual."""

import functools
from collections.abc import Mapping

import numpy as np

from studyrunner.plugin import Array, Covariates, EstimatorModel, Linearization, Sample, Weights, require

from ..._regression.learners import Learner, cross_fit
from .._means.weighted import SelfNormalised, corrected_by_cluster, plain_influence, plain_mean
from .outcome_model import possible_shares, with_marginal

_SHARES = np.linspace(0, 1, 9)


def _interpolation(shares: Array) -> Array:
    """Weights (..., W) on `_SHARES` that give a straight line between the two nearest."""
    return np.maximum(1 - np.abs(shares[..., None] - _SHARES) / _SHARES[1], 0)


class LearntOutcome:
    """Each unit's prediction at either treatment and a few shares of others treated, joined by straight lines.

    The residuals are from those very lines, so that their weighted mean corrects them exactly.
    """

    def __init__(
        self, sample: Sample, covariates: Covariates, further: Mapping[str, Array], learner: Learner, folds: int
    ) -> None:
        self.covariate_terms, self.further_terms = covariates.terms, tuple(further)
        share = sample.share_of_others
        counted = sample.outcome_weight > 0
        eligibility = [] if sample.eligible is None else [sample.eligible]
        features = np.column_stack([sample.treatment, share, covariates.values, *further.values(), *eligibility])

        def variants(rows: Array) -> Array:
            changed = np.tile(rows, (2, len(_SHARES), 1, 1))
            treatment, share_of_others, *_ = np.moveaxis(changed, -1, 0)
            treatment[:] = np.arange(2)[:, None, None]
            share_of_others[:] = _SHARES[:, None]
            return changed.reshape(-1, *rows.shape)

        predictions, self.explained = cross_fit(learner, sample, folds, features, sample.outcome, counted, variants)
        self._table = predictions.reshape(2, len(_SHARES), -1).transpose(0, 2, 1)  # (2, n, W)
        at_own_treatment = self._table[sample.treatment.astype(np.intp), np.arange(len(share))]
        self.residuals = sample.outcome - (at_own_treatment * _interpolation(share)).sum(axis=1)

    def cluster_means(self, weights: Weights) -> Array:
        """(N, 3, K)"""
        means = np.empty((2, *weights.unit.shape))
        lines = functools.cache(lambda size: _interpolation(possible_shares(size)))

        def store(units: Array, k: int, distribution: Array) -> None:
            mass = distribution @ lines(distribution.shape[-1])
            means[:, units, k] = np.einsum("tmw,tmw->tm", mass, self._table[:, units])

        weights.counterfactual.neighbour_counts(store)
        untreated, treated = means
        unit_means = with_marginal(untreated, treated, weights.counterfactual.probability)
        return np.stack([weights.target_means(mean) for mean in unit_means], axis=1)


class LearntMean(EstimatorModel):
    """The learner's mean, corrected by the hajek mean of its residuals. No resample retrains it."""

    def __init__(self, sample: Sample, weights: Weights, outcome: LearntOutcome, means: Array | None = None) -> None:
        """`means` are the outcome's `cluster_means`, if those are known."""
        super().__init__(sample, weights)
        require(
            weights.counterfactual.trial is None,
            "estimator.learner models the outcome as a function of the share treated, but in this design each arm "
            "fixes that share. Set estimator.learner=null.",
        )
        self.outcome = outcome
        self.out_of_fold = outcome.explained
        self.adjusts_for = outcome.covariate_terms
        self.means = outcome.cluster_means(weights) if means is None else means
        self._residuals = weights.cluster_means(outcome.residuals)
        self._normalised = SelfNormalised(weights)

    def estimate(self, counts: Array, ratio: Array) -> Array:
        return plain_mean(self.weights, self.means, counts) + self._normalised.mean(self._residuals, counts * ratio)

    def cluster_estimates(self) -> Array:
        return corrected_by_cluster(self.weights, self.means, self._residuals)

    def linearize(self) -> Linearization:
        correction = self._normalised.linearize(self._residuals)
        return correction._replace(by_count=plain_influence(self.weights, self.means) + correction.by_count)

    def linearize_by_unit(self) -> Linearization:
        return self._normalised.linearize_by_unit(self.outcome.residuals)

    def fit_leverage(self) -> Array:
        return np.zeros(len(self.sample.clusters))

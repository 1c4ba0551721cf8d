"""Checks of estimators and inference methods, in a randomised trial with a known answer."""

import dataclasses

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import (
    Estimation,
    Estimator,
    EstimatorModel,
    FittedPropensity,
    IndependentAllocation,
    Inference,
    Plugin,
    PropensityModel,
    Sample,
    Weights,
)
from studyrunner.plugin.base import handles
from studyrunner.plugin.laws.counterfactual import ClusterCounterfactual
from studyrunner.plugin.laws.weights import ClusterWeights
from studyrunner.testing.fixtures import Checks, close, made_up_sample

_ALPHA = np.array([0.3, 0.6])
_TRUTH = 0.7 - 0.2 * np.array([0 * _ALPHA, 1 + 0 * _ALPHA, _ALPHA]) - 0.3 * _ALPHA


class _CoinFlips(PropensityModel):
    def log_propensity(self, parameters: Array) -> Array:
        return np.log(0.5) * self.sample.clusters.sizes


class _AtRandom(IndependentAllocation):
    def probabilities(self, sample: Sample, predictor: Array, alpha: Array) -> Array:
        return np.tile(alpha, (len(predictor), 1))


class _PlainMean(EstimatorModel):
    def estimate(self, counts: Array, ratio: Array) -> Array:
        return np.tensordot(counts * ratio, self.cluster_estimates(), 1) / counts.sum()


def _trial(plugin: Plugin, n_clusters: int) -> Sample:
    """P(Y = 1) = 0.7 − 0.2·own − 0.3·(share of the others treated), give or take the covariate."""
    sample = made_up_sample(plugin, np.resize([2, 3, 4], n_clusters))
    rng = np.random.default_rng(2)
    treatment = 1.0 * (rng.random(sample.clusters.n_units) < 0.5)
    risk = 0.7 - 0.2 * treatment - 0.3 * sample.clusters.share_of_others(treatment)
    risk += 0.1 * np.tanh(sample.covariates.values[:, 0])
    return dataclasses.replace(sample, treatment=treatment, outcome=1.0 * (rng.random(len(risk)) < risk))


def _weights(sample: Sample) -> Weights:
    counterfactual = ClusterCounterfactual(_AtRandom(), sample, 0 * sample.outcome, _ALPHA, 0)
    mass = np.tile(1.0 * sample.clusters.sizes[:, None], len(_ALPHA))
    return ClusterWeights(sample, counterfactual, FittedPropensity(_CoinFlips(sample)).log_propensity, mass)


def _estimate(estimator: Estimator, sample: Sample, counts: Array | None = None) -> Array:
    ones = np.ones(len(sample.clusters))
    return estimator.model(sample, _weights(sample)).estimate(ones if counts is None else counts, ones)


def _finds_the_truth(estimator: Estimator) -> None:
    close(_estimate(estimator, _trial(estimator, 20_000)), _TRUTH, 0.02, "A mean outcome")


def _keeps_to_its_target(estimator: Estimator) -> None:
    """In a weighted target whose outcomes differ from the rest, and are missing more often when treated."""
    sample = _trial(estimator, 40_000)
    if not handles(estimator, sample, "targets"):
        return
    ones = np.ones(40_000)
    rng = np.random.default_rng(3)
    inside = sample.covariates.values[:, 1] > 0
    response = np.where(sample.treatment, 0.5, 0.9)
    observed = rng.random(len(inside)) < response
    sample = dataclasses.replace(
        sample,
        outcome=np.where(inside & observed, sample.outcome, 0),
        weight=inside * (1 + rng.random(len(inside))),
        observed=observed,
    )
    mass = np.tile(sample.clusters.sum(sample.target_weight)[:, None], len(_ALPHA))
    weights = _weights(sample).for_target(sample, mass, response)
    close(estimator.model(sample, weights).estimate(ones, ones), _TRUTH, 0.02, "A mean outcome in the target")


def _resamples_by_counts(estimator: Estimator) -> None:
    sample = _trial(estimator, 80)
    counts = np.arange(80) % 4
    copied = sample.take(np.repeat(np.arange(80), counts))
    close(_estimate(estimator, sample, 1.0 * counts), _estimate(estimator, copied), 1e-6, "A resampled mean")


def _has_right_derivatives(estimator: Estimator) -> None:
    sample = _trial(estimator, 60)
    model = estimator.model(sample, _weights(sample))
    found, expected = model.linearize(), EstimatorModel.linearize(model)
    close(found.by_count, expected.by_count, 1e-6, "A derivative in a cluster's count")
    close(found.by_ratio, expected.by_ratio, 1e-6, "A derivative in a cluster's log weight")


def _covariance(inference: Inference) -> tuple[Array, Array]:
    """The method's covariance for a plain mean of 200 clusters, and the textbook one."""
    sample = _trial(inference, 200)
    model = _PlainMean(sample, _weights(sample))
    estimation = Estimation(FittedPropensity(_CoinFlips(sample)), model)
    uncertainty = inference.uncertainty(estimation, np.random.default_rng(0))
    deviations = uncertainty.deviations
    require(deviations.shape[1:] == estimation.estimate.shape, f"deviations must be (R, 3, K), not {deviations.shape}.")
    flat = deviations.reshape(len(deviations), -1)
    summed = flat if uncertainty.dependent is None else uncertainty.dependent.sum(flat)
    return flat.T @ summed, np.cov(model.cluster_estimates().reshape(200, -1).T) / 200


def _is_positive_semidefinite(inference: Inference) -> None:
    covariance, _ = _covariance(inference)
    require(np.isrealobj(covariance) and np.isfinite(covariance).all(), "The covariance is not real and finite.")
    values = np.linalg.eigvalsh(covariance)
    close(np.minimum(values, 0), 0, 1e-10 * np.abs(values).max(), "The smallest eigenvalue")


def _has_the_right_size(inference: Inference) -> None:
    covariance, expected = _covariance(inference)
    ratio = np.sqrt(np.diag(covariance) / np.diag(expected))
    close(ratio, 1, 0.25, "The standard error of a plain mean, over the textbook one,")


def _is_repeatable(inference: Inference) -> None:
    close(_covariance(inference)[0], _covariance(inference)[0], 0, "With the same seed, an entry of the covariance")


ESTIMATOR: Checks = {
    "a large randomised trial gives the true means": _finds_the_truth,
    "it keeps to a target, if it says that it handles them": _keeps_to_its_target,
    "counts act as copied clusters": _resamples_by_counts,
    "derivatives match finite differences": _has_right_derivatives,
}
INFERENCE: Checks = {
    "the covariance is positive semi-definite": _is_positive_semidefinite,
    "the standard error of a plain mean is right": _has_the_right_size,
    "it is repeatable": _is_repeatable,
}

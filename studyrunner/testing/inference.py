"""Checks of an inference method, on a plain mean whose standard error has a closed form."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Estimator, EstimatorModel, Inference, Linearization, Sample, Uncertainty, Weights
from studyrunner.plugin.base import require_support
from studyrunner.testing.fixtures import close, made_up_trial
from studyrunner.testing.runs import as_run
from studyrunner.testing.verdicts import Checks, applies

_CLUSTERS = 200
#: A method that draws at random is judged by its mean over so many seeds.
_SEEDS = 6


class _PlainMean(Estimator):
    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        return _PlainMeanModel(sample, weights)


class _PlainMeanModel(EstimatorModel):
    def __init__(self, sample: Sample, weights: Weights) -> None:
        super().__init__(sample, weights)
        self._values = self.cluster_estimates()

    def estimate(self, counts: Array, ratio: Array) -> Array:
        return np.tensordot(counts * ratio, self._values, 1) / counts.sum()

    def linearize(self) -> Linearization:
        share = np.full((len(self._values), 1, 1), 1 / len(self._values))
        return Linearization(share * (self._values - self._values.mean(axis=0)), share * self._values, share)


class _Inferred(NamedTuple):
    uncertainties: list[Uncertainty]  # one for each seed
    influence: Array  # (G, 6): the textbook one of each independent group
    means: Array  # (3, 2)

    @property
    def covariances(self) -> Array:
        """(seeds, 6, 6)"""
        return np.array([_covariance(uncertainty) for uncertainty in self.uncertainties])


def _covariance(uncertainty: Uncertainty) -> Array:
    flat = uncertainty.deviations.reshape(len(uncertainty.deviations), -1)
    return flat.T @ (flat if uncertainty.dependent is None else uncertainty.dependent.sum(flat))


def _inferred(inference: Inference, seeds: int = 1, copies: int = 1, **changes: Any) -> _Inferred:
    """With `copies`, each group is so many copies of one cluster, which say no more than one does."""
    sample = made_up_trial(inference, _CLUSTERS).take(np.repeat(np.arange(_CLUSTERS), copies))
    if copies > 1:
        sample = dataclasses.replace(sample, group=sample.clusters.of_unit // copies)
        require_support(inference, sample, {"groups": "inference.groups"})
    run = as_run(_PlainMean(), sample, cluster_weights="equal", **changes)
    assert run.estimation is not None
    uncertainties = [inference.uncertainty(run.estimation, np.random.default_rng(seed)) for seed in range(seeds)]
    shape = uncertainties[0].deviations.shape
    require(shape[1:] == run.means.shape, f"deviations must be (R, 3, K), and are {shape}.")
    return _Inferred(uncertainties, run.estimation.by_group().reshape(_CLUSTERS, -1), run.means)


def _is_positive_semidefinite(inference: Inference) -> None:
    (covariance,) = _inferred(inference).covariances
    require(np.isrealobj(covariance) and np.isfinite(covariance).all(), "The covariance is not real and finite.")
    values = np.linalg.eigvalsh(covariance)
    close(np.minimum(values, 0), 0, 1e-10 * np.abs(values).max(), "The smallest eigenvalue")


def _require_textbook_errors(found: _Inferred, contrasts: Array, what: str) -> None:
    """A method may be cautious by a quarter, and too confident by no more than its own draws explain."""
    variances = np.einsum("cm,smn,cn->sc", contrasts, found.covariances, contrasts)
    ratios = np.sqrt(variances / np.sum((found.influence @ contrasts.T) ** 2, axis=0))
    ratio, noise = ratios.mean(axis=0), np.sqrt(ratios.var(axis=0, ddof=1).mean() / len(ratios))
    close(
        ratio, 1, np.where(ratio > 1, 0.25, 0.05) + 4 * noise, f"The standard error of {what}, over the textbook one,"
    )


def _has_the_right_size(inference: Inference) -> None:
    _require_textbook_errors(_inferred(inference, _SEEDS), np.eye(6), "a plain mean")


def _follows_correlations(inference: Inference) -> None:
    first, second = np.triu_indices(6, 1)
    _require_textbook_errors(
        _inferred(inference, _SEEDS), np.eye(6)[first] - np.eye(6)[second], "a difference of means"
    )


def _follows_groups(inference: Inference) -> None:
    _require_textbook_errors(_inferred(inference, _SEEDS, copies=2), np.eye(6), "a mean over groups")


def _follows_the_propensity(inference: Inference) -> None:
    _require_textbook_errors(_inferred(inference, _SEEDS, propensity="logit"), np.eye(6), "a weighted mean")


def _has_replicates_like_estimates(inference: Inference) -> None:
    """Intervals are their percentiles, whatever the deviations say."""
    found = _inferred(inference, _SEEDS)
    applies(found.uncertainties[0].replicates is not None, "it gives none")
    changes = [np.asarray(each.replicates) - found.means for each in found.uncertainties]
    around = [Uncertainty(change / np.sqrt(len(change))) for change in changes]
    _require_textbook_errors(found._replace(uncertainties=around), np.eye(6), "the replicates around the estimate")


def _counts_groups_for_freedom(inference: Inference) -> None:
    freedom = _inferred(inference).uncertainties[0].degrees_of_freedom
    applies(np.isfinite(freedom), "its intervals are normal")
    require(0 < freedom <= _CLUSTERS, f"With {_CLUSTERS} independent clusters, it has {freedom:g} degrees of freedom.")


def _has_rows_as_it_says(inference: Inference) -> None:
    (uncertainty,), influence, _ = _inferred(inference)
    applies(uncertainty.direction and uncertainty.dependent is None, "it does not say that its rows are the groups'")
    rows = uncertainty.direction * uncertainty.deviations.reshape(len(uncertainty.deviations), -1)
    require(len(rows) == _CLUSTERS, f"With a direction there must be a row for each of the {_CLUSTERS} groups.")
    agreement = np.corrcoef(rows.ravel(), influence.ravel())[0, 1]
    close(agreement, 1, 0.1, "The correlation of direction times the rows with the groups' influences")


def _is_repeatable(inference: Inference) -> None:
    first, second = (_inferred(inference).covariances for _ in range(2))
    close(first, second, 0, "With the same seed, an entry of the covariance")


CHECKS: Checks = {
    "the covariance is positive semi-definite": _is_positive_semidefinite,
    "the standard error of a plain mean is right": _has_the_right_size,
    "the standard error of a difference is right": _follows_correlations,
    "clusters of one group are not taken as independent": _follows_groups,
    "it allows for the fit of the propensity": _follows_the_propensity,
    "its replicates vary around the estimate as estimates would": _has_replicates_like_estimates,
    "its degrees of freedom are no more than the clusters": _counts_groups_for_freedom,
    "its rows are the groups' influences, in the direction that it says": _has_rows_as_it_says,
    "it is repeatable": _is_repeatable,
}

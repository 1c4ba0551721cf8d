"""Running an estimator and an inference method, and carrying their results over to the reported targets."""

from dataclasses import dataclass

import numpy as np

from studyrunner.analysis.targets import Targets
from studyrunner.errors import require
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Estimation, EstimatorModel, FittedPropensity, Inference, Linearization


@dataclass(frozen=True, eq=False)
class Estimates:
    """Mean outcomes (untreated, treated, marginal) at T targets, and their joint sampling error."""

    mean: Array  # (3, T)
    covariance: Array  # (3·T, 3·T), in the order of mean.ravel()
    level: float
    degrees_of_freedom: float
    replicates: Array | None = None  # (B, 3, T), if intervals are their percentiles
    resamples: int = 0
    failed_resamples: int = 0


class _WithStratumShares(EstimatorModel):
    """Appends each stratum's share of the population as S more columns, since it too is estimated."""

    def __init__(self, model: EstimatorModel, targets: Targets) -> None:
        super().__init__(model.sample, model.weights)
        self._model, self._targets = model, targets

    def estimate(self, counts: Array, ratio: Array) -> Array:
        mass = counts @ self._targets.stratum_mass
        return np.hstack([self._model.estimate(counts, ratio), np.tile(mass / mass[0], (3, 1))])

    def linearize(self) -> Linearization:
        targets = self._targets
        weight = (targets.cluster_weight / targets.cluster_weight.sum())[:, None]
        shares = (weight * (targets.members - targets.stratum_share), 0 * weight, weight)
        shape, more = self.weights.totals.shape, (len(weight), 3, targets.members.shape[1])
        return Linearization(
            *(
                np.concatenate([np.broadcast_to(own, shape), np.broadcast_to(extra[:, None], more)], axis=2)
                for own, extra in zip(self._model.linearize(), shares, strict=True)
            )
        )


def estimate(
    propensity: FittedPropensity,
    model: EstimatorModel,
    inference: Inference,
    targets: Targets,
    rng: np.random.Generator,
) -> Estimates:
    """Estimates on the grid and under the policies."""
    stratified, size = targets.members.shape[1] > 1, len(targets.alpha)
    estimation = Estimation(propensity, _WithStratumShares(model, targets) if stratified else model)
    point = estimation.estimate
    require(np.isfinite(point).all(), "The estimator returned values that are not finite. Try estimator=hajek.")
    uncertainty = inference.uncertainty(estimation, rng)
    for trouble, count in estimation.troubles.most_common(5):
        warn(f"{count} of {estimation.resamples} resamples {trouble.rstrip('.')}.")

    def carried(changes: Array) -> Array:
        reported = targets.report(changes)
        if stratified:
            by_share = changes[..., size:][..., targets.stratum] * point[:, :size]
            reported[..., len(targets.grid) :] += by_share @ targets.policy_mass
        return reported

    mean = targets.report(point)
    deviations = carried(uncertainty.deviations).reshape(-1, mean.size)
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = deviations.T @ deviations
    require(
        np.isfinite(covariance).all(),
        "The variance is not finite: a few clusters have enormous weights. Try estimator=hajek, or fewer covariates.",
    )
    return Estimates(
        mean=mean,
        covariance=covariance,
        level=inference.level,
        degrees_of_freedom=float(uncertainty.degrees_of_freedom),
        replicates=None if uncertainty.replicates is None else mean + carried(uncertainty.replicates - point),
        resamples=estimation.resamples,
        failed_resamples=estimation.failures,
    )

"""Running an estimator and an inference method, and carrying their results over to the reported targets."""

from dataclasses import dataclass

import numpy as np

from studyrunner.analysis.columns import Targets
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
    """Appends each stratum's share π of the population as S more columns, since it too is estimated.

    A policy needs the product πμ. A resample's change in μ is scaled by π* / π here, which makes
    π·Δμ + μ·Δπ the product's exact change, also when the resample misses the stratum.
    """

    def __init__(self, model: EstimatorModel, targets: Targets) -> None:
        super().__init__(model.sample, model.weights)
        self._model, self._targets = model, targets
        self._whole = model.estimate(*np.ones((2, len(model.sample.clusters))))

    def estimate(self, counts: Array, ratio: Array) -> Array:
        mass = counts @ self._targets.stratum_mass
        growth = (mass / mass[0] / self._targets.stratum_share)[self._targets.stratum]
        change = np.where(growth > 0, growth * (self._model.estimate(counts, ratio) - self._whole), 0)
        return np.hstack([self._whole + change, np.tile(mass / mass[0], (3, 1))])

    def linearize(self) -> Linearization:
        targets, own = self._targets, self._model.linearize()
        weight = (targets.cluster_weight / targets.cluster_weight.sum())[:, None]
        shares = (weight * (targets.members - targets.stratum_share), 0 * weight, weight)
        growth = ((1 - weight * targets.members / targets.stratum_share) / (1 - weight))[:, None, targets.stratum]
        scaled = 1 - (1 - own.leverage) / np.maximum(growth, 1e-12)
        own = own._replace(leverage=np.where(own.leverage > 0.5, own.leverage, scaled))
        shape, more = self.weights.totals.shape, (len(weight), 3, targets.members.shape[1])
        return Linearization(
            *(
                np.concatenate([np.broadcast_to(part, shape), np.broadcast_to(extra[:, None], more)], axis=2)
                for part, extra in zip(own, shares, strict=True)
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
    replicates = None if uncertainty.replicates is None else mean + carried(uncertainty.replicates - point)
    require(
        replicates is None or np.isnan(replicates).any(axis=(1, 2)).mean() <= 0.5,
        "Over half of the resamples lack an estimate at some value of alpha. "
        "Keep alpha and the policies nearer the observed coverage, or use inference=jackknife.",
    )
    return Estimates(
        mean=mean,
        covariance=covariance,
        level=inference.level,
        degrees_of_freedom=float(uncertainty.degrees_of_freedom),
        replicates=replicates,
        resamples=estimation.resamples,
        failed_resamples=estimation.failures,
    )

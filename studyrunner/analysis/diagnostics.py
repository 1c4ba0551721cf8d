"""How far the weights can be trusted."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from studyrunner.analysis.columns import Targets
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import Estimator, EstimatorModel, Sample, Weights

_MEAN_WEIGHT = (0.8, 1.25)
_FEWEST_EFFECTIVE = 10
_LARGEST_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """For untreated and treated units at the T targets, unless another shape is given."""

    mean_weight: Array
    effective_clusters: Array
    largest_weight_share: Array
    constant_outcome: Array  # (3, T): the estimates when every outcome is the overall mean
    numerical_error: Array  # (3, T)
    balance_before: Array  # (p,)
    balance_after: Array  # (p, G)


def diagnose(model: EstimatorModel, estimator: Estimator, targets: Targets) -> Diagnostics:
    """The diagnostics, with a warning for each that looks bad."""
    sample, weights, ones = model.sample, model.weights, np.ones(len(model.sample.clusters))
    carried = targets.report(weights.totals[:, :2] * (weights.mass / weights.mass.sum(axis=0))[:, None])
    mean_weight = carried.sum(axis=0)
    carried /= np.where(mean_weight > 0, mean_weight, 1)
    concentration = np.einsum("itk,itk->tk", carried, carried)
    flat = dataclasses.replace(sample, outcome=np.full(len(sample.outcome), sample.outcome.mean()))
    with collect_warnings():  # about an outcome that is not the user's
        constant = estimator.model(flat, weights).estimate(ones, ones)
    before, after = _balance(sample, weights, targets)
    diagnostics = Diagnostics(
        mean_weight=mean_weight,
        effective_clusters=np.divide(1, concentration, out=np.zeros(mean_weight.shape), where=concentration > 0),
        largest_weight_share=carried.max(axis=0),
        constant_outcome=targets.report(constant),
        numerical_error=_numerical_error(model, targets),
        balance_before=before,
        balance_after=after,
    )
    _warn_of_weights(diagnostics, targets, len(ones), level=abs(flat.outcome[0]))
    return diagnostics


def _numerical_error(model: EstimatorModel, targets: Targets) -> Array:
    """The standard error that the allocation's integrals leave. Errors are shared across α, not clusters."""
    if not model.weights.error.any():
        return targets.report(np.zeros((3, len(targets.alpha))))
    return np.linalg.norm(targets.report(model.linearize().by_ratio * model.weights.error[:, None]), axis=0)


def _balance(sample: Sample, weights: Weights, targets: Targets) -> tuple[Array, Array]:
    """Treated minus untreated means of each covariate in standard deviations, unweighted and weighted."""
    values = np.array(sample.covariates.values.T, order="C")
    values -= values.mean(axis=1, keepdims=True)
    spread = np.sqrt(np.einsum("pj,pj->p", values, values) / values.shape[1])
    values /= np.where(spread > 0, spread, 1)[:, None]
    groups = np.array([1 - sample.treatment, sample.treatment])
    before = groups @ values.T / groups.sum(axis=1, keepdims=True)
    mass = (groups * sample.clusters.expand(targets.cluster_weight / sample.clusters.sizes))[:, None]
    rows = np.concatenate([mass, mass * values], axis=1)  # all in one pass over the weights
    sums = (rows.reshape(-1, rows.shape[2]) @ weights.unit).reshape(2, rows.shape[1], -1)[..., : len(targets.grid)]
    after = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1)
    return before[1] - before[0], after[1] - after[0]


def _warn_of_weights(diagnostics: Diagnostics, targets: Targets, n_clusters: int, level: float) -> None:
    places = [f"at alpha = {alpha:.3g}" for alpha in targets.grid] + [f"under {name!r}" for name in targets.policies]

    def place(position: np.intp) -> str:
        treatment, target = divmod(int(position), len(places))
        return f"{('untreated', 'treated')[treatment]} units {places[target]}"

    weight = diagnostics.mean_weight
    if weight.min() < _MEAN_WEIGHT[0] or weight.max() > _MEAN_WEIGHT[1]:
        advice = "Check the propensity model (propensity.formula), or narrow the range of alpha."
        constant = diagnostics.constant_outcome[:2]
        if (spurious := max(np.ptp(constant, axis=axis).max() for axis in (0, 1))) > 1e-6 * level:
            advice = (
                f"This estimator would find effects of up to {spurious:.3g} even for a constant outcome. "
                "Use estimator=hajek."
            )
        warn(f"Weights should average 1, and average {weight.min():.3g} to {weight.max():.3g}. {advice}")
    effective, share = diagnostics.effective_clusters, diagnostics.largest_weight_share
    if effective.min() < _FEWEST_EFFECTIVE or share.max() > _LARGEST_SHARE:
        worst = effective.argmin() if effective.min() < _FEWEST_EFFECTIVE else share.argmax()
        warn(
            f"A few clusters carry some estimates: for {place(worst)}, {effective.flat[worst]:.1f} of the "
            f"{n_clusters} in effect, and one has {share.flat[worst]:.0%} of the weight. "
            "Keep alpha nearer the middle of the observed coverage (alpha.quantiles or alpha.values)."
        )

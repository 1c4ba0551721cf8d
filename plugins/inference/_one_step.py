"""What leaving out each of G groups would do to the estimates, from derivatives at the full fit."""

from functools import cached_property

import numpy as np

from studyrunner.plugin import Array, Estimation, Groups, LeftOut, Linearization

from .._regression.leverage import leverage
from ._propensity_effect import FitDerivatives, ScaledFit, propensity_effect

DOMINANT_SHARE = 0.5  # of a weight or of the information; derivatives say little of a cluster that holds more
_STEP = 1e-3  # in standard errors
_MOST_CELLS = 20_000_000


class OneStep:
    def __init__(self, estimation: Estimation) -> None:
        self._estimation = estimation
        self._groups = estimation.groups
        self._linear = estimation.linearize()
        self._leverage = self._by_group(self._linear.leverage)
        self._fit = ScaledFit(estimation, outer_product=False) if len(estimation.propensity.parameters) else None

    def _by_group(self, values: Array) -> Array:
        """The totals (G, ...) of one part of the linearization."""
        return self._groups.sum(np.broadcast_to(values, (self._estimation.n_clusters, *values.shape[1:])))

    def first_order(self) -> Array:
        """The changes (G, 3, K), with one Newton step for each refit of the propensity."""
        linear, groups = self._linear, self._groups
        if self._fit is None:
            change = linear.by_count.copy()
        else:
            change = propensity_effect(self._fit, linear)
            # Once a group is left out, its effect on its own weights no longer matters.
            own_influence = groups.expand(groups.sum(self._fit.influence))
            change += linear.by_ratio * (own_influence * self._fit.gradient).sum(axis=1)[:, None, None]
            change += linear.by_count
        change = groups.sum(change)
        change /= np.minimum(self._leverage - 1, -1e-12)
        return change

    @property
    def dominant(self) -> Array:
        """The groups (G,) with over half of an estimate's weight, or over 5% of the units."""
        sizes = self._groups.sum(self._estimation.sample.clusters.sizes)
        return (self._leverage.max(axis=(1, 2)) > DOMINANT_SHARE) | (sizes > 0.05 * sizes.sum())

    @cached_property
    def reach(self) -> Array:
        """How far each group moves the weights and the fits, (G,). The first order errs by about that share."""
        groups = self._groups
        moved = self._leverage.max(axis=(1, 2)) + groups.sum(self._estimation.fit_leverage())
        if self._fit is None:
            return moved
        return moved + (groups.sum(self._fit.influence) * groups.sum(self._fit.score)).sum(axis=1)

    @cached_property
    def outlying(self) -> Array:
        """The groups (G,) that hold most of some covariate's spread. A fit bends to them, which hides their pull."""
        sample = self._estimation.sample
        values = sample.covariates.values
        if self._fit is None or not values.size:
            return np.zeros(len(self._groups), dtype=bool)
        centred = values - values.mean(axis=0)
        scaled = centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)
        return self._groups.sum(leverage(sample.clusters, scaled, np.ones(len(scaled)))) > DOMINANT_SHARE

    def second_order(self, refine: bool) -> tuple[Array, Array]:
        """The changes (G, 3, K), and the share (G,) of some parameter's information that each group holds."""
        fit, estimation = self._fit, self._estimation
        if fit is not None and estimation.n_clusters * fit.score.shape[1] ** 2 > _MOST_CELLS:
            return self.first_order(), np.zeros(len(self._groups))
        left_out = _Refitted(self._groups, fit) if fit is not None and fit.score.size else _Unmoved(self._groups)
        changes = left_out.changes(self._linear)
        if refine:
            changes = changes + np.nan_to_num(estimation.refinement(left_out), posinf=0, neginf=0)
        return changes, left_out.information_held


class _Unmoved(LeftOut):
    """For a propensity that has nothing to refit."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.information_held = np.zeros(len(groups))

    def _gained(self, values: Array) -> Array | float:
        """Σₖ valuesₖ · (the ratio of cluster k's new weight to its old − 1), without the group left out."""
        return 0.0

    def totals(self, values: Array) -> Array:
        return values.sum(axis=0) - self.groups.sum(values) + self._gained(values)

    def changes(self, linear: Linearization) -> Array:
        by_count, by_ratio, leverage = np.broadcast_arrays(*linear)
        # Where only the weights' shares matter, a change in their total rescales the rest.
        normalised = np.abs(by_ratio.sum(axis=0)) < 1e-6 * np.abs(by_ratio).sum(axis=0)
        remaining = 1 - self.groups.sum(leverage) + normalised * self._gained(leverage)
        return (self._gained(by_ratio) - self.groups.sum(by_count)) / np.maximum(remaining, 1e-12)


class _Refitted(_Unmoved):
    """The weights after each refit, to second order in its step."""

    def __init__(self, groups: Groups, fit: ScaledFit) -> None:
        self.groups, self._gradient = groups, fit.gradient
        curvature = _curvatures(fit)
        relative = -fit.inverse @ groups.sum(curvature.score)  # each group's information, over the whole
        self.information_held = np.abs(np.trace(relative, axis1=1, axis2=2))
        step = -groups.sum(fit.influence)
        # The fit without a group has less information, and the information itself changes along the way.
        drift = np.einsum("pqr,iq,ir->ip", curvature.information, step, step, optimize=True) @ fit.inverse / 2
        self._step = step = step + np.einsum("ipq,iq->ip", relative, step) - drift
        self._pairs = (step[:, :, None] * step[:, None]).reshape(len(groups), -1)
        squares = fit.gradient[:, :, None] * fit.gradient[:, None]
        self._bend = (squares - curvature.gradient).reshape(len(squares), -1) / 2
        second = (groups.expand(self._pairs) * self._bend).sum(axis=1)
        self._on_itself = second - (groups.expand(step) * fit.gradient).sum(axis=1)

    def _gained(self, values: Array) -> Array:
        flat = values.reshape(len(values), -1)
        over_all = self._pairs @ (self._bend.T @ flat) - self._step @ (self._gradient.T @ flat)
        return (over_all - self.groups.sum(self._on_itself[:, None] * flat)).reshape(-1, *values.shape[1:])


def _curvatures(fit: ScaledFit) -> FitDerivatives:
    """The derivative of each in the parameters, which add a last axis of length P."""
    moved = [fit.at(_STEP * axis) for axis in np.eye(fit.score.shape[1])]
    return FitDerivatives(
        np.stack([there.score - fit.score for there in moved], axis=-1) / _STEP,
        np.stack([there.gradient - fit.gradient for there in moved], axis=-1) / _STEP,
        np.stack([there.information - fit.information for there in moved], axis=-1) / _STEP,
    )

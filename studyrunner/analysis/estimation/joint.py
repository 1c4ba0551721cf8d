"""Many estimators as one, so that an inference method gives them one covariance from one set of refits."""

from collections.abc import Sequence

import numpy as np

from studyrunner.analysis.estimation.fitting import TargetFit, naming
from studyrunner.analysis.population.regimes import WHOLE
from studyrunner.errors import StudyError
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import EstimatorModel, LeftOut, Linearization, Mean


class TargetMeans:
    """A target's means by regime, (3, K), followed by its strata's shares, (3, S), if it has strata.

    A policy needs the product πμ of a stratum's share and mean, which are both estimated. A resample's change in μ
    is scaled by π* / π, which makes π·Δμ + μ·Δπ the product's exact change, also when the resample misses the stratum.
    """

    def __init__(self, fit: TargetFit, point: Array, estimable: Array) -> None:
        """A regime (3, K) that enters no `estimable` place (3, T) is a constant 0, so that no method trips on it."""
        assert fit.model is not None
        self.target, self.model, self._regimes = fit.target, fit.model, fit.target.regimes
        used = fit.target.nodes_behind(estimable)
        used[:, self._regimes.on_grid] = estimable[:, self._regimes.on_grid]
        self._gaps = ~used | ~np.isfinite(point)
        self._point = np.where(self._gaps, 0, point)
        self.width = point.shape[1] + self._regimes.stratified * len(fit.target.stratum_share)

    def estimate(self, counts: Array, ratio: Array) -> Array:
        mass = counts @ self.target.stratum_mass
        if not (total := mass[WHOLE]):
            return np.full((len(Mean), self.width), np.nan)
        means = np.where(self._gaps, 0, self._means(counts, ratio))
        if not self._regimes.stratified:
            return means
        shares = mass / total
        growth = (shares / np.maximum(self.target.stratum_share, 1e-300))[self._regimes.stratum]
        means = self._point + np.where(growth > 0, growth * (means - self._point), 0)
        return np.hstack([means, np.tile(shares, (len(Mean), 1))])

    def _means(self, counts: Array, ratio: Array) -> Array:
        if self.target.is_main:
            return self.model.estimate(counts, ratio)
        try:
            with naming(self.target):
                return self.model.estimate(counts, ratio)
        except (StudyError, np.linalg.LinAlgError) as error:  # which is no reason to lose the other targets
            warn(f"failed for {self.target.title}: {error}")
            return np.full(self._point.shape, np.nan)

    def linearize(self) -> Linearization:
        means = self.model.linearize()
        if self._gaps.any():
            means = Linearization(*(np.where(self._gaps, 0, part) for part in means))
        if not self._regimes.stratified:
            return means
        members, share = self._regimes.members, self.target.stratum_share
        weight = (self.target.mass / self.target.mass.sum())[:, None]
        shares = Linearization((weight * (members - share))[:, None], 0 * weight[:, None], weight[:, None])
        growth = (1 - weight * members / np.maximum(share, 1e-300)) / np.maximum(1 - weight, 1e-12)
        scaled = 1 - (1 - means.leverage) / np.maximum(growth[:, None, self._regimes.stratum], 1e-12)
        means = means._replace(leverage=np.where(means.leverage > 0.5, means.leverage, scaled))
        return _side_by_side([means, shares], len(weight), [self._point.shape[1], len(share)])

    def linearize_by_unit(self) -> Linearization:
        """No unit has a part of its own in a gap, or in a stratum's share."""
        own = self.model.linearize_by_unit() or np.zeros((3, 1, 1, 1))
        further = ((0, 0), (0, 0), (0, self.width - self._point.shape[1]))
        return Linearization(*(np.pad(np.where(self._gaps, 0, part), further) for part in own))

    def refinement(self, left_out: LeftOut) -> Array:
        """(G, 3, width). Strata have none, since their means are rescaled here."""
        shape = (len(left_out.groups), len(Mean), self.width)
        if self._regimes.stratified:
            return np.zeros(shape)
        return np.broadcast_to(np.where(self._gaps, 0, self.model.refinement(left_out)), shape)

    def reported(self, changes: Array) -> Array:
        """Changes in `estimate`, (..., 3, width), as changes on the grid and under the policies, (..., 3, T)."""
        means, shares = np.split(changes, [self._point.shape[1]], axis=-1)
        reported = self.target.report(means)
        if self._regimes.stratified:
            by_share = shares[..., self._regimes.stratum] * self._point
            reported[..., self._regimes.off_grid] += by_share @ self._regimes.policy_mass
        return reported


class JointModel(EstimatorModel):
    """The parts' regimes side by side."""

    def __init__(self, parts: Sequence[TargetMeans]) -> None:
        super().__init__(parts[0].target.sample, parts[0].model.weights)
        self._parts, self._widths = parts, [part.width for part in parts]

    def estimate(self, counts: Array, ratio: Array) -> Array:
        return np.hstack([part.estimate(counts, ratio) for part in self._parts])

    def linearize(self) -> Linearization:
        return _side_by_side([part.linearize() for part in self._parts], len(self.sample.clusters), self._widths)

    def linearize_by_unit(self) -> Linearization:
        parts = [part.linearize_by_unit() for part in self._parts]
        return _side_by_side(parts, self.sample.clusters.n_units, self._widths)

    def refinement(self, left_out: LeftOut) -> Array:
        return np.concatenate([part.refinement(left_out) for part in self._parts], axis=2)

    def split(self, values: Array) -> list[Array]:
        """Each part's regimes of values (..., all regimes)."""
        return np.split(values, np.cumsum(self._widths)[:-1], axis=-1)

    def fit_leverage(self) -> Array:
        return np.max([part.model.fit_leverage() for part in self._parts], axis=0)

    def reported(self, changes: Array) -> list[Array]:
        """Changes in `estimate`, (R, 3, all regimes), as changes in what each part reports, each (R, 3, its places)."""
        return [part.reported(piece) for part, piece in zip(self._parts, self.split(changes), strict=True)]


def _side_by_side(parts: Sequence[Linearization], n_clusters: int, widths: Sequence[int]) -> Linearization:
    if len(parts) == 1:
        return parts[0]
    shapes = [(n_clusters, len(Mean), width) for width in widths]
    return Linearization(
        *(np.concatenate(list(map(np.broadcast_to, arrays, shapes)), axis=2) for arrays in zip(*parts, strict=True))
    )

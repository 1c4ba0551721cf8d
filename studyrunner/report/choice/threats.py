"""Which effects a report questions, and how strong a hidden confounder would have to be to explain them."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from studyrunner.analysis.effects.adjustment import along, bias_of, tipping_points
from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.numerics import Array
from studyrunner.report.choice.chosen_effect import followed_effects
from studyrunner.report.choice.effect import Effect
from studyrunner.report.choice.headline import headline_effects
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.estimates import stored_estimates


class TippingPoints(NamedTuple):
    estimate: float  # the λ at which it vanishes
    interval: float  # the λ at which it reaches 0


class Threat(NamedTuple):
    """One effect and one confounder."""

    results: xr.Dataset
    effect: Effect
    confounder: int

    @property
    def of_clusters(self) -> bool:
        return str(self.results["confounder"].values[self.confounder]).startswith("cluster")

    @property
    def is_intercept(self) -> bool:
        """Whether it is the clusters' random intercept, whose κ was fitted and not chosen."""
        return bool(self.results["confounder"].values[self.confounder] == "cluster")

    @property
    def kappa(self) -> float:
        return float(self.results["confounder_kappa"].values[self.confounder])

    @property
    def words(self) -> str:
        return f"of {'clusters' if self.of_clusters else 'units'}" + f", κ = {self.kappa:g}" * (not self.is_intercept)

    def _copies(self, count: int) -> Estimand:
        return self.effect.estimand(self.results).mapped(lambda position: np.repeat(position, count))

    @property
    def bias(self) -> float:
        estimates = stored_estimates(self.results)
        return float(bias_of(estimates, self._copies(1), self.confounder).of(estimates.mean)[0])

    def adjusted(self, strength: Array) -> Array:
        """The effect at each λ (L,), as (4, L)."""
        return along(stored_estimates(self.results), self._copies(len(strength)), self.confounder, strength)

    def tipping_points(self) -> TippingPoints:
        points = tipping_points(stored_estimates(self.results), self._copies(1), self.confounder)
        return TippingPoints(*points.ravel().tolist())


def threats(results: xr.Dataset, effect: Effect) -> list[Threat]:
    """With every stored confounder; none if the effect is not estimable."""
    count = 0 if effect.row(results).reason else results.sizes.get("confounder", 0)
    return [Threat(results, effect, confounder) for confounder in range(count)]


def main_threat(results: xr.Dataset, effect: Effect) -> Threat | None:
    """Of clusters for a spillover, which is learnt between them; for a direct effect, of units with κ nearest 1."""
    of_clusters = effect.family in ("indirect", "overall") or design_of(results).has_whole_arms
    fitting = [threat for threat in threats(results, effect) if threat.of_clusters == of_clusters]
    return min(fitting, key=lambda threat: abs(math.log(threat.kappa)), default=None)


def questioned_effects(results: xr.Dataset) -> list[Effect]:
    """The first estimable headline change, and the direct effect. A chosen effect takes the place of one."""
    effects = [
        effect for effect in (*followed_effects(results), *headline_effects(results)) if not effect.row(results).reason
    ]
    changes = [effect for effect in effects if effect.family != "direct"]
    direct = [effect for effect in effects if effect.family == "direct"]
    return changes[:1] + direct[:1]


def main_threats(results: xr.Dataset) -> list[Threat]:
    if not design_of(results).has_confounders:
        return []
    return [threat for effect in questioned_effects(results) if (threat := main_threat(results, effect))]

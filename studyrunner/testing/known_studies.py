"""Large synthetic studies whose true means are known, and in which every feature of the design matters.

The truths are closed forms that share no code with the analysis. A new feature gets a name in `FEATURES`, a part in
how the outcome comes about, and its keys in `_config`.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from studyrunner.numerics import Array, Clusters, expit
from studyrunner.plugin import BY_TREATMENT, Mean

DESIGNS = ("trial", "coin flips", "observational")
FEATURES = ("blocks", "sizes", "weights", "attrition", "eligibility", "target", "compliers", "network", "censoring")

_ARMS = (0.25, 0.75)
_ALPHA = (0.35, 0.65)
_REACH = 2  # places to either side, along a cluster's units
_PER_RISK = 20  # so that every mean outcome becomes a risk between 0 and 1


@dataclass(frozen=True, eq=False)
class KnownStudy:
    table: pd.DataFrame
    config: dict[str, Any]  # without an estimator or an inference method
    #: True values, by a variable's name and the subgroup (or None), in the variable's shape after those and `stat`.
    truth: dict[tuple[str, str | None], Array]


def known_study(
    design: str, features: Collection[str], n_clusters: int = 4000, effects_differ: bool = True
) -> KnownStudy:
    """A study of one of the `DESIGNS` that has those of the `FEATURES`.

    Without `effects_differ`, the features change the outcome's level and not the effects, except for eligibility.
    """
    rng = np.random.default_rng([0, DESIGNS.index(design), *sorted(map(FEATURES.index, features))])
    units = _Units(design, features, n_clusters, rng, effects_differ)
    arm, chance, treated = _assign(units, rng)
    received = treated * units.complies
    outcome = units.mean_outcome(received, units.share_of_others(received)) + rng.normal(0, 0.3, len(treated))
    time = np.ones(len(outcome))
    if "censoring" in features:  # which is then the only way to lose an outcome
        time, outcome = _followed(units, treated, units.mean_outcome(received, units.share_of_others(received)), rng)
    elif "attrition" in features:
        outcome[rng.random(len(outcome)) > _chance_of_responding(units, treated)] = np.nan
    columns = {"y": outcome, "a": treated, "d": received, "arm": arm, "chance": chance, "g": units.clusters.of_unit}
    columns |= {"time": time, "east": units.east, "north": 0 * units.east}
    columns |= {name: getattr(units, name) for name in ("x1", "x2", "block", "weight", "eligible", "counts")}
    return KnownStudy(pd.DataFrame(columns), _config(design, features), _truth(units))


class _Units:
    """What is fixed before treatment. Arrays are (n,), and traits are coded −1 and 1."""

    def __init__(
        self, design: str, features: Collection[str], n_clusters: int, rng: np.random.Generator, effects_differ: bool
    ) -> None:
        self.design, self.features = design, features

        def trait(feature: str, size: int) -> Array:
            return rng.choice([-1, 1], size) * (feature in features)

        large = trait("sizes", n_clusters)
        eligible_sizes = np.where(large > 0, 8, 4)
        self.clusters = Clusters(eligible_sizes + 2 * ("eligibility" in features))
        expand = self.clusters.expand
        n = self.clusters.n_units
        self.eligible_size = expand(eligible_sizes)
        self.eligible = np.arange(n) - expand(self.clusters.starts) < self.eligible_size
        self.east = 100.0 * self.clusters.of_unit + np.arange(n) - expand(self.clusters.starts)
        self.block = expand(trait("blocks", n_clusters))
        self.x1, self.x2 = rng.normal(size=n), rng.choice([-1, 1], n)
        rare_cluster, rare_unit = expand(trait("weights", n_clusters)), trait("weights", n)
        self.weight = 2.0 ** (0.75 * (rare_cluster + rare_unit))
        inside = trait("target", n)
        self.counts = inside >= 0
        self.complies = rng.random(n) < (0.6 if "compliers" in features else 1)

        # An observational study's blocks only confound, so that an outcome model can be right.
        randomised_block = self.block * (design != "observational")
        modifier = expand(large) + (rare_cluster + rare_unit) / 2 + inside + randomised_block / 2
        self._level = -1.5 + 0.5 * self.x1 + self.block + 0.5 * modifier
        self._direct = 2 + effects_differ * (0.5 * modifier + 1.5 * self.x2 * ("attrition" in features))
        self._spillover = np.where(self.eligible, 1, -2) + effects_differ * 0.75 * modifier

    def share_of_others(self, values: Array) -> Array:
        """The mean of values over the other eligible units of each unit's cluster, or in a network those in reach."""
        values = values * self.eligible
        if "network" in self.features:
            return self._in_reach(values) / self._in_reach(self.eligible)
        return (self.clusters.expand(self.clusters.sum(values)) - values) / (self.eligible_size - self.eligible)

    def _in_reach(self, values: Array) -> Array:
        steps = (step for step in range(-_REACH, _REACH + 1) if step)
        return np.sum([np.roll(values, k) * (np.abs(np.roll(self.east, k) - self.east) <= _REACH) for k in steps], 0)

    def mean_outcome(self, received: Array, share: Array) -> Array:
        """Given a unit's own treatment received, and the share of the others who received it."""
        mean = self._level + self._direct * received + (self._spillover - 0.5 * received) * share
        return 0.5 + mean / _PER_RISK if "censoring" in self.features else mean


def _assign(units: _Units, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Each unit's arm, chance of treatment, and treatment."""
    clusters = units.clusters
    draw = rng.random(clusters.n_units)
    is_high = clusters.expand(rng.random(len(clusters))) < 0.5 + 0.25 * units.block
    arm = np.where(is_high, _ARMS[1], _ARMS[0])
    if units.design == "trial":
        order = np.lexsort([draw, ~units.eligible, clusters.of_unit])
        rank = np.argsort(order) - clusters.expand(clusters.starts)
        return arm, arm, 1 * (rank < arm * units.eligible_size)
    chance = 0.5 + 0.12 * units.block
    if units.design == "observational":
        chance = expit(0.4 * units.x1 + 0.5 * units.block + clusters.expand(rng.normal(0, 0.6, len(clusters))))
    return arm, chance, (draw < chance) * units.eligible * 1


def _chance_of_responding(units: _Units, treated: Array) -> Array:
    """Higher for those whose treatment is like their neighbours'. The block counts where the analysis is told of it."""
    likeness = (2 * treated - 1) * (units.share_of_others(treated) - 0.5)
    return expit(0.7 + 3 * likeness + 1.2 * units.x2 + 0.4 * units.block * (units.design != "coin flips"))


def _followed(units: _Units, treated: Array, risk: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each unit's time and event, for a `risk` by time 1. The treated leave sooner, and so do those with a high x1."""
    event_time = rng.random(len(risk)) / risk
    leaves = rng.exponential(np.exp(0.7 - 0.6 * treated - 0.3 * units.x1))
    return np.minimum(event_time, leaves), 1 * (event_time <= leaves)


def _config(design: str, features: Collection[str]) -> dict[str, Any]:
    data: dict[str, Any] = {"outcome": "y", "treatment": "a", "cluster": "g", "covariates": ["x1", "x2"]}
    keys: dict[str, dict[str, Any]] = {
        "weights": {"weight": "weight"},
        "attrition": {"missing": "drop"},
        "eligibility": {"eligible": "eligible"},
        "target": {"target": "counts"},
        "compliers": {"received": "d"},
        "network": {"x": "east", "y": "north"},
        "censoring": {"time": "time", "horizons": 1},
        "blocks": {"covariates": ["x1", "x2", "block"]} if design == "observational" else {},
    }
    for feature in features:
        data |= keys.get(feature, {})
    propensities = {
        "trial": {"name": "trial", "arm": "arm", "blocks": "block" if "blocks" in features else None},
        "coin flips": {"name": "known", "column": "chance"},
        "observational": "mixed_logit",
    }
    neighbours = {"name": "radius", "distance": _REACH + 0.5} if "network" in features else {"name": "cluster"}
    return {
        "data": data,
        "clustering": "column",
        "neighbours": neighbours | {"share": True},  # as the outcome follows the share of them who are treated
        "propensity": propensities[design],
        "allocation": "as_assigned" if design == "trial" else "bernoulli",
        "f_alpha": "none",
        "alpha": {"values": _ARMS if design == "trial" else _ALPHA},
        "cluster_weights": "size" if "weights" in features else "equal",
    }


def _truth(units: _Units) -> dict[tuple[str, str | None], Array]:
    outcomes, uptake = _unit_means(units)
    untreated, treated, marginal = _average(units, outcomes, units.eligible)
    by_treatment = np.array([untreated, treated])
    truth: dict[tuple[str, str | None], Array] = {
        ("mean_outcome", None): by_treatment,
        ("marginal_outcome", None): marginal,
        ("direct", None): treated - untreated,
        ("indirect", None): by_treatment[:, None, :] - by_treatment[:, :, None],
        ("overall", None): marginal - marginal[:, None],
    }
    if "eligibility" in units.features:
        for subgroup, members in (("ineligible", ~units.eligible), ("everyone", np.ones_like(units.eligible))):
            truth["subgroup_marginal_outcome", subgroup] = _average(units, outcomes, members)[Mean.MARGINAL]
    if "compliers" in units.features:
        truth["uptake_mean_outcome", None] = _average(units, uptake, units.eligible)[BY_TREATMENT]
    return truth


def _unit_means(units: _Units) -> tuple[Array, Array]:
    """Each unit's mean outcome and mean uptake, both (3, K, n): untreated, treated and marginal."""
    alpha = np.array(_ARMS if units.design == "trial" else _ALPHA)[:, None]
    assigned = np.arange(2)[:, None, None] * units.eligible
    chance_of_another = alpha
    if units.design == "trial":  # a fixed number are treated, so a treated unit leaves one place fewer
        chance_of_another = (alpha * units.eligible_size - assigned) / (units.eligible_size - units.eligible)
    share = chance_of_another * units.share_of_others(units.complies)
    received = assigned * units.complies + 0 * alpha

    def with_marginal(means: Array) -> Array:
        untreated, treated = means
        return np.array([untreated, treated, untreated + alpha * units.eligible * (treated - untreated)])

    return with_marginal(units.mean_outcome(received, share)), with_marginal(received)


def _average(units: _Units, means: Array, members: Array) -> Array:
    """Over the members who count, (3, K): by their weights if they have any, and otherwise cluster by cluster."""
    weight = units.weight * units.counts * members
    if "weights" not in units.features:
        weight = weight / units.clusters.expand(np.maximum(units.clusters.sum(weight), 1))
    return means @ weight / weight.sum()

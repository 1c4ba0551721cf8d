import dataclasses
import functools
import math
from typing import Literal

import numpy as np
from scipy.special import betaincinv, ndtr

from studyrunner.numerics import Clusters
from studyrunner.plugin import (
    Array,
    Covariates,
    Description,
    Design,
    Population,
    Propensity,
    Sample,
    register,
    require,
    unknown,
)

from .._wording.phrases import effects, sizes
from ..propensity.trial import Trial
from ._synthetic import treated_sample

_MOST_UNITS = 10_000_000

#: One number for all arms; or for named arms, one for each that has such an effect.
_ByArm = float | dict[str, float]


@register("trial")
class TrialDesign(Design):
    """A planned trial, for power. Each replicate has new outcomes, with an intraclass correlation.

    The mean outcome is baseline + direct·a + (spillover + interaction·a)·s, with s the share of the others treated.
    `arms` lists coverages, or maps names to them with the control first. `shares` are the arms' shares of the
    clusters, and equal if None. `sd` is a continuous outcome's total sd. With `pairs`, clusters are matched in sets
    of one for each arm, and `pair_correlation` is the share of the variance between clusters that the sets explain.
    """

    n_clusters: int = 60
    cluster_size: tuple[int, int] = (20, 20)
    arms: tuple[float, ...] | dict[str, float] = (0.0, 0.3, 0.7)
    shares: tuple[float, ...] | None = None
    outcome: Literal["continuous", "binary"] = "continuous"
    baseline: float = 0.2
    direct: _ByArm = 0.2
    spillover: _ByArm = 0.4
    interaction: _ByArm = 0.0
    icc: float = 0.1
    sd: float = 1.0
    pairs: bool = False
    pair_correlation: float = 0.5

    def __post_init__(self) -> None:
        smallest, largest = self.cluster_size
        require(1 <= smallest <= largest, "cluster_size must be the smallest and the largest size, from 1 up.")
        require(
            self.n_clusters * largest <= _MOST_UNITS,
            f"that is over {_MOST_UNITS:,} units. Lower n_clusters or cluster_size.",
        )
        self._check_arms()
        require(0 <= self.icc < 1 and self.sd > 0, "icc must be at least 0 and under 1, and sd positive.")
        require(0 <= self.pair_correlation <= 1, "pair_correlation must be from 0 to 1.")
        risks = np.array([self._mean(arm, np.array([[0], [1]]), np.array([0, 1])) for arm in self._coverage])
        require(
            self.outcome == "continuous" or (risks.min() >= 0 and risks.max() <= 1),
            f"a binary outcome's risk would range from {risks.min():.3g} to {risks.max():.3g}. Its effects add to "
            "baseline on the scale of risk, so keep their sums from 0 to 1.",
        )

    def _check_arms(self) -> None:
        coverage = self._coverage.values()
        require(
            len(coverage) == len(self.arms) > 0 and 0 <= min(coverage) < 1 and 0 < max(coverage) <= 1,
            "arms must be coverages from 0 to 1, which together have both treatments. Two that are the same need "
            "names, as in 'design.arms={none:0,drug:1,diet:1}'.",
        )
        for effect in (
            effect for effect in (self.direct, self.spillover, self.interaction) if isinstance(effect, dict)
        ):
            require(isinstance(self.arms, dict), "an effect for each arm needs named arms, as in {none:0,drug:1}.")
            for name in effect.keys() - self._coverage.keys():
                raise unknown("arm", name, self._coverage)
        if self.shares is not None:
            require(
                len(self.shares) == len(self.arms)
                and min(self.shares) > 0
                and math.isclose(sum(self.shares), 1, abs_tol=2e-3),
                "shares needs one positive number for each of the arms, summing to 1.",
            )
        require(
            not self.pairs or (self.shares is None and self.n_clusters % len(self.arms) == 0),
            f"pairs have one cluster in each arm, so n_clusters must be a multiple of {len(self.arms)}, "
            "and shares null.",
        )
        require(
            self._arm_sizes().min() >= 2 and self.n_clusters >= 3, "every arm needs two clusters. Raise n_clusters."
        )

    def description(self) -> Description:
        is_named = isinstance(self.arms, dict)
        counts = zip(self._coverage.items(), self._arm_sizes(), strict=True)
        arms = [f"{count} to {f'{name}, ' * is_named}a coverage of {share:g}" for (name, share), count in counts]
        added = {name: effects(*self._effects_in(name)) for name, share in self._coverage.items() if share}
        plus = "; ".join(f"in {name}, {words}" for name, words in added.items())
        plus = plus if len(set(added.values())) > 1 else next(iter(added.values()))
        spread = f"continuous, with an sd of {self.sd:g}" if self.outcome == "continuous" else "binary"
        matched = f" They were matched in sets that explained a share {self.pair_correlation:g} of their variance."
        return Description(
            f"We simulated a trial that randomised clusters of {sizes(*self.cluster_size)}: {'; '.join(arms)}."
            f"{matched * self.pairs} The outcome was {spread}, and its intraclass correlation was {self.icc:g}. "
            f"Its mean was {self.baseline:g}, plus {plus}."
        )

    @property
    def _coverage(self) -> dict[str, float]:
        """By the arm's name."""
        return self.arms if isinstance(self.arms, dict) else {str(arm): arm for arm in self.arms}

    def _arm_sizes(self) -> Array:
        shares = np.array(self.shares or [1.0] * len(self.arms))
        return np.diff(np.round(self.n_clusters * np.cumsum([0, *shares]) / shares.sum())).astype(int)

    def _effects_in(self, arm: str) -> tuple[float, float, float]:
        """The direct effect, the spillover and their interaction."""
        given = (self.direct, self.spillover, self.interaction)
        direct, spillover, interaction = (one.get(arm, 0.0) if isinstance(one, dict) else one for one in given)
        return direct, spillover, interaction

    def _mean(self, arm: str, treatment: Array, share: Array) -> Array:
        direct, spillover, interaction = self._effects_in(arm)
        return self.baseline + direct * treatment + (spillover + interaction * treatment) * share

    @property
    def _pair_of_cluster(self) -> Array:
        return np.arange(self.n_clusters) % (self.n_clusters // len(self.arms))

    def _cluster_levels(self, rng: np.random.Generator) -> Array:
        """Standard normal, (N,)."""
        own = rng.standard_normal(self.n_clusters)
        if not self.pairs:
            return own
        shared = rng.standard_normal(self.n_clusters)[self._pair_of_cluster]
        return np.sqrt(self.pair_correlation) * shared + np.sqrt(1 - self.pair_correlation) * own

    def _noise(self, clusters: Clusters, expected: Array, rng: np.random.Generator) -> Array:
        if self.outcome == "continuous":
            shared = clusters.expand(np.sqrt(self.icc) * self._cluster_levels(rng))
            return expected + self.sd * (shared + rng.normal(0, np.sqrt(1 - self.icc), clusters.n_units))
        risk = np.clip(expected, 1e-9, 1 - 1e-9)
        if self.icc:  # a cluster's risk is beta with that mean, at one quantile for all its units
            size = 1 / self.icc - 1
            quantile = ndtr(self._cluster_levels(rng)) if self.pairs else rng.random(len(clusters))
            risk = betaincinv(size * risk, size * (1 - risk), clusters.expand(quantile))
        return 1.0 * (rng.random(clusters.n_units) < risk)

    def _completed(self, study: Trial) -> Trial:
        first_name = next(iter(self.arms)) if isinstance(self.arms, dict) else None
        blocks = study.blocks or ("pair" if self.pairs else None)
        return dataclasses.replace(study, arm=study.arm or "arm", blocks=blocks, control=study.control or first_name)

    def population(self, data: Sample | None, propensity: Propensity, rng: np.random.Generator) -> Population:
        clusters = Clusters(rng.integers(*self.cluster_size, size=self.n_clusters, endpoint=True))
        neighbours = clusters.expand(np.maximum(clusters.sizes - 1, 1))

        def outcome(arm: str, units: Array, treatment: Array, others: Array) -> Array:
            return self._mean(arm, treatment, others / neighbours[units])

        given = propensity if isinstance(propensity, Trial) else Trial(arm=getattr(propensity, "arm", None))
        study = self._completed(given)
        truth = dataclasses.replace(study, levels=self._coverage, blocks=study.blocks if self.pairs else None)
        columns = {str(truth.arm_column): clusters.expand(np.repeat(list(self.arms), self._arm_sizes()))}
        if truth.blocks is not None:
            columns[truth.blocks] = clusters.expand(self._pair_of_cluster)
        no_covariates = Covariates(np.empty((clusters.n_units, 0)), ())
        by_arm = {arm: functools.partial(outcome, arm) for arm in self._coverage}
        return Population(
            sample=treated_sample(truth, clusters, no_covariates, rng, columns=columns),
            propensity=truth,
            analysed_with=study if given is propensity else None,
            outcome=next(iter(by_arm.values())),
            arm_outcomes=by_arm if isinstance(self.arms, dict) else None,
            linear=True,
            noise=functools.partial(self._noise, clusters),
        )

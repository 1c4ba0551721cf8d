"""What is estimated: the α grid, the policies, and the columns of α that they need."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from studyrunner import limits
from studyrunner.errors import listing, require
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Policy, Sample
from studyrunner.settings import AlphaSettings, Settings


@dataclass(frozen=True, eq=False)
class Targets:
    """G values of α and P policies, computed from K columns: the grid, then the policies' nodes.

    A node belongs to one of S strata of clusters. Stratum 0 holds them all, and is usually the only one.
    """

    grid: Array  # (G,)
    policies: tuple[str, ...]  # (P,)
    alpha: Array  # (K,)
    stratum: Array  # (K,)
    policy_mass: Array  # (K, P), summing to 1 within each stratum that a policy uses
    members: Array  # (N, S) booleans
    cluster_weight: Array  # (N,)

    @property
    def stratum_mass(self) -> Array:
        """How much each cluster counts in each stratum, (N, S)."""
        return self.members * self.cluster_weight[:, None]

    @property
    def mass(self) -> Array:
        """How much each cluster counts in each column, (N, K)."""
        if self.members.shape[1] == 1:
            return np.broadcast_to(self.cluster_weight[:, None], (len(self.members), len(self.alpha)))
        return self.stratum_mass[:, self.stratum]

    @property
    def stratum_share(self) -> Array:
        """Each stratum's share of the population, (S,)."""
        return self.cluster_weight @ self.members / self.cluster_weight.sum()

    @property
    def node_mass(self) -> Array:
        """Each column's mass in each policy over the whole population, (K, P)."""
        return self.policy_mass * self.stratum_share[self.stratum, None]

    def report(self, columns: Array) -> Array:
        """From values by column (..., K) to values on the grid and then under each policy, (..., G + P)."""
        size = len(self.grid)
        if not self.policies:
            return columns[..., :size]
        nodes, used = columns[..., size : len(self.alpha)], self.node_mass[size:]
        mixed = np.nan_to_num(nodes) @ used
        mixed[np.isnan(nodes) @ (used > 0)] = np.nan  # a gap spoils only the policies that use that node
        return np.concatenate([columns[..., :size], mixed], axis=-1)

    def take(self, chosen: Array) -> "Targets":
        """The same targets for some of the clusters."""
        return dataclasses.replace(self, members=self.members[chosen], cluster_weight=self.cluster_weight[chosen])


def choose_targets(sample: Sample, settings: Settings) -> Targets:
    """The targets that the settings ask for. Warns where they lie outside the observed coverage."""
    grid, policies = _grid(sample.coverage, settings.alpha), settings.f_alpha.policies(sample)
    everyone = np.ones(len(sample.clusters), dtype=bool)
    check_policies(policies, len(everyone))
    names = tuple(dict.fromkeys(policy.name for policy in policies))
    strata = {everyone.tobytes(): everyone}
    nodes: dict[tuple[int, float], Array] = {}
    for policy in policies:
        members = everyone if policy.members is None else np.asarray(policy.members, dtype=bool)
        strata.setdefault(members.tobytes(), members)
        stratum = list(strata).index(members.tobytes())
        for alpha, mass in zip(policy.alpha, policy.mass, strict=True):
            if mass > 0:
                nodes.setdefault((stratum, float(alpha)), np.zeros(len(names)))[names.index(policy.name)] += mass
    require(
        len(nodes) <= limits.POLICY_POINTS,
        f"The policies have {len(nodes):,} support points, over the limit of {limits.POLICY_POINTS:,}. "
        "Use f_alpha=beta or f_alpha=discrete.",
    )
    targets = Targets(
        grid=grid,
        policies=names,
        alpha=np.concatenate([grid, [alpha for _, alpha in nodes]]),
        stratum=np.array([0] * len(grid) + [stratum for stratum, _ in nodes]),
        policy_mass=np.vstack([np.zeros((len(grid), len(names))), *nodes.values()]),
        members=np.column_stack(list(strata.values())),
        cluster_weight=1.0 * (sample.clusters.sizes if settings.cluster_weights == "size" else everyone),
    )
    _warn_of_extrapolation(targets, sample.coverage)
    return targets


def check_policies(policies: Sequence[Policy], n_clusters: int) -> None:
    """Refuse policies that are not distributions on [0, 1] for every cluster."""
    covered = {policy.name: np.zeros(n_clusters) for policy in policies}
    for policy in policies:
        alpha, mass = np.asarray(policy.alpha), np.asarray(policy.mass)
        require(
            alpha.shape == mass.shape and np.all((alpha >= 0) & (alpha <= 1)),
            f"The policy {policy.name!r} needs one mass for each value of alpha, and values from 0 to 1.",
        )
        require(
            np.all(mass >= 0) and abs(mass.sum() - 1) < 1e-8,
            f"The mass of the policy {policy.name!r} must be non-negative and sum to 1; it sums to {mass.sum():.6g}.",
        )
        covered[policy.name] += 1 if policy.members is None else policy.members
    for name, times in covered.items():
        require(np.all(times == 1), f"The policy {name!r} must cover every cluster exactly once.")


def _grid(coverage: Array, alpha: AlphaSettings) -> Array:
    """Sorted and without repeats. Rounded, so that `sel(alpha=0.3)` finds what the user thinks of as 0.3."""
    if alpha.values is not None:
        return np.unique(np.round(alpha.values, 12))
    low, high = np.quantile(coverage, alpha.quantiles)
    return np.unique(np.round([*np.linspace(low, high, alpha.points), *alpha.include], 12))


def _warn_of_extrapolation(targets: Targets, coverage: Array) -> None:
    low, high = coverage.min(), coverage.max()
    outside = (targets.alpha < low - 1e-9) | (targets.alpha > high + 1e-9)
    observed = f"outside the observed coverage, {low:.3g} to {high:.3g}, so the estimates extrapolate"
    if (beyond := targets.grid[outside[: len(targets.grid)]]).size:
        warn(f"alpha = {listing(beyond.round(3), 4)} lies {observed}. Narrow alpha.values.")
    for name, mass in zip(targets.policies, outside @ targets.node_mass, strict=True):
        if mass > 0.001:
            warn(f"{mass:.1%} of the policy {name!r} lies {observed}. Narrow it in the f_alpha options.")

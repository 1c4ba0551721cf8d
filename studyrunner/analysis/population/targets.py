"""Whose outcomes an estimate is about.

A target is a weight for each unit and a mass for each cluster. The main results have one, and so has each subgroup.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsIndex, SupportsInt

import numpy as np

from studyrunner import limits
from studyrunner.analysis.population.layout import MAIN, OUTCOME, UPTAKE, Layout, Variate, by_horizon
from studyrunner.analysis.population.regimes import WHOLE, Regimes
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Mean, Sample


@dataclass(frozen=True, eq=False)
class Target:
    name: str  # of the subgroup; "" for the main results
    sample: Sample  # whose `target_weight` is this target's
    mass: Array  # (N,)
    regimes: Regimes
    variate: Variate = OUTCOME

    @property
    def is_main(self) -> bool:
        return not self.name and self.variate == OUTCOME

    @property
    def title(self) -> str:
        """For messages about any but the main target."""
        return " in ".join(filter(None, [self.variate.words, self.name and f"the subgroup {self.name}"]))

    def mean_in_words(self, mean: SupportsInt, place: SupportsIndex) -> str:
        scope = f" in the subgroup {self.name}" if self.name else ""
        return f"{Mean(int(mean)).whose} units {self.regimes.places_in_words[place]}{scope}"

    def with_units(self, **changes: Any) -> "Target":
        """With other values for some fields of its sample."""
        return dataclasses.replace(self, sample=dataclasses.replace(self.sample, **changes))

    def within(self, clusters: Array) -> "Target":
        """The part of it that lies in the clusters that the booleans (N,) choose."""
        return dataclasses.replace(self, mass=self.mass * clusters)

    @property
    def n_groups(self) -> int:
        """How many independent groups count."""
        return int(np.count_nonzero(self.sample.groups.sum(self.mass)))

    @property
    def coverage(self) -> Array:
        """The observed coverage of the clusters that count, or of all if none does.

        In a network it is that of their units' neighbourhoods.
        """
        if self.sample.network is not None:
            local = self.sample.local_coverage
            return local[self.sample.target_weight > 0] if self.mass.any() else local
        return self.sample.coverage[self.mass > 0] if self.mass.any() else self.sample.coverage

    @cached_property
    def stratum_mass(self) -> Array:
        """How much each cluster counts in each stratum, (N, S)."""
        return np.column_stack([self.within(members).mass for members in self.regimes.members.T])

    @property
    def regime_mass(self) -> Array:
        """How much each cluster counts in each regime, (N, K)."""
        if self.regimes.stratified:
            return self.stratum_mass[:, self.regimes.stratum]
        return np.broadcast_to(self.stratum_mass, (len(self.mass), len(self.regimes.alpha)))

    @cached_property
    def stratum_share(self) -> Array:
        """Each stratum's share of the target, (S,). An empty target takes the clusters' shares."""
        totals = (self.stratum_mass if self.mass.any() else self.regimes.members).sum(axis=0)
        return totals / totals[WHOLE]

    @property
    def node_mass(self) -> Array:
        """Each regime's mass in each policy over the whole target, (K, P)."""
        return self.regimes.policy_mass * self.stratum_share[self.regimes.stratum, None]

    @property
    def has_means(self) -> Array:
        """Whether it has an untreated, a treated and a marginal mean, (3,).

        The ineligible have no treated mean. Together with the eligible they have only a marginal one, since who
        is untreated then changes with α.
        """
        eligible, weight = self.sample.eligible, self.sample.target_weight
        if eligible is None or not weight[~eligible].any():
            return np.ones(len(Mean), dtype=bool)
        return np.array([not weight[eligible].any(), False, True])

    def report(self, values: Array) -> Array:
        """From values by regime (..., K) to values on the grid and then under each policy, (..., T)."""
        on_grid, nodes = values[..., self.regimes.on_grid], values[..., self.regimes.off_grid]
        if not self.regimes.policies:
            return on_grid
        mass = self.node_mass[self.regimes.off_grid]
        if np.isfinite(nodes).all():
            mixed = nodes @ mass
        else:
            mixed = np.nan_to_num(nodes) @ mass
            mixed[np.isnan(nodes) @ (mass > 0)] = np.nan  # a gap spoils only the policies that use that node
        return np.concatenate([on_grid, mixed], axis=-1)

    def nodes_behind(self, places: Array) -> Array:
        """The regimes (..., K) that are nodes of the policies among the chosen places (..., T). Both are booleans."""
        return places[..., self.regimes.off_grid] @ (self.node_mass > 0).T


def layout_of(targets: Sequence[Target]) -> Layout:
    """Of every variate's targets, under each counterfactual in turn."""
    follow_up = targets[MAIN].sample.follow_up
    return Layout(
        horizons=follow_up.horizons if follow_up else (),
        places={kind: values for target in targets for kind, values in target.regimes.places.items()},
        subgroups=list(dict.fromkeys(target.name for target in targets if target.name)),
        variates=list(dict.fromkeys(target.variate for target in targets)),
    )


def cluster_mass(sample: Sample, by_size: bool) -> Array:
    """(N,). Without clusters there is nothing to count equally, so a unit's sampling weight always counts."""
    size = sample.clusters.sum(sample.target_weight)
    return size if by_size or sample.is_unclustered else 1.0 * (size > 0)


def choose_targets(sample: Sample, regimes: Regimes, by_size: bool) -> list[Target]:
    """The main target and its subgroups; then all again for uptake and earlier horizons.

    The main target is the eligible units, unless the outcomes are a second table's, which are all ineligible.
    """
    eligible = sample.eligible
    main = ~sample.can_be_treated if sample.has_outcomes_elsewhere else eligible
    members: dict[str, Array | None] = {"": main}
    members |= {name: chosen if main is None else chosen & main for name, chosen in sample.subgroups.items()}
    if eligible is not None and not sample.has_outcomes_elsewhere:
        members |= {"ineligible": ~eligible, "everyone": None}
    earlier = sample.follow_up.horizons[:-1] if sample.follow_up else ()
    means = (1 + (sample.received is not None) + len(earlier)) * len(members) * len(Mean) * regimes.n_places
    further = {"subgroups": len(members) - 1, "horizons": len(earlier) and len(earlier) + 1}
    many = {name: count for name, count in further.items() if count}
    require(
        not many or means <= limits.JOINT_MEANS,
        f"{' and '.join(f'{count} {name}' for name, count in many.items())} need the joint covariance of {means:,} "
        f"means, over the limit of {limits.JOINT_MEANS:,}. Use fewer values of alpha, or fewer {' or '.join(many)}.",
    )
    targets: list[Target] = []
    for name, chosen in members.items():
        part = sample if chosen is None else dataclasses.replace(sample, weight=sample.target_weight * chosen)
        if name in sample.subgroups:
            part = dataclasses.replace(part, parent=targets[MAIN].sample.target_weight > 0)
        targets.append(Target(name, part, cluster_mass(part, by_size), regimes))
    of_uptake = [_for_uptake(target) for target in targets if sample.received is not None]
    return [*targets, *of_uptake, *(_at_horizon(target, time) for time in earlier for target in targets)]


def _at_horizon(target: Target, time: float) -> Target:
    assert target.sample.follow_up is not None
    sample = target.sample.followed(dataclasses.replace(target.sample.follow_up, horizon=time))
    return dataclasses.replace(target, sample=sample, variate=by_horizon(time))


def _for_uptake(target: Target) -> Target:
    received = target.sample.received
    assert received is not None
    known = ~np.isnan(received)
    target = target.with_units(outcome=np.nan_to_num(received), observed=None if known.all() else known, follow_up=None)
    return dataclasses.replace(target, variate=UPTAKE)

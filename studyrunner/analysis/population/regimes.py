"""The α grid, the policies, and the regimes of α that they need."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from studyrunner import limits, thresholds
from studyrunner.analysis.population.layout import ARMS, GRID, POLICIES, PROGRAMS, PlaceKind
from studyrunner.errors import StudyError, first_sentence, listing, require
from studyrunner.messages import warn
from studyrunner.numerics import Array, expit, logit
from studyrunner.plugin import BY_TREATMENT, Mean, Policy, Sample
from studyrunner.plugin.base import chosen_as
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.settings import AlphaSettings, Settings

#: The stratum that holds all clusters, and is usually the only one.
WHOLE = 0
_MOST_LISTED = 4
_POLICIES_ON_ARMS = (
    "Set f_alpha=none with no options; or use f_alpha=discrete with the arms as f_alpha.values, and their "
    "probabilities as f_alpha.baseline and f_alpha.counterfactual."
)


@dataclass(frozen=True, eq=False)
class Regimes:
    """T places to report, which are G of one `kind` and P policies, and the K regimes that they are computed from.

    Each of the G places is one regime, and the policies' nodes follow. A node belongs to one of S strata of clusters.
    """

    kind: PlaceKind
    names: Mapping[Any, str]  # (G,): each place's label in the results, and its name in words
    policies: tuple[str, ...]  # (P,)
    alpha: Array  # (K,): each regime's coverage, if its kind of place has one
    stratum: Array  # (K,)
    policy_mass: Array  # (K, P), summing to 1 within each stratum that a policy uses
    members: Array  # (N, S) booleans
    arms: bool  # whether the places are a trial's arms, whose coverage is nominal

    @property
    def grid(self) -> Array:
        """The coverage of the G places."""
        return self.alpha[self.on_grid]

    @property
    def named_arms(self) -> tuple[str, ...]:
        return tuple(self.names) if self.kind is ARMS else ()

    @property
    def stratified(self) -> bool:
        return self.members.shape[1] > 1

    @property
    def on_grid(self) -> slice:
        """The grid, among the regimes or among the places."""
        return slice(len(self.names))

    @property
    def off_grid(self) -> slice:
        """The policies' nodes among the regimes, or the policies among the places."""
        return slice(len(self.names), None)

    @property
    def places(self) -> dict[PlaceKind, Sequence[Any]]:
        return {self.kind: list(self.names)} | ({POLICIES: self.policies} if self.kind is GRID else {})

    @property
    def are_whole_arms(self) -> bool:
        """Whether they are arms that each treat all of a cluster or none of it."""
        return self.arms and bool(np.isin(self.alpha, (0, 1)).all())

    @property
    def absent_by_design(self) -> Array:
        """Booleans (3, T): the untreated of an arm that treats everyone, and the treated of one that treats nobody."""
        absent = np.zeros((len(Mean), self.n_places), dtype=bool)
        absent[Mean.MARGINAL] = not self.kind.has_marginal
        if self.arms:
            absent[BY_TREATMENT, self.on_grid] = self.grid == 1, self.grid == 0
        return absent

    @property
    def n_places(self) -> int:
        return len(self.names) + len(self.policies)

    @property
    def places_in_words(self) -> list[str]:
        return [self.in_words(chosen) for chosen in np.eye(self.n_places, dtype=bool)]

    def in_words(self, chosen: Array) -> str:
        """The places that the booleans (T,) choose, as in "at alpha = 0.3, 0.5 and under 'baseline'"."""
        names = list(compress(self.names.values(), chosen[self.on_grid]))
        if self.kind in (ARMS, PROGRAMS):
            names = list(map(repr, names))
        phrases = [self.kind.phrase.format(listing(names))] if names else []
        if self.kind is GRID and len(names) > _MOST_LISTED:
            phrases = [f"at {len(names)} values of alpha from {names[0]} to {names[-1]}"]
        if policies := list(map(repr, compress(self.policies, chosen[self.off_grid]))):
            phrases.append(POLICIES.phrase.format(listing(policies)))
        return " and ".join(phrases)

    def take(self, chosen: Array) -> "Regimes":
        """The same regimes for some of the clusters."""
        return dataclasses.replace(self, members=self.members[chosen])


def choose_regimes(eligible: EligiblePart, settings: Settings, arms: Array | None, named: tuple[str, ...]) -> Regimes:
    """The regimes that the settings ask for. `arms`, if given, are the only values of α that there are.

    Arms that are `named` are the regimes, whatever their coverages.
    """
    if named:
        return _named_regimes(eligible, settings, arms, named)
    grid = _grid(eligible, settings.alpha, arms)
    policies = _policies(_for_policies(eligible), settings, arms)
    check_policies(policies, len(eligible.sample.clusters))
    names = tuple(dict.fromkeys(policy.name for policy in policies))
    members, nodes = _strata_and_nodes(eligible, policies, names)
    node_alpha = np.array([node.alpha for node in nodes])
    if arms is not None:
        _require_arms("alpha", grid, arms, "Set alpha.values=null 'alpha.include=[]'.")
        _require_arms("f_alpha", node_alpha, arms, _POLICIES_ON_ARMS)
    return Regimes(
        arms=arms is not None,
        kind=GRID,
        names={alpha: f"{alpha:.3g}" for alpha in grid.tolist()},
        policies=names,
        alpha=np.concatenate([grid, node_alpha]),
        stratum=np.array([WHOLE] * len(grid) + [node.stratum for node in nodes]),
        policy_mass=np.vstack([np.zeros((len(grid), len(names))), *nodes.values()]),
        members=members,
    )


def _named_regimes(eligible: EligiblePart, settings: Settings, arms: Array | None, names: tuple[str, ...]) -> Regimes:
    require(
        arms is not None and len(arms) == len(names),
        f"{chosen_as(settings.allocation)} does not tell arms apart by name. Use allocation=as_assigned.",
    )
    assert arms is not None
    require(
        settings.alpha.values is None and not settings.alpha.include,
        "With propensity.control the arms are known by name, and not by alpha. Set alpha.values=null "
        "'alpha.include=[]'. To leave out an arm, use data.where.",
    )
    try:
        has_policies = bool(settings.f_alpha.policies(eligible.sample))
    except StudyError:
        has_policies = True
    require(
        not has_policies,
        "With propensity.control the arms are known by name, so there is no alpha for a policy to vary. Set "
        "f_alpha=none with no options. For a mixture of arms, give their weights to studyrunner.contrast.",
    )
    return regimes_of(ARMS, dict(zip(names, names, strict=True)), arms, len(eligible.whole.clusters))


class _Node(NamedTuple):
    stratum: int
    alpha: float


def _strata_and_nodes(
    eligible: EligiblePart, policies: list[Policy], names: tuple[str, ...]
) -> tuple[Array, dict[_Node, Array]]:
    """Each stratum's clusters, (N, S); and each node's mass in the policies of those names, (P,)."""
    everyone = np.ones(len(eligible.whole.clusters), dtype=bool)
    strata = {everyone.tobytes(): everyone}
    nodes: dict[_Node, Array] = {}
    for policy in policies:
        members = everyone
        if policy.members is not None:
            members = eligible.by_cluster(np.array(policy.members, dtype=bool))
            # A cluster with nobody eligible fares alike under every α, so it can join any one stratum.
            members[eligible.whole.eligible_sizes == 0] = policy.members[0]
        strata.setdefault(members.tobytes(), members)
        stratum = list(strata).index(members.tobytes())
        for alpha, mass in zip(policy.alpha, policy.mass, strict=True):
            if mass > 0:
                nodes.setdefault(_Node(stratum, float(alpha)), np.zeros(len(names)))[names.index(policy.name)] += mass
    require(
        len(nodes) <= limits.POLICY_POINTS,
        f"The policies have {len(nodes):,} support points, over the limit of {limits.POLICY_POINTS:,}. "
        "Use f_alpha=beta or f_alpha=discrete.",
    )
    return np.column_stack(list(strata.values())), nodes


def _require_arms(key: str, values: Array, arms: Array, advice: str) -> None:
    strays = np.setdiff1d(np.round(values, 12), arms)
    require(
        not strays.size,
        f"{key} asks for alpha = {listing(strays.round(3), 4)}, and the trial has only the arms {listing(arms)}. "
        + advice,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _OfNeighbourhoods(Sample):
    """A network without clusters, whose observed coverage is that around each unit."""

    around: Array

    @cached_property
    def coverage(self) -> Array:
        return self.around


def _for_policies(eligible: EligiblePart) -> Sample:
    if not eligible.whole.is_unclustered:
        return eligible.sample
    fields = {item.name: getattr(eligible.sample, item.name) for item in dataclasses.fields(Sample)}
    return _OfNeighbourhoods(**fields, around=eligible.whole.local_coverage[eligible.units])


def _policies(sample: Sample, settings: Settings, arms: Array | None) -> list[Policy]:
    """A policy's own advice on what went wrong cannot know that a trial allows only its arms."""
    try:
        return settings.f_alpha.policies(sample)
    except StudyError as error:
        if arms is None:
            raise
        cause = first_sentence(error)
        raise StudyError(f"{cause}. The trial has only the arms {listing(arms)}. {_POLICIES_ON_ARMS}") from error


def levels_in_words(levels: Sequence[int]) -> list[str]:
    """How many neighbours are treated in each: '0', '1 to 2' and '3 or more'."""
    closed = [str(start) if stop == start + 1 else f"{start} to {stop - 1}" for start, stop in pairwise(levels)]
    return [*closed, f"{levels[-1]} or more"]


def regimes_of(kind: PlaceKind, names: Mapping[Any, str], coverage: Array, n_clusters: int) -> Regimes:
    """One for each place, and no policies."""
    return Regimes(
        kind=kind,
        names=names,
        arms=kind is ARMS,
        policies=(),
        alpha=coverage,
        stratum=np.full(len(coverage), WHOLE),
        policy_mass=np.zeros((len(coverage), 0)),
        members=np.ones((n_clusters, 1), dtype=bool),
    )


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


def is_all_or_none(sample: Sample) -> bool:
    """Whether clusters of several units were treated whole or not at all."""
    if sample.network is not None and sample.network.share_crossing(sample.clusters.of_unit):
        return False
    return bool(sample.eligible_sizes.max() > 1 and not np.any((sample.coverage > 0) & (sample.coverage < 1)))


def _grid(eligible: EligiblePart, alpha: AlphaSettings, arms: Array | None) -> Array:
    """Sorted and without repeats. Rounded, so that `sel(alpha=0.3)` finds what the user thinks of as 0.3."""
    if alpha.values is not None:
        return np.unique(np.round(alpha.values, 12))
    if arms is not None:
        return np.union1d(arms, np.round(alpha.include, 12))
    low, high = _range(eligible, alpha)
    spread = [0, 1] if is_all_or_none(eligible.whole) else np.linspace(low, high, alpha.points).tolist()
    return np.unique(np.round([*spread, *alpha.include], 12)).astype(float)


def _range(eligible: EligiblePart, alpha: AlphaSettings) -> Array:
    """Between quantiles of the clusters' coverage. A few neighbours vary by chance, so a network supports more."""
    among_clusters = np.quantile(eligible.sample.coverage, alpha.quantiles)
    if eligible.whole.network is None:
        return among_clusters
    typical = np.clip(np.median(eligible.whole.eligible_others), thresholds.FEW_NEIGHBOURS, None)
    reach = thresholds.NETWORK_REACH * np.sqrt(thresholds.FEW_NEIGHBOURS / typical)
    shifts = reach * special.ndtri(np.clip(alpha.quantiles, 0.01, 0.99))
    by_chance = expit(logit(eligible.sample.treatment.mean()) + shifts).round(2).clip(0.001, 0.999)
    if eligible.whole.is_unclustered:
        return by_chance
    return np.array([min(by_chance[0], among_clusters[0]), max(by_chance[1], among_clusters[1])])


def warn_of_extrapolation(regimes: Regimes, node_mass: Array, coverage: Array) -> None:
    """Warn where the grid, or the policies with masses (K, P), lie outside the observed coverage."""
    if regimes.arms:
        return
    low, high = np.nanmin(coverage), np.nanmax(coverage)
    outside = (regimes.alpha < low - 1e-9) | (regimes.alpha > high + 1e-9)
    observed = f"outside the observed coverage, {low:.3g} to {high:.3g}, so the estimates extrapolate"
    if (beyond := regimes.grid[outside[regimes.on_grid]]).size:
        warn(f"alpha = {listing(beyond.round(3), 4)} lies {observed}. Keep alpha.values, or alpha.include, within it.")
    for name, mass in zip(regimes.policies, outside @ node_mass, strict=True):
        if mass > thresholds.POLICY_OUTSIDE:
            warn(f"{mass:.1%} of the policy {name!r} lies {observed}. Narrow it in the f_alpha options.")

"""The main estimates of a run that compares values of α, policies or programmes."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from studyrunner.analysis.population.layout import GRID, POLICIES, PROGRAMS
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Mean
from studyrunner.report.choice.change import Change, change_along
from studyrunner.report.choice.effect import Effect, has_estimate, stored
from studyrunner.report.choice.network import best_exposure_spillover, exposure_effects
from studyrunner.report.choice.population import cluster_masses
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.estimates import supporting_clusters
from studyrunner.thresholds import FAIR_CLUSTERS, FEWEST_CLUSTERS, LEAST_MEAN_WEIGHT, LEAST_RANGE

_BOTH = (Mean.UNTREATED, Mean.TREATED)


def require_alpha(results: xr.Dataset) -> None:
    require(
        not design_of(results).has_named_arms,
        "These results have named arms, and no α. Draw arm_outcome or arm_effect.",
    )


def _supported(results: xr.Dataset, treatments: Iterable[int], fewest: int) -> Array:
    """At least `fewest` values of α: those that the data support well for these units, or at all, or else any."""
    grid = results["alpha"].to_numpy()
    rows = list(treatments)
    estimable = has_estimate(results, "mean_outcome")[rows].all(axis=0)
    weight = results["mean_weight"].to_numpy()[rows].min(axis=0)
    clusters = supporting_clusters(results)[rows].min(axis=0)
    well = estimable & (weight >= LEAST_MEAN_WEIGHT) & (clusters >= FEWEST_CLUSTERS)
    if not design_of(results).is_trial and well.sum() >= fewest:
        return grid[well]
    return grid[estimable] if estimable.sum() >= fewest else grid


def anchors(results: xr.Dataset, treatment: int = Mean.UNTREATED, widest: bool = False) -> tuple[float, float]:
    """The two values of α to compare: the ends of alpha.include if it has two, or else of what the data support.

    Ends whose support is weak move inward, unless `widest` is set or that would leave little of the range.
    """
    require_alpha(results)
    options = stored(results, "config")["alpha"]
    grid = results["alpha"].to_numpy()
    estimable = has_estimate(results, "mean_outcome")[treatment]
    nearest = [np.abs(grid - alpha).argmin() for alpha in options["include"] if options["values"] is None]
    included = {float(grid[k]) for k in nearest if estimable[k]}
    if len(included) > 1:
        return min(included), max(included)
    chosen = _supported(results, [treatment], 2)
    fair = np.intersect1d(chosen, grid[supporting_clusters(results)[treatment] >= FAIR_CLUSTERS])
    if (
        not widest
        and not design_of(results).is_trial
        and len(fair) > 1
        and np.ptp(fair) >= LEAST_RANGE * np.ptp(chosen)
    ):
        chosen = fair
    return float(chosen.min()), float(chosen.max())


def _nearest(grid: Array, alpha: float) -> float:
    return float(grid[np.abs(grid - alpha).argmin()])


def _direct_places(results: xr.Dataset) -> list[float]:
    """Every α of a short grid, or else the two ends of the comparison and its middle, as far as they are supported."""
    if results.sizes["alpha"] <= 4 or design_of(results).is_trial:
        return results["alpha"].values.tolist()
    supported = _supported(results, _BOTH, 1)
    low, high = np.clip(anchors(results), supported.min(), supported.max())
    return sorted({_nearest(supported, alpha) for alpha in (low, (low + high) / 2, high)})


def _direct(alpha: float) -> Effect:
    return Effect("Direct", f"α {alpha:.3g}", "direct", {"alpha": alpha})


def _is_weak(results: xr.Dataset, effect: Effect) -> bool:
    """By its clusters alone, so that the outcomes play no part in which effect is shown."""
    return effect.clusters(results) < FAIR_CLUSTERS


def _lowest_direct(results: xr.Dataset, widest: bool = False) -> Effect:
    low, _ = anchors(results, widest=widest)
    return _direct(_nearest(_supported(results, _BOTH, 1), low))


def direct_effect(results: xr.Dataset) -> Effect:
    """At the low end of the comparison; or, if its support there is weak, the best supported in the main table."""
    if not _is_weak(results, lowest := _lowest_direct(results)):
        return lowest
    shown = [effect for effect in map(_direct, _direct_places(results)) if not effect.row(results).reason]
    return max(shown, key=lambda effect: effect.clusters(results), default=lowest)


def _changes(results: xr.Dataset, widest: bool = False) -> list[Change]:
    """Those worth showing, most important first: from the first policy to each other, and then between values of α."""
    policies = results["policy"].to_numpy().tolist() if design_of(results).has_policies else []
    changes = [change_along(POLICIES, policies[0], other) for other in policies[1:]]
    low, high = anchors(results, widest=widest)
    if low < high:
        changes.append(_change_of_alpha(results, low, high, widest))
    return changes


def _change_of_alpha(results: xr.Dataset, low: float, high: float, widest: bool) -> Change:
    """The treated get ends of their own if these lack support. A trial's overall effect spans all its arms."""
    shared = {low, high} <= set(_supported(results, [Mean.TREATED], 2).tolist())
    treated_low, treated_high = (low, high) if shared else anchors(results, Mean.TREATED, widest)
    grid = results["alpha"].values.tolist()
    overall_ends = (grid[0], grid[-1]) if design_of(results).is_trial else (low, high)
    return Change(
        change_along(GRID, low, high).on_untreated,
        change_along(GRID, treated_low, treated_high).on_treated,
        change_along(GRID, low, treated_high).total,
        change_along(GRID, *overall_ends).overall,
    )


def program_changes(results: xr.Dataset) -> list[Change]:
    """Between the value nearest the observed coverage and each other, always upward, highest first."""
    if not design_of(results).has_program:
        return []
    values, labels = results["program"].values.tolist(), results["program_label"].values.tolist()
    coverage = results["coverage"].to_numpy()
    masses = (cluster_masses(results) + 1e-100) * ~np.isnan(coverage)
    observed = np.average(np.nan_to_num(coverage), weights=masses)
    nearest = int(np.abs(results["program_coverage"].to_numpy() - observed).argmin())
    pairs = (sorted((nearest, other)) for other in reversed(range(len(values))) if other != nearest)
    return [
        change_along(PROGRAMS, values[start], values[end], f"{labels[start]} → {labels[end]}") for start, end in pairs
    ]


def _to_middle_arms(results: xr.Dataset) -> list[Effect]:
    """A trial's spillovers on the untreated from the lowest arm, short of the one that `_changes` has."""
    low, high = anchors(results)
    arms = results["alpha"].values.tolist() if design_of(results).is_trial else []
    return [change_along(GRID, low, arm).on_untreated for arm in arms if low < arm < high]


def complier_effects(results: xr.Dataset) -> list[Effect]:
    effects = [_direct(alpha) for alpha in _direct_places(results)]
    effects += [effect for change in _changes(results) for effect in (change.on_untreated, change.on_treated)]
    if results["direct"].isnull().all():  # whole clusters were treated
        effects += [change.total for change in _changes(results)]
    return effects


def all_changes(results: xr.Dataset) -> list[Change]:
    """Most important first, except that those with weak support come after the rest."""
    changes = [*program_changes(results), *_changes(results)]
    return sorted(changes, key=lambda change: _is_weak(results, change.on_untreated))


def headline_effects(results: xr.Dataset) -> list[Effect]:
    """The effects that can stand for a whole run, best first: spillover on the untreated, direct, then overall."""
    # The widest comparison comes last, for runs of a sweep whose supported ones differ.
    changes = [*all_changes(results), *_changes(results, widest=True)]
    direct = [direct_effect(results), _lowest_direct(results, widest=True)]
    return [*(change.on_untreated for change in changes), *direct, *(change.overall for change in changes)]


def average_direct(results: xr.Dataset) -> list[Effect]:
    """Over a trial's arms, if several have one."""
    several = "average_direct" in results and has_estimate(results, "direct").sum() > 1
    return [Effect("Direct", "all arms", "direct", {}, version="average")] if several else []


def main_effects(results: xr.Dataset) -> list[Effect]:
    effects = [_direct(alpha) for alpha in _direct_places(results)]
    ratios = [
        effect._replace(words="Direct, as 1 − ratio", scale="effectiveness")
        for effect in effects
        if "direct_ratio" in results and not effect.row(results).reason
    ]
    if design_of(results).has_policies:
        effects += [
            Effect("Direct", name, "direct", {"policy": name}, POLICIES) for name in results["policy"].values.tolist()
        ]
    effects += average_direct(results)
    effects += [*_to_middle_arms(results), *(effect for change in reversed(_changes(results)) for effect in change)]
    return _of_these_outcomes(results, effects + ratios)


def _of_these_outcomes(results: xr.Dataset, effects: list[Effect]) -> list[Effect]:
    """Outcomes in a second table have no treatment of their own, so only overall effects apply to them."""
    overall = [effect for effect in effects if effect.family == "overall"]
    return overall if overall and design_of(results).has_outcomes_elsewhere else effects


def told_effects(results: xr.Dataset) -> tuple[list[Effect], list[Effect]]:
    """For the findings: those to name even as gaps, and further ones."""
    direct = direct_effect(results)
    main = average_direct(results) or [direct]
    more = [direct._replace(version="complier")] if design_of(results).has_uptake else []
    if changes := all_changes(results):
        with_estimates = (change for change in changes if any(not effect.row(results).reason for effect in change))
        change = next(with_estimates, changes[0])
        main.append(change.on_untreated)
        if design_of(results).has_ineligible:
            more.append(change.on_untreated.within("ineligible"))
        more.append(change.overall)
    return main, more + best_exposure_spillover(results)


def usual_effects(results: xr.Dataset) -> list[Effect]:
    """For each effect, first the place where the main table has it."""
    changes = (effect for change in all_changes(results) for effect in change)
    return [direct_effect(results), *changes, *exposure_effects(results)]


def subgroup_effects(results: xr.Dataset) -> list[Effect]:
    places = _direct_places(results)
    supported = [alpha for alpha in places if alpha in _supported(results, _BOTH, 1)] or places
    effects = [_direct(supported[len(supported) // 2])]
    for change in _changes(results)[-1:]:
        effects += [change.on_untreated, change.total, change.overall]
    return _of_these_outcomes(results, effects + [change.overall for change in program_changes(results)[:1]])

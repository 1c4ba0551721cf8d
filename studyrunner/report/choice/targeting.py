"""Whether it matters whom an allocation favours: one test over the runs of a sweep that differ only in its slopes."""

from typing import NamedTuple

import numpy as np

from studyrunner.analysis.population.layout import GRID, POLICIES
from studyrunner.errors import StudyError
from studyrunner.report.choice.all_pairs import MOST_RUNS, AllPairs, all_pairs
from studyrunner.report.choice.effect import Effect, Row
from studyrunner.report.choice.specifications import Specification, alike_but_for
from studyrunner.results.stored.design import design_of
from studyrunner.thresholds import FAIR_CLUSTERS

_SLOPES = ("coefficients", "scale")


class Rule(NamedTuple):
    spec: Specification
    mean: Row  # the mean outcome of all units under it


class Targeting(NamedTuple):
    effect: Effect  # the mean that is compared
    rules: list[Rule]  # those that are tested, from the lowest mean to the highest
    left_out: list[Rule]  # for want of support
    gaps: AllPairs | None
    obstacle: str = ""  # why there is no test, as a clause


def targeting_tests(specs: list[Specification]) -> list[Targeting]:
    """For runs of one outcome."""
    sets = (runs for runs in alike_but_for("allocation", _SLOPES, specs) if len(runs) > 1)
    return [_test(runs, effect) for runs in sets if (effect := _mean_to_compare(runs))]


def _mean_to_compare(specs: list[Specification]) -> Effect | None:
    """That of all units, where the headline effects end; or else at the shared α nearest the observed coverage."""
    subgroup, ends = specs[0].effect.subgroup, {tuple(spec.effect.places[-1:]) for spec in specs}
    kind, end = specs[0].effect.kind, ends.pop() if len(ends) == 1 else ()
    if end and kind is POLICIES:
        return Effect("Mean outcome", f"under {end[0]}", "marginal_outcome", {"policy": end[0]}, kind, subgroup)
    if "alpha" not in specs[0].results.dims:
        return None
    grids = (spec.results["alpha"].values.tolist() for spec in specs)
    if not (shared := sorted(set.intersection(*map(set, grids)) - {0, 1})):  # at which all rules are one
        return None
    observed = float(np.nanmean(specs[0].results["coverage"]))
    is_along_alpha = end and kind is GRID and end[0] in shared
    alpha = end[0] if is_along_alpha else min(shared, key=lambda value: abs(value - observed))
    return Effect("Mean outcome", f"at α = {alpha:.3g}", "marginal_outcome", {"alpha": alpha}, GRID, subgroup)


def _test(specs: list[Specification], effect: Effect) -> Targeting:
    """Only the weights decide which rules take part, so the outcomes cannot."""
    every = [Rule(spec, effect.row(spec.results)) for spec in specs]
    supported = [rule for rule in every if not rule.mean.reason and effect.clusters(rule.spec.results) >= FAIR_CLUSTERS]
    supported = sorted(supported, key=lambda rule: -effect.clusters(rule.spec.results))[:MOST_RUNS]
    rules = sorted(supported, key=lambda rule: rule.mean.estimate)
    tested = {rule.spec for rule in rules}
    found = Targeting(effect, rules, [rule for rule in every if rule.spec not in tested], None)
    if not design_of(specs[0].results).has_weights:
        return found._replace(obstacle="this estimator has no weights, and so finds only what its model assumes")
    if len(rules) < 2:
        return found._replace(obstacle="fewer than two of the rules have fair support")
    try:
        gaps = all_pairs([rule.spec.results for rule in rules], [effect] * len(rules))
    except StudyError as error:
        return found._replace(obstacle=f"its runs cannot be paired: {error}")
    return found._replace(gaps=gaps, obstacle="" if gaps else "its rules all give the same estimate")

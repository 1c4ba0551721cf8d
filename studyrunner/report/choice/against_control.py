"""The main estimates of a trial that compares each arm with a control. Only those that its design aims at are shown."""

import xarray as xr

from studyrunner.report.choice.arms import Arm, arms_of
from studyrunner.report.choice.change import Change, change_along
from studyrunner.report.choice.effect import Effect
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.estimates import main_kind


def _in_arm(results: xr.Dataset, arm: Arm, words: str, family: str) -> Effect:
    kind = main_kind(results)
    return Effect(words, arm.name, family, {kind.dim: arm.place}, kind)


def arm_means(results: xr.Dataset) -> list[Effect]:
    words = "Risk" if design_of(results).binary_outcome else "Mean"
    return [_in_arm(results, arm, words, "marginal_outcome") for arm in arms_of(results)]


def _changes(results: xr.Dataset) -> list[tuple[Arm, Change]]:
    """From the control to each other arm. Between whole clusters, the overall effect is simply the difference."""
    control, *others = arms_of(results)
    kind = main_kind(results)
    changes = [change_along(kind, control.place, arm.place, f"{arm.name} vs {control.name}") for arm in others]
    if design_of(results).has_whole_arms:
        changes = [change._replace(overall=change.overall._replace(words="Difference")) for change in changes]
    return list(zip(others, changes, strict=True))


def overall_effects(results: xr.Dataset) -> list[Effect]:
    return [change.overall for _, change in _changes(results)]


def _direct_effects(results: xr.Dataset) -> list[Effect]:
    return [_in_arm(results, arm, "Direct", "direct") for arm in arms_of(results) if arm.is_mixed]


def _spillovers(results: xr.Dataset) -> list[Effect]:
    """On the untreated. The treated of two arms may have had different treatments."""
    control, *_ = arms_of(results)
    if design_of(results).has_whole_arms or control.coverage == 1:
        return []
    return [change.on_untreated for arm, change in _changes(results) if arm.coverage < 1]


def _totals(results: xr.Dataset) -> list[Effect]:
    """In an arm that treats everyone, the total effect is the overall one."""
    control, *_ = arms_of(results)
    return [change.total for arm, change in _changes(results) if arm.is_mixed and control.coverage < 1]


def aimed_effects(results: xr.Dataset) -> list[Effect]:
    return [*_direct_effects(results), *_spillovers(results), *_totals(results), *overall_effects(results)]


def as_ratios(results: xr.Dataset, effect: Effect) -> list[Effect]:
    """Its ratio and its effectiveness, if the results hold them."""
    if f"{effect.variable}_ratio" not in results:
        return []
    design = design_of(results)
    lead = "" if design.has_whole_arms else f"{effect.family.capitalize()}: "

    def worded(words: str) -> Effect:
        return effect._replace(words=lead + words.lower() if lead else words)

    return [
        worded("Risk ratio" if design.binary_outcome else "Ratio")._replace(scale="ratio"),
        worded("Effectiveness")._replace(scale="effectiveness"),
    ]


def main_effects(results: xr.Dataset) -> list[Effect]:
    ratios = []
    for family in (_direct_effects(results), overall_effects(results)):
        ratios += [
            ratio for kind in zip(*(as_ratios(results, effect) for effect in family), strict=True) for ratio in kind
        ]
    return [*arm_means(results), *aimed_effects(results), *ratios]


def headline_effects(results: xr.Dataset) -> list[Effect]:
    return [*overall_effects(results), *_direct_effects(results)]


def complier_effects(results: xr.Dataset) -> list[Effect]:
    whole = [change.total for arm, change in _changes(results) if arm.coverage == 1]
    return [*_direct_effects(results), *_spillovers(results), *whole]


def told_effects(results: xr.Dataset) -> tuple[list[Effect], list[Effect]]:
    """Every arm has its finding, so that none is picked for its result."""
    main = [*overall_effects(results), *_direct_effects(results), *_spillovers(results)]
    more = []
    if design_of(results).has_ineligible:
        more += [change.on_untreated.within("ineligible") for _, change in _changes(results)]
    return main, more


def usual_effects(results: xr.Dataset) -> list[Effect]:
    return [*_direct_effects(results), *(effect for _, change in _changes(results) for effect in change)]


def subgroup_effects(results: xr.Dataset) -> list[Effect]:
    return [*_direct_effects(results), *_spillovers(results), *overall_effects(results)]

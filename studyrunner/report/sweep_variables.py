"""What a sweep's report finds across its runs, as further variables of the sweep's dataset."""

import numpy as np
import xarray as xr

from studyrunner.report.choice.agreement import agreements
from studyrunner.report.choice.differences import differences
from studyrunner.report.choice.effect import Row
from studyrunner.report.choice.families import families
from studyrunner.report.choice.specifications import Specification, by_outcome
from studyrunner.report.choice.sweep_runs import finished_runs
from studyrunner.report.choice.targeting import targeting_tests
from studyrunner.results.variables.labels import Variables, variable


def with_comparisons(sweep: xr.Dataset) -> xr.Dataset:
    """The sweep with its headline effects, their differences, and any joint intervals and tests."""
    sections = list(by_outcome(sweep, finished_runs(sweep)).values())
    if not sections:
        return sweep
    size = sweep.sizes["run"]
    tests = _targeting(sections, size) | _agreement(sections, size)
    return sweep.assign(_headlines(sections, size) | _bands(sections, sweep) | tests)


def _stats(row: Row) -> tuple[float, ...]:
    return row.estimate, row.se, row.lower, row.upper


def _headlines(sections: list[list[Specification]], size: int) -> Variables:
    effect, difference = np.full((2, size, 4), np.nan)
    reference = np.full(size, np.nan)
    name, changes, unpaired, doubt = np.full((4, size), "", dtype=object)
    for specs in sections:
        for spec in specs:
            effect[spec.number], name[spec.number] = _stats(spec.headline), ", ".join(spec.headline.heading)
            doubt[spec.number] = spec.doubt
        for found in differences(specs):
            run, first = found.spec.number, found.reference.number
            difference[run], difference[first] = _stats(found.row), 0
            reference[[run, first]] = first
            changes[run], unpaired[run] = found.changes_in_words, found.row.reason
    return {
        "headline_name": variable("run", name, "the effect that the summaries follow"),
        "headline_effect": variable("run stat", effect, "headline effect"),
        "headline_difference": variable("run stat", difference, "headline effect less that of the reference run"),
        "reference_run": variable("run", reference, "first run with an estimate of the same outcome"),
        "differs_in": variable(
            "run", changes, "the parts of the estimand, and the method, that are not the reference run's"
        ),
        "unreliable": variable("run", doubt, "why the run's diagnostics discredit its headline effect, or empty"),
        "not_paired": variable("run", unpaired, "why the difference has no interval, or empty"),
    }


def _bands(sections: list[list[Specification]], sweep: xr.Dataset) -> Variables:
    main = np.full((sweep.sizes["run"], 2), np.nan)
    subgroups = np.full((len(main), sweep.sizes.get("subgroup_index", 0), 2), np.nan)
    for family in families([spec for specs in sections for spec in specs]):
        for spec, effect, _, at_once in family:
            if effect == spec.effect:
                main[spec.number] = at_once.lower, at_once.upper
            else:
                subgroups[spec.number, *effect.cell(spec.results, ["subgroup"])] = at_once.lower, at_once.upper
    words = "interval of the headline effect{} that holds for all outcomes and subgroups at once"
    variables = {
        "headline_band": variable("run bound", main, words.format("")),
        "subgroup_headline_band": variable("run subgroup_index bound", subgroups, words.format(" in a subgroup")),
    }
    return {name: bounds for name, bounds in variables.items() if not np.isnan(bounds.values).all()}


def _agreement(sections: list[list[Specification]], size: int) -> Variables:
    p_value, pooled = np.full(size, np.nan), np.full((size, 4), np.nan)
    for test in (test for specs in sections for test in agreements(specs)):
        runs = [spec.number for spec in test.specs]
        p_value[runs], pooled[runs] = test.p_value, _stats(test.pooled)
    if np.isnan(p_value).all():
        return {}
    return {
        "agreement_p_value": variable("run", p_value, "of the test of agreement that the run took part in"),
        "pooled_effect": variable("run stat", pooled, "mean headline effect of the runs in that test"),
    }


def _targeting(sections: list[list[Specification]], size: int) -> Variables:
    p_value = np.full(size, np.nan)
    for test in (test for specs in sections for test in targeting_tests(specs)):
        if test.gaps is not None:
            p_value[[rule.spec.number for rule in test.rules]] = test.gaps.p_value
    if np.isnan(p_value).all():
        return {}
    return {"targeting_p_value": variable("run", p_value, "of the test of targeting that the run took part in")}

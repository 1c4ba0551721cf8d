"""The tables that a trial, or a study with non-compliance, adds."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from studyrunner.analysis.effects.compliers import COMPLIER_ASSUMPTION
from studyrunner.numerics import Array
from studyrunner.report.choice.arms import arms_of, words_for_coverage
from studyrunner.report.choice.effect import Footnotes, Row, level_text
from studyrunner.report.choice.headline import complier_rows
from studyrunner.report.choice.own_words import worded_terms
from studyrunner.report.choice.population import has_target
from studyrunner.report.tables.markup import TextTable
from studyrunner.results.stored.design import design_of

_HYPOTHESES = {
    "direct": "Every direct effect is 0",
    "indirect": "Every spillover is 0",
    "overall": "All arms have the same mean",
}
_TESTED = {
    "overall": "Overall",
    "direct": "Direct",
    "untreated": "Indirect, on the untreated",
    "treated": "Indirect, on the treated",
    "ineligible": "Indirect, on the ineligible",
}
_PER_TAKER = (
    "Per taker is the effect on the outcome over that on uptake: what all those units gain for each further unit "
    "that takes the treatment.",
    f"It is the effect on compliers only if {COMPLIER_ASSUMPTION}.",
    "Spillover on outcomes breaks that for total and indirect effects, which then also hold what non-compliers gain.",
)


def _counts_by_cluster(results: xr.Dataset) -> dict[str, Array]:
    """By the heading of its column. Whole arms need no count of the treated."""
    design = design_of(results)
    sizes = results["cluster_size"].to_numpy()
    counts = {"Clusters": np.ones_like(sizes), "Units": sizes}
    if design.has_ineligible:
        counts["Eligible"] = results["cluster_eligible"].to_numpy()
    if not design.has_whole_arms:
        counts["Treated"] = np.round(np.nan_to_num(results["coverage"].to_numpy()) * counts.get("Eligible", sizes))
    if has_target(results):
        counts["That count"] = results["cluster_targets"].to_numpy().sum(axis=1)
    counts["Not censored" if design.is_timed else "Responders"] = (
        results["cluster_responders"].values.sum(axis=1) if "cluster_responders" in results else sizes
    )
    if "cluster_events" in results:
        counts["Events"] = results["cluster_events"].to_numpy()
    return counts


def arm_table(results: xr.Dataset) -> TextTable | None:
    if not design_of(results).is_trial:
        return None
    counts = _counts_by_cluster(results)
    rows = []
    for arm in arms_of(results):
        totals = {heading: int(count[arm.clusters].sum()) for heading, count in counts.items()}
        cells = {heading: f"{total:,}" for heading, total in totals.items()}
        if "Treated" in totals:
            cells["Treated"] += f" ({totals['Treated'] / totals.get('Eligible', totals['Units']):.0%})"
        words = None if design_of(results).goes_by_arm else words_for_coverage(results, arm.coverage)
        rows.append([f"{words} ({arm.name})" if words else arm.name, *cells.values()])
    correlation = float(results.get("intraclass_correlation", np.nan))
    notes = () if np.isnan(correlation) else (f"The intraclass correlation within arms is {correlation:z.3f}.",)
    return TextTable(["Arm", *counts], rows, 1, notes)


def randomisation_table(results: xr.Dataset) -> TextTable | None:
    design = design_of(results)
    if "test" not in results.dims:
        return None
    arms = {str(arm.place): arm.name for arm in arms_of(results)}
    first = next(iter(arms.values()))
    rows = []
    for test in (results.isel(test=position) for position in range(results.sizes["test"])):
        effect, _, place = str(test["test"].item()).partition("|")
        where = f"{arms[place]} vs {first}" if design.goes_by_arm else f"α {first} → {arms[place]}"
        words = "Difference" if effect == "overall" and design.has_whole_arms else _TESTED[effect]
        rows.append([words, f"α {first}" if effect == "direct" else where, *_test_cells(test)])
    header = ["Randomisation test", "Arm" if design.goes_by_arm else "At", "Estimate", "p", "Exact", "Assignments"]
    return TextTable([*header, f"{level_text(results)} interval"], rows, 2, tuple(_test_notes(results)))


def _test_cells(test: xr.Dataset) -> list[str]:
    estimate, p, lower, upper = (test[f"test_{field}"].item() for field in ("estimate", "p_value", "lower", "upper"))
    width = upper - lower if np.isfinite(upper - lower) else abs(estimate) / 2
    shown, interval = Row("", "", estimate, width / 4, lower, upper).cells()
    tried = f"{'all ' * test['test_enumerated'].item()}{test['test_assignments'].item():,}"
    return [shown, f"{p:.2g}", "yes" if test["test_exact"] else "no", tried, "" if np.isnan(lower) else interval]


def _test_notes(results: xr.Dataset) -> Iterator[str]:
    effects = np.array([label.partition("|")[0] for label in results["test"].values.tolist()])
    is_exact, is_spillover = results["test_exact"].values > 0, np.isin(effects, ("untreated", "treated"))
    drawn = (
        "which units of its cluster were treated" if "direct" in effects else "which of the two arms its cluster is in"
    )
    yield (
        "An exact p-value holds in a sample of any size, for the hypothesis that no outcome tested, nor whether it is "
        f"observed, depends on {drawn}. For equal means of the observed outcomes it holds in large samples. The tests "
        "use no model."
    )
    if "direct" not in effects:
        drawn = "whole groups of clusters" if results["test_by_group"].any() else "clusters one by one"
        yield f"They draw {drawn}, and hold only if that is how the trial was randomised."
    if "overall" in effects:
        yield "An interval holds the effects that its test accepts. It is exact if the arm shifts all clusters alike."
    if (is_spillover & is_exact).any():
        yield "An exact test of spillover uses as many of a cluster's units in either arm, drawn at random."
    if not is_exact.all():
        yield "A test of spillover is not exact unless the numbers treated follow from the clusters' sizes and arms."


def wald_table(results: xr.Dataset) -> TextTable | None:
    if "hypothesis" not in results:
        return None
    on_whom = " on the untreated" if design_of(results).has_named_arms else ""
    columns = (results[name].values.tolist() for name in ("hypothesis", "wald_statistic", "wald_df", "wald_p_value"))
    rows = [
        [
            _HYPOTHESES[name] + on_whom * (name == "indirect"),
            str(df),
            *(["not estimable", "[1]"] if np.isnan(p) else [f"{statistic:.3g}", f"{p:.2g}"]),
        ]
        for name, statistic, df, p in zip(*columns, strict=True)
    ]
    singular = results["wald_p_value"].isnull().any()
    notes = ("[1] Not estimable, because the effects' covariance is singular.",) if singular else ()
    return TextTable(["Joint test", "Effects", "Wald statistic", "p"], rows, 1, notes)


def complier_table(results: xr.Dataset) -> TextTable | None:
    notes = Footnotes()
    rows = [[*uptake.heading, *uptake.cells(), *notes.cells(per_taker)] for uptake, per_taker in complier_rows(results)]
    interval = f"{level_text(results)} interval"
    header = ["Effect", "Arm" if design_of(results).goes_by_arm else "At", "On uptake", interval, "Per taker", interval]
    return TextTable(header, rows, 2, (*notes.lines, *_PER_TAKER)) if rows else None


def baseline_table(results: xr.Dataset) -> TextTable | None:
    if "covariate_sd" not in results:
        return None
    means = results["arm_baseline_mean" if design_of(results).has_named_arms else "arm_covariate_mean"].to_numpy()
    spread = np.where(results["covariate_sd"] > 0, results["covariate_sd"], np.inf)
    gaps = {"Widest gap, in sd": means}
    if "arm_weighted_mean" in results:
        gaps["After weighting"] = results["arm_weighted_mean"].to_numpy()
    widest = [(np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)) / spread for values in gaps.values()]
    rows = [
        [name, *("none" if np.isnan(mean) else f"{mean:.4g}" for mean in by_arm), *(f"{gap:.2f}" for gap in its_gaps)]
        for name, by_arm, *its_gaps in zip(worded_terms(results, "covariate"), means, *widest, strict=True)
    ]
    names = [arm.name if design_of(results).goes_by_arm else f"Arm {arm.name}" for arm in arms_of(results)]
    return TextTable(["Covariate", *names, *gaps], rows)

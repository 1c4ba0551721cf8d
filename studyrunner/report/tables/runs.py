"""The tables of a run, as text for the terminal and the report."""

from typing import Any

import numpy as np
import xarray as xr

from studyrunner.report.choice.chosen_effect import chosen_effect
from studyrunner.report.choice.effect import Effect, Footnotes, has_estimate, level_text
from studyrunner.report.choice.headline import main_rows, program_changes, subgroup_rows
from studyrunner.report.choice.population import has_missing_outcomes, has_target, independent_in_words
from studyrunner.report.tables.markup import TextTable
from studyrunner.thresholds import FAIR_CLUSTERS, FAIR_EVENTS, GOOD_CLUSTERS, GOOD_EVENTS

_BINS = 4


def main_table(results: xr.Dataset) -> TextTable:
    notes = Footnotes()
    estimates = main_rows(results)
    chosen = chosen_effect(results)
    if chosen and "program_" not in chosen.name and chosen.heading not in [row.heading for row in estimates]:
        estimates.insert(0, chosen.row(results))
    rows = [[row.effect, row.where, *notes.cells(row), row.support] for row in estimates]
    key = f"Support is good with {GOOD_CLUSTERS} {independent_in_words(results)} in effect behind each mean, "
    key += f"and weak with under {FAIR_CLUSTERS}."
    if "effective_events" in results:
        key += f" Good support also needs {GOOD_EVENTS} events in effect, and under {FAIR_EVENTS} are weak."
    if any("ratio" in row.effect for row in estimates):
        key += " 1 − ratio is the share by which treatment lowers the mean, as in vaccine effectiveness."
    header = ["Effect", "At", "Estimate", f"{level_text(results)} interval", "Support"]
    return TextTable(header, rows, 2, (*notes.lines, key))


def program_table(results: xr.Dataset) -> TextTable | None:
    """Each value's mean outcome and direct effect, and the changes from the value nearest the observed coverage."""
    if "program" not in results.dims:
        return None
    values = results["program"].values.tolist()
    coverage = {value: f"{share:.1%}" for value, share in zip(values, results["program_coverage"].values, strict=True)}
    effects = [
        Effect(words, label, name, {"program": value})
        for words, name in (("Mean outcome", "program_marginal_outcome"), ("Direct", "program_direct"))
        for value, label in zip(values, results["program_label"].values.tolist(), strict=True)
    ]
    changes = program_changes(results)[::-1]
    effects += [change.on_untreated for change in changes] + [change.overall for change in changes]
    notes = Footnotes()
    rows = []
    for effect in effects:
        row = effect.row(results)
        rows.append([*row.heading, " → ".join(coverage[at] for at in effect.places), *notes.cells(row), row.support])
    header = ["Effect", "Programme", "Mean coverage", "Estimate", f"{level_text(results)} interval", "Support"]
    key = "Where a programme ties neighbours' treatments together, its direct effect also holds their spillover."
    if has_target(results):
        key += " Mean coverage is that of the clusters that count."
    return TextTable(header, rows, 3, (*notes.lines, key))


def learner_table(results: xr.Dataset) -> TextTable | None:
    if "out_of_fold_r2" not in results:
        return None
    rows = [
        [f"The {'treatment' if name == 'propensity' else name}", *(f"{share:z.1%}" for share in shares)]
        for name, shares in zip(results["learnt_model"].values.tolist(), results["out_of_fold_r2"].values, strict=True)
    ]
    note = "Resamples do not retrain the learners. The spread between splits into folds counts in the intervals."
    return TextTable(["Variance explained out of fold", "Learner", "Linear model"], rows, 1, (note,))


def subgroup_table(results: xr.Dataset) -> TextTable | None:
    notes = Footnotes()
    rows = [[row.effect, row.where, name, *notes.cells(row), row.support] for name, row in subgroup_rows(results)]
    header = ["Effect", "At", "Subgroup", "Estimate", f"{level_text(results)} interval", "Support"]
    return TextTable(header, rows, 3, tuple(notes.lines)) if rows else None


def response_table(results: xr.Dataset) -> TextTable | None:
    """Response rates by own treatment, over all clusters and in a few ranges of coverage."""
    if not has_missing_outcomes(results):
        return None
    asked, responded = (results[name].to_numpy() for name in ("cluster_targets", "cluster_responders"))
    coverage = results["coverage"].to_numpy()
    present = asked.any(axis=1)
    edges = np.unique(np.quantile(coverage[present], np.arange(1, _BINS) / _BINS, method="lower"))
    bins = np.searchsorted(edges, coverage)
    groups = {}
    for members in (present & (bins == k) for k in np.unique(bins[present])):
        ends = coverage[members].min(), coverage[members].max()
        groups["–".join(dict.fromkeys(f"{end:.0%}" for end in ends))] = members

    def rates(members: Any) -> list[str]:
        counts = [[*units[members].sum(axis=0), units[members].sum()] for units in (responded, asked)]
        return [f"{some / every:.1%} of {every:,}" if every else "none" for some, every in zip(*counts, strict=True)]

    rows = [[name, f"{members.sum():,}", *rates(members)] for name, members in (groups | {"Any": present}).items()]
    return TextTable(["Coverage", "Clusters", "Untreated", "Treated", "All"], rows)


def propensity_table(results: xr.Dataset) -> TextTable | None:
    if "term" not in results:
        return None
    names = [name for name in ("propensity_coefficient", "propensity_coefficient_se") if name in results]
    columns = [results[name].to_numpy() for name in names]
    rows = [
        [term, *(f"{column[k]:.4g}" for column in columns)] for k, term in enumerate(results["term"].values.tolist())
    ]
    return TextTable(["Term", "Coefficient", "Standard error"][: 1 + len(columns)], rows)


def diagnostics_table(results: xr.Dataset) -> TextTable | None:
    """Over the means that are estimable."""
    means = results["mean_outcome"].to_numpy()
    if not (estimable := has_estimate(results, "mean_outcome")).any():
        return None

    def span(name: str, form: str) -> str:
        values = results[name].to_numpy()[estimable]
        return f"{values.min():{form}} to {values.max():{form}}"

    def largest(name: str) -> str:
        value = np.abs(np.nan_to_num(results[name].to_numpy())).max()
        return f"{value:.2g}" if value > 1e-12 * np.nanmax(np.abs(means)) else "0"

    rows = [
        ["Mean weight", span("mean_weight", ".3g")],
        [f"Effective number of {independent_in_words(results)}", span("effective_clusters", ".1f")],
        ["Largest share of the weight that one has", span("largest_weight_share", ".1%")],
        ["Largest direct effect for a constant outcome", largest("constant_direct")],
        ["Largest indirect effect for a constant outcome", largest("constant_indirect")],
        ["Largest error from numerical integration", largest("numerical_error")],
        ["Resamples that failed", f"{int(results['failed_resamples'])} of {int(results['resamples'])}"],
    ]
    return TextTable(["Over both treatments and all α", "Value"], rows)

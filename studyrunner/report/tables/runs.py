"""The tables of a run, as text for the terminal and the report."""

from typing import Any

import numpy as np
import xarray as xr

from studyrunner.analysis.population.layout import EXPOSURES, PROGRAMS
from studyrunner.numerics import Array
from studyrunner.report.choice.along_alpha import program_changes
from studyrunner.report.choice.arms import arms_of
from studyrunner.report.choice.chosen_effect import chosen_effect
from studyrunner.report.choice.effect import Effect, Footnotes, has_estimate, level_text
from studyrunner.report.choice.headline import choices_for, subgroup_rows
from studyrunner.report.choice.own_words import worded_terms
from studyrunner.report.choice.population import (
    counts_neighbourhoods,
    has_missing_outcomes,
    has_target,
    independent_in_words,
)
from studyrunner.report.tables.markup import TextTable, table_of
from studyrunner.results.stored.design import design_of
from studyrunner.thresholds import FAIR_CLUSTERS, FAIR_EVENTS, GOOD_CLUSTERS, GOOD_EVENTS

_BINS = 4


def main_table(results: xr.Dataset) -> TextTable:
    effects = choices_for(results).main_effects(results)
    chosen = chosen_effect(results)
    is_elsewhere = chosen and chosen.kind in (PROGRAMS, EXPOSURES) and not chosen.lacking
    if chosen and not is_elsewhere and chosen.heading not in [effect.heading for effect in effects]:
        effects.insert(0, chosen)
    notes = Footnotes()
    rows = [effect.row(results) for effect in effects]
    estimates, intervals = zip(*map(notes.cells, rows), strict=True)
    columns = {
        "Effect": [row.effect for row in rows],
        "Arm" if design_of(results).goes_by_arm else "At": [row.where for row in rows],
        "Estimate": estimates,
        f"{level_text(results)} interval": intervals,
    }
    key = [_support_key(results)]
    if any(joint := [effect.all_at_once(results) for effect in effects]):
        columns["All at once"] = [row.cells()[1] if row else "" for row in joint]
        key.append(f"All at once: with {level_text(results)} confidence, an effect's intervals hold for all arms.")
    if any(effect.scale == "effectiveness" for effect in effects):
        lead = "Effectiveness, or 1 − ratio," if design_of(results).goes_by_arm else "1 − ratio"
        key.append(f"{lead} is the share by which treatment lowers the mean, as in vaccine effectiveness.")
    columns["Support"] = [row.support for row in rows]
    return table_of(columns, 2, *notes.lines, " ".join(key))


def _support_key(results: xr.Dataset) -> str:
    key = (
        f"Support is good if each mean has an effective sample size of at least {GOOD_CLUSTERS} "
        f"{independent_in_words(results)}, and weak if one has under {FAIR_CLUSTERS}."
    )
    if "effective_events" in results:
        key += f" The effective number of events counts too: good needs {GOOD_EVENTS}, and under {FAIR_EVENTS} is weak."
    return key


def program_table(results: xr.Dataset) -> TextTable | None:
    """Each value's mean outcome and direct effect, and the changes from the value nearest the observed coverage."""
    if not design_of(results).has_program:
        return None
    values = results["program"].values.tolist()
    coverage = {value: f"{share:.1%}" for value, share in zip(values, results["program_coverage"].values, strict=True)}
    effects = [
        Effect(words, label, family, {"program": value}, PROGRAMS)
        for words, family in (("Mean outcome", "marginal_outcome"), ("Direct", "direct"))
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
    if not design_of(results).has_learners:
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
    header = [
        "Effect",
        "Arm" if design_of(results).goes_by_arm else "At",
        "Subgroup",
        "Estimate",
        f"{level_text(results)} interval",
        "Support",
    ]
    return TextTable(header, rows, 3, tuple(notes.lines)) if rows else None


def _by_coverage(results: xr.Dataset, present: Array) -> dict[str, Array]:
    """The `present` clusters (N,) in a few ranges of coverage."""
    coverage = results["coverage"].to_numpy()
    edges = np.unique(np.quantile(coverage[present], np.arange(1, _BINS) / _BINS, method="lower"))
    bins = np.searchsorted(edges, coverage)
    groups = {}
    for members in (present & (bins == k) for k in np.unique(bins[present])):
        ends = coverage[members].min(), coverage[members].max()
        groups["–".join(dict.fromkeys(f"{end:.0%}" for end in ends))] = members
    return groups


def response_table(results: xr.Dataset) -> TextTable | None:
    """Response rates by own treatment, over all clusters and by their arm or coverage."""
    design = design_of(results)
    # The table of whole arms says the same, and so does the figure of risk over time.
    if not has_missing_outcomes(results) or design.has_whole_arms or design.is_timed:
        return None
    asked, responded = (results[name].to_numpy() for name in ("cluster_targets", "cluster_responders"))
    present = asked.sum(axis=1) > 0
    if design.goes_by_arm:
        heading, groups = "Arm", {arm.name: present & arm.clusters for arm in arms_of(results)}
    elif design.follows_links:  # a cluster's coverage is then not what a unit is exposed to
        heading, groups = "Coverage", {}
    else:
        heading, groups = "Coverage", _by_coverage(results, present)

    def rates(members: Any) -> list[str]:
        counts = [[*units[members].sum(axis=0), units[members].sum()] for units in (responded, asked)]
        return [f"{some / every:.1%} of {every:,}" if every else "none" for some, every in zip(*counts, strict=True)]

    rows = [[name, f"{members.sum():,}", *rates(members)] for name, members in (groups | {"Any": present}).items()]
    if not groups:
        return TextTable(["Untreated", "Treated", "All"], [rates(present)], 0)
    return TextTable([heading, "Clusters", "Untreated", "Treated", "All"], rows)


def propensity_table(results: xr.Dataset) -> TextTable | None:
    if "term" not in results:
        return None
    names = [name for name in ("propensity_coefficient", "propensity_coefficient_se") if name in results]
    columns = [results[name].to_numpy() for name in names]
    rows = [[term, *(f"{column[k]:.4g}" for column in columns)] for k, term in enumerate(worded_terms(results, "term"))]
    return TextTable(["Term", "Coefficient", "Standard error"][: 1 + len(columns)], rows)


def diagnostics_table(results: xr.Dataset) -> TextTable | None:
    """Over the means that are estimable. Randomised arms that are not compared along α need none."""
    if design_of(results).has_own_intervals:  # and so no weights
        return None
    design = design_of(results)
    if design.has_one_arm or (design.goes_by_arm and design.randomised) or design.has_named_arms:
        return None
    means = results["mean_outcome"].to_numpy()
    if not (estimable := has_estimate(results, "mean_outcome")).any():
        return None

    def span(name: str, form: str) -> str:
        values = results[name].to_numpy()[estimable]
        return f"{values.min():{form}} to {values.max():{form}}"

    def largest(values: xr.DataArray) -> str:
        value = np.abs(np.nan_to_num(values.to_numpy())).max()
        return f"{value:.3g}" if value > 1e-12 * np.nanmax(np.abs(means)) else "0"

    holder = ("unit " if design.unclustered else "cluster ") * counts_neighbourhoods(results)
    rows = [
        ["Mean weight", span("mean_weight", ".3g")],
        [f"Effective number of {independent_in_words(results)}", span("effective_clusters", ".1f")],
        [f"Largest share of the weight that one {holder}has", span("largest_weight_share", ".1%")],
    ]
    if not design.has_whole_arms:
        direct, indirect = results["constant_direct"], results["constant_indirect"]
        rows += [
            ["Largest direct effect for a constant outcome", largest(direct)],
            ["Largest indirect effect for a constant outcome", largest(indirect)],
            ["Largest total effect for a constant outcome", largest(indirect[0] + direct.to_numpy())],
            ["Largest error from numerical integration", largest(results["numerical_error"])],
        ]
    if resamples := int(results["resamples"]):
        rows.append(["Refits or resamples that failed", f"{int(results['failed_resamples'])} of {resamples}"])
    return TextTable(["Over both arms" if design.has_whole_arms else "Over both treatments and all α", "Value"], rows)

"""The tables that a network, or exposure levels, add to a run."""

import numpy as np
import xarray as xr

from studyrunner.errors import counted
from studyrunner.report.choice.effect import Footnotes, level_text
from studyrunner.report.choice.network import exposure_effects, exposure_means
from studyrunner.report.tables.markup import TextTable
from studyrunner.results.stored.design import design_of


def network_table(results: xr.Dataset) -> TextTable | None:
    design = design_of(results)
    if not design.follows_links:
        return None
    counts = {"Neighbours": results["unit_neighbours"].to_numpy()}
    if design.has_ineligible and not design.has_outcomes_elsewhere:
        counts["Neighbours that can be treated"] = results["unit_eligible_neighbours"].to_numpy()
    counts["Neighbours treated"] = results["unit_treated_neighbours"].to_numpy()
    if design.has_outcomes_elsewhere:
        counts = {name: count[results["unit_has_outcome"].values > 0] for name, count in counts.items()}
    rows = [
        [name, f"{count.mean():.2f}", f"{np.median(count):g}", f"{count.max():,}", _with_none(count == 0)]
        for name, count in counts.items()
    ]
    twice = "" if design.has_outcomes_elsewhere else ", where one that goes both ways counts twice"
    note = f"There are {counted(int(counts['Neighbours'].sum()), 'link')}{twice}."
    if "crossing_share" in results:
        note += f" Of those, {float(results['crossing_share']):.1%} join two clusters."
    each = "outcome" if design.has_outcomes_elsewhere else "unit"
    return TextTable([f"For each {each}", "Mean", "Median", "Most", f"{each.title()}s with none"], rows, 1, (note,))


def _with_none(is_alone: np.ndarray) -> str:
    return f"{np.count_nonzero(is_alone):,} ({is_alone.mean():.1%})"


def exposure_table(results: xr.Dataset) -> TextTable | None:
    if not design_of(results).has_levels:
        return None
    notes = Footnotes()
    rows = []
    for effect in [*exposure_means(results), *exposure_effects(results)]:
        row = effect.row(results)
        units = f"{int(results['exposure_units'].sel(effect.at)):,}" if effect.family == "outcome" else ""
        rows.append([*row.heading, units, *notes.cells(row), row.support])
    header = ["By exposure level", "Neighbours", "Units", "Estimate", f"{level_text(results)} interval", "Support"]
    return TextTable(header, rows, 2, (*notes.lines, *filter(None, [left_out_sentence(results)])))


def left_out_sentence(results: xr.Dataset) -> str:
    if not (count := int(results["exposure_left_out"])):
        return ""
    return f"Results by level leave out {counted(count, 'unit')} that could not be in every level."

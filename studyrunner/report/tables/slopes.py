"""The tables of a run's effects for each treated neighbour."""

import xarray as xr

from studyrunner.report.choice.effect import Footnotes, level_text, stored
from studyrunner.report.choice.headline import subgroup_names
from studyrunner.report.choice.slopes import OWN, slopes_of, step_in_words
from studyrunner.report.tables.markup import TextTable


def _meaning(results: xr.Dataset) -> str:
    slopes = slopes_of(results)
    meaning = f"A slope for neighbours is the effect of {step_in_words(results)}."
    if any(slope.among for slope in slopes) and slopes[0].name == OWN:
        meaning += " Own treatment's is for a unit with no neighbour treated."
    if stored(results, "config")["neighbours"].get("other_clusters") and slopes[0].name == OWN:
        meaning += (
            " Only neighbours in other clusters count, so as far as a cluster's units were treated together, own "
            "treatment's slope includes the spillover among them."
        )
    return meaning


def _count(sources: float) -> str:
    return f"{sources:.1f}" if sources < 10 else f"{sources:,.0f}"


def slope_table(results: xr.Dataset) -> TextTable | None:
    if not (slopes := slopes_of(results)):
        return None
    notes, header = Footnotes(), ["Slope", "Estimate", f"{level_text(results)} interval", "Sources"]
    rows = [
        [slope.row.effect, *notes.cells(slope.row), _count(slope.sources) * (not slope.row.reason)] for slope in slopes
    ]
    lines = [f"{_meaning(results)} “Sources” is its effective sample size, in independent draws of treatment."]
    if "slope_randomisation_p_value" in results:
        header.append("Randomisation p")
        for row, slope in zip(rows, slopes, strict=True):
            p_value = float(results["slope_randomisation_p_value"].sel(exposure_term=slope.name))
            row.append("" if slope.row.reason else f"{p_value:.2g}")
        together = float(results["no_effect_p_value"])
        lines.append(f"The randomisation test that no treatment has any effect gives p = {together:.2g}.")
    return TextTable(header, rows, 1, (*notes.lines, *lines))


def subgroup_slope_table(results: xr.Dataset) -> TextTable | None:
    """Without the slopes that a subgroup cannot have, as own treatment's among units that cannot be treated."""
    if "subgroup_slope" not in results:
        return None
    by_subgroup = {shown: slopes_of(results, name) for name, shown in subgroup_names(results).items()}
    rows = [
        [slope.row.effect, shown, *slope.row.cells()]
        for of_a_term in zip(*by_subgroup.values(), strict=True)
        for shown, slope in zip(by_subgroup, of_a_term, strict=True)
        if not slope.row.reason
    ]
    header = ["Slope", "Subgroup", "Estimate", f"{level_text(results)} interval"]
    return TextTable(header, rows, 2, (_meaning(results),)) if rows else None

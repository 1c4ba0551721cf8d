"""Figures of a network, of its exposure levels, and of how far spillover reaches."""

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from studyrunner.errors import require
from studyrunner.report.choice.effect import level_text
from studyrunner.report.choice.network import level_names
from studyrunner.report.choice.reach import reach_of, spillover_of
from studyrunner.report.choice.specifications import Specification
from studyrunner.report.figures.canvas import GREY, colour, legend, mark_gaps, marker, panel, plain, zero_line
from studyrunner.report.figures.curves import GROUPS, outcome_label, titled
from studyrunner.report.figures.fonts import without_tex
from studyrunner.report.figures.graph_layout import spring_layout
from studyrunner.report.figures.maps import draw_units, keep_shape
from studyrunner.report.figures.sweeps import finished_specifications

_MOST_LINES = 8
#: Runs that compare different values of α are drawn for this much of it.
_ALPHA_STEP = 0.1


@without_tex
def network(results: xr.Dataset) -> Figure:
    """The units and their links, on the map if there is one. Of a large network it shows one part.

    Args:
        results: Of a run with a network.

    Example:
        After `studyrunner run study=demo neighbours=nearest "neighbours.levels=[0,2]" output=linked`:

        >>> from studyrunner import figures, load
        >>> figure = figures.network(load("linked"))
    """
    require("drawn_unit" in results, "These results have no links to draw.")
    drawn, links = results["drawn_unit"].to_numpy(), results["drawn_link"].to_numpy()
    size = results.sizes["unit"]
    title = f"The {size:,} units and their links" if len(drawn) == size else f"{len(drawn):,} of the {size:,} units"
    if "unit_location" in results:
        x_label, y_label = results["axis"].values.tolist()
        figure, axes = panel(title, x_label, y_label, height=4.6)
        points = results["unit_location"].to_numpy()[drawn]
        keep_shape(axes, results, points)
    else:
        figure, axes = panel(title, "", "", height=4.6)
        points = spring_layout(len(drawn), links)
        axes.set_axis_off()
    axes.add_collection(LineCollection(list(points[links]), colors=GREY, linewidths=0.4, zorder=1))
    draw_units(figure, axes, points, results["unit_treatment"].to_numpy()[drawn])
    return figure


@without_tex
def exposure_outcome(results: xr.Dataset) -> Figure:
    """The mean outcome of untreated and treated units in each exposure level.

    Args:
        results: Of a run with `neighbours.levels`.

    Example:
        After `studyrunner run study=demo neighbours=nearest "neighbours.levels=[0,2]" output=linked`:

        >>> from studyrunner import figures, load
        >>> figure = figures.exposure_outcome(load("linked"))
    """
    outcome = outcome_label(results)
    require(names := level_names(results), "These results have no exposure levels. Set neighbours.levels.")
    figure, axes = panel(titled("Mean outcome by exposure level", results), "Neighbours treated", outcome)
    for treatment, group in enumerate(GROUPS):
        x = np.arange(len(names)) + 0.05 * (2 * treatment - 1)
        estimate, _, lower, upper = results["exposure_outcome"].sel(treatment=treatment).to_numpy()
        axes.plot(x, estimate, "o", color=colour(treatment), markersize=5, label=group)
        axes.vlines(x, lower, upper, color=colour(treatment))
        mark_gaps(axes, x[np.isnan(estimate)], colour(treatment), f"not estimable ({group})")
    axes.set_xticks(range(len(names)), list(names.values()))
    axes.set_xlim(-0.5, len(names) - 0.5)
    legend(figure)
    return figure


@without_tex
def draw_reach(specs: list[Specification]) -> Figure:
    require(reach := reach_of(specs), "This figure takes a sweep over neighbours.distance or neighbours.k.")
    assert reach is not None
    lines = reach.lines[:_MOST_LINES]
    effects = {spec: spillover_of(spec) for line in lines for spec in line.values()}
    first, effect = next(iter(effects.items()))
    is_shared = len({effect.heading for effect in effects.values()}) == 1
    title = f"{effect.words}, {effect.where if is_shared else f'for each {_ALPHA_STEP:g} of α'}"
    x_label = f"neighbours.{reach.option}" + ", km" * reach.is_in_km
    figure, axes = panel(titled(title, first.results), x_label, f"Change in {outcome_label(first.results)}")
    zero_line(axes)
    for position, line in enumerate(lines):
        rows = [effects[spec].row(spec.results) for spec in line.values()]
        stats = np.array([(row.estimate, row.lower, row.upper) for row in rows]).T
        if not is_shared:
            stats *= [_ALPHA_STEP / (np.diff(effects[spec].places).item() or np.nan) for spec in line.values()]
        estimate, lower, upper = stats
        x = np.array(list(line)) + position * 0.012 * max(line)
        label = next(iter(line.values())).label_without(f"neighbours.{reach.option}")
        label = plain(label, 50, 1) if len(lines) > 1 else f"estimate, {level_text(first.results)} interval"
        axes.plot(x, estimate, marker=marker(position), color=colour(position), markersize=4, label=label)
        axes.vlines(x, lower, upper, color=colour(position))
        mark_gaps(axes, x[np.isnan(estimate)], colour(position))
    degrees = {value: float(spec.results["unit_neighbours"].mean()) for value, spec in lines[0].items()}
    above = axes.secondary_xaxis("top")
    above.set_xticks(list(degrees), [f"{degree:.1f}" for degree in degrees.values()], fontsize=8)
    above.set_xlabel("Mean number of neighbours", fontsize=9)
    legend(figure, 1)
    return figure


@without_tex
def spillover_by_reach(sweep: xr.Dataset, outcome: str | None = None) -> Figure:
    """The spillover against the distance within which units are neighbours, or against their number.

    Args:
        sweep: The results of a sweep over a numeric option of the neighbours.
        outcome: Which outcome to draw, if the sweep has several.

    Example:
        After `studyrunner run -m study=demo neighbours=radius neighbours.distance=4,6 output=reach`:

        >>> from studyrunner import figures, load
        >>> figure = figures.spillover_by_reach(load("reach"))
    """
    return draw_reach(finished_specifications(sweep, outcome))

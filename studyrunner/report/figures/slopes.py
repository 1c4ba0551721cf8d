"""The figure of a run's effects for each treated neighbour."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.errors import require
from studyrunner.report.choice.effect import level_text
from studyrunner.report.choice.names import outcome_name
from studyrunner.report.choice.slopes import OWN, Slope, distance_unit, slopes_of, step_in_words
from studyrunner.report.figures.canvas import GREY, colour, legend, mark_row_gap, marker, panel, plain, zero_line
from studyrunner.report.figures.fonts import without_tex


@without_tex
def slopes(results: xr.Dataset) -> Figure:
    """The effect of each treated neighbour: against distance if there are rings, and otherwise for each term.

    Args:
        results: Those of one run whose estimator gives slopes.

    Example:
        After `studyrunner run study=demo estimator=additive output=slopes`:

        >>> from studyrunner import figures, load
        >>> figure = figures.slopes(load("slopes"))
    """
    found = [slope for slope in slopes_of(results) if slope.name != OWN]
    require(found, "These results have no slopes. Use estimator=additive.")
    title = plain(f"Effect on {outcome_name(results)} of {step_in_words(results)}", 52, 3)
    effect = f"Effect, with its {level_text(results)} interval"
    if not found[0].span:
        figure, axes = panel(title, effect, "", 1.6 + 0.4 * len(found))
        _by_term(axes, found)
        return figure
    unit = distance_unit(results).strip()
    figure, axes = panel(title, f"Distance to the neighbour{f' ({unit})' * bool(unit)}", effect)
    _by_distance(axes, [slope for slope in found if not slope.row.reason])
    if found[0].series:
        legend(figure)
    return figure


def _limits(found: list[Slope]) -> tuple[float, float]:
    """Room for 0 and every finite end. An interval without an end runs off the axes."""
    values = np.array(
        [0.0, *(value for slope in found for value in (slope.row.estimate, slope.row.lower, slope.row.upper))]
    )
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    margin = 0.1 * (high - low) or 1.0
    return low - margin, high + margin


def _by_distance(axes: Axes, found: list[Slope]) -> None:
    limits, series = _limits(found), list(dict.fromkeys(slope.series for slope in found))
    for slope in found:
        position, (start, end) = series.index(slope.series), slope.span or (0, 0)
        bounds, shade = np.clip([slope.row.lower, slope.row.upper], *limits), colour(position)
        middle = start + (end - start) * (position + 1) / (len(series) + 1)
        axes.hlines(slope.row.estimate, start, end, color=shade, linewidth=1.5)
        axes.vlines(middle, *bounds, color=shade, linewidth=1)
        axes.plot(
            middle, slope.row.estimate, marker(position), color=shade, markersize=5, label=plain(slope.series, 28)
        )
        if len(series) == 1:
            axes.fill_between([start, end], *bounds, color=shade, alpha=0.15, linewidth=0)
    zero_line(axes)
    axes.set(xlim=(0, None), ylim=limits)


def _by_term(axes: Axes, found: list[Slope]) -> None:
    limits = _limits(found)
    for height, slope in enumerate(found):
        if slope.row.reason:
            mark_row_gap(axes, height)
            continue
        axes.hlines(height, *np.clip([slope.row.lower, slope.row.upper], *limits), color=colour(0), linewidth=1.2)
        axes.plot(slope.row.estimate, height, "o", color=colour(0), markersize=5)
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set_yticks(range(len(found)), [plain(slope.series or "All neighbours", 22) for slope in found])
    axes.set(xlim=limits, ylim=(len(found) - 0.5, -0.5))

"""Every replicate's interval, in order of how far it is from holding the truth."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.report.choice.performance import Performance, Study, effect_title
from studyrunner.report.figures.canvas import GREY, LEGEND_STYLE, WIDTH, colour, plain, tidy
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.report.figures.performance import study_to_draw

_MOST_PANELS = 12
_MOST_INTERVALS = 500  # in a panel, which has about so many rows of pixels


def _shown(study: Study) -> list[Performance]:
    """All the methods of as many cells as fit, spread from the first to the last."""
    rows = [row for row in study.headline if row.measures]
    cells = list(dict.fromkeys(row.cell for row in rows))
    count = min(len(cells), max(_MOST_PANELS // len(study.methods), 1))
    kept = {cells[position] for position in np.linspace(0, len(cells) - 1, count).round().astype(int)}
    return [row for row in rows if row.cell in kept][:_MOST_PANELS]


def _draw(axes: Axes, row: Performance) -> float:
    """Returns how far from the truth its bounded intervals mostly reach."""
    estimate, _, lower, upper = row.replicates()
    estimate, lower, upper = (values[~np.isnan(estimate)] - row["truth"] for values in (estimate, lower, upper))
    # The error over the interval's reach on that side is over 1 exactly where it misses, even if it is lopsided.
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.nan_to_num(estimate / (estimate - np.where(estimate > 0, lower, upper)))
    ranks = np.unique(np.linspace(0, len(estimate) - 1, _MOST_INTERVALS).round().astype(int))
    order, centiles = np.argsort(distance)[ranks], 100 * (ranks + 0.5) / len(estimate)
    ends = np.abs([lower, upper])
    reach = float(np.quantile(ends[np.isfinite(ends)], 0.995)) if np.isfinite(ends).any() else 1.0
    holds, thickness = distance[order] <= 1, min(2, 110 / len(order))
    for chosen, shade, label in ((holds, colour(5), "holds the truth"), (~holds, colour(1), "misses it")):
        left, right = (
            np.nan_to_num(end[order][chosen], posinf=1e3 * reach, neginf=-1e3 * reach) for end in (lower, upper)
        )
        axes.hlines(centiles[chosen], left, right, color=shade, linewidth=thickness, label=label)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.axhline(100 * row.analysed.level, color=GREY, linewidth=0.8, linestyle="--", label="level of the intervals")
    return reach


@without_tex
def draw_zip_plot(study: Study) -> Figure:
    rows = _shown(study)
    columns = min(len(rows), len(study.methods) if 1 < len(study.methods) <= 3 else 2 if len(rows) == 4 else 3)
    lines = -(-len(rows) // columns)
    figure = MultilingualFigure(figsize=(WIDTH, 1.2 + 1.9 * lines), layout="constrained")
    some = " (some of the study)" * (len(rows) < sum(bool(row.measures) for row in study.headline))
    figure.suptitle(plain(f"Intervals for: {effect_title(rows)}{some}", 56), fontsize=11)
    grid = figure.subplots(lines, columns, sharex=True, sharey=True, squeeze=False)
    reach = 0.0
    for axes, row in zip(grid.ravel(), rows, strict=False):
        reach = max(reach, _draw(tidy(axes), row))
        names = (plain(name, 66 // columns, 3) for name in (row.method, row.cell.label) if name)
        axes.set_title("\n".join(names), fontsize=8)
        axes.tick_params(labelsize=8, labelbottom=True)
        axes.locator_params(nbins=4)
    for axes in grid.ravel()[len(rows) :]:
        axes.set_visible(False)
    grid[0, 0].set(xlim=(-1.05 * reach or -1, 1.05 * reach or 1), ylim=(0, 100))
    for axes in grid[:, 0]:
        axes.set_ylabel("Centile of replicates", fontsize=9)
    grid[-1, min(columns // 2, (len(rows) - 1) % columns)].set_xlabel("Interval, less the truth", fontsize=9)
    key = figure.legend(*grid[0, 0].get_legend_handles_labels(), ncols=3, **LEGEND_STYLE)
    for handle in key.get_lines()[:2]:
        handle.set_linewidth(3)
    return figure


@without_tex
def zip_plot(results: xr.Dataset) -> Figure:
    """The headline effect's interval in each replicate, with those that miss the truth at the top.

    Bias leans a panel to one side. With sound intervals the misses start at the dashed line.

    Args:
        results: Those of a simulation, or of a sweep of them.

    Example:
        After `studyrunner simulate study=demo design=table replicates=10 output=simulated`:

        >>> from studyrunner import figures, load
        >>> figure = figures.zip_plot(load("simulated"))
    """
    return draw_zip_plot(study_to_draw(results))

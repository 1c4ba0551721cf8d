"""Every run's headline effect in order: by name if the runs are few, and else over a chart of their choices."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.numerics import Array
from studyrunner.report.choice.differences import Difference, differences
from studyrunner.report.choice.own_words import worded_choice
from studyrunner.report.choice.soundness import MARK
from studyrunner.report.choice.specifications import Specification, grid_keys, headline_name
from studyrunner.report.figures.canvas import GREY, LEGEND_STYLE, WIDTH, colour, mark_gaps, mark_row_gap, plain, tidy
from studyrunner.report.figures.curves import titled
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.report.figures.sweeps import (
    change_label,
    finished_specifications,
    headline_stats,
    outcome_labels,
    varied_values,
)

_MOST_NAMED = 40
_MOST_VALUES = 16


class _Panel:
    """Estimates and intervals, with a run at each position: down the panel if it is `upright`, and else along it."""

    def __init__(self, axes: Axes, runs: int, upright: bool) -> None:
        self.axes, self._upright = tidy(axes), upright
        self._size, self._thickness = float(np.clip(600 / runs, 3, 24)), min(1.5, 80 / runs)
        (axes.axvline if upright else axes.axhline)(0, color=GREY, linewidth=0.8, zorder=1)

    def points(self, at: Array, values: Array, label: str, scale: float = 1, **style: Any) -> None:
        if len(at):
            place = (values, at) if self._upright else (at, values)
            self.axes.scatter(*place, scale * self._size, label=label, zorder=3, linewidths=0.8, **style)

    def intervals(self, at: Array, stats: Array, label: str, shade: str, filled: bool) -> None:
        estimate, lower, upper = stats
        (self.axes.hlines if self._upright else self.axes.vlines)(at, lower, upper, shade, linewidth=self._thickness)
        self.points(at, estimate, label, edgecolors=shade, facecolors=shade if filled else "white")

    def gaps(self, at: Array) -> None:
        if not self._upright:
            mark_gaps(self.axes, at)
        for position in at if self._upright else ():
            mark_row_gap(self.axes, position)

    def name(self, words: str) -> None:
        (self.axes.set_xlabel if self._upright else self.axes.set_ylabel)(words, fontsize=9)


def _draw_estimates(panel: _Panel, specs: list[Specification]) -> None:
    at, stats = np.arange(len(specs)), headline_stats(specs)
    estimate, *_ = stats
    clear = np.array([spec.headline.significant for spec in specs])
    unclear = ~clear & ~np.isnan(estimate)
    panel.intervals(at[clear], stats[:, clear], "interval excludes 0", colour(1), filled=True)
    panel.intervals(at[unclear], stats[:, unclear], "interval includes 0", colour(0), filled=False)
    doubted = np.array([bool(spec.doubt) for spec in specs])
    panel.points(at[doubted], estimate[doubted], f"unreliable run ({MARK})", 2, color="black", marker="x")
    panel.gaps(at[np.isnan(estimate)])
    panel.name(plain(change_label(specs).replace(r"\$", "$"), 24, 3))


def _draw_differences(panel: _Panel, specs: list[Specification], found: list[Difference]) -> None:
    """Each run's difference from the reference. One that cannot be paired has no interval."""
    at = np.array([specs.index(difference.spec) for difference in found])
    stats = np.array([(one.row.estimate, one.row.lower, one.row.upper) for one in found]).T
    estimate, lower, _ = stats
    clear = np.array([difference.is_clear for difference in found])
    unclear, unpaired = ~clear & ~np.isnan(lower), np.isnan(lower) & ~np.isnan(estimate)
    panel.intervals(at[clear], stats[:, clear], "differs by more than chance", colour(2), filled=True)
    panel.intervals(at[unclear], stats[:, unclear], "differs within chance", GREY, filled=False)
    panel.points(at[unpaired], estimate[unpaired], "not paired", 1.5, color=GREY, marker="+")
    reference = found[0].reference
    panel.points(np.array([specs.index(reference)]), np.zeros(1), "first run", color="black", marker="D")
    panel.name("Difference from\nthe first run")


def _values_in_order(specs: list[Specification]) -> dict[str, list[str]]:
    return varied_values(sorted(specs, key=lambda spec: spec.number))


def _choice_rows(specs: list[Specification]) -> list[tuple[str, str]]:
    """Each key of the grid with each of its values. A key with many gets one row, whose value is ""."""
    values = _values_in_order(specs)
    keys = [key for key in ("scenario", *grid_keys(specs)) if key in values]
    return [(key, value) for key in keys for value in (values[key] if len(values[key]) <= _MOST_VALUES else [""])]


def _draw_choices(axes: Axes, specs: list[Specification], rows: list[tuple[str, str]]) -> None:
    """A mark under each run that has a row's value. A row without a value is shaded from its first to its last."""
    values, keys = _values_in_order(specs), list(dict.fromkeys(key for key, _ in rows))
    shades = np.array([colour(1) if spec.headline.significant else colour(0) for spec in specs])
    style: dict[str, Any] = {"marker": "|", "s": 50, "linewidths": min(5, 150 / len(specs))}
    labels = []
    for y, (key, value) in enumerate(rows):
        if keys.index(key) % 2:
            axes.axhspan(y - 0.5, y + 0.5, color="#f0f0f0", linewidth=0, zorder=0)
        having = [spec.choices.get(key) == value if value else key in spec.choices for spec in specs]
        x = np.flatnonzero(having)
        if value:
            axes.scatter(x, np.full(len(x), y), c=shades[x], **style)
            labels.append(worded_choice(specs[0].results, key, value))
        else:
            ranks = [values[key].index(specs[k].choices[key]) for k in x]
            axes.scatter(x, np.full(len(x), y), c=ranks, cmap="viridis", **style)
            labels.append(f"{key}: {values[key][0]} (dark) to {values[key][-1]}")
    tidy(axes).set_yticks(range(len(rows)), [plain(label, 26) for label in labels], fontsize=8, linespacing=0.9)
    axes.set(ylim=(max(len(rows), 1) - 0.5, -0.5), xticks=[], xlim=(-1, len(specs)))
    axes.set_xlabel("Runs, in order of their estimate", fontsize=9)
    axes.tick_params(length=0)


def _by_name(specs: list[Specification], panels: int) -> tuple[Figure, list[Axes]]:
    names = [plain(spec.label, 26, 4) for spec in specs]
    row = 0.21 + 0.12 * max(name.count("\n") for name in names)
    figure = MultilingualFigure(figsize=(WIDTH, 2.1 + row * len(specs)), layout="constrained")
    line = figure.subplots(1, panels, sharey=True, squeeze=False, width_ratios=[3, 2][:panels]).ravel().tolist()
    line[0].set_yticks(range(len(specs)), names, linespacing=0.9)
    line[0].set_ylim(len(specs) - 0.4, -0.6)
    for axes in line:
        axes.grid(axis="y", color="#eeeeee")
        axes.set_axisbelow(True)
        axes.locator_params(axis="x", nbins=3)
    return figure, line


def _over_choices(specs: list[Specification], panels: int) -> tuple[Figure, list[Axes]]:
    rows = _choice_rows(specs)
    heights = [*[2.2, 1.3][:panels], 0.2 + 0.25 * len(rows)]
    figure = MultilingualFigure(figsize=(WIDTH, 1.5 + sum(heights)), layout="constrained")
    *column, bottom = figure.subplots(len(heights), 1, sharex=True, height_ratios=heights)
    _draw_choices(bottom, specs, rows)
    return figure, column


@without_tex
def draw_specification_curve(specs: list[Specification]) -> Figure:
    found = differences(specs) if len(outcome_labels(specs)) == 1 else []
    has_differences = any(not difference.row.reason for difference in found)
    by_name = len(specs) <= _MOST_NAMED and all(len(spec.parts) == 1 for spec in specs)
    specs = sorted(specs, key=lambda spec: np.nan_to_num(spec.headline.estimate, nan=np.inf))
    figure, (first, *others) = (_by_name if by_name else _over_choices)(specs, 1 + has_differences)
    figure.suptitle(titled(headline_name(specs), *(spec.results for spec in specs)), fontsize=11)
    _draw_estimates(_Panel(first, len(specs), by_name), specs)
    for axes in others:
        _draw_differences(_Panel(axes, len(specs), by_name), specs, found)
    figure.legend(ncols=2, markerscale=max(1, np.sqrt(len(specs)) / 5), **LEGEND_STYLE)
    return figure


@without_tex
def specification_curve(sweep: xr.Dataset, outcome: str | None = None) -> Figure:
    """Every run's headline effect in order, with its difference from the first run and its name or choices.

    Args:
        sweep: The results of a sweep.
        outcome: Which outcome to draw, if the sweep has several.

    Example:
        After `studyrunner run -m study=demo estimator=hajek,regression output=sweep`:

        >>> from studyrunner import figures, load
        >>> figure = figures.specification_curve(load("sweep"))
    """
    return draw_specification_curve(finished_specifications(sweep, outcome))

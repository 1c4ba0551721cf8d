"""Figures of a simulation study's measures against its settings, and of the search for a wanted power."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy.special import stdtrit

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.report.choice.cells import Cell
from studyrunner.report.choice.performance import Performance, Study, effect_title, study_of
from studyrunner.report.choice.solutions import solutions
from studyrunner.report.choice.sweep_runs import label_of
from studyrunner.report.figures.canvas import GREY, WIDTH, colour, legend, marker, panel, plain, tidy
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.report.prose.power import USUAL_POWER
from studyrunner.report.tables.performance import MEASURES, SHARES

#: Side by side in one figure, one for each value of the other swept keys.
_MOST_COLUMNS = 3
_MOST_SEARCHES = 8


class _Axis(NamedTuple):
    """The swept key with the most values, or the methods if there is one cell."""

    key: str
    places: dict[str, float]  # of its values
    is_numeric: bool

    def place(self, row: Performance) -> float:
        return self.places[row.cell.values.get(self.key, "none") if self.key else row.method]

    def label(self, axes: Axes) -> None:
        places = np.array(list(self.places.values()))
        if self.is_numeric and places.min() > 0 and places.max() >= 4 * places.min():
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        shown = list(self.places.items())[:: -(-len(places) // 5) if self.is_numeric else 1]
        slant: dict[str, Any] = {} if self.is_numeric else {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks([place for _, place in shown], [plain(value, 20) for value, _ in shown], **slant)
        axes.margins(x=0.08 if self.is_numeric else 0.5 / len(places))


def _axis(study: Study) -> _Axis:
    keys = dict.fromkeys(key for cell in study.cells for key in cell.parts)
    values = {key: list(dict.fromkeys(cell.values.get(key, "none") for cell in study.cells)) for key in keys}
    key = max(keys, key=lambda key: len(values[key]), default="")
    names = values[key] if key else study.methods
    try:
        return _Axis(key, dict(sorted(((name, float(name)) for name in names), key=lambda item: item[1])), bool(key))
    except ValueError:
        return _Axis(key, {name: float(place) for place, name in enumerate(names)}, False)


def _facet(cell: Cell, axis: _Axis) -> str:
    return label_of({key: words for key, words in cell.parts.items() if key != axis.key})


def pages(study: Study, rows: Sequence[Performance]) -> list[dict[str, list[Performance]]]:
    """The rows for each figure, by the values of the keys that are not along its axis."""
    axis, facets = _axis(study), defaultdict(list)
    for row in rows:
        facets[_facet(row.cell, axis)].append(row)
    items = list(facets.items())
    size = 2 if len(items) == 4 else _MOST_COLUMNS
    return [dict(items[first : first + size]) for first in range(0, len(items), size)]


def _share_band(shares: Array, counts: Array) -> Array:
    """Wilson's, which has a width at 0 and at 1 too. It is (2, ...)."""
    half = 1.96 * np.sqrt(shares * (1 - shares) / counts + (0.98 / counts) ** 2)
    return (shares + 1.96 * 0.98 / counts + np.array([-half, half])) / (1 + 1.96**2 / counts)


def _band(rows: list[Performance], measure: str) -> Array:
    """The 95% Monte Carlo interval of each, (2, rows)."""
    values, errors, counts = (
        np.array([row[name] for row in rows]) for name in (measure, f"{measure}_se", "replicates")
    )
    if measure in SHARES:
        return _share_band(values, counts)
    ends = values + np.outer([-1, 1], stdtrit(counts - 1, 0.975) * errors)
    return ends if measure == "bias" else np.maximum(ends, 0)


def _draw_measure(axes: Axes, rows: list[Performance], measure: str, study: Study) -> None:
    axis, scale = _axis(study), 100 if measure in SHARES else 1
    for position, method in enumerate(study.methods):
        own = sorted((row for row in rows if row.method == method), key=axis.place)
        x = np.array([axis.place(row) for row in own])
        values, (lower, upper) = scale * np.array([row[measure] for row in own]), scale * _band(own, measure)
        style: dict[str, Any] = {
            "color": colour(position),
            "marker": marker(position),
            "markersize": 4,
            "fillstyle": "none",
        }
        if axis.is_numeric and len(own) > 1:
            axes.fill_between(x, lower, upper, color=colour(position), alpha=0.15, linewidth=0)
        else:
            x = x + 0.6 * ((position + 0.5) / len(study.methods) - 0.5) * bool(axis.key and not axis.is_numeric)
            axes.vlines(x, lower, upper, color=colour(position), linewidth=1)
        axes.plot(
            x, values, linestyle="-" if axis.is_numeric else "none", linewidth=1, label=plain(method, 30), **style
        )
    aims = {"bias": [0.0], "coverage": [100 * row.analysed.level for row in rows], "power": [100 * USUAL_POWER]}
    for aim in set(aims.get(measure, ())):
        axes.axhline(aim, color=GREY, linewidth=0.8, linestyle=":" if measure == "power" else "-", zorder=1)
    axis.label(tidy(axes))
    axes.tick_params(labelsize=8)
    axes.locator_params(axis="y", nbins=4)


def _grid(title: str, shape: tuple[int, int], study: Study, share_rows: bool) -> tuple[Figure, Array]:
    axis = _axis(study)
    below = 0.2 * len(study.methods) / 2 * bool(axis.key) + 0.7 * (not axis.is_numeric)
    figure = MultilingualFigure(
        figsize=(WIDTH, 1 + below + (1.25 if share_rows else 1.6) * shape[0]), layout="constrained"
    )
    figure.suptitle(plain(title, 56), fontsize=11)
    return figure, figure.subplots(*shape, squeeze=False, sharex=True, sharey="row" if share_rows else False)


def _finished(figure: Figure, grid: Array, study: Study) -> Figure:
    key = _axis(study).key
    for axes in grid[-1] if grid.shape[1] < 3 else grid[-1, 1:2]:
        axes.set_xlabel(plain(study.cells[0].called(key) or "Method", 28), fontsize=9)
    if key and len(study.methods) > 1:
        legend(figure)
    return figure


@without_tex
def draw_performance(study: Study, facets: dict[str, list[Performance]]) -> Figure:
    title = effect_title([row for rows in facets.values() for row in rows])
    every = [list(page) for page in pages(study, study.headline)]
    title += f" ({every.index(list(facets)) + 1} of {len(every)})" * (len(every) > 1)
    if list(facets) == [""]:
        figure, grid = _grid(title, (3, 2), study, share_rows=False)
        for axes, (measure, heading) in zip(grid.ravel(), MEASURES.items(), strict=True):
            _draw_measure(axes, facets[""], measure, study)
            axes.set_ylabel(heading, fontsize=9)
        return _finished(figure, grid, study)
    figure, grid = _grid(title, (len(MEASURES), len(facets)), study, share_rows=True)
    for line, (measure, heading) in zip(grid, MEASURES.items(), strict=True):
        for axes, rows in zip(line, facets.values(), strict=True):
            _draw_measure(axes, rows, measure, study)
        line[0].set_ylabel(heading, fontsize=9)
    for axes, facet in zip(grid[0], facets, strict=True):
        axes.set_title(plain(facet, 60 // len(facets), 4), fontsize=9)
    return _finished(figure, grid, study)


def study_to_draw(results: xr.Dataset) -> Study:
    study = study_of(results)
    require(study.cells, "This figure takes a simulation, or a sweep of them.")
    require(study.headline, "No method could estimate the headline effect in these simulations.")
    return study


@without_tex
def performance(results: xr.Dataset, page: int = 1) -> Figure:
    """Each measure of the headline effect against the swept key that has most values, with 95% Monte Carlo bands.

    Each method has a line, and each value of the other swept keys a column of panels.

    Args:
        results: Those of a simulation, or of a sweep of them.
        page: Which figure, from 1, if the other keys have more values than fit in one.

    Example:
        After `studyrunner simulate study=trial_power design.n_clusters=24,48 replicates=10 output=power`:

        >>> from studyrunner import figures, load
        >>> figure = figures.performance(load("power"))
    """
    study = study_to_draw(results)
    every = pages(study, study.headline)
    require(1 <= page <= len(every), f"page must be from 1 to {len(every)} for these results.")
    return draw_performance(study, every[page - 1])


@without_tex
def draw_power(study: Study) -> Figure:
    effects = [study.headline, *study.others][:4]
    facets = list(pages(study, study.every)[0])
    is_cut = len(pages(study, study.every)) > 1 or len(study.others) >= len(effects)
    figure, grid = _grid(
        "Power" + " (the table has more)" * is_cut, (len(effects), len(facets)), study, share_rows=True
    )
    for line, rows in zip(grid, effects, strict=True):
        for axes, facet in zip(line, facets, strict=True):
            _draw_measure(axes, [row for row in rows if _facet(row.cell, _axis(study)) == facet], "power", study)
            axes.set_ylim(0, 104)
            axes.set_title(plain(facet, 60 // len(facets), 4) * (axes in grid[0]), fontsize=9)
        line[0].set_ylabel(f"{plain(effect_title(rows), 20, 3)}\n(%)", fontsize=8)
    return _finished(figure, grid, study)


@without_tex
def power(sweep: xr.Dataset) -> Figure:
    """How often the main effects' intervals excluded 0, against the swept key that has most values.

    Args:
        sweep: The results of a sweep of simulations.

    Example:
        After `studyrunner simulate study=trial_power design.n_clusters=24,48 replicates=10 output=power`:

        >>> from studyrunner import figures, load
        >>> figure = figures.power(load("power"))
    """
    require(sweep.attrs.get("kind") == "sweep" and "failure" in sweep, "This figure takes a sweep of simulations.")
    return draw_power(study_to_draw(sweep))


@without_tex
def draw_search(study: Study) -> Figure:
    found = solutions(study.cells)
    require(found, "These results solved for nothing. Set solve.key.")
    title = "The search for the wanted power" + f" (the first {_MOST_SEARCHES})" * (len(found) > _MOST_SEARCHES)
    figure, axes = panel(title, plain(found[0].key_words), "Power (%)")
    for position, one in enumerate(found[:_MOST_SEARCHES]):
        ends = 100 * _share_band(one.powers, one.replicates)
        label = plain(" ".join(filter(None, [one.analysed.method, one.cell.label])), 30)
        axes.plot(one.values, 100 * one.powers, marker(position), color=colour(position), markersize=4, label=label)
        axes.vlines(one.values, *ends, color=colour(position), linewidth=1)
        axes.axhline(100 * one.power, color=GREY, linewidth=0.8, linestyle=":")
        if one.has_answer:
            axes.axvline(one.row.estimate, color=colour(position), linewidth=1)
            axes.axvspan(
                *np.clip([one.row.lower, one.row.upper], min(one.values), max(one.values)),
                color=colour(position),
                alpha=0.15,
                linewidth=0,
            )
    axes.set_ylim(0, 102)
    legend(figure)
    return figure


@without_tex
def power_search(results: xr.Dataset) -> Figure:
    """The power at each value that `solve` tried, with a line at the answer and its interval shaded.

    Args:
        results: Those of a simulation with `solve`, or of a sweep of them.

    Example:
        After `studyrunner simulate study=trial_power solve.key=design.n_clusters solve.error=.1 replicates=5 output=n`:

        >>> from studyrunner import figures, load
        >>> figure = figures.power_search(load("n"))
    """
    return draw_search(study_of(results))

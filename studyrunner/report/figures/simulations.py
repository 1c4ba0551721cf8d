"""Figures of a simulation study."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.errors import require
from studyrunner.report.choice.sweep_runs import finished_runs
from studyrunner.report.figures.canvas import GREY, LEGEND_STYLE, colour, plain, tidy
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.report.tables.power import effect_titles, sweep_power
from studyrunner.report.tables.simulations import families
from studyrunner.results.stored.estimates import main_kind
from studyrunner.results.tables.simulation_summary import summary_table

_MARKERS = "osD^v<>p"


def _panels(simulation: xr.Dataset, title: str) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """Four panels, each with its rows of the summary. Changes start from the lowest α, or from the control."""
    require(simulation.attrs.get("kind") == "simulation", "This figure takes the results of one simulation.")
    figure = MultilingualFigure(figsize=(7.5, 6.2), layout="constrained")
    figure.suptitle(title, fontsize=11)
    dim = main_kind(simulation).dim
    start = simulation[dim].values[0]
    panels: list[tuple[Axes, pd.DataFrame]] = []
    for name, rows in families(summary_table(simulation)).items():
        if (
            rows["estimand"]
            .str.startswith(("policy_", "program_", "exposure_", "subgroup_", "complier_", "horizon_"))
            .any()
        ):
            continue
        axes = figure.add_subplot(2, 2, len(panels) + 1)
        if rows[dim].isna().all():
            name += f", from α = {start:.3g}" if dim == "alpha" else f", from {plain(start, 16, 1)}"
            rows = rows[rows[f"{dim}_from"] == start]
        place = rows[dim if rows[dim].notna().any() else f"{dim}_to"]
        rows = rows.assign(place=place if dim == "alpha" else place.map(plain))
        tidy(axes).set_title(name, fontsize=10)
        axes.set_xlabel("α" if dim == "alpha" else "Arm")
        panels.append((axes, rows.dropna(subset="method")))
    return figure, panels


def _methods(rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict]]:
    """Each method's rows, and the style of its points."""
    for position, (name, points) in enumerate(rows.groupby("method", sort=False)):
        marker = {"marker": _MARKERS[position % len(_MARKERS)], "markersize": 5, "fillstyle": "none"}
        yield points, marker | {"color": colour(position), "label": plain(name, 30, 1)}


def _finish(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels() if figure.axes else ([], [])
    figure.legend(handles, labels, ncols=3, **LEGEND_STYLE)
    return figure


@without_tex
def estimate_against_truth(simulation: xr.Dataset) -> Figure:
    """Each method's mean estimate, and the true value, against α.

    Args:
        simulation: The results of one simulation.

    Example:
        After `studyrunner simulate study=demo design=table replicates=10 output=simulated`:

        >>> from studyrunner import figures, load
        >>> figure = figures.estimate_against_truth(load("simulated"))
    """
    figure, panels = _panels(simulation, "Mean estimate against the truth")
    for axes, rows in panels:
        truth = rows.drop_duplicates("place")
        axes.plot(truth["place"], truth["truth"], ".-", color="black", linewidth=1, markersize=3, label="truth")
        for points, style in _methods(rows):
            axes.plot(points["place"], points["mean_estimate"], linestyle="none", **style)
    return _finish(figure)


@without_tex
def coverage_by_alpha(simulation: xr.Dataset) -> Figure:
    """How often each method's intervals held the truth. Grey is where a perfect method would mostly fall.

    Args:
        simulation: The results of one simulation.

    Example:
        After `studyrunner simulate study=demo design=table replicates=10 output=simulated`:

        >>> from studyrunner import figures, load
        >>> figure = figures.coverage_by_alpha(load("simulated"))
    """
    figure, panels = _panels(simulation, "Coverage of the intervals")
    lowest = min([1, *(rows["coverage"].min() for _, rows in panels if len(rows))])
    for axes, rows in panels:
        for position, level in enumerate(np.unique(simulation["level"])):
            margin = 1.96 * np.sqrt(level * (1 - level) / simulation.sizes["replicate"])
            label = None if position else "nominal ± Monte Carlo error"
            axes.axhspan(100 * (level - margin), 100 * (level + margin), color="#e4e4e4", linewidth=0, label=label)
            axes.axhline(100 * level, color=GREY, linewidth=0.8)
        for points, style in _methods(rows):
            axes.plot(points["place"], 100 * points["coverage"], linewidth=1, **style)
        axes.set(ylabel="Coverage (%)", ylim=(min(100 * lowest - 2, 88), 101))
    return _finish(figure)


@without_tex
def variance_calibration(simulation: xr.Dataset) -> Figure:
    """Each method's mean estimated variance against the variance of its estimates, a point for each α.

    Args:
        simulation: The results of one simulation.

    Example:
        After `studyrunner simulate study=demo design=table replicates=10 output=simulated`:

        >>> from studyrunner import figures, load
        >>> figure = figures.variance_calibration(load("simulated"))
    """
    figure, panels = _panels(simulation, "Estimated against Monte Carlo variance")
    for axes, rows in panels:
        for points, style in _methods(rows):
            axes.plot(points["sd"] ** 2, points["mean_variance"], linestyle="none", **style)
        values = np.concatenate([rows["sd"] ** 2, rows["mean_variance"]])
        if len(values) and values.min() > 0 and values.max() > 30 * values.min():
            axes.set(xscale="log", yscale="log")
        else:
            axes.ticklabel_format(scilimits=(-2, 3))
            axes.set_title(axes.get_title(), fontsize=10, pad=16)  # clear of the power of ten
        if len(values):
            axes.plot(*[[values.min(), values.max()]] * 2, color=GREY, linewidth=0.8, label="equal")
        axes.set(xlabel="Monte Carlo variance", ylabel="Mean estimated variance")
    return _finish(figure)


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
    return draw_power(sweep_power(sweep, finished_runs(sweep)))


def _series_names(table: pd.DataFrame, choices: pd.DataFrame, x_key: str | None) -> list[str]:
    """For each row, what sets its line apart: its other choices, and its method if there are several."""
    keys: list[str] = []
    for key in choices:  # a key that follows from the earlier ones, as from a scenario, tells no series apart
        if choices.groupby([x_key, *keys])[key].nunique().max() > 1:
            keys.append(key)
    parts = [f"{key}=" + choices[key] for key in keys]
    if table["method"].nunique() > 1:
        parts.append(table["method"])
    return [" ".join(part.iloc[row] for part in parts) for row in range(len(table))]


@without_tex
def draw_power(table: pd.DataFrame) -> Figure:
    require(len(table), "No effect was estimable in these simulations.")
    choices = pd.DataFrame(table["choices"].tolist(), index=table.index).fillna("")
    key = max(choices, key=lambda name: choices[name].nunique(), default=None)
    x = table["label"] if key is None else choices[key]
    numbers = pd.to_numeric(x, errors="coerce")
    named = numbers.isna().any()
    series = _series_names(table, choices, key)
    table = table.assign(x=x.map(plain) if named else numbers, method=series)
    titles = effect_titles(table)
    height = 3.4 + named + 0.2 * (len(set(series)) // 3)
    figure = MultilingualFigure(figsize=(1 + 2.5 * len(titles), height), layout="constrained")
    grid = figure.subplots(1, len(titles), sharey=True, squeeze=False).ravel()
    for axes, (effect, title) in zip(grid, titles.items(), strict=True):
        tidy(axes).set_title(title, fontsize=9)
        axes.axhline(80, color=GREY, linewidth=0.8, linestyle=":", label="80%")
        for points, style in _methods(table[table["effect"] == effect]):
            if named:
                style["linestyle"] = "none"
            else:
                points = points.sort_values("x")
            error = 196 * np.sqrt(points["power"] * (1 - points["power"]) / points["replicates"])
            axes.errorbar(points["x"], 100 * points["power"], error, linewidth=1, **style)
        axes.set(xlabel=plain(key or "run", 30), ylim=(0, 102))
        if named:
            axes.tick_params(axis="x", labelrotation=90, labelsize=8)
    grid[0].set_ylabel("Power (%)")
    return _finish(figure)

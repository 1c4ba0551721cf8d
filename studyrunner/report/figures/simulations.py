"""Figures of one simulation's estimands, over all its values of α or its arms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.errors import require
from studyrunner.report.figures.canvas import GREY, LEGEND_STYLE, WIDTH, colour, marker, plain, tidy
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.report.tables.simulations import families
from studyrunner.results.stored.estimates import main_kind
from studyrunner.results.tables.simulation_summary import summary_table


def _panels(simulation: xr.Dataset, title: str) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """Four panels, each with its rows of the summary. Changes start from the lowest α, or from the control."""
    require(simulation.attrs.get("kind") == "simulation", "This figure takes the results of one simulation.")
    figure = MultilingualFigure(figsize=(WIDTH, 5.6), layout="constrained")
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
        tidy(axes).set_title(plain(name, 26), fontsize=9)
        if dim == "alpha":
            axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel("α" if dim == "alpha" else "Arm")
        panels.append((axes, rows.dropna(subset="method")))
    return figure, panels


def _methods(rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict]]:
    """Each method's rows, and the style of its points."""
    for position, (name, points) in enumerate(rows.groupby("method", sort=False)):
        shape = {"marker": marker(position), "markersize": 4, "fillstyle": "none"}
        yield points, shape | {"color": colour(position), "label": plain(name, 30)}


def _finish(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels() if figure.axes else ([], [])
    figure.legend(handles, labels, ncols=2, **LEGEND_STYLE)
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
        axes.set_ylabel("Mean estimate")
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
            axes.set_title(axes.get_title(), fontsize=9, pad=16)  # clear of the power of ten
        if len(values):
            axes.plot(*[[values.min(), values.max()]] * 2, color=GREY, linewidth=0.8, label="equal")
        axes.set(xlabel="Variance of estimates", ylabel="Mean reported variance")
    return _finish(figure)

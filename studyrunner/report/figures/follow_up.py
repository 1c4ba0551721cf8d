"""The figure of risk over time."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.report.choice.along_alpha import anchors
from studyrunner.report.choice.arms import arms_of
from studyrunner.report.choice.follow_up import time_unit, time_words
from studyrunner.report.choice.names import outcome_name
from studyrunner.report.figures.canvas import GREY, WIDTH, colour, legend, plain, tidy
from studyrunner.report.figures.curves import GROUPS, titled
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.results.stored.design import design_of

_MOST_COUNTS = 7  # in a row under the axis


class _Curve(NamedTuple):
    label: str
    stats: Array  # (4, H)
    shade: str
    dashes: str


@without_tex
def risk_over_time(results: xr.Dataset) -> Figure:
    """The risk by each horizon, for each own treatment and α or arm, above the numbers still followed.

    Args:
        results: Of a run with times to an event.

    Example:
        After `studyrunner run study=demo "data.outcome=illness > 12" data.time=age data.covariates=income
            "data.horizons=[40,50]"
            output=timed`:

        >>> from studyrunner import figures, load
        >>> figure = figures.risk_over_time(load("timed"))
    """
    require(results.attrs.get("kind") == "run", "This figure takes one run. Use select_run to take one from a sweep.")
    require(design_of(results).is_timed, "These results have no horizons. Set data.time and data.horizons.")
    horizons, followed = results["horizon"].to_numpy(), _followed(results)
    heights = [3, 0.3 + 0.2 * len(followed)]
    figure = MultilingualFigure(figsize=(WIDTH, sum(heights) + 1.3), layout="constrained")
    axes, below = figure.subplots(2, sharex=True, height_ratios=heights)
    event = outcome_name(results, again=True, timed=False).replace("“", "").replace("”", "")
    figure.suptitle(titled("Risk over time", results), fontsize=11)
    tidy(axes).set(
        xlabel=plain(time_words(results) or time_unit(results).capitalize()), ylabel=plain(f"Risk of {event}", 28)
    )
    axes.tick_params(labelbottom=True)
    curves = [curve for curve in _curves(results) if not np.isnan(curve.stats[0]).all()]
    for position, curve in enumerate(curves):
        estimate, _, lower, upper = curve.stats
        x = horizons + 0.008 * horizons[-1] * (position - (len(curves) - 1) / 2)
        style = {"color": curve.shade, "linestyle": curve.dashes, "label": plain(curve.label, 30, 1), "markersize": 4}
        axes.plot([0, *x], [0, *estimate], marker="o", markevery=slice(1, None), **style)
        axes.vlines(x, lower, upper, color=curve.shade, linewidth=1)
    axes.set_xlim(-0.05 * horizons[-1], 1.07 * horizons[-1])
    axes.set_ylim(bottom=min(0, axes.dataLim.y0))
    _write_counts(below, np.append(0, horizons), followed)
    legend(figure)
    return figure


def _curves(results: xr.Dataset) -> list[_Curve]:
    """Treated units are dashed. Colours tell the arms, or the two values of α, apart."""
    design = design_of(results)
    named = design.has_named_arms
    dim, prefix = ("arm", "horizon_arm_") if named else ("alpha", "horizon_")
    if design.goes_by_arm:
        places = {arm.place: arm.name for arm in arms_of(results)}
    else:
        places = {alpha: f"α = {alpha:.3g}" for alpha in anchors(results)}
    if design.has_whole_arms:
        risks = results[f"{prefix}marginal_outcome"]
        return [
            _Curve(name, risks.sel({dim: at}).values, colour(k), "-") for k, (at, name) in enumerate(places.items())
        ]
    risks = results[f"{prefix}outcome" if named else "horizon_mean_outcome"]
    return [
        _Curve(f"{group}, {name}", risks.sel({dim: at, "treatment": own}).values, colour(k), "--" if own else "-")
        for k, (at, name) in enumerate(places.items())
        for own, group in enumerate(GROUPS)
    ]


def _followed(results: xr.Dataset) -> dict[str, Array]:
    """At the start and at each horizon, by arm or else by own treatment."""
    if "cluster_targets" in results:
        at_start = results["cluster_targets"].to_numpy()
    else:
        sizes = results["cluster_size"].to_numpy()
        treated = np.round(results["coverage"].to_numpy() * sizes)
        at_start = np.column_stack([sizes - treated, treated])
    counts = np.concatenate([at_start[:, None], results["cluster_followed"].to_numpy()], axis=1)
    if design_of(results).goes_by_arm:
        return {arm.name: counts[arm.clusters].sum(axis=(0, 2)) for arm in arms_of(results)}
    return dict(zip(GROUPS, counts.sum(axis=0).T, strict=True))


def _write_counts(axes: Axes, times: Array, followed: dict[str, Array]) -> None:
    """For the times that are far enough apart to read, working back from the last."""
    shown = [len(times) - 1]
    for position in reversed(range(len(times) - 1)):
        if times[shown[-1]] - times[position] >= times[-1] / _MOST_COUNTS:
            shown.append(position)
    for row, counts in enumerate(followed.values()):
        for position in shown:
            axes.text(times[position], row, f"{counts[position]:,.0f}", ha="center", va="center", fontsize=8)
    axes.set_title("Still followed", fontsize=9, color=GREY, loc="left")
    axes.set_yticks(range(len(followed)), [plain(name, 16, 1) for name in followed], fontsize=8)
    axes.set_ylim(len(followed) - 0.5, -0.5)
    axes.tick_params(length=0, labelbottom=False)
    axes.spines[:].set_visible(False)

"""Drawing an estimate along α: as a curve, or as points at a trial's arms."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.report.choice.names import joined, outcome_name, treatment_name
from studyrunner.report.figures.canvas import mark_gaps, marker, plain
from studyrunner.results.stored.design import design_of

GROUPS = ("untreated", "treated")
DASHES = ("-", "--")  # of those groups


def outcome_label(results: xr.Dataset) -> str:
    require(results.attrs.get("kind") == "run", "This figure takes one run. Use select_run to take one from a sweep.")
    return plain(outcome_name(results, again=True).replace("“", "").replace("”", ""), 28)


def titled(words: str, *runs: xr.Dataset) -> str:
    """A figure's title: the treatment and the outcome, over the words for what it shows of them."""
    treatments = joined([*dict.fromkeys(treatment_name(run, again=True) for run in runs)])
    outcomes = joined([*dict.fromkeys(outcome_name(run, again=True) for run in runs)])
    subject = f"Effects of {treatments} on {outcomes}".replace("“", "").replace("”", "")
    return "\n".join(plain(line, 56) for line in (subject, words) if line)


def draw_curve(
    axes: Axes, values: xr.DataArray, shade: str, label: str | None = None, group: int | None = None
) -> None:
    """An estimate along its α dimension, with its pointwise interval. `group` names whose gaps it marks."""
    x = values[values.dims[-1]].to_numpy()
    estimate, _, lower, upper = values.to_numpy()
    axes.plot(
        x,
        estimate,
        color=shade,
        label=label,
        marker=marker(group or 0) if len(x) <= 6 else None,
        markersize=4,
        linestyle=DASHES[group or 0],
    )
    axes.fill_between(x, lower, upper, color=shade, alpha=0.18, linewidth=0)
    lost = np.pad(np.isnan(estimate), 1, constant_values=True)
    if (alone := ~lost[1:-1] & lost[:-2] & lost[2:]).any():
        axes.plot(x[alone], estimate[alone], "o", color=shade, markersize=4)
        axes.vlines(x[alone], lower[alone], upper[alone], color=shade)
    _mark_gaps(axes, x[lost[1:-1]], shade, group)


def draw_arms(axes: Axes, values: xr.DataArray, shade: str, label: str | None = None, group: int | None = None) -> None:
    """As `draw_curve`, but as points, since a trial says nothing of what lies between its arms."""
    arms = values[values.dims[-1]].to_numpy()
    estimate, _, lower, upper = values.to_numpy()
    span = np.ptp(arms) or 1
    x = arms + (0 if group is None else span * 0.012 * (2 * group - 1))
    axes.plot(x, estimate, marker(group or 0), color=shade, label=label, markersize=5)
    axes.vlines(x, lower, upper, color=shade)
    _mark_gaps(axes, arms[np.isnan(estimate)], shade, group)
    axes.set_xticks(arms, [f"{arm:.3g}" for arm in arms])
    axes.set_xlim(arms[0] - 0.1 * span, arms[-1] + 0.1 * span)


def _mark_gaps(axes: Axes, x: Array, shade: str, group: int | None) -> None:
    whose = "" if group is None else f" ({GROUPS[group]})"
    mark_gaps(axes, x, shade, f"not estimable{whose}", "x+"[group or 0])


def drawer(results: xr.Dataset) -> Callable[..., None]:
    """How to draw an estimate along α."""
    return draw_arms if design_of(results).is_trial else draw_curve

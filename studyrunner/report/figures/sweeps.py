"""The curves of a sweep's runs, and what all figures of a sweep share."""

from collections import defaultdict

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from studyrunner.errors import require, unknown
from studyrunner.numerics import Array
from studyrunner.report.choice.along_alpha import anchors
from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.own_words import worded_choice
from studyrunner.report.choice.specifications import Specification, specifications
from studyrunner.report.choice.sweep_runs import finished_runs
from studyrunner.report.figures.canvas import GREY, WIDTH, colour, plain, tidy, zero_line
from studyrunner.report.figures.curves import drawer, outcome_label, titled
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.results.stored.design import design_of

_MOST_ROWS = 16
_WIDE = 3


def finished_specifications(sweep: xr.Dataset, outcome: str | None = None) -> list[Specification]:
    """Those of one outcome, or all."""
    require(
        sweep.attrs.get("kind") == "sweep" and "joint_cov" in sweep, "This figure takes a sweep with finished runs."
    )
    runs = finished_runs(sweep)
    outcomes = {number: stored(run, "config")["data"]["outcome"] for number, run in runs.items()}
    if outcome is not None and outcome not in outcomes.values():
        raise unknown("outcome", outcome, outcomes.values())
    return specifications(sweep, {number: run for number, run in runs.items() if outcome in (None, outcomes[number])})


def varied_values(specs: list[Specification]) -> dict[str, list[str]]:
    """The values of each key that varies, in the order of the runs."""
    values: dict[str, dict[str, None]] = defaultdict(dict)
    for spec in specs:
        for key, value in spec.choices.items():
            values[key][value] = None
    optional = {key for key in values if any(key not in spec.choices for spec in specs)}
    return {key: list(taken) for key, taken in values.items() if len(taken) > 1 or key in optional}


def headline_stats(specs: list[Specification]) -> Array:
    """The estimates, lower ends and upper ends, (3, runs)."""
    return np.array([(spec.headline.estimate, spec.headline.lower, spec.headline.upper) for spec in specs]).T


def outcome_labels(specs: list[Specification]) -> set[str]:
    return {outcome_label(spec.results) for spec in specs}


def change_label(specs: list[Specification]) -> str:
    outcomes = outcome_labels(specs)
    return f"Change in {outcomes.pop() if len(outcomes) == 1 else 'the outcome'}"


def _rows(specs: list[Specification]) -> dict[str, list[Specification]]:
    """A row for each run; or, if there are many, for each value of the first key that has few."""
    if len(specs) <= _MOST_ROWS:
        return {spec.label: [spec] for spec in specs}
    key = next((key for key, values in varied_values(specs).items() if len(values) <= _MOST_ROWS), None)
    rows = defaultdict(list)
    for spec in specs:
        rows[worded_choice(spec.results, key, spec.choices.get(key, "none")) if key else "all runs"].append(spec)
    return rows


def _share_scale(column: Array) -> None:
    """Rows share their y axis, apart from those so much taller than the rest that they would flatten them."""
    limits = np.array([np.nan_to_num(axes.dataLim.intervaly, posinf=0, neginf=0) for axes in column])
    limits = np.column_stack([limits.min(axis=1, initial=0), limits.max(axis=1, initial=0)])
    heights = np.ptp(limits, axis=1)
    if not heights.any():
        return
    shared = heights <= _WIDE * np.quantile(heights[heights > 0], 0.25, method="lower")
    low, high = limits[shared].min(), limits[shared].max()
    for axes, shares in zip(column, shared, strict=True):
        if shares:
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        else:
            axes.set_facecolor("#fff3d6")
            axes.annotate(
                "own scale", (0.98, 0.97), xycoords="axes fraction", ha="right", va="top", fontsize=8, color=GREY
            )


def _draw_row(line: Array, label: str, specs: list[Specification]) -> None:
    """The direct curve and two indirect ones. Runs that share a row get thin lines without intervals."""
    for spec in specs:
        indirect = spec.results["indirect"].sel(treatment=0)
        curves = [spec.results["direct"], *(indirect.sel(alpha_from=start) for start in anchors(spec.results))]
        for axes, curve in zip(line, curves, strict=True):
            if len(specs) == 1:
                drawer(spec.results)(axes, curve, colour(0))
            else:
                estimate, *_ = curve.values
                style = "-" if len(estimate) > 1 and not np.isnan(estimate).any() else ".-"
                axes.plot(spec.results["alpha"].values, estimate, style, color=colour(0), linewidth=0.7, alpha=0.45)
    shared = f" ({len(specs)} runs)" * (len(specs) > 1)
    line[0].annotate(
        plain(label + shared, 58), (0, 1), (0, 4), "axes fraction", "offset points", fontsize=9, weight="bold"
    )


def with_curves(specs: list[Specification]) -> list[Specification]:
    return [spec for spec in specs if not design_of(spec.results).goes_by_arm]


@without_tex
def draw_curves(specs: list[Specification]) -> Figure:
    specs = [spec for spec in specs if "alpha" in spec.results.dims]
    require(specs, "These runs have named arms, and no curves along α. Draw specification_curve.")
    rows = _rows(specs)
    one_scale = len(outcome_labels(specs)) == 1
    above = 0.15 * any(len(label) > 48 for label in rows)  # for labels of two lines
    height = 1.3 + (1.1 + above) * len(rows) + above
    figure = MultilingualFigure(figsize=(WIDTH, height))
    figure.suptitle(titled("", *(spec.results for spec in specs)), y=1 - 0.1 / height, fontsize=11)
    figure.supylabel(change_label(specs).replace("\n", " "), fontsize=10)
    margins = {"left": 0.15, "right": 0.98, "top": 1 - (1.1 + above) / height, "bottom": 0.5 / height}
    grid = figure.subplots(
        len(rows), 3, squeeze=False, gridspec_kw=margins | {"wspace": 0.38, "hspace": 0.36 + 1.3 * above}
    )
    for line, (label, sharing) in zip(grid, rows.items(), strict=True):
        _draw_row(line, label, sharing)
    ends = {anchors(spec.results) for spec in specs}
    starts = [f"α = {start:.3g}" for start in next(iter(ends))] if len(ends) == 1 else ["low α", "high α"]
    for column, title in zip(grid.T, ["Direct", *(f"Indirect from\n{start}" for start in starts)], strict=True):
        # Set once, since linked axes cost time quadratic in the number of rows.
        x_limits = np.array([axes.get_xlim() for axes in column])
        for axes in column:
            tidy(axes).set_xlim(x_limits.min(), x_limits.max())
            axes.tick_params(labelsize=8, labelbottom=axes is column[-1])
            axes.locator_params(nbins=3)
            zero_line(axes)
        if one_scale:
            _share_scale(column)
        column[0].set_title(title, fontsize=10, pad=20 + 72 * above)
        column[-1].set_xlabel("α")
    return figure


@without_tex
def curves_by_run(sweep: xr.Dataset, outcome: str | None = None) -> Figure:
    """The direct effect and two indirect curves on the untreated, a row for each run. Many runs share rows.

    Args:
        sweep: The results of a sweep.
        outcome: Which outcome to draw, if the sweep has several.

    Example:
        After `studyrunner run -m study=demo estimator=hajek,regression output=sweep`:

        >>> from studyrunner import figures, load
        >>> figure = figures.curves_by_run(load("sweep"))
    """
    return draw_curves(finished_specifications(sweep, outcome))

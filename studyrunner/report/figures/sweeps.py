"""Figures of a sweep of runs."""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.errors import require, unknown
from studyrunner.numerics import Array
from studyrunner.report.choice.along_alpha import anchors
from studyrunner.report.choice.differences import Difference, differences
from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.own_words import worded_choice
from studyrunner.report.choice.soundness import MARK
from studyrunner.report.choice.specifications import Specification, headline_name, specifications
from studyrunner.report.choice.sweep_runs import finished_runs
from studyrunner.report.figures.canvas import GREY, colour, mark_gaps, plain, tidy, zero_line
from studyrunner.report.figures.curves import drawer, outcome_label
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.results.stored.design import design_of

_MOST_ROWS = 16
_MOST_VALUES = 16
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


def _values(specs: list[Specification]) -> dict[str, list[str]]:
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


def _outcomes(specs: list[Specification]) -> set[str]:
    return {outcome_label(spec.results) for spec in specs}


def _rows(specs: list[Specification]) -> dict[str, list[Specification]]:
    """A row for each run; or, if there are many, for each value of the first key that has few."""
    if len(specs) <= _MOST_ROWS:
        return {spec.label: [spec] for spec in specs}
    key = next((key for key, values in _values(specs).items() if len(values) <= _MOST_ROWS), None)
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
                "own scale", (0.98, 0.97), xycoords="axes fraction", ha="right", va="top", fontsize=7, color=GREY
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
    text = plain(label.replace("_", " ").replace("=", "= ") if len(label) > 18 else label, 18, 6)
    if len(specs) > 1:
        text += f"\n({len(specs)} runs)"
    line[0].annotate(text, (0.01, 0.5), xycoords=("figure fraction", "axes fraction"), va="center", fontsize=8)


def with_curves(specs: list[Specification]) -> list[Specification]:
    return [spec for spec in specs if not design_of(spec.results).goes_by_arm]


@without_tex
def draw_curves(specs: list[Specification]) -> Figure:
    specs = [spec for spec in specs if "alpha" in spec.results.dims]
    require(specs, "These runs have named arms, and no curves along α. Draw specification_curve.")
    rows = _rows(specs)
    one_scale = len(_outcomes(specs)) == 1
    height = 0.9 + 1.25 * len(rows)
    figure = MultilingualFigure(figsize=(8, height))
    margins = {"left": 0.21, "right": 0.98, "top": 1 - 0.4 / height, "bottom": 0.5 / height}
    grid = figure.subplots(len(rows), 3, squeeze=False, gridspec_kw=margins | {"wspace": 0.38, "hspace": 0.18})
    for line, (label, sharing) in zip(grid, rows.items(), strict=True):
        _draw_row(line, label, sharing)
    ends = {anchors(spec.results) for spec in specs}
    starts = [f"α = {start:.3g}" for start in next(iter(ends))] if len(ends) == 1 else ["low α", "high α"]
    for column, title in zip(grid.T, ["Direct", *(f"Indirect from {start}" for start in starts)], strict=True):
        # Set once, since linked axes cost time quadratic in the number of rows.
        x_limits = np.array([axes.get_xlim() for axes in column])
        for axes in column:
            tidy(axes).set_xlim(x_limits.min(), x_limits.max())
            axes.tick_params(labelsize=8, labelbottom=axes is column[-1])
            axes.locator_params(nbins=4)
            zero_line(axes)
        if one_scale:
            _share_scale(column)
        column[0].set_title(title, fontsize=10)
        column[-1].set_xlabel("α")
    return figure


def _dot_size(count: int) -> float:
    return float(np.clip(900 / count, 4, 30))


def _draw_estimates(axes: Axes, specs: list[Specification]) -> None:
    x = np.arange(len(specs))
    size = _dot_size(len(specs))
    estimate, low, high = headline_stats(specs)
    significant = np.array([spec.headline.significant for spec in specs])
    zero_line(tidy(axes))
    for chosen, shade, label in ((significant, colour(1), "excludes"), (~significant, colour(0), "includes")):
        axes.vlines(x[chosen], low[chosen], high[chosen], color=shade, linewidth=min(1.5, 120 / len(specs)), alpha=0.7)
        axes.scatter(x[chosen], estimate[chosen], size, shade, linewidths=0, label=f"interval {label} 0", zorder=3)
    if (doubted := np.array([bool(spec.doubt) for spec in specs])).any():
        label = f"unreliable run ({MARK})"
        axes.scatter(
            x[doubted], estimate[doubted], 1.6 * size, "black", marker="x", linewidths=1, label=label, zorder=4
        )
    mark_gaps(axes, x[np.isnan(estimate)])
    outcomes = _outcomes(specs)
    axes.set_ylabel(f"Change in {outcomes.pop() if len(outcomes) == 1 else 'the outcome'}")
    scale = 5 / np.sqrt(size)
    axes.legend(frameon=False, fontsize=9, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), markerscale=scale)


def _draw_differences(axes: Axes, specs: list[Specification], found: list[Difference]) -> None:
    """Under each run, its difference from the reference. One that cannot be paired has no interval."""
    x = np.array([specs.index(difference.spec) for difference in found])
    estimate, low, high = np.array([(one.row.estimate, one.row.lower, one.row.upper) for one in found]).T
    clear, size = np.array([difference.is_clear for difference in found]), _dot_size(len(specs))
    paired = ~np.isnan(low)
    zero_line(tidy(axes))
    for chosen, shade, label in ((clear, colour(2), "more than chance"), (paired & ~clear, GREY, "within chance")):
        if chosen.any():
            axes.vlines(x[chosen], low[chosen], high[chosen], color=shade, linewidth=min(1.5, 120 / len(specs)))
            axes.scatter(x[chosen], estimate[chosen], size, shade, linewidths=0, label=label, zorder=3)
    if not paired.all():
        axes.scatter(x[~paired], estimate[~paired], size, "white", edgecolors=GREY, label="not paired", zorder=3)
    reference = found[0].reference
    axes.scatter(specs.index(reference), 0, size, "black", marker="D", label=plain(reference.label, 30, 1), zorder=3)
    axes.set_ylabel("Difference from\nthe first run")
    axes.legend(frameon=False, fontsize=9, ncols=4, loc="lower right", bbox_to_anchor=(1, 1))


def _draw_choices(
    axes: Axes, specs: list[Specification], values: dict[str, list[str]], rows: list[tuple[str, str]]
) -> None:
    """A row for each key and value, with a mark under each run that has it. A row without a value shows them all."""
    shades = np.array([colour(1) if spec.headline.significant else colour(0) for spec in specs])
    crowded = len(specs) >= 60
    size = _dot_size(len(specs)) * (8 if crowded else 1)
    labels = []
    for y, (key, value) in enumerate(rows):
        if list(values).index(key) % 2:
            axes.axhspan(y - 0.5, y + 0.5, color="#f0f0f0", linewidth=0, zorder=0)
        x = np.flatnonzero([spec.choices.get(key) == value if value else key in spec.choices for spec in specs])
        ranks = [values[key].index(spec.choices[key]) for spec in specs if key in spec.choices]
        style: dict[str, Any] = {"c": shades[x]} if value else {"c": ranks, "cmap": "viridis"}
        axes.scatter(x, np.full(len(x), y), size, marker="|" if crowded else "s", **style)
        ends = f"{key}: {values[key][0]} (dark) to {values[key][-1]}"
        labels.append(worded_choice(specs[0].results, key, value) if value else ends)
    tidy(axes).set_yticks(range(len(rows)), [plain(label, 44, 1) for label in labels], fontsize=8)
    axes.set_ylim(max(len(rows), 1) - 0.5, -0.5)


@without_tex
def draw_specification_curve(specs: list[Specification]) -> Figure:
    values = dict(sorted(_values(specs).items()))
    found = differences(specs) if len(_outcomes(specs)) == 1 else []
    middle = [1.5] if any(not difference.row.reason for difference in found) else []
    specs = sorted(specs, key=lambda spec: np.nan_to_num(spec.headline.estimate, nan=np.inf))
    named = "scenario" in values and len(specs) == len(values["scenario"]) <= 40
    # A key with many values gets one row, shaded from its first value to its last.
    rows = [
        (key, value)
        for key, taken in values.items()
        if not (named and key == "scenario")
        for value in (taken if len(taken) <= _MOST_VALUES else [""])
    ]
    lower = 0.3 + 0.19 * len(rows)
    figure = MultilingualFigure(figsize=(8, 3.2 + 1.2 * sum(middle) + lower + 1.1 * named), layout="constrained")
    top, *between, bottom = figure.subplots(2 + len(middle), 1, sharex=True, height_ratios=[2.6, *middle, lower])
    figure.suptitle(plain(headline_name(specs), 80), fontsize=11)
    _draw_estimates(top, specs)
    for axes in between:
        _draw_differences(axes, specs, found)
    _draw_choices(bottom, specs, values, rows)
    bottom.set(xticks=[], xlim=(-1, len(specs)), xlabel="Runs, in order of their estimate")
    if named:
        names = [plain(spec.label, 26, 1) for spec in specs]
        bottom.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor", fontsize=8)
    bottom.tick_params(length=0, color=GREY)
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


@without_tex
def specification_curve(sweep: xr.Dataset, outcome: str | None = None) -> Figure:
    """Every run's headline effect in order, with its difference from the first run and its choices beneath it.

    Args:
        sweep: The results of a sweep.
        outcome: Which outcome to draw, if the sweep has several.

    Example:
        After `studyrunner run -m study=demo estimator=hajek,regression output=sweep`:

        >>> from studyrunner import figures, load
        >>> figure = figures.specification_curve(load("sweep"))
    """
    return draw_specification_curve(finished_specifications(sweep, outcome))

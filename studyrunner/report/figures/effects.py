"""Figures of a run's estimates."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from studyrunner.analysis.estimation.gaps import INELIGIBLE
from studyrunner.errors import require
from studyrunner.report.choice.along_alpha import anchors, require_alpha
from studyrunner.report.choice.effect import Effect, Row, level_text
from studyrunner.report.choice.headline import subgroup_effects, subgroup_names
from studyrunner.report.choice.population import main_group
from studyrunner.report.figures.canvas import (
    ALPHA_LABEL,
    GREY,
    WIDTH,
    colour,
    legend,
    mark_gaps,
    mark_row_gap,
    panel,
    plain,
    tidy,
    zero_line,
)
from studyrunner.report.figures.curves import GROUPS, draw_curve, drawer, outcome_label, titled
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.results.stored.design import design_of


def _x_label(results: xr.Dataset) -> str:
    require_alpha(results)
    return "α, the arm's nominal coverage" if design_of(results).is_trial else ALPHA_LABEL


def _indirect_words(results: xr.Dataset, treatment: int) -> str:
    """For outcomes that have no treatment of their own, the indirect effect is the overall one."""
    is_overall = design_of(results).has_outcomes_elsewhere and not treatment
    return "Overall effect" if is_overall else f"Indirect effect on the {GROUPS[treatment]}"


def _effect(results: xr.Dataset, title: str, x_label: str, name: str, **at: float) -> Figure:
    outcome = outcome_label(results)
    figure, axes = panel(titled(title, results), x_label, f"Change in {outcome}")
    zero_line(axes)
    drawer(results)(axes, results[name].sel(at), colour(0), f"estimate, {level_text(results)} interval")
    lower, upper = results[f"{name}_band"].sel(at).to_numpy()
    style = "_" if design_of(results).is_trial else "--"
    axes.plot(results["alpha"], lower, style, color=colour(0), linewidth=0.9, label="simultaneous band")
    axes.plot(results["alpha"], upper, style, color=colour(0), linewidth=0.9)
    legend(figure)
    return figure


@without_tex
def mean_outcome(results: xr.Dataset) -> Figure:
    """The mean outcome of untreated and treated units against α.

    Args:
        results: The results of one run.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.mean_outcome(load("demo"))
    """
    outcome = outcome_label(results)
    title, groups = "Mean outcome, by own treatment", list(GROUPS)
    if design_of(results).has_outcomes_elsewhere:  # which are stored as those of untreated units
        title, groups = "Mean outcome", [f"estimate, {level_text(results)} interval"]
    figure, axes = panel(titled(title, results), _x_label(results), outcome)
    for treatment, group in enumerate(groups):
        drawer(results)(axes, results["mean_outcome"].sel(treatment=treatment), colour(treatment), group, treatment)
    legend(figure)
    return figure


@without_tex
def direct_effect(results: xr.Dataset) -> Figure:
    """The effect of a unit's own treatment against α, with its interval and simultaneous band.

    Args:
        results: The results of one run.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.direct_effect(load("demo"))
    """
    return _effect(results, "Direct effect", _x_label(results), "direct")


@without_tex
def indirect_effect(results: xr.Dataset, alpha_from: float | None = None, treatment: int = 0) -> Figure:
    """The effect of moving coverage from the stored value of α nearest `alpha_from` to each other one.

    Args:
        results: The results of one run.
        alpha_from: Where the change starts. By default, where the report's main comparison does.
        treatment: 0 for the effect on the untreated, and 1 for that on the treated.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.indirect_effect(load("demo"))
    """
    require_alpha(results)
    if alpha_from is None:
        start, _ = anchors(results)
    else:
        start = float(results["alpha"].sel(alpha=alpha_from, method="nearest"))
    title = f"{_indirect_words(results, treatment)}, from α = {start:.3g}"
    return _effect(results, title, "α after the change", "indirect", treatment=treatment, alpha_from=start)


@without_tex
def indirect_surface(results: xr.Dataset, treatment: int = 0) -> Figure:
    """The indirect effect for every pair of α, with dots where its interval excludes 0.

    Args:
        results: The results of one run.
        treatment: 0 for the effect on the untreated, and 1 for that on the treated.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.indirect_surface(load("demo"))
    """
    outcome = outcome_label(results)
    require_alpha(results)
    figure, axes = panel(
        titled(_indirect_words(results, treatment), results), "α after the change", "α before the change"
    )
    alpha = results["alpha"].to_numpy()
    estimate, _, lower, upper = results["indirect"].sel(treatment=treatment).values
    reach = np.abs(np.nan_to_num(estimate)).max() or 1
    if np.isnan(estimate).any():
        axes.set_facecolor("#bbbbbb")
        axes.scatter([], [], 6, "#bbbbbb", marker="s", label="not estimable")
    mesh = axes.pcolormesh(alpha, alpha, estimate, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest")
    mesh.set_rasterized(len(alpha) > 20)  # so many cells make a PDF slow to write and to open
    if len(alpha) > 1:  # or the outer cells would reach to values of α that were not estimated
        axes.set(xlim=(alpha.min(), alpha.max()), ylim=(alpha.min(), alpha.max()))
    figure.colorbar(mesh, label=f"Change in {outcome}")
    before, after = np.nonzero((lower > 0) | (upper < 0))
    size = min(12, 70 / len(alpha))
    label = f"{level_text(results)} interval excludes 0"
    axes.scatter(alpha[after], alpha[before], size, "black", linewidths=0, label=label)
    legend(figure, markerscale=3 / np.sqrt(size))
    return figure


@without_tex
def program_outcome(results: xr.Dataset) -> Figure:
    """The marginal mean outcome against each programme's mean coverage, beside the allocation's against α.

    Args:
        results: Of a run with a programme.

    Example:
        After `studyrunner run study=demo program=odds_multiplier output=program`:

        >>> from studyrunner import figures, load
        >>> figure = figures.program_outcome(load("program"))
    """
    outcome = outcome_label(results)
    require(design_of(results).has_program, "These results have no programme. Set program=odds_multiplier.")
    figure, axes = panel(titled("Mean outcome under each programme", results), "Mean coverage", outcome)
    draw_curve(axes, results["marginal_outcome"], GREY, "every cluster at that α")
    x = results["program_coverage"].to_numpy()
    estimate, _, lower, upper = results["program_marginal_outcome"].to_numpy()
    axes.plot(x, estimate, "o", color=colour(0), label=f"programme, {level_text(results)} interval")
    axes.vlines(x, lower, upper, color=colour(0))
    mark_gaps(axes, x[np.isnan(estimate)], colour(0), "programme not estimable")
    for k in np.unique(np.linspace(0, len(x) - 1, 5).round().astype(int)):
        label = plain(results["program_label"].values[k], 16, 1)
        axes.annotate(
            label, (x[k], upper[k]), (0, 3), textcoords="offset points", ha="center", fontsize=8, color=colour(0)
        )
    axes.margins(0.1)
    legend(figure)
    return figure


def _forest_rows(results: xr.Dataset, effect: Effect) -> list[tuple[str, Row]]:
    """The main result and each subgroup's, by name, without those that need a treatment that they cannot get."""
    rows = [(main_group(results), effect.row(results))]
    rows += [(shown, effect.within(name).row(results)) for name, shown in subgroup_names(results).items()]
    return [(name, row) for name, row in rows if row.reason != INELIGIBLE]


@without_tex
def subgroups(results: xr.Dataset) -> Figure:
    """A forest plot of the main effects in each subgroup, beneath the main result.

    Args:
        results: Of a run with subgroups.

    Example:
        After `studyrunner run study=demo data.subgroups=region output=groups`:

        >>> from studyrunner import figures, load
        >>> figure = figures.subgroups(load("groups"))
    """
    outcome = outcome_label(results)
    require(subgroup_names(results), "These results have no subgroups. Set data.subgroups.")
    main = main_group(results)
    panels = [(effect, _forest_rows(results, effect)) for effect in subgroup_effects(results)]
    heights = [max(len(rows), 1) for _, rows in panels]
    figure = MultilingualFigure(figsize=(WIDTH, 1.1 + 0.45 * len(panels) + 0.3 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(panels), 1, sharex=True, squeeze=False, height_ratios=heights).ravel()
    for axes, (effect, rows) in zip(grid, panels, strict=True):
        tidy(axes).axvline(0, color=GREY, linewidth=0.8)
        for y, (name, row) in enumerate(rows):
            if row.reason:
                mark_row_gap(axes, y)
                continue
            shade = "black" if name == main else colour(0)
            axes.plot([row.lower, row.upper], [y, y], color=shade)
            axes.plot(row.estimate, y, "D" if name == main else "o", color=shade, markersize=5)
        axes.set_yticks(range(len(rows)), [plain(name, 24) for name, _ in rows], linespacing=0.9)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.set_title(plain(f"{effect.words}, {effect.where}", 40), fontsize=10, loc="left")
    figure.suptitle(titled("In subgroups", results), fontsize=11)
    grid[-1].set_xlabel(f"Change in {outcome}")
    return figure

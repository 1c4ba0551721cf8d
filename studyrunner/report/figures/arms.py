"""Figures of a trial that compares each arm with a control."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.errors import require
from studyrunner.report.choice.against_control import aimed_effects, arm_means
from studyrunner.report.choice.effect import Effect, level_text
from studyrunner.report.figures.canvas import GREY, LEGEND_STYLE, WIDTH, colour, mark_row_gap, plain, tidy
from studyrunner.report.figures.curves import outcome_label, titled
from studyrunner.report.figures.fonts import MultilingualFigure, without_tex
from studyrunner.results.stored.design import design_of


def _draw_rows(axes: Axes, results: xr.Dataset, effects: list[Effect]) -> None:
    for y, effect in enumerate(effects):
        if (row := effect.row(results)).reason:
            mark_row_gap(axes, y)
            continue
        if joint := effect.all_at_once(results):
            axes.plot(
                [joint.lower, joint.upper], [y, y], "|-", color=colour(5), linewidth=0.8, label="all arms at once"
            )
        label = f"{level_text(results)} interval"
        axes.plot([row.lower, row.upper], [y, y], color=colour(0), linewidth=2, label=label)
        axes.plot(row.estimate, y, "o", color=colour(0), markersize=5)
    tidy(axes).set_yticks(range(len(effects)), [plain(effect.where, 30) for effect in effects], linespacing=0.9)
    axes.set_ylim(len(effects) - 0.4, -0.6)
    axes.set_title(effects[0].words, fontsize=10, loc="left")


def _forest(results: xr.Dataset, effects: list[Effect], x_label: str) -> Figure:
    """A panel for each kind of effect."""
    panels = [list(group) for _, group in itertools.groupby(effects, lambda effect: effect.words)]
    heights = [len(group) + 0.2 for group in panels]
    figure = MultilingualFigure(figsize=(WIDTH, 1.2 + 0.4 * len(panels) + 0.34 * np.sum(heights)), layout="constrained")
    grid = figure.subplots(len(panels), 1, sharex=True, squeeze=False, height_ratios=heights).ravel()
    entries: dict[str, Artist] = {}
    for axes, group in zip(grid, panels, strict=True):
        _draw_rows(axes, results, group)
        entries |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.suptitle(titled("", results), fontsize=11)
    grid[-1].set_xlabel(x_label)
    figure.legend(entries.values(), entries, ncols=2, **LEGEND_STYLE)
    return figure


def _outcome_by_arm(results: xr.Dataset) -> str:
    outcome = outcome_label(results)
    require(
        design_of(results).goes_by_arm, "This figure takes a trial of whole clusters, or one with propensity.control."
    )
    return outcome


@without_tex
def arm_outcome(results: xr.Dataset) -> Figure:
    """Each arm's mean outcome or risk, over its treated and untreated units together.

    Args:
        results: Of a trial that compares arms with a control.

    Example:
        After `studyrunner run data.path=synthetic:demo data.outcome=illness data.cluster=village propensity=trial
            propensity.arm=region propensity.control=west allocation=as_assigned output=arms`:

        >>> from studyrunner import figures, load
        >>> figure = figures.arm_outcome(load("arms"))
    """
    outcome = _outcome_by_arm(results)
    return _forest(results, arm_means(results), outcome)


@without_tex
def arm_effect(results: xr.Dataset) -> Figure:
    """Each arm's effects against the control, with the usual intervals and those that hold all at once.

    Args:
        results: Of a trial that compares arms with a control.

    Example:
        After `studyrunner run data.path=synthetic:demo data.outcome=illness data.cluster=village propensity=trial
            propensity.arm=region propensity.control=west allocation=as_assigned output=arms`:

        >>> from studyrunner import figures, load
        >>> figure = figures.arm_effect(load("arms"))
    """
    outcome = _outcome_by_arm(results)
    figure = _forest(results, aimed_effects(results), f"Change in {outcome}")
    for axes in figure.axes:
        axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    return figure

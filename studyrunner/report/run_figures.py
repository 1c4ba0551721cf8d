"""Figures of one run."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from studyrunner.analysis.gaps import INELIGIBLE
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.report.canvas import ALPHA_LABEL, GREY, colour, legend, mark_gaps, panel, plain, tidy, zero_line
from studyrunner.report.effect import is_trial, level_text
from studyrunner.report.fonts import MultilingualFigure
from studyrunner.report.headline import anchors, subgroup_effects, subgroup_names
from studyrunner.report.names import outcome_name

_GROUPS = ("untreated", "treated")
_MOST_MAPPED = 20_000


def outcome_label(results: xr.Dataset) -> str:
    require(results.attrs.get("kind") == "run", "This figure takes one run. Use select_run to take one from a sweep.")
    return plain(outcome_name(results).replace("“", "").replace("”", ""), 28)


def draw_curve(
    axes: Axes, values: xr.DataArray, shade: str, label: str | None = None, group: int | None = None
) -> None:
    """An estimate along its α dimension, with its pointwise interval. `group` names whose gaps it marks."""
    x, (estimate, _, lower, upper) = values[values.dims[-1]].to_numpy(), values.to_numpy()
    axes.plot(x, estimate, color=shade, label=label, marker="o" if len(x) <= 6 else None, markersize=4)
    axes.fill_between(x, lower, upper, color=shade, alpha=0.18, linewidth=0)
    lost = np.pad(np.isnan(estimate), 1, constant_values=True)
    if (alone := ~lost[1:-1] & lost[:-2] & lost[2:]).any():
        axes.plot(x[alone], estimate[alone], "o", color=shade, markersize=4)
        axes.vlines(x[alone], lower[alone], upper[alone], color=shade)
    _mark_gaps(axes, x[lost[1:-1]], shade, group)


def draw_arms(axes: Axes, values: xr.DataArray, shade: str, label: str | None = None, group: int | None = None) -> None:
    """As `draw_curve`, but as points, since a trial says nothing of what lies between its arms."""
    arms, (estimate, _, lower, upper) = values[values.dims[-1]].to_numpy(), values.to_numpy()
    span = np.ptp(arms) or 1
    x = arms + (0 if group is None else span * 0.012 * (2 * group - 1))
    axes.plot(x, estimate, "o", color=shade, label=label, markersize=5)
    axes.vlines(x, lower, upper, color=shade)
    _mark_gaps(axes, arms[np.isnan(estimate)], shade, group)
    axes.set_xticks(arms, [f"{arm:.3g}" for arm in arms])
    axes.set_xlim(arms[0] - 0.1 * span, arms[-1] + 0.1 * span)


def _mark_gaps(axes: Axes, x: Array, shade: str, group: int | None) -> None:
    whose = "" if group is None else f" ({_GROUPS[group]})"
    mark_gaps(axes, x, shade, f"not estimable{whose}", "x+"[group or 0])


def drawer(results: xr.Dataset) -> Callable[..., None]:
    """How to draw an estimate along α."""
    return draw_arms if is_trial(results) else draw_curve


def _x_label(results: xr.Dataset) -> str:
    return "α, the arm's nominal coverage" if is_trial(results) else ALPHA_LABEL


def _effect(results: xr.Dataset, title: str, x_label: str, name: str, **at: float) -> Figure:
    figure, axes = panel(title, x_label, f"Change in {outcome_label(results)}")
    zero_line(axes)
    drawer(results)(axes, results[name].sel(at), colour(0), f"estimate, {level_text(results)} interval")
    lower, upper = results[f"{name}_band"].sel(at).to_numpy()
    style = "_" if is_trial(results) else "--"
    axes.plot(results["alpha"], lower, style, color=colour(0), linewidth=0.9, label="simultaneous band")
    axes.plot(results["alpha"], upper, style, color=colour(0), linewidth=0.9)
    legend(figure)
    return figure


def mean_outcome(results: xr.Dataset) -> Figure:
    """The mean outcome of untreated and treated units against α."""
    figure, axes = panel("Mean outcome", _x_label(results), outcome_label(results))
    for treatment, group in enumerate(_GROUPS):
        drawer(results)(axes, results["mean_outcome"].sel(treatment=treatment), colour(treatment), group, treatment)
    legend(figure)
    return figure


def direct_effect(results: xr.Dataset) -> Figure:
    """The effect of a unit's own treatment against α, with its interval and simultaneous band."""
    return _effect(results, "Direct effect", _x_label(results), "direct")


def indirect_effect(results: xr.Dataset, alpha_from: float | None = None, treatment: int = 0) -> Figure:
    """The effect of moving coverage from the stored value of α nearest `alpha_from` to each other one."""
    start = (
        anchors(results)[0] if alpha_from is None else float(results["alpha"].sel(alpha=alpha_from, method="nearest"))
    )
    title = f"Indirect effect on the {_GROUPS[treatment]}, from α = {start:.3g}"
    return _effect(results, title, "α after the change", "indirect", treatment=treatment, alpha_from=start)


def indirect_surface(results: xr.Dataset, treatment: int = 0) -> Figure:
    """The indirect effect for every pair of α, with dots where its interval excludes 0."""
    outcome = outcome_label(results)
    figure, axes = panel(f"Indirect effect on the {_GROUPS[treatment]}", "α after the change", "α before the change")
    alpha, (estimate, _, lower, upper) = (
        results["alpha"].to_numpy(),
        results["indirect"].sel(treatment=treatment).values,
    )
    reach = np.abs(np.nan_to_num(estimate)).max() or 1
    if np.isnan(estimate).any():
        axes.set_facecolor("#bbbbbb")
        axes.scatter([], [], 6, "#bbbbbb", marker="s", label="not estimable")
    mesh = axes.pcolormesh(alpha, alpha, estimate, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest")
    mesh.set_rasterized(len(alpha) > 20)  # so many cells make a PDF slow to write and to open
    figure.colorbar(mesh, label=f"Change in {outcome}")
    before, after = np.nonzero((lower > 0) | (upper < 0))
    size = min(12, 70 / len(alpha))
    axes.scatter(
        alpha[after], alpha[before], size, "black", linewidths=0, label=f"{level_text(results)} interval excludes 0"
    )
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9, markerscale=3 / np.sqrt(size))
    return figure


def program_outcome(results: xr.Dataset) -> Figure:
    """The marginal mean outcome against each programme's mean coverage, beside the allocation's against α."""
    outcome = outcome_label(results)
    require("program" in results.dims, "These results have no programme. Set program=odds_multiplier.")
    figure, axes = panel("Mean outcome under each programme", "Mean coverage", outcome)
    draw_curve(axes, results["marginal_outcome"], GREY, "every cluster at that α")
    x, (estimate, _, lower, upper) = (
        results["program_coverage"].to_numpy(),
        results["program_marginal_outcome"].to_numpy(),
    )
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


def cluster_map(results: xr.Dataset) -> Figure:
    """Where the units are, each joined to the middle of its cluster."""
    require("unit_location" in results, "These results have no coordinates to map.")
    names, place = results["axis"].to_numpy().tolist(), results["unit_location"].to_numpy()
    cluster = np.unique(results["cluster_of_unit"].to_numpy(), return_inverse=True)[1]
    middle = np.column_stack([np.bincount(cluster, axis) / np.bincount(cluster) for axis in place.T])
    every = -(-len(place) // _MOST_MAPPED)
    title = f"The {len(middle):,} clusters" + (f" (one unit in {every} shown)" if every > 1 else "")
    figure, axes = panel(title, *names)
    place, cluster, treated = place[::every], cluster[::every], results["unit_treatment"].to_numpy()[::every]
    axes.add_collection(
        LineCollection(list(np.stack([place, middle[cluster]], axis=1)), colors=GREY, linewidths=0.4, zorder=1)
    )
    for treatment, group in enumerate(_GROUPS):
        size = float(np.clip(4000 / len(place), 1, 14))
        x, y = place[treated == treatment].T
        axes.scatter(x, y, s=size, color=colour(treatment), linewidths=0, label=group)
    axes.set_aspect(1 / max(np.cos(np.radians(place[:, 1].mean())), 0.1) if names[0] == "longitude" else 1, "datalim")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9, markerscale=5 / np.sqrt(size))
    return figure


def coverage(results: xr.Dataset) -> Figure:
    """The observed distribution of coverage beside the policies, in bins of 0.1."""
    figure, axes = panel(
        "Observed coverage and policies" if "policy" in results else "Observed coverage",
        "Share of the cluster treated, or α",
        "Share of clusters",
    )
    observed = results["coverage"].dropna("cluster").to_numpy()
    series = [("observed", observed, np.full(len(observed), 1 / len(observed)), "#999999")]
    for position, name in enumerate(results["policy"].to_numpy() if "policy" in results else []):
        series.append(
            (name, results["policy_support"].to_numpy(), results["policy_mass"].to_numpy()[position], colour(position))
        )
    width = 0.09 / len(series)
    for position, (name, values, mass, shade) in enumerate(series):
        heights = np.bincount(np.minimum(values * 10 + 1e-9, 9).astype(int), mass, 10)
        axes.bar(
            np.arange(10) / 10 + 0.005 + position * width,
            heights,
            width,
            align="edge",
            color=shade,
            label=plain(name, 20, 1),
        )
    axes.set(xlim=(0, 1), xticks=np.arange(11) / 10)
    legend(figure, 3)
    return figure


def _by_treatment(results: xr.Dataset, name: str, title: str, y_label: str) -> tuple[Figure, Axes]:
    figure, axes = panel(title, ALPHA_LABEL, y_label, height=3.2)
    for treatment, group in enumerate(_GROUPS):
        axes.plot(
            results["alpha"],
            results[name].where(results["mean_outcome"].sel(stat="estimate").notnull()).sel(treatment=treatment),
            ".-",
            color=colour(treatment),
            label=group,
            markersize=4,
        )
    legend(figure)
    return figure, axes


def mean_weight(results: xr.Dataset) -> Figure:
    """The mean weight against α. It should be near 1."""
    figure, axes = _by_treatment(results, "mean_weight", "Mean weight (should be near 1)", "Mean weight")
    axes.axhline(1, color=GREY, linewidth=0.8)
    return figure


def effective_clusters(results: xr.Dataset) -> Figure:
    """How many equally weighted clusters each estimate is worth."""
    title = f"Effective number of clusters, of {results.sizes['cluster']:,}"
    figure, axes = _by_treatment(results, "effective_clusters", title, "Clusters")
    axes.set_ylim(bottom=0)
    return figure


def balance(results: xr.Dataset) -> Figure:
    """Each covariate's difference between treated and untreated units, for the 30 least balanced."""
    require("balance_before" in results, "These results have no covariates.")
    before, after = results["balance_before"].to_numpy(), results["balance_after"].to_numpy()
    after = after[:, ~np.isnan(after).all(axis=0)]
    require(after.size, "No value of alpha has an estimate for both treated and untreated units.")
    shown = np.argsort(np.abs(before))[-30:]
    title = "Covariate balance" + (" (30 least balanced)" if len(before) > 30 else "")
    figure, axes = panel(title, "Treated − untreated, in sd", "", height=max(3.2, 1.4 + 0.2 * len(shown)))
    rows = np.arange(len(shown))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(before[shown], rows, "o", color=GREY, markerfacecolor="white", markersize=5, label="unweighted")
    axes.hlines(rows, after[shown].min(axis=1), after[shown].max(axis=1), color=colour(0))
    axes.plot(
        np.median(after[shown], axis=1),
        rows,
        "o",
        color=colour(0),
        markersize=4,
        label="weighted: median, range over α",
    )
    axes.set_yticks(rows, [plain(name, 22, 1) for name in results["covariate"].to_numpy()[shown]])
    axes.set_ylim(-0.7, len(shown) - 0.3)
    legend(figure)
    return figure


def spillover_balance(results: xr.Dataset) -> Figure:
    """The indirect effect that the weights find on each covariate and on its cluster mean, for the 30 largest."""
    require("balance_by_alpha" in results, "These results have no covariates, or are from before this was stored.")
    low, high = anchors(results)
    names = {"balance_by_alpha": "a unit's own", "cluster_mean_balance_by_alpha": "its cluster's mean"}
    changes = np.array([results[name].sel(alpha=high) - results[name].sel(alpha=low) for name in names])
    shown = np.argsort(np.abs(changes).max(axis=0))[-30:]
    title = f"Balance across α, {low:.3g} → {high:.3g}" + (" (30 least balanced)" if changes.shape[1] > 30 else "")
    figure, axes = panel(title, "Change among the untreated, in sd", "", height=max(3.2, 1.4 + 0.2 * len(shown)))
    axes.axvline(0, color=GREY, linewidth=0.8)
    for position, (label, change) in enumerate(zip(names.values(), changes, strict=True)):
        axes.plot(
            change[shown],
            np.arange(len(shown)),
            "os"[position],
            color=colour(position),
            markersize=5,
            fillstyle="none",
            label=label,
        )
    axes.set_yticks(range(len(shown)), [plain(name, 22, 1) for name in results["covariate"].to_numpy()[shown]])
    axes.set_ylim(-0.7, len(shown) - 0.3)
    legend(figure)
    return figure


def subgroups(results: xr.Dataset) -> Figure:
    """A forest plot of the main effects in each subgroup, beneath the main result."""
    outcome, names = outcome_label(results), subgroup_names(results)
    require(names, "These results have no subgroups. Set data.subgroups.")
    main = "eligible" if "cluster_eligible" in results else "all"
    panels = [
        (
            effect,
            [
                (main, effect.row(results)),
                *((shown, effect.within(name).row(results)) for name, shown in names.items()),
            ],
        )
        for effect in subgroup_effects(results)
    ]
    panels = [(effect, [(name, row) for name, row in rows if row.reason != INELIGIBLE]) for effect, rows in panels]
    heights = [max(len(rows), 1) for _, rows in panels]
    figure = MultilingualFigure(figsize=(6.4, 0.7 + 0.45 * len(panels) + 0.24 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(panels), 1, sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (effect, rows) in zip(grid, panels, strict=True):
        tidy(axes).axvline(0, color=GREY, linewidth=0.8)
        for y, (name, row) in enumerate(rows):
            if row.reason:
                axes.annotate(
                    "not estimable", (0.02, y), xycoords=("axes fraction", "data"), va="center", color=GREY, fontsize=8
                )
                continue
            shade = "black" if name == main else colour(0)
            axes.plot([row.lower, row.upper], [y, y], color=shade)
            axes.plot(row.estimate, y, "D" if name == main else "o", color=shade, markersize=5)
        axes.set_yticks(range(len(rows)), [plain(name, 28, 1) for name, _ in rows])
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.set_title(f"{effect.words}, {effect.where}", fontsize=10, loc="left")
    grid[-1].set_xlabel(f"Change in {outcome}")
    return figure

"""Figures of a run's coverage, weights and balance."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.report.choice.along_alpha import anchors, require_alpha
from studyrunner.report.choice.network import neighbours_treated
from studyrunner.report.choice.own_words import worded_terms
from studyrunner.report.choice.population import (
    cluster_masses,
    clusters_in_words,
    count_independent,
    counts_neighbourhoods,
    independent_in_words,
)
from studyrunner.report.figures.canvas import ALPHA_LABEL, GREY, colour, legend, panel, plain
from studyrunner.report.figures.curves import DASHES, GROUPS
from studyrunner.report.figures.fonts import without_tex
from studyrunner.results.stored.design import design_of

_MOST_COVARIATES = 30


@without_tex
def coverage(results: xr.Dataset) -> Figure:
    """The observed distribution of coverage beside the policies, in bins of 0.1.

    Args:
        results: The results of one run.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.coverage(load("demo"))
    """
    design = design_of(results)
    title = "Observed coverage and policies" if design.has_policies else "Observed coverage"
    if design.follows_links:
        figure, axes = panel(title, "Share of a unit's neighbours treated, or α", "Share of units")
        observed = neighbours_treated(results)
    else:
        figure, axes = panel(title, "Share of the cluster treated, or α", f"Share of {clusters_in_words(results)}")
        counts = cluster_masses(results) > 0
        observed = results["coverage"][counts | ~counts.any()].dropna("cluster").to_numpy()
    series = [("observed", observed, np.full(len(observed), 1 / len(observed)), "#999999")]
    for position, name in enumerate(results["policy"].to_numpy() if design.has_policies else []):
        mass = results["policy_mass"].sel(policy=name).to_numpy()
        series.append((name, results["policy_support"].to_numpy(), mass, colour(position)))
    width = 0.09 / len(series)
    for position, (name, values, mass, shade) in enumerate(series):
        heights = np.bincount(np.minimum(values * 10 + 1e-9, 9).astype(int), mass, 10)
        left = np.arange(10) / 10 + 0.005 + position * width
        axes.bar(left, heights, width, align="edge", color=shade, label=plain(name, 20, 1))
    axes.set(xlim=(0, 1), xticks=np.arange(11) / 10)
    legend(figure, 3)
    return figure


def _by_treatment(results: xr.Dataset, name: str, title: str, y_label: str) -> tuple[Figure, Axes]:
    require_alpha(results)
    figure, axes = panel(title, ALPHA_LABEL, y_label, height=3.2)
    estimable = results[name].where(results["mean_outcome"].sel(stat="estimate").notnull())
    for treatment, group in enumerate(GROUPS):
        curve = estimable.sel(treatment=treatment)
        axes.plot(
            results["alpha"], curve, DASHES[treatment], marker=".", color=colour(treatment), label=group, markersize=4
        )
    legend(figure)
    return figure, axes


@without_tex
def mean_weight(results: xr.Dataset) -> Figure:
    """The mean weight against α. It should be near 1.

    Args:
        results: The results of one run.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.mean_weight(load("demo"))
    """
    figure, axes = _by_treatment(results, "mean_weight", "Mean weight (should be near 1)", "Mean weight")
    axes.axhline(1, color=GREY, linewidth=0.8)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.95), max(high, 1.05))  # or weights that sum to 1 would show their rounding
    return figure


@without_tex
def effective_clusters(results: xr.Dataset) -> Figure:
    """How many equally weighted clusters each estimate is worth.

    Args:
        results: The results of one run.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.effective_clusters(load("demo"))
    """
    title = f"Effective number of {independent_in_words(results)}"
    title += "" if counts_neighbourhoods(results) else f", of {count_independent(results):,}"
    figure, axes = _by_treatment(results, "effective_clusters", title, independent_in_words(results).capitalize())
    if "expected_clusters" in results and not counts_neighbourhoods(results):  # or it would count single units
        axes.plot(results["alpha"], results["expected_clusters"], ":", color=GREY, label="expected from the propensity")
        figure.legends.clear()
        legend(figure)
    axes.set_ylim(bottom=0)
    return figure


def _covariate_panel(results: xr.Dataset, imbalance: Array, title: str, x_label: str) -> tuple[Figure, Axes, Array]:
    """A row for each of the least balanced covariates, and their positions among all."""
    shown = np.argsort(imbalance)[-_MOST_COVARIATES:]
    if len(shown) < len(imbalance):
        title += f" ({_MOST_COVARIATES} least balanced)"
    figure, axes = panel(title, x_label, "", height=max(3.2, 1.4 + 0.2 * len(shown)))
    axes.axvline(0, color=GREY, linewidth=0.8)
    names = worded_terms(results, "covariate")
    axes.set_yticks(range(len(shown)), [plain(names[k], 26, 1) for k in shown])
    axes.locator_params(axis="x", nbins=5)
    axes.set_ylim(-0.7, len(shown) - 0.3)
    return figure, axes, shown


@without_tex
def balance(results: xr.Dataset) -> Figure:
    """Each covariate's difference between treated and untreated units, for the 30 least balanced.

    Args:
        results: The results of one run.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.balance(load("demo"))
    """
    require_alpha(results)
    require("balance_before" in results, "These results have no covariates.")
    before, after = results["balance_before"].to_numpy(), results["balance_after"].to_numpy()
    after = after[:, ~np.isnan(after).all(axis=0)]
    require(after.size, "No value of alpha has an estimate for both treated and untreated units.")
    figure, axes, shown = _covariate_panel(results, np.abs(before), "Covariate balance", "Treated − untreated, in sd")
    rows = np.arange(len(shown))
    axes.plot(before[shown], rows, "o", color=GREY, markerfacecolor="white", markersize=5, label="unweighted")
    axes.hlines(rows, after[shown].min(axis=1), after[shown].max(axis=1), color=colour(0))
    ranged = "" if design_of(results).has_whole_arms else ": median, range over α"
    medians = np.median(after[shown], axis=1)
    axes.plot(medians, rows, "o", color=colour(0), markersize=4, label=f"weighted{ranged}")
    legend(figure)
    return figure


@without_tex
def spillover_balance(results: xr.Dataset) -> Figure:
    """The indirect effect that the weights find on each covariate and on its cluster mean, for the 30 largest.

    Args:
        results: The results of one run.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.spillover_balance(load("demo"))
    """
    require_alpha(results)
    require("balance_by_alpha" in results, "These results have no covariates, or are from before this was stored.")
    low, high = anchors(results)
    names = {"balance_by_alpha": "a unit's own"}
    if "unit_neighbours" not in results:
        names["cluster_mean_balance_by_alpha"] = "its cluster's mean"
    elif "drawn_unit" in results:  # counts alone do not say who the neighbours are
        names["cluster_mean_balance_by_alpha"] = "its neighbours' mean"
    changes = np.array([results[name].sel(alpha=high) - results[name].sel(alpha=low) for name in names])
    title = f"Balance across α, {low:.3g} → {high:.3g}"
    imbalance = np.abs(changes).max(axis=0)
    figure, axes, shown = _covariate_panel(results, imbalance, title, "Change among the untreated, in sd")
    rows = np.arange(len(shown))
    for k, (label, marker) in enumerate(zip(names.values(), "os", strict=False)):
        axes.plot(changes[k, shown], rows, marker, color=colour(k), markersize=5, fillstyle="none", label=label)
    legend(figure)
    return figure

"""Figures of what hidden confounding, or spillover between clusters, would do to an effect."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.report.choice.effect import level_text, stored
from studyrunner.report.choice.own_words import worded_terms
from studyrunner.report.choice.specifications import Specification, differing_only_in, headline_name
from studyrunner.report.choice.threats import Threat, main_threats, questioned_effects, threats
from studyrunner.report.figures.canvas import GREY, colour, legend, marker, panel, plain, zero_line
from studyrunner.report.figures.curves import outcome_label, titled
from studyrunner.report.figures.fonts import without_tex
from studyrunner.report.figures.sweeps import finished_specifications, headline_stats
from studyrunner.report.tables.tipping import two_digits
from studyrunner.results.derived.confounding import confounder_labels
from studyrunner.results.stored.design import design_of

_MOST_NAMED = 4
_MOST_LINES = 8


def _benchmarks(results: xr.Dataset, of_clusters: bool) -> tuple[Array, Array]:
    """κ and λ, (p,), with each covariate turned so that it inclines toward treatment, as the confounder does."""
    if "benchmark" not in results.dims:
        return np.zeros(0), np.zeros(0)
    kappa, strength = (results[f"benchmark_{name}"].to_numpy()[int(of_clusters)] for name in ("kappa", "lambda"))
    return np.abs(kappa), np.where(kappa < 0, -strength, strength)


def _title(threat: Threat) -> str:
    return titled(f"{threat.effect.words}, {threat.effect.where}", threat.results)


@without_tex
def confounder_curve(results: xr.Dataset) -> Figure:
    """The headline effect against λ, for one hidden confounder.

    That is one of clusters for a spillover or an overall effect, and otherwise the one of units with κ nearest 1.

    Args:
        results: Of a run with `sensitivity=hidden_confounder`.

    Example:
        After `studyrunner run study=demo sensitivity=hidden_confounder output=hidden`:

        >>> from studyrunner import figures, load
        >>> figure = figures.confounder_curve(load("hidden"))
    """
    outcome = outcome_label(results)
    require(confounder_labels(results) and (found := main_threats(results)), "No main effect has a tipping point.")
    threat = found[0]
    figure, axes = panel(_title(threat), f"λ of a hidden confounder {threat.words}", f"Change in {outcome}")
    vanishes = threat.tipping_points().estimate
    _, marks = _benchmarks(results, threat.of_clusters)
    noise = threat.effect.row(results).se / max(abs(threat.bias), 1e-9)
    reach = 1.3 * max(abs(vanishes) if np.isfinite(vanishes) else 0, np.abs(marks).max(initial=0), 2 * noise) or 1
    strength = np.linspace(-reach, reach, 81)
    estimate, _, lower, upper = threat.adjusted(strength)
    zero_line(axes)
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.plot(strength, estimate, color=colour(0), label=f"adjusted, {level_text(results)} interval")
    axes.fill_between(strength, lower, upper, color=colour(0), alpha=0.18, linewidth=0)
    axes.plot(vanishes, 0, "o", color=colour(1), label=f"tipping point, {two_digits(vanishes)}")
    if len(marks):
        label = "covariates' cluster means" if threat.of_clusters else "covariates"
        axes.plot(marks, 0 * marks + 0.03, "k|", markersize=9, transform=axes.get_xaxis_transform(), label=label)
    axes.locator_params(axis="x", nbins=6)
    legend(figure)
    return figure


def threats_by_kappa(results: xr.Dataset) -> list[Threat]:
    """To the effect of treating whoever chose, a unit or a whole cluster, in order of κ."""
    whole = design_of(results).has_whole_arms
    effects = [effect for effect in questioned_effects(results) if whole or effect.family == "direct"][:1]
    found = [threat for effect in effects for threat in threats(results, effect) if not threat.is_intercept]
    return sorted((threat for threat in found if np.isfinite(threat.bias)), key=lambda threat: threat.kappa)


@without_tex
def confounder_contour(results: xr.Dataset) -> Figure:
    """The adjusted direct effect over κ and λ of a confounder of units, with the covariates marked.

    If clusters were treated whole, it is their difference, and a confounder of clusters.
    Between the stored values of κ the bias is interpolated, through 0 at κ = 0.

    Args:
        results: Of a run with `sensitivity=hidden_confounder`.

    Example:
        After `studyrunner run study=demo sensitivity=hidden_confounder output=hidden`:

        >>> from studyrunner import figures, load
        >>> figure = figures.confounder_contour(load("hidden"))
    """
    from scipy.interpolate import PchipInterpolator

    outcome = outcome_label(results)
    require(
        confounder_labels(results) and (by_kappa := threats_by_kappa(results)),
        "No direct effect has a confounder of units.",
    )
    row = by_kappa[0].effect.row(results)
    stored_kappa = [threat.kappa for threat in by_kappa]
    covariate_kappa, covariate_strength = _benchmarks(results, by_kappa[0].of_clusters)
    kappa = np.linspace(0, stored_kappa[-1], 60)
    bias = PchipInterpolator([0, *stored_kappa], [0, *(threat.bias for threat in by_kappa)])(kappa)
    reach = 1.2 * max(2 * abs(row.estimate / bias[-1]), np.abs(covariate_strength).max(initial=0)) or 1
    strength = np.linspace(-reach, reach, 61)
    figure, axes = panel(_title(by_kappa[0]), "κ: log odds of treatment for one sd", f"λ: {outcome} for one sd", 4.2)
    effect = row.estimate - strength[:, None] * bias
    levels = axes.contour(kappa, strength, effect, 8, colors=GREY, linewidths=0.6, linestyles="solid")
    axes.clabel(levels, [level for level in levels.levels if level], fontsize=8)
    axes.contour(kappa, strength, effect, [0], colors=colour(1), linewidths=2)
    axes.plot([], [], color=GREY, linewidth=0.6, label="adjusted effect")
    axes.plot([], [], color=colour(1), linewidth=2, label="it vanishes")
    if row.significant:
        reaches = [threat.tipping_points().interval for threat in by_kappa]
        axes.plot(stored_kappa, reaches, "x", color=colour(1), label="its interval reaches 0")
    _mark_covariates(axes, results, covariate_kappa, covariate_strength)
    axes.set(xlim=(0, 1.05 * max(kappa[-1], covariate_kappa.max(initial=0))), ylim=(-reach, reach))
    legend(figure)
    return figure


def _mark_covariates(axes: Axes, results: xr.Dataset, kappa: Array, strength: Array) -> None:
    if not len(kappa):
        return
    axes.plot(kappa, strength, "D", color=colour(0), markersize=4, label="measured covariates", clip_on=False)
    named: list[float] = []
    spacing = 0.05 * np.ptp(axes.get_ylim())
    backing = {"fc": "white", "ec": "none", "pad": 0.5, "alpha": 0.8}
    for k in np.argsort(-np.abs(kappa * strength)):
        if len(named) < _MOST_NAMED and all(abs(strength[k] - other) > spacing for other in named):
            named.append(strength[k])
            name = plain(worded_terms(results, "benchmark")[k], 18, 1)
            axes.annotate(
                name, (kappa[k], strength[k]), (5, 0), textcoords="offset points", va="center", fontsize=8, bbox=backing
            )


def margin_lines(specs: list[Specification]) -> list[dict[float, Specification]]:
    """The sets of runs that differ in their margin alone, each by margin."""
    margins = {
        spec: stored(spec.results, "config")["clustering"]["margin"] if design_of(spec.results).has_margin else 0
        for spec in specs
    }
    return differing_only_in("clustering", "margin", margins)


@without_tex
def draw_margins(specs: list[Specification]) -> Figure:
    lines = margin_lines(specs)
    require(lines, "This figure takes a sweep over clustering.margin.")
    runs = [spec for line in lines[:_MOST_LINES] for spec in line.values()]
    unit = ", km" if "longitude" in runs[0].results["axis"] else ""
    title = headline_name(runs) + (f" (the first {_MOST_LINES} sets of runs)" if len(lines) > _MOST_LINES else "")
    outcome = outcome_label(runs[0].results)
    figure, axes = panel(
        titled(title, *(spec.results for spec in runs)), f"Margin between clusters{unit}", f"Change in {outcome}"
    )
    zero_line(axes)
    for position, line in enumerate(lines[:_MOST_LINES]):
        x = np.array(list(line)) + position * 0.012 * max(line)
        estimate, lower, upper = headline_stats(list(line.values()))
        label = next(iter(line.values())).label_without("clustering.margin")
        axes.plot(x, estimate, marker=marker(position), color=colour(position), markersize=4, label=plain(label, 50, 1))
        axes.vlines(x, lower, upper, color=colour(position))
    shares = {margin: float(spec.results.get("margin_share", 1)) for margin, spec in lines[0].items()}
    kept = axes.secondary_xaxis("top")
    kept.set_xticks(list(shares), [f"{share:.0%}" for share in shares.values()], fontsize=8)
    kept.set_xlabel("Units kept in the first set" if len(lines) > 1 else "Units kept", fontsize=9)
    if len(lines) > 1:
        legend(figure, 1)
    return figure


@without_tex
def effect_by_margin(sweep: xr.Dataset, outcome: str | None = None) -> Figure:
    """The headline effect against the margin between clusters, with the share of units that each margin keeps.

    Args:
        sweep: The results of a sweep over `clustering.margin`.
        outcome: Which outcome to draw, if the sweep has several.

    Example:
        After `studyrunner run -m study=demo clustering.margin=0,20 output=margins`:

        >>> from studyrunner import figures, load
        >>> figure = figures.effect_by_margin(load("margins"))
    """
    return draw_margins(finished_specifications(sweep, outcome))

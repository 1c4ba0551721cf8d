"""How strong a hidden confounder would have to be, beside the measured covariates."""

import math

import numpy as np
import xarray as xr

from studyrunner.report.choice.own_words import worded_terms
from studyrunner.report.choice.threats import questioned_effects, threats
from studyrunner.report.tables.markup import TextTable
from studyrunner.results.stored.design import design_of

_MOST_BENCHMARKS = 12


def two_digits(value: float) -> str:
    """An infinite tipping point means that there is none."""
    if not math.isfinite(value):
        return "not computed" if math.isnan(value) else "none"
    return f"{float(f'{value:.2g}'):zg}"


def tipping_table(results: xr.Dataset) -> TextTable | None:
    if not design_of(results).has_confounders:
        return None
    rows = [
        [effect.words, effect.where, threat.words, *map(two_digits, threat.tipping_points())]
        for effect in questioned_effects(results)
        for threat in threats(results, effect)
    ]
    return TextTable(["Effect", "At", "Confounder", "Tipping λ", "For the interval"], rows, 3)


def benchmark_table(results: xr.Dataset) -> TextTable | None:
    """The covariates that confound most, by the product of their two slopes."""
    if "benchmark" not in results.dims:
        return None
    kappa, strength = results["benchmark_kappa"].to_numpy(), results["benchmark_lambda"].to_numpy()
    header = ["κ", "λ", "κ of its cluster mean", "λ of its cluster mean"]
    if design_of(results).has_whole_arms:  # no unit chose for itself
        kappa, strength, header = kappa[1:], strength[1:], header[2:]
    order = np.argsort(-np.abs(kappa * strength).max(axis=0), kind="stable")
    shown = [k for rank, k in enumerate(order) if rank < _MOST_BENCHMARKS or k in np.abs(strength).argmax(axis=1)]
    columns = [slopes[level] for level in range(len(kappa)) for slopes in (kappa, strength)]  # units, then clusters
    rows = [[worded_terms(results, "benchmark")[k], *(two_digits(column[k]) for column in columns)] for k in shown]
    notes = [f"The other {len(order) - len(shown)} are weaker."] if len(shown) < len(order) else []
    if math.isfinite(spread := float(results["unexplained_cluster_sd"])):
        notes.append(
            "Given own treatment and the covariates, outcomes vary between clusters with an sd of "
            f"{two_digits(spread)}. "
            "If there were no spillover, a confounder of clusters could have a λ of at most about that."
        )
    return TextTable(["Covariate", *header], rows, 1, tuple(notes))

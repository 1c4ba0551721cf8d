"""Adjusting stored results for a hidden confounder."""

import json
import math
import numbers

import numpy as np
import xarray as xr

from studyrunner.analysis.effects.adjustment import adjust, tipping_points
from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.analysis.effects.intervals import complement, intervals, ratio_intervals
from studyrunner.errors import listing, require, unknown
from studyrunner.messages import warn
from studyrunner.results.stored.estimates import stored_estimands, stored_estimates


def confounder_labels(results: xr.Dataset) -> list[str]:
    require(
        "confounder" in results.variables,
        "These results hold no hidden confounder. Run the study with sensitivity=hidden_confounder.",
    )
    return np.atleast_1d(results["confounder"].to_numpy()).tolist()


def _of_the_outcome(results: xr.Dataset, effect: str, name: str) -> Estimand:
    require(
        "uptake_" not in name and "complier_" not in name,
        f"{effect} cannot be adjusted, since the model does not say how a hidden confounder moves uptake.",
    )
    require("horizon_" not in name, f"{effect} cannot be adjusted: a confounder's λ is for the last horizon alone.")
    every = stored_estimands(results)
    known = {key: estimand for key, estimand in every.items() if "uptake_" not in key and "horizon_" not in key}
    if name not in known or (name != effect and known[name].minus is None):
        raise unknown("effect", effect, known)
    return known[name]


def _with_kappa(results: xr.Dataset, level: str, kappa: float | None) -> int:
    """The position of a confounder of that level whose κ the user chooses."""
    pairs = enumerate(zip(confounder_labels(results), results["confounder_kappa"].values.tolist(), strict=True))
    stored = {position: slope for position, (label, slope) in pairs if label.startswith(f"{level}:")}
    matches = [k for k, slope in stored.items() if kappa is None or math.isclose(slope, abs(kappa))]
    have = f"These results have {listing(f'{slope:g}' for slope in stored.values()) or 'none'}"
    require(len(matches) == 1 or kappa is not None, f"A confounder of {level}s needs its kappa. {have}.")
    require(matches, f"kappa = {kappa} was not estimated. {have}; add it to sensitivity.kappa and run again.")
    return matches[0]


def _strengths(results: xr.Dataset, cluster: float, unit: float, kappa: float | None) -> dict[int, float]:
    """Each λ, by its confounder's position."""
    labels, strengths = confounder_labels(results), {}
    level, strength = "unit", unit
    if labels[0].startswith("cluster:"):
        require(not unit, "Clusters were treated whole, so only a confounder of clusters matters. Give λ as cluster.")
        level, strength = "cluster", cluster
    elif cluster:
        require(
            "cluster" in labels,
            "These results have no confounder of whole clusters. It needs a random intercept whose sd is above 0, "
            "as propensity=mixed_logit fits.",
        )
        strengths[labels.index("cluster")] = cluster
    if strength and kappa != 0:
        strengths[_with_kappa(results, level, kappa)] = strength * math.copysign(1, kappa or 1)
    return strengths


def adjusted(
    results: xr.Dataset, effect: str, *, cluster: float = 0.0, unit: float = 0.0, kappa: float | None = None
) -> xr.DataArray:
    """A mean, an effect or a ratio as it would be estimated had a hidden confounder been measured.

    Args:
        results: Of one run with `sensitivity=hidden_confounder`.
        effect: The name of a mean, an effect or a ratio, such as "indirect".
        cluster: λ for a confounder that inclines whole clusters toward treatment: how much higher the outcome is for
            each sd of it.
        unit: λ for a confounder that inclines single units toward treatment.
        kappa: That confounder's slope in the log odds of treatment; or the first one's, if clusters were treated whole.

    Example:
        After `studyrunner run study=demo sensitivity=hidden_confounder output=hidden`:

        >>> import studyrunner
        >>> results = studyrunner.load("hidden")
        >>> studyrunner.adjusted(results, "indirect", cluster=0.5).dims
        ('stat', 'treatment', 'alpha_from', 'alpha_to')
    """
    estimates = stored_estimates(results)
    for key, value in (("cluster", cluster), ("unit", unit), ("kappa", 1 if kappa is None else kappa)):
        require(isinstance(value, numbers.Real) and math.isfinite(value), f"{key} must be a number, not {value!r}.")
    name = str(effect).removesuffix("_ratio").removesuffix("_effectiveness")
    estimand = _of_the_outcome(results, effect, name)
    moved = adjust(estimates, _strengths(results, cluster, unit, kappa))
    used = np.concatenate([positions.ravel() for positions, _ in estimand.terms])
    before, after = (np.abs(mean.ravel()[used] - 0.5) for mean in (estimates.mean, moved.mean))
    if json.loads(results.attrs["study"])["binary_outcome"] and np.any((after > 0.5 + 1e-9) & (before <= 0.5)):
        warn("So strong a confounder takes some risks past 0 or 1, where adding λ·h is a poor model. Try a smaller λ.")
    values = (intervals if name == effect else ratio_intervals)(moved, estimand)
    answer = results[name].copy(data=complement(values) if effect.endswith("_effectiveness") else values)
    return answer.rename(effect).assign_attrs(long_name=f"{estimand.long_name}, adjusted for a hidden confounder")


def tipping_point(results: xr.Dataset, effect: str) -> xr.DataArray:
    """The λ at which an effect's `estimate` is 0, and at which its `interval` first holds 0, for each confounder.

    The second is 0 if the interval holds 0 already. The confounders are labelled "cluster", "unit:0.5" and so on.

    Args:
        results: Of one run with `sensitivity=hidden_confounder`.
        effect: The name of an effect, such as "direct".

    Example:
        After `studyrunner run study=demo sensitivity=hidden_confounder output=hidden`:

        >>> import studyrunner
        >>> points = studyrunner.tipping_point(studyrunner.load("hidden"), "direct")
        >>> "cluster" in points["confounder"]
        True
    """
    estimates, labels = stored_estimates(results), confounder_labels(results)
    estimand = _of_the_outcome(results, effect, str(effect))
    require(estimand.minus is not None, f"{effect} is a mean, and only an effect has a tipping point.")
    values = np.stack([tipping_points(estimates, estimand, c) for c in range(len(labels))], axis=1)
    coords = {"stat": ["estimate", "interval"], "confounder": labels} | {dim: results[dim] for dim in estimand.dims}
    long_name = f"lambda at which the {estimand.long_name} reaches 0"
    return xr.DataArray(values, coords, list(coords), "tipping_point", {"long_name": long_name})

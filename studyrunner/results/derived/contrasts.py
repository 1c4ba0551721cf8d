"""Further contrasts of stored results."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from studyrunner.analysis.effects.intervals import STATS, combination, complement, ratio_intervals, without_noise
from studyrunner.analysis.population.layout import ARMS, GRID, MEAN_KEYS, Layout, by_horizon
from studyrunner.errors import listing, require, unknown
from studyrunner.messages import warn
from studyrunner.plugin.data.labels import Labels
from studyrunner.results.stored.estimates import stored_estimands, stored_estimates

_MEANS = {key: mean for mean, key in MEAN_KEYS.items()}


def _place(results: xr.Dataset, layout: Layout, place: float | str) -> int:
    if names := layout.places[ARMS]:
        return Labels(list(names), {}).find(str(place), "an arm")
    grid = np.array(layout.places[GRID])
    named = layout.place_labels[len(grid) :]
    if place in named:
        return len(grid) + named.index(place)
    if not isinstance(place, numbers.Real):
        arms = _coverage_by_name(results)
        if place not in arms:
            raise unknown("arm or policy" if arms else "policy", place, [*arms, *named])
        place = arms[str(place)]
    nearest = int(np.abs(grid - float(place)).argmin())
    require(
        abs(grid[nearest] - float(place)) < 1e-9,
        f"alpha = {place} was not estimated; the results have {listing(grid)}. "
        "Add it to alpha.values, or to alpha.include if that is null.",
    )
    return nearest


def _coverage_by_name(results: xr.Dataset) -> dict[str, float]:
    """For a trial whose arms are known by their coverage."""
    if "cluster_arm_name" not in results:
        return {}
    pairs = zip(results["cluster_arm_name"].values.tolist(), results["cluster_arm"].values.tolist(), strict=True)
    return {name: coverage for name, coverage in pairs if name}


def _target(layout: Layout, names: list[str | None]) -> int:
    """For at most one subgroup and one horizon."""
    horizons = {by_horizon(time).label: each for time, each in zip(layout.horizons, layout.at_horizons, strict=False)}
    subgroups = [name for name in names if name in layout.subgroups]
    outcomes = [horizons[name] for name in names if name in horizons and name not in subgroups]
    for name in names:
        if name is not None and name not in (*layout.subgroups, *horizons):
            raise unknown("subgroup or horizon" if horizons else "subgroup", name, [*layout.subgroups, *horizons])
    require(len(subgroups) <= 1 and len(outcomes) <= 1, f"A mean has one subgroup and one horizon, not {names}.")
    return layout.targets(*outcomes).start + sum(1 + layout.subgroups.index(name) for name in subgroups)


def contrast(results: xr.Dataset, weights: Mapping[Any, float]) -> xr.DataArray:
    """A linear combination of mean outcomes, with its standard error and interval, along `stat`.

    Each key is (own treatment, where): 0, 1 or "marginal", and a value of α, an arm's or a policy's name, or
    "program=VALUE". Further items name a subgroup, or an earlier horizon as "horizon=TIME".
    `{(1, 0.4): 1, (0, 0.4): -1}` is the direct effect at α = 0.4.
    A name alone stands for its marginal mean, so `{"both": 1, "a": -1, "b": -1, "none": 1}` is the interaction of a
    factorial trial. A contrast that is not estimable is NaN, with a warning that gives the reason.

    Args:
        results: The results of one run.
        weights: The factor of each mean, by its key.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> import studyrunner
        >>> results = studyrunner.load("demo")
        >>> direct = studyrunner.contrast(results, {(1, 0.25): 1, (0, 0.25): -1})
        >>> direct.sel(stat="estimate").round().item()
        -2.0
    """
    estimates = stored_estimates(results)
    table = np.zeros(estimates.mean.shape)
    for given, weight in weights.items():
        is_name = isinstance(given, str) or (estimates.layout.places[ARMS] and not isinstance(given, tuple))
        key = ("marginal", given) if is_name else given
        require(
            isinstance(key, tuple) and len(key) >= 2 and key[0] in _MEANS,
            f"{key!r} must be a pair: 0, 1 or 'marginal', and a value of alpha or an arm's or a policy's name. "
            "Further items may name a subgroup and a horizon.",
        )
        whose, place, *names = key
        table[_target(estimates.layout, names), _MEANS[whose], _place(results, estimates.layout, place)] += weight
    values, reason = combination(estimates, table)
    if reason:
        warn(f"The contrast is not estimable, because {reason}.")
    return xr.DataArray(values, {"stat": list(STATS)}, "stat", "contrast", {"long_name": "linear contrast"})


def ratio(results: xr.Dataset, effect: str = "direct") -> xr.DataArray:
    """An effect such as "direct" or "policy_indirect" as a ratio of its two means, with a log-scale interval.

    Args:
        results: The results of one run.
        effect: The name of an effect.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> import studyrunner
        >>> results = studyrunner.load("demo")
        >>> studyrunner.ratio(results, "direct").sel(stat="estimate", alpha=0.25).round(2).item()
        0.85
    """
    estimates = stored_estimates(results)
    effects = {name: estimand for name, estimand in stored_estimands(results).items() if estimand.minus is not None}
    if effect not in effects:
        raise unknown("effect", effect, effects)
    estimand = effects[effect]
    positive = without_noise(estimates, estimates.mean).ravel()[np.array([estimand.plus, estimand.minus])] != 0
    require(
        positive.any() if "subgroup" in estimand.dims else positive.all(),  # one subgroup does not stop the rest
        "A ratio needs positive mean outcomes, and some are not. Use the difference, or narrow alpha.",
    )
    answer = results[effect].copy(data=ratio_intervals(estimates, estimand)).rename(f"{effect}_ratio")
    return answer.assign_attrs(long_name=f"{estimand.long_name}, as a ratio")


def effectiveness(results: xr.Dataset, effect: str = "direct") -> xr.DataArray:
    """1 − `ratio`, as in vaccine effectiveness.

    Args:
        results: The results of one run.
        effect: The name of an effect.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> import studyrunner
        >>> results = studyrunner.load("demo")
        >>> studyrunner.effectiveness(results, "direct").sel(stat="estimate", alpha=0.25).round(2).item()
        0.15
    """
    quotient = ratio(results, effect)
    answer = quotient.copy(data=complement(quotient.to_numpy())).rename(f"{effect}_effectiveness")
    return answer.assign_attrs(long_name=f"{results[effect].attrs['long_name']}, as 1 − ratio")

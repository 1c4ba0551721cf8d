"""Further contrasts of stored results."""

import numbers
from collections.abc import Mapping

import numpy as np
import xarray as xr

from studyrunner.analysis.effects import STATS, complement, estimands, ratio_intervals, summarise, without_noise
from studyrunner.analysis.estimates import Estimates
from studyrunner.errors import listing, require, unknown

_OWN = {0: 0, 1: 1, "marginal": 2}


def _stored(results: xr.Dataset) -> Estimates:
    require(
        results.attrs.get("kind") == "run", "This needs one run's results. Use select_run to take one from a sweep."
    )
    parts = [("mean_outcome", "marginal_outcome"), ("policy_outcome", "policy_marginal_outcome")]
    mean = np.hstack(
        [np.vstack([results[name].sel(stat="estimate") for name in names]) for names in parts if names[0] in results]
    )
    require(mean.size == results.sizes["target"], "Pass the whole results, and select from the answer afterwards.")
    draws = results["resampled_outcome"].to_numpy().reshape(-1, *mean.shape) if "resampled_outcome" in results else None
    covariance = results["joint_cov"].to_numpy()
    return Estimates(mean, covariance, results.attrs["level"], results.attrs["degrees_of_freedom"], draws)


def _column(results: xr.Dataset, place: float | str) -> int:
    grid = results["alpha"].to_numpy()
    if isinstance(place, numbers.Real):
        nearest = int(np.abs(grid - float(place)).argmin())
        require(
            abs(grid[nearest] - place) < 1e-9,
            f"alpha = {place} was not estimated; the results have {listing(grid)}. Add it to alpha.include.",
        )
        return nearest
    policies = results["policy"].to_numpy().tolist() if "policy" in results else []
    if place not in policies:
        raise unknown("policy", place, policies)
    return len(grid) + policies.index(place)


def contrast(results: xr.Dataset, weights: Mapping[tuple[int | str, float | str], float]) -> xr.DataArray:
    """A linear combination of mean outcomes, with its standard error and interval, along `stat`.

    Each key is (own treatment, where): 0, 1 or "marginal", and a value of α or a policy's name.
    `{(1, 0.4): 1, (0, 0.4): -1}` is the direct effect at α = 0.4.
    """
    estimates = _stored(results)
    table = np.zeros(estimates.mean.shape)
    for key, weight in weights.items():
        require(
            isinstance(key, tuple) and len(key) == 2 and key[0] in _OWN,
            f"{key!r} must be a pair: 0, 1 or 'marginal', and a value of alpha or a policy's name.",
        )
        table[_OWN[key[0]], _column(results, key[1])] += weight
    used, flat = table != 0, table.ravel()
    draws = None if estimates.replicates is None else estimates.replicates[:, used] @ table[used]
    values = summarise(estimates, flat @ estimates.mean.ravel(), flat @ estimates.covariance @ flat, draws)
    return xr.DataArray(values, {"stat": list(STATS)}, "stat", "contrast", {"long_name": "linear contrast"})


def ratio(results: xr.Dataset, effect: str = "direct") -> xr.DataArray:
    """An effect such as "direct" or "policy_indirect" as a ratio of its two means, with a log-scale interval."""
    estimates = _stored(results)
    known = estimands(results.sizes["alpha"], results.sizes.get("policy", 0))
    effects = {name: estimand for name, estimand in known.items() if estimand.minus is not None}
    if effect not in effects:
        raise unknown("effect", effect, effects)
    estimand = effects[effect]
    require(
        without_noise(estimates, estimates.mean).ravel()[np.array([estimand.plus, estimand.minus])].all(),
        "A ratio needs positive mean outcomes, and some are not. Use the difference, or narrow alpha.",
    )
    answer = results[effect].copy(data=ratio_intervals(estimates, estimand)).rename(f"{effect}_ratio")
    return answer.assign_attrs(long_name=f"{estimand.long_name}, as a ratio")


def effectiveness(results: xr.Dataset, effect: str = "direct") -> xr.DataArray:
    """1 − `ratio`, as in vaccine effectiveness."""
    quotient = ratio(results, effect)
    answer = quotient.copy(data=complement(quotient.to_numpy())).rename(f"{effect}_effectiveness")
    return answer.assign_attrs(long_name=f"{results[effect].attrs['long_name']}, as 1 − ratio")

"""A run's dataset as arrays again."""

import functools
import math
from typing import Any

import numpy as np
import xarray as xr

from studyrunner.analysis.effects.compliers import NO_COMPLIERS, complier_estimands
from studyrunner.analysis.effects.estimands import Estimand, estimands, why_not_estimable
from studyrunner.analysis.effects.intervals import STATS
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.events import NO_EVENTS, Events
from studyrunner.analysis.population.layout import (
    ARMS,
    GRID,
    MAIN,
    OUTCOME,
    PLACE_KINDS,
    SUBGROUPS,
    UPTAKE,
    Layout,
    PlaceKind,
    Variate,
    bias_from,
    by_horizon,
)
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import BY_TREATMENT, Mean

#: The attribute that marks results from which everything about single units was removed.
WITHOUT_UNITS = "without_units"
_WHOLE = "Pass the whole results, and select from the answer afterwards."


def main_kind(results: xr.Dataset) -> PlaceKind:
    """Of one run or simulation: its named arms, or else its values of α."""
    return ARMS if ARMS.means_name in results.variables else GRID


def stored_layout(results: xr.Dataset) -> Layout:
    dims = set(results.sizes)

    def along(dim: str) -> list[Any]:
        return results.variables[dim].values.tolist() if dim in dims else []

    uptake = [UPTAKE] if f"uptake_{main_kind(results).prefix}direct" in results else []
    outcomes = [OUTCOME, *uptake, *map(by_horizon, along("horizon")[:-1]), *map(bias_from, along("confounder"))]
    return Layout({kind: along(kind.dim) for kind in PLACE_KINDS}, along("subgroup"), outcomes, along("horizon"))


def stored_estimands(results: xr.Dataset) -> dict[str, Estimand]:
    """The answer is shared, and must not be changed."""
    layout = stored_layout(results)
    places = tuple((kind, len(labels)) for kind, labels in layout.places.items())
    return _estimands_of_shape(places, len(layout.subgroups), tuple(layout.variates), tuple(layout.horizons))


@functools.lru_cache(maxsize=8)
def _estimands_of_shape(
    places: tuple[tuple[PlaceKind, int], ...],
    subgroups: int,
    variates: tuple[Variate, ...],
    horizons: tuple[float, ...],
) -> dict[str, Estimand]:
    """Estimands are positions, which no label changes. A sweep's report asks for them thousands of times."""
    return estimands(Layout({kind: range(count) for kind, count in places}, [""] * subgroups, variates, horizons))


def _means(found: dict[str, Array], layout: Layout) -> Array:
    """(B, 3, T), from the variables that hold mean outcomes and biases."""
    mean = np.full(layout.shape, np.nan)
    for name, estimand in estimands(layout).items():
        if estimand.minus is None:
            mean.flat[estimand.plus] = found[name][STATS.index("estimate")]
    for bias, values in zip(layout.biases, found.get("confounder_bias", ()), strict=True):
        mean.flat[layout.positions(bias)] = values
    return mean


def require_units(results: xr.Dataset) -> None:
    require(
        WITHOUT_UNITS not in results.attrs,
        "These results are from a bundle without data, and lack the units' parts that this needs. Read their variables "
        "as they are, or make them whole with `studyrunner reproduce results data.path=FILE output=FOLDER`.",
    )


def stored_estimates(results: xr.Dataset) -> Estimates:
    require_units(results)
    require(
        results.attrs.get("kind") == "run", "This needs one run's results. Use select_run to take one from a sweep."
    )
    layout = stored_layout(results)
    require(
        {"stat", main_kind(results).dim, "treatment"} <= set(results.dims) and results.sizes["treatment"] == 2, _WHOLE
    )
    require(math.prod(layout.shape) == results.sizes["target"], _WHOLE)
    found = {str(name): values.to_numpy() for name, values in results.data_vars.variables.items()}
    mean = _means(found, layout)
    events = None
    if "effective_units" in found:
        size = float(found["event_size"])
        events = Events(found["effective_units"], size, mean.ravel(), found["joint_cov"], results.attrs["level"])
    return Estimates(
        layout=layout,
        events=events,
        mean=mean,
        covariance=found["joint_cov"],
        level=results.attrs["level"],
        degrees_of_freedom=results.attrs["degrees_of_freedom"],
        replicates=found["resampled_outcome"].reshape(-1, *mean.shape) if "resampled_outcome" in found else None,
        deviations=found.get("largest_deviations"),
        freedom=found.get("pair_freedom"),
        proportions=results.attrs.get("proportions", "plain"),
        reasons=found["not_estimable"].astype(object) if "not_estimable" in found else None,
        indistinct=found["indistinct"].astype(bool) if "indistinct" in found else None,
    )


def supporting_clusters(results: xr.Dataset, kind: PlaceKind = GRID, prefix: str = "") -> Array:
    """By own treatment and place: the effective clusters that were seen, or those expected if they are fewer."""
    seen = results.variables[f"{prefix}{kind.prefix}effective_clusters"].values
    expected = results.variables.get(f"{kind.prefix}expected_clusters")
    return seen if expected is None else np.minimum(seen, expected.values)


def stored_support(results: xr.Dataset) -> Array:
    """The effective clusters behind the outcome's means, (populations, 3, T), or NaN where they are not stored."""
    layout = stored_layout(results)
    counts = np.full(layout.positions().shape, np.nan)
    for kind in PLACE_KINDS:
        for prefix, targets in (("", MAIN), ("subgroup_", SUBGROUPS)):
            if f"{prefix}{kind.prefix}effective_clusters" in results:
                counts[targets, BY_TREATMENT, layout.span(kind)] = supporting_clusters(results, kind, prefix)
    counts[:, Mean.MARGINAL] = counts[:, BY_TREATMENT].max(axis=1)  # it has the units of both treatments
    return counts


def reasons_for_gaps(results: xr.Dataset, name: str) -> xr.DataArray:
    """Why each value of a mean, effect or ratio is not estimable, or ""; with its dimensions but `stat`."""
    values = results[name].isel(stat=0, drop=True)
    reasons = np.full(values.shape, "", dtype=object)
    lost = np.isnan(values.to_numpy())
    if "exposure_term" in values.dims:
        reasons[lost] = "that exposure did not vary by chance among those units"
        if "subgroup" in values.dims:
            reasons[lost.all(axis=1)] = "no slope could be fitted in that subgroup"
    elif lost.any():
        effect = name.removesuffix("_ratio").removesuffix("_effectiveness")
        estimates, known = stored_estimates(results), stored_estimands(results)
        for estimand in complier_estimands(known).get(effect) or [known[effect]]:
            reasons = np.where(reasons == "", why_not_estimable(estimates, estimand), reasons)
        if effect in known and estimates.events is not None:
            eventless = np.any([estimates.events.none[positions] for positions, _ in known[effect].terms], axis=0)
            reasons[lost & eventless & (reasons == "")] = NO_EVENTS
        reasons[lost & (reasons == "")] = "a ratio needs two positive means" if effect in known else NO_COMPLIERS
    return values.copy(data=reasons)

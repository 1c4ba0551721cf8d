"""`compare`: how two runs differ in a mean or an effect."""

import numpy as np
import xarray as xr

from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.errors import StudyError, listing, require, unknown
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.results.derived.pairing import Pairing, Quantity
from studyrunner.results.files.storage import check_results
from studyrunner.results.stored.estimates import stored_estimands, stored_estimates


def compare(first: xr.Dataset, second: xr.Dataset, effect: str = "direct") -> xr.DataArray:
    """An effect or a mean in the second run less the same in the first, with its standard error and interval.

    The runs must be of one table, and their clusters may differ. The answer is shaped as the effect, at the values of
    α, policies and subgroups that both runs have. Its level is the first run's.

    Args:
        first: The results of one run.
        second: Those of another run.
        effect: The name of an effect or a mean.

    Example:
        After `studyrunner run -m study=demo estimator=hajek,regression output=sweep`:

        >>> import studyrunner
        >>> runs = studyrunner.load("sweep")
        >>> hajek, regression = (studyrunner.select_run(runs, number) for number in (0, 1))
        >>> studyrunner.compare(hajek, regression, "direct").dims
        ('stat', 'alpha')
    """
    runs = [first, second]
    estimands = [_estimand(run, effect, which) for run, which in zip(runs, ("first", "second"), strict=True)]
    shared = [_shared_positions(first, second, dim) for dim in estimands[0].dims]
    cells = [np.ix_(*positions) for positions in zip(*shared, strict=True)]
    quantities = []
    for number, (run, estimand, cell) in enumerate(zip(runs, estimands, cells, strict=True)):
        estimate, se, *_ = (stat[cell].ravel() for stat in run[effect].values)
        terms = [(positions[cell].ravel(), factor) for positions, factor in estimand.terms]
        quantities.append(Quantity(number, terms, estimate, se))
    try:
        stats = Pairing(runs).differences(*quantities).stats(first.attrs["level"])
    except StudyError as error:
        raise StudyError(f"These runs cannot be paired, because {error}.") from error
    if any(_has_few_events(run, quantity) for run, quantity in zip(runs, quantities, strict=True)):
        warn("Few events carry some of these estimates, so the intervals of their differences may be too narrow.")
    last = [run["horizon"].values[-1] for run in runs if "horizon" in run.dims]
    if len(set(last)) > 1 and "horizon" not in estimands[0].dims:
        warn(f"The first run's risks are by time {last[0]:g}, and the second's by time {last[1]:g}.")
    shape = first[effect].isel({dim: ours for dim, (ours, _) in zip(estimands[0].dims, shared, strict=True)})
    answer = shape.copy(data=stats.reshape(shape.shape)).rename(f"{effect}_difference")
    return answer.assign_attrs(long_name=f"{estimands[0].long_name}, in the second run less the first")


def _estimand(run: xr.Dataset, effect: str, which: str) -> Estimand:
    check_results(run)
    stored_estimates(run)  # which refuses a sweep, or a part of a run
    require(
        not (effect in run and effect.endswith(("_ratio", "_effectiveness"))),
        f"compare takes differences and means, and not ratios. Use {effect.rpartition('_')[0]!r}.",
    )
    if effect not in (known := stored_estimands(run)):
        raise unknown(f"effect of the {which} run:", effect, known)
    return known[effect]


def _shared_positions(first: xr.Dataset, second: xr.Dataset, dim: str) -> tuple[Array, Array]:
    """Where each run has the labels that both have."""
    ours, theirs = first[dim].values, second[dim].values
    same = np.abs(ours[:, None] - theirs) < 1e-9 if ours.dtype.kind == "f" else ours[:, None] == theirs
    name = dim.partition("_")[0]
    advice = " Give both the same alpha.values." * (name == "alpha")
    require(
        same.any(),
        f"These runs share no {name}: the first has {_listed(ours)}, and the second {_listed(theirs)}.{advice}",
    )
    in_first, in_second = np.nonzero(same)
    return in_first, in_second


def _listed(labels: Array) -> str:
    return listing((f"{label:.3g}" if isinstance(label, float) else label for label in labels.tolist()), 4)


def _has_few_events(run: xr.Dataset, quantity: Quantity) -> bool:
    events = stored_estimates(run).events
    return events is not None and any(events.few[positions].any() for positions, _ in quantity.terms)

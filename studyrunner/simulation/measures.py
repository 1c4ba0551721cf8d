"""What a simulation estimates in each replicate: the estimands, and the effects for each taker."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.effects.compliers import complier_estimands, fieller, per_taker
from studyrunner.analysis.effects.estimands import Estimand, estimands
from studyrunner.analysis.effects.intervals import intervals
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.population.layout import Layout
from studyrunner.numerics import Array


class Measure(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    long_name: str
    estimate: Callable[[Estimates], Array]  # (4, ...)
    truth: Callable[[Array], Array]  # from the true means (B, 3, T)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


def measures(layout: Layout) -> dict[str, Measure]:
    """Simulated uptake does not follow the neighbours' assignments, so there is no indirect effect for each taker."""
    wanted = estimands(layout)
    found = {
        name: Measure(
            estimand.dims, estimand.plus.shape, estimand.long_name, partial(intervals, estimand=estimand), estimand.of
        )
        for name, estimand in wanted.items()
    }
    ratios = complier_estimands(wanted).items()
    return found | {name: _for_each_taker(*effects) for name, effects in ratios if not name.endswith("indirect")}


def _for_each_taker(outcome: Estimand, uptake: Estimand) -> Measure:
    return Measure(
        dims=outcome.dims,
        shape=outcome.plus.shape,
        long_name=f"{outcome.long_name} for each further unit that takes the treatment",
        estimate=partial(fieller, outcome=outcome, uptake=uptake),
        truth=lambda means: per_taker(outcome.of(means), uptake.of(means)),
    )

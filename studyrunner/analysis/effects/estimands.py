"""The estimands, each a mean outcome or a difference of two. A new one is a line in `_at_places`."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.gaps import INDISTINCT
from studyrunner.analysis.population.layout import MAIN, SUBGROUPS, Layout, PlaceKind
from studyrunner.numerics import Array
from studyrunner.plugin import BY_TREATMENT, Mean


class Estimand(NamedTuple):
    """mean[plus] − mean[minus], or mean[plus] alone, with positions among the M means."""

    dims: tuple[str, ...]
    plus: Array
    minus: Array | None
    long_name: str

    @property
    def terms(self) -> list[tuple[Array, float]]:
        """The positions of its means, each with its factor."""
        return [(self.plus, 1.0)] if self.minus is None else [(self.plus, 1.0), (self.minus, -1.0)]

    def terms_less(self, factor: Array, other: "Estimand") -> list[tuple[Array, Array | float]]:
        """The terms of this estimand minus `factor` times another."""
        return [*self.terms, *((positions, -sign * factor) for positions, sign in other.terms)]

    def of(self, mean: Array) -> Array:
        """The estimand's values for means (B, 3, T)."""
        return self._of_rows(mean.ravel())

    def draws(self, replicates: Array) -> Array:
        """Its values (..., R) in resamples (R, B, 3, T)."""
        return self._of_rows(replicates.reshape(len(replicates), -1).T)

    def _of_rows(self, rows: Array) -> Array:
        return rows[self.plus] if self.minus is None else rows[self.plus] - rows[self.minus]

    def covariance(self, other: "Estimand", of_means: Array) -> Array:
        """With another of the same shape, value by value, given that of the means (M, M)."""

        def with_other(positions: Array) -> Array:
            with_plus = of_means[positions, other.plus]
            return with_plus if other.minus is None else with_plus - of_means[positions, other.minus]

        return with_other(self.plus) if self.minus is None else with_other(self.plus) - with_other(self.minus)

    def mapped(self, change: Callable[[Array], Array]) -> "Estimand":
        """With the same change made to the positions of both its sides."""
        return self._replace(plus=change(self.plus), minus=None if self.minus is None else change(self.minus))


def estimands(layout: Layout) -> dict[str, Estimand]:
    """Every estimand by its name in the results."""
    main, subgroups = {}, {}
    for series in _series(layout):
        for kind in (kind for kind, places in layout.places.items() if len(places)):
            for name, estimand in _at_places(series.positions[..., layout.span(kind)], kind).items():
                long_name, dims = f"{estimand.long_name}{kind.suffix}{series.suffix}", (*series.dims, *estimand.dims)
                of_main, of_subgroups = (estimand.mapped(itemgetter(part)) for part in (MAIN, SUBGROUPS))
                main[series.prefix + name] = of_main._replace(dims=dims, long_name=long_name)
                subgroups[f"subgroup_{series.prefix}{name}"] = of_subgroups._replace(
                    dims=("subgroup", *dims), long_name=f"{long_name} in a subgroup"
                )
    return main | subgroups if layout.subgroups else main


class _Series(NamedTuple):
    """Means whose estimands share a prefix: those of one outcome, or of the event by every horizon."""

    prefix: str
    suffix: str
    positions: Array  # (populations, *dims, 3, T)
    dims: tuple[str, ...] = ()


def _series(layout: Layout) -> Iterator[_Series]:
    for outcome in layout.variates:
        if not outcome.is_bias and outcome.horizon is None:
            yield _Series(outcome.prefix, outcome.suffix, layout.positions(outcome))
    if layout.horizons:
        positions = np.stack([layout.positions(outcome) for outcome in layout.at_horizons], axis=1)
        yield _Series("horizon_", ", by each horizon", positions, ("horizon",))


def _at_places(at: Array, kind: PlaceKind) -> dict[str, Estimand]:
    """For positions (..., 3, places). Each estimand keeps those first axes, before its dims."""
    origin, to = np.broadcast_arrays(at[..., :, None], at[..., None, :])
    one, pair = (kind.dim,), (f"{kind.dim}_from", f"{kind.dim}_to")

    def here(means: Mean | slice) -> Array:
        return at[..., means, :]

    def change(after: Mean | slice, before: Mean | slice) -> tuple[Array, Array]:
        return to[..., after, :, :], origin[..., before, :, :]

    means_name = kind.means_name.removeprefix(kind.prefix)
    found = {
        means_name: Estimand(("treatment", *one), here(BY_TREATMENT), None, "mean outcome"),
        "marginal_outcome": Estimand(one, here(Mean.MARGINAL), None, "marginal mean outcome"),
        "direct": Estimand(one, here(Mean.TREATED), here(Mean.UNTREATED), "direct effect"),
        "indirect": Estimand(("treatment", *pair), *change(BY_TREATMENT, BY_TREATMENT), "indirect effect"),
        "total": Estimand(pair, *change(Mean.TREATED, Mean.UNTREATED), "total effect"),
        "overall": Estimand(pair, *change(Mean.MARGINAL, Mean.MARGINAL), "overall effect"),
    }
    if not kind.has_marginal:
        del found["marginal_outcome"], found["overall"]
    return {kind.prefix + name: estimand for name, estimand in found.items()}


def why_not_estimable(estimates: Estimates, estimand: Estimand) -> Array:
    """The reason for each of the estimand's values, or ""."""
    reasons = np.full(estimand.plus.shape, "", dtype=object)
    if estimates.indistinct is not None and estimand.minus is not None:
        reasons[estimates.indistinct[estimand.minus, estimand.plus]] = INDISTINCT
    if estimates.reasons is not None:
        for positions, _ in reversed(estimand.terms):
            reasons = np.where(estimates.reasons[positions] == "", reasons, estimates.reasons[positions])
    return reasons

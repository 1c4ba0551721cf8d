"""One estimate of a stored run: where to find it, and how it is printed."""

import json
import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.analysis.effects.intervals import intervals
from studyrunner.analysis.population.layout import ARMS, GRID, PlaceKind
from studyrunner.numerics import Array
from studyrunner.results.derived.pairing import Quantity
from studyrunner.results.stored.earlier_faults import earlier_faults
from studyrunner.results.stored.estimates import reasons_for_gaps, stored_estimands, stored_estimates, stored_support
from studyrunner.thresholds import FAIR_CLUSTERS, FAIR_EVENTS, GOOD_CLUSTERS, GOOD_EVENTS


class Digits(NamedTuple):
    estimate: str
    lower: str
    upper: str


class Row(NamedTuple):
    effect: str
    where: str
    estimate: float
    se: float
    lower: float
    upper: float
    reason: str = ""  # why it is not estimable
    support: str = ""  # how well the data support it, in a word

    @property
    def heading(self) -> tuple[str, str]:
        return self.effect, self.where

    def in_percent(self) -> "Row":
        return self._replace(
            estimate=100 * self.estimate, se=100 * self.se, lower=100 * self.lower, upper=100 * self.upper
        )

    @property
    def sign(self) -> int:
        return 0 if self.reason else int(np.sign(self.estimate))

    @property
    def significant(self) -> bool:
        return self.lower > 0 or self.upper < 0

    def figures(self) -> Digits:
        """The estimate and the ends of the interval, to the second significant digit of the standard error."""
        scale = self.se if self.se > 1e-9 * abs(self.estimate) else abs(self.estimate) / 100
        if 1e6 * self.se < (width := self.upper - self.lower) < math.inf:  # as for exact limits around no events
            scale = width / 4
        decimals = 1 - math.floor(math.log10(scale)) if scale > 0 else 0
        form = f"z.{max(decimals, 0)}f" if -8 < decimals < 9 else ".3g"
        return Digits(*(format(value, form) for value in (self.estimate, self.lower, self.upper)))

    def cells(self) -> tuple[str, str]:
        """The estimate and the interval."""
        if self.reason:
            return "not estimable", ""
        estimate, lower, upper = self.figures()
        return estimate, "unbounded" if (self.lower, self.upper) == (-math.inf, math.inf) else f"({lower}, {upper})"


class Footnotes:
    """Numbers the reasons for the gaps in a table."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def cells(self, row: Row) -> tuple[str, str]:
        estimate, interval = row.cells()
        if row.reason:
            interval = f"[{self._numbers.setdefault(row.reason, len(self._numbers) + 1)}]"
        return estimate, interval

    @property
    def lines(self) -> list[str]:
        return [f"[{number}] Not estimable, because {reason}." for reason, number in self._numbers.items()]


class Effect(NamedTuple):
    """Where to find one estimate."""

    words: str
    where: str
    family: str  # direct, indirect, total or overall; or for a mean, outcome or marginal_outcome
    at: dict[str, Any]
    kind: PlaceKind = GRID
    subgroup: str | None = None
    #: If it is not simply of the outcome: among compliers, of uptake, by some horizon, or averaged over the arms.
    version: Literal["", "complier", "uptake", "horizon", "average"] = ""
    scale: Literal["", "ratio", "effectiveness"] = ""  # if it is not a difference
    lacking: str = ""  # why the results do not hold it

    @property
    def name(self) -> str:
        """Of the variable that holds it for the main target."""
        return "_".join(filter(None, [self.version, self.kind.prefix + self.family, self.scale]))

    @property
    def heading(self) -> tuple[str, str]:
        return self.words, self.where

    @property
    def places(self) -> list[Any]:
        """Its value of α, arm, policy or programme; two for a change, and none for an average over arms."""
        return [place for key, place in self.at.items() if key != "treatment"]

    @property
    def variable(self) -> str:
        return self.name if self.subgroup is None else f"subgroup_{self.name}"

    def cell(self, results: xr.Dataset, dims: Iterable[Any]) -> tuple[int, ...]:
        """Its position along these dimensions."""
        labels = self.at | {"subgroup": self.subgroup}
        return tuple(results.variables[dim].values.tolist().index(labels[dim]) for dim in dims)

    def within(self, subgroup: str | None) -> "Effect":
        return self._replace(subgroup=subgroup)

    def row(self, results: xr.Dataset) -> Row:
        if self.lacking:
            return Row(self.words, self.where, math.nan, math.nan, math.nan, math.nan, self.lacking)
        variable = results.variables[self.variable]
        cell = self.cell(results, variable.dims[1:])  # after `stat`
        row = Row(self.words, self.where, *(stat[cell].item() for stat in variable.values))
        if math.isnan(row.estimate):
            return row._replace(reason=reasons_for_gaps(results, self.variable).values[cell])
        return row._replace(support=support_in_words(self.clusters(results), self.events(results)))

    def all_at_once(self, results: xr.Dataset) -> Row | None:
        """With the interval that holds together with those of the other arms, if there are others."""
        band = results.variables.get(f"{self.variable}_band")
        if band is None or self.kind is not ARMS or (row := self.row(results)).reason:
            return None
        lower, upper = (end[self.cell(results, band.dims[1:])].item() for end in band.values)
        return None if (lower, upper) == (row.lower, row.upper) else row._replace(lower=lower, upper=upper)

    def estimand(self, results: xr.Dataset) -> Estimand:
        """Of a mean or a difference of two, as one value along one axis."""
        whole = stored_estimands(results)[self.variable]
        cell = self.cell(results, whole.dims)
        return whole.mapped(lambda positions: positions[cell].reshape(1))

    def at_level(self, results: xr.Dataset, level: float) -> Row:
        """With its interval at another confidence level."""
        *_, lower, upper = intervals(stored_estimates(results).at_level(level), self.estimand(results))
        return self.row(results)._replace(lower=lower.item(), upper=upper.item())

    def quantity(self, results: xr.Dataset, run: int) -> Quantity:
        """For a pairing in which these results have the position `run`."""
        row = self.row(results)
        return Quantity(run, self.estimand(results).terms, np.array([row.estimate]), np.array([row.se]))

    def events(self, results: xr.Dataset) -> float:
        """The effective events of the thinnest mean that it uses; infinite if the outcome has none to count."""
        if "effective_events" not in results.variables:
            return math.inf
        counts = results.variables["effective_events"].values[self._means(results)]
        return float(np.nan_to_num(counts, nan=np.inf, posinf=np.inf).min())

    def clusters(self, results: xr.Dataset) -> float:
        """The effective clusters of the thinnest mean that it uses, or NaN if those are not stored."""
        counts = stored_support(results).ravel()
        return float(counts[self._means(results) % counts.size].min())  # uptake has the outcome's weights

    def _means(self, results: xr.Dataset) -> Array:
        """The positions of the means that it uses."""
        of_means = self._replace(scale="", version=self.version if self.version in ("uptake", "horizon") else "")
        estimand = stored_estimands(results)[of_means.variable]
        # An effect without a place is an average over the arms that have one.
        cell = self.cell(results, estimand.dims) if self.at else has_estimate(results, "direct")
        return np.ravel([positions[cell] for positions, _ in estimand.terms])


def support_in_words(clusters: float, events: float = math.inf) -> str:
    if clusters >= GOOD_CLUSTERS and events >= GOOD_EVENTS:
        return "good"
    if clusters >= FAIR_CLUSTERS and events >= FAIR_EVENTS:
        return "fair"
    return "" if math.isnan(clusters) else "weak"


def has_estimate(results: xr.Dataset, name: str) -> Array:
    """Along each dimension of the variable but `stat`."""
    estimate, *_ = results.variables[name].values
    return ~np.isnan(estimate)


def stored(results: xr.Dataset, name: str) -> Any:
    """An attribute that is kept as JSON."""
    return json.loads(results.attrs[name])


def warnings_of(results: xr.Dataset) -> list[str]:
    """Those of one run or simulation: any fault since found in the version that made it, and then its own."""
    faults = (f"{fault} `studyrunner reproduce` gives the corrected results." for fault in earlier_faults(results))
    return [*faults, *stored(results, "warnings")]


def level_text(results: xr.Dataset) -> str:
    return f"{100 * results.attrs['level']:g}%"

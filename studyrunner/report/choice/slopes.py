"""A run's effects for each treated neighbour, and what they are called."""

import math
from typing import NamedTuple

import xarray as xr

from studyrunner.report.choice.effect import Row, support_in_words
from studyrunner.report.choice.own_words import words_for, words_for_value
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.estimates import reasons_for_gaps

OWN = "own"
_GROUPS = ("untreated", "treated")


class Slope(NamedTuple):
    name: str  # as the results have it
    row: Row
    sources: float  # NaN in a subgroup, as is the next
    p_value: float
    span: tuple[float, float] | None  # of its ring
    kind: str  # of link, in the user's words, or ""
    among: str  # "untreated" or "treated" if it is for those units alone, and else ""
    ring: str  # in words, as in "5 to 10 km", or ""

    @property
    def series(self) -> str:
        """What sets it apart from the slopes of its ring."""
        return ", ".join(filter(None, [self.kind, self.among and f"on the {self.among}"]))


def distance_unit(results: xr.Dataset) -> str:
    """With a space before it. Only distances that come from longitude and latitude have a known one."""
    is_geographic = "axis" in results.coords and "longitude" in results["axis"].values
    return " km" * (is_geographic and '"length": "' not in results.attrs["config"])


def _slope(results: xr.Dataset, name: str, subgroup: str | None) -> Slope:
    variable, at = ("slope", {}) if subgroup is None else ("subgroup_slope", {"subgroup": subgroup})
    at["exposure_term"] = name
    sources, p_value = (
        float(results[own].sel(exposure_term=name)) if subgroup is None else math.nan
        for own in ("slope_sources", "slope_p_value")
    )
    span = (
        results["ring_distance"].sel(exposure_term=name).values.tolist() if "ring_distance" in results else [math.nan]
    )
    parts = name.split(", ")
    among = parts.pop() if len(parts) > 1 and parts[-1] in _GROUPS else ""
    ring = "" if math.isnan(span[0]) else parts.pop() + distance_unit(results)
    kind = ", ".join(parts) * (name != OWN and parts != ["neighbours"])
    column, _, value = kind.partition("=")
    kind = (words_for_value(results, column, value) if value else words_for(results, kind)) or kind
    row = Row("", "", *results[variable].sel(at).values.tolist())._replace(support=support_in_words(sources))
    if math.isnan(row.estimate):
        row = row._replace(reason=reasons_for_gaps(results, variable).sel(at).item())
    slope = Slope(name, row, sources, p_value, (span[0], span[-1]) if ring else None, kind, among, ring)
    words = "Own treatment" if name == OWN else ", ".join(filter(None, ["Neighbours", ring, slope.series]))
    return slope._replace(row=row._replace(effect=words))


def slopes_of(results: xr.Dataset, subgroup: str | None = None) -> list[Slope]:
    """Without own treatment's where the outcomes have none."""
    design = design_of(results)
    names = results["exposure_term"].values.tolist() if design.has_slopes else []
    return [_slope(results, name, subgroup) for name in names if name != OWN or not design.has_outcomes_elsewhere]


def step_in_words(results: xr.Dataset) -> str:
    """The change of exposure that a slope is the effect of."""
    design = design_of(results)
    if design.exposure_is_share:
        return "having all neighbours treated rather than none"
    return "one more unit of weight on treated neighbours" if design.has_link_weights else "one more treated neighbour"

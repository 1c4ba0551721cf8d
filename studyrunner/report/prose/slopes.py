"""What the effects for each treated neighbour show, and what they rest on."""

import xarray as xr

from studyrunner.report.choice.effect import level_text
from studyrunner.report.choice.names import joined
from studyrunner.report.choice.slopes import OWN, Slope, distance_unit, slopes_of, step_in_words
from studyrunner.report.prose.amounts import amount, outcome_in_findings
from studyrunner.results.stored.design import design_of
from studyrunner.thresholds import DOUBTFUL_P_VALUE

_MOST_TOLD = 4
_DEPARTURES = {
    "bend": "that a further treated neighbour does more or less when others are treated too",
    "interaction": "that the spillover differs between treated and untreated units",
    "crowding": "that the slope differs between units with many neighbours and with few",
    "chances": "that effects differ with how likely a unit or its neighbours were to be treated",
}


def _sentence(results: xr.Dataset, slope: Slope) -> str:
    where = f" at a distance {'of ' * (not slope.ring.startswith('over'))}{slope.ring}" * bool(slope.ring)
    cause = f"{step_in_words(results)}{where}{f' ({slope.kind})' * bool(slope.kind)}"
    cause = cause[0].upper() + cause[1:]
    if slope.row.reason:
        return f"{cause} has no estimate, because {slope.row.reason}."
    verb, size = amount(results, slope.row)
    weak = f" Its effective sample size is only {slope.sources:.1f} independent sources of treatment."
    weak *= slope.row.support == "weak"
    return (
        f"{cause} {verb} {outcome_in_findings(results)}{f' among the {slope.among}' * bool(slope.among)} {size}.{weak}"
    )


def slope_sentences(results: xr.Dataset) -> list[str]:
    slopes = [slope for slope in slopes_of(results) if slope.name != OWN]
    more = [f"The table has the other {len(slopes) - _MOST_TOLD}."] * (len(slopes) > _MOST_TOLD)
    return [*(_sentence(results, slope) for slope in slopes[:_MOST_TOLD]), *more]


def reach_sentences(results: xr.Dataset) -> list[str]:
    """Each ring is judged alone, so one that stands out beyond a gap is doubted unless it is clear among them all."""
    rings = [slope for slope in slopes_of(results) if slope.span and not slope.row.reason]
    if not rings:
        return []
    unit, level = distance_unit(results), level_text(results)
    spans = sorted({slope.span for slope in rings if slope.span})
    is_clear = [any(slope.row.significant for slope in rings if slope.span == span) for span in spans]
    unbroken = is_clear.index(False) if False in is_clear else len(spans)
    if unbroken == len(spans):
        return [f"Every ring shows an effect, up to the last at {spans[-1][1]:.3g}{unit}, so it may reach further."]
    edge = f"{'a distance of ' * (not unit)}{spans[unbroken][0]:.3g}{unit}"
    further = [slope for slope in rings if slope.span in spans[unbroken:] and slope.row.significant]
    beyond = list(dict.fromkeys(slope.ring for slope in further))
    if beyond:
        lead = (
            f"An effect shows out to {edge}, and not in the next ring."
            if unbroken
            else "The nearest ring shows no effect."
        )
        may_be_chance = min(slope.p_value for slope in further) * len(rings) > 1 - results.attrs["level"]
        doubt = f", which with {len(rings)} slopes may be chance" * may_be_chance
        return [lead, f"One shows further out ({joined(beyond)}){doubt}."]
    if not unbroken:
        return [f"No ring shows an effect: each {level} interval holds 0."]
    return [
        f"An effect shows out to {edge}.",
        f"Beyond that each {level} interval holds 0, which does not show that there is no effect.",
    ]


def _tests(results: xr.Dataset) -> str:
    if "additivity_p_value" not in results:
        return "These data could not test that."
    p_values = dict(zip(results["departure"].values.tolist(), results["additivity_p_value"].values, strict=True))

    def clauses(rejected: bool) -> list[str]:
        chosen = {name: p for name, p in p_values.items() if (p < DOUBTFUL_P_VALUE) == rejected}
        return [f"{_DEPARTURES.get(name, f'of {name}')} (p = {p:.2g})" for name, p in chosen.items()]

    signs, none = clauses(True), clauses(False)
    sentences = [f"The data suggest {', and '.join(signs)}."] * bool(signs)
    return " ".join(
        sentences
        + [f"They give no clear sign {', or '.join(none)}.".replace("They", "They" if signs else "The data", 1)]
        * bool(none)
    )


def slope_assumptions(results: xr.Dataset) -> list[str]:
    design = design_of(results)
    if not design.has_slopes:
        return []
    sentences = [
        f"The estimates assume that the effects of treated neighbours add up. {_tests(results)}",
        "If effects differ between units or links, a slope is their average, in which each link counts by the variance "
        "that it adds to the exposure.",
    ]
    if design.has_own_intervals:
        sentences.append(
            "The intervals are about these units, and allow for chance in which of them were treated. They do not "
            "allow for the units' being a sample from a larger population."
        )
    return sentences

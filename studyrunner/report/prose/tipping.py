"""Sentences on what could overturn a finding: a hidden confounder, or spillover between clusters."""

import math

import numpy as np
import xarray as xr

from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.own_words import worded_terms
from studyrunner.report.choice.threats import Threat, main_threats
from studyrunner.report.tables.tipping import two_digits
from studyrunner.results.stored.design import design_of

_NAMES = {"indirect": "spillover", "direct": "direct effect", "total": "total effect", "overall": "overall effect"}


def _sentence(threat: Threat) -> str:
    results = threat.results
    row = threat.effect.row(results)
    vanishes, reaches = threat.tipping_points()
    name = "difference" if threat.effect.words == "Difference" else _NAMES[threat.effect.family]
    if math.isnan(vanishes):
        return f"No tipping point could be computed for the {name} and a hidden confounder {threat.words}."
    if math.isinf(vanishes):
        return f"The {name} has no tipping point for a hidden confounder {threat.words}."
    shift = f"outcomes {two_digits(abs(vanishes))} {'higher' if vanishes > 0 else 'lower'}"
    if threat.is_intercept:
        cause = f"clusters one sd more inclined to treatment had {shift} for other reasons"
    else:
        odds = two_digits(math.exp(threat.kappa))
        chooser = "cluster" if threat.of_clusters else "unit"
        cause = f"one sd of a hidden trait multiplied a {chooser}'s odds of treatment by {odds} and made {shift}"
    beside = ""
    if "benchmark" in results.dims:
        strengths = np.abs(results["benchmark_lambda"].to_numpy()[int(threat.of_clusters)])
        strongest = worded_terms(results, "benchmark")[strengths.argmax()]
        beside = (
            f"; the strongest measured covariate, {strongest}, corresponds to a shift of {two_digits(strengths.max())}"
        )
    interval = "The effect's interval holds 0 already."
    if row.significant:
        way = "" if reaches * vanishes > 0 else " the other way"
        interval = f"The effect's interval would reach 0 at a shift of {two_digits(abs(reaches))}{way}."
    return f"The {name} ({row.where}) would vanish if {cause}{beside}. {interval}"


def tipping_sentences(results: xr.Dataset) -> list[str]:
    return [_sentence(threat) for threat in main_threats(results)]


def margin_sentence(results: xr.Dataset) -> str:
    if not design_of(results).has_margin:
        return ""
    unit = " km" if "longitude" in results["axis"] else ""
    return (
        f"The estimates concern the {float(results['margin_share']):.0%} of units that lie at least "
        f"{stored(results, 'config')['clustering']['margin']:g}{unit} from every other cluster."
    )

"""The variables of a run's dataset that hold the effects of own treatment and of each treated neighbour."""

import numpy as np

from studyrunner.analysis.pipeline import Analysis
from studyrunner.results.variables.labels import Variables, variable


def slope_names(analysis: Analysis) -> tuple[str, ...]:
    return next((slopes.names for slopes in analysis.slopes if slopes), ())


def slope_variables(analysis: Analysis) -> Variables:
    main, *subgroups = analysis.slopes
    if main is None:
        return {}
    what = "effect of own treatment, or of one more unit of that term of the exposure"
    variables = {
        "slope": variable("stat exposure_term", main.intervals, what),
        "slope_p_value": variable("exposure_term", main.p_values, "two-sided p-value of the test that the slope is 0"),
        "slope_cov": variable("exposure_term exposure_term_2", main.covariance, "covariance of the slopes"),
        "slope_sources": variable("exposure_term", main.sources, "effective number of independent sources"),
    }
    if subgroups:
        by_subgroup = [slopes.intervals if slopes else np.nan * main.intervals for slopes in subgroups]
        variables["subgroup_slope"] = variable("stat subgroup exposure_term", np.stack(by_subgroup, axis=1), what)
    if (network := analysis.partition.sample.network) is not None and network.spans:
        spans = [network.spans.get(term, (np.nan, np.nan)) for term in main.terms]
        variables["ring_distance"] = variable("exposure_term bound", spans, "where the slope's ring starts and ends")
    if main.departures:
        variables["departure"] = variable("departure", np.array(list(main.departures)), "way of failing to add up")
        variables["additivity_p_value"] = variable(
            "departure", list(main.departures.values()), "p-value of the test that there is no such departure"
        )
    if main.randomisation is not None:
        *each, together = main.randomisation
        test = "two-sided p-value of the randomisation test that"
        variables["slope_randomisation_p_value"] = variable("exposure_term", each, f"{test} the slope is 0")
        variables["no_effect_p_value"] = variable("", together, f"{test} no treatment has any effect")
    return variables

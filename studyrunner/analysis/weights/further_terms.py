"""The propensity behind an estimator's weights, when that asks for more terms than the study's has.

The study's own fit still defines what is estimated: the allocation's slopes, a programme, and exposure levels.
"""

from typing import NamedTuple

from studyrunner.errors import StudyError, listing
from studyrunner.messages import collect_warnings, warn
from studyrunner.plugin import Estimator, FittedPropensity, Propensity
from studyrunner.plugin.eligibility import EligiblePart


class PropensityForWeights(NamedTuple):
    fitted: FittedPropensity
    further_terms: tuple[str, ...]  # those that it has and the study's lacks


def propensity_for_weights(fitted: FittedPropensity, plugin: Propensity, estimator: Estimator) -> PropensityForWeights:
    """The `fitted` propensity of the study, or the same `plugin` with the estimator's terms too."""
    terms = estimator.propensity_terms()
    if terms is None or (sample := plugin.with_terms(fitted.model.sample, terms)) is None:
        return PropensityForWeights(fitted, ())
    names = tuple(dict.fromkeys(terms.terms))
    try:
        with collect_warnings():  # the study's own fit has given them
            wider = FittedPropensity(EligiblePart(sample).propensity_model(plugin))
            held = wider.covariates.terms
    except StudyError as error:
        cause = str(error).partition(". ")[0].rstrip(".")
        warn(
            f"Treatment also depends on {listing(names)}, but the propensity cannot be fitted with that ({cause}). "
            "The weights lack it, so only the outcome model adjusts for it."
        )
        return PropensityForWeights(fitted, ())
    return PropensityForWeights(wider, tuple(name for name in names if name in held))

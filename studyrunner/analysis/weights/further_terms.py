"""The propensity behind an estimator's weights, when that asks for more terms than the study's has.

The study's own fit still defines what is estimated: the allocation's slopes, a programme, and exposure levels.
"""

from typing import NamedTuple

import numpy as np

from studyrunner.analysis.weights.weighting import Fixed
from studyrunner.errors import StudyError, first_sentence, listing
from studyrunner.messages import collect_warnings, warn
from studyrunner.plugin import Covariates, Estimator, FittedPropensity, Propensity
from studyrunner.plugin.laws.eligibility import EligiblePart


class PropensityForWeights(NamedTuple):
    fitted: FittedPropensity
    further_terms: tuple[str, ...]  # those that it has and the study's lacks


def propensity_for_weights(fitted: FittedPropensity, plugin: Propensity, estimator: Estimator) -> PropensityForWeights:
    """The `fitted` propensity of the study, or the same `plugin` with the estimator's terms too."""
    terms = estimator.propensity_terms()
    if terms is None or isinstance(fitted.model, Fixed):  # which is a simulation's true propensity, and lacks nothing
        return PropensityForWeights(fitted, ())
    return _widened(fitted, plugin, terms)


def _widened(fitted: FittedPropensity, plugin: Propensity, terms: Covariates) -> PropensityForWeights:
    """With as many of the first terms as can be fitted."""
    names, cause = list(dict.fromkeys(terms.terms)), ""
    found, kept = PropensityForWeights(fitted, ()), names.copy()
    while kept and (sample := plugin.with_terms(fitted.model.sample, terms.only(np.isin(terms.terms, kept)))):
        try:
            with collect_warnings():  # the study's own fit has given them
                wider = FittedPropensity(EligiblePart(sample).propensity_model(plugin))
                found = PropensityForWeights(wider, tuple(name for name in kept if name in wider.covariates.terms))
            break
        except StudyError as error:
            cause = first_sentence(error)
            kept.pop()
    if cause:
        warn(
            f"Treatment also depends on {listing(names[len(kept) :])}, but the propensity cannot be fitted with that "
            f"({cause}). The weights lack it, so only the outcome model adjusts for it."
        )
    return found

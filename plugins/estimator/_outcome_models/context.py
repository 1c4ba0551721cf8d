"""Which terms estimator=contextual adds to its two models, and which link its outcome model has.

A term enters the outcome model if it predicts the outcome or the treatment. One that predicts neither can do little
harm, since the bias from leaving it out is the product of two small effects.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.plugin import Array, Assignment, Counterfactual, Covariates, FittedPropensity, Sample

from ... import _thresholds as thresholds
from ..._regression.glm import LOG, LOGIT, Link
from ..._terms.catalogue import Catalogue
from ..._terms.of_treatment import treatment_regression
from ..._terms.screen import Regression, Screen
from ..._terms.selection import Selection, information
from ..._terms.term import Factor, Term, factors_of

#: About so many values of the share serve to average a model that is not linear in it.
_SHARES_FOR_A_CURVE = 40
#: Steps are many columns, so they are tried only in the means that predict treatment best.
_MOST_MEANS_WITH_STEPS = 2


class Context(NamedTuple):
    of_outcome: list[Term]  # in the order in which they entered
    of_treatment: Sequence[Term] = ()
    share_df: int = 1
    has_log_link: bool = False


def room_for_terms(sample: Sample) -> float:
    """How many further coefficients the outcome model of a target can bear."""
    return _information(sample) / thresholds.NEIGHBOURHOODS_PER_TERM


def _information(sample: Sample) -> float:
    return information(sample, sample.outcome_weight > 0, sample.outcome)


def _outcome_regression(sample: Sample, covariates: Covariates, link: Link | None, by_arm: bool = False) -> Regression:
    factors = factors_of(sample)
    own, arm = factors[Factor.OWN], factors[Factor.ARM]
    exposure = [own, arm, own * arm] if by_arm else [own, factors[Factor.SHARE], factors[Factor.BOTH]]
    held = np.column_stack([*exposure, sample.can_be_treated, covariates.values])
    return Regression(sample.outcome, held, 1.0 * (sample.outcome_weight > 0), link)


def _with_a_wild_outcome_tamed(sample: Sample) -> Sample:
    """For the tests alone. If one value carries most of the variance, term after term would enter to fit that unit."""
    outcomes = np.sort(sample.counted_outcomes)
    squares = (outcomes - outcomes.mean()) ** 2
    if squares.max() <= thresholds.WILD_SHARE * squares.sum() or outcomes[1] >= outcomes[-2]:
        return sample
    return dataclasses.replace(sample, outcome=sample.outcome.clip(outcomes[1], outcomes[-2]))


def _take_if_routine(selection: Selection, terms: list[Term], sample: Sample) -> None:
    if len(terms) * thresholds.NEIGHBOURHOODS_PER_ROUTINE_TERM <= _information(sample):
        selection.take(terms)


def of_the_means_alone(sample: Sample, covariates: Covariates) -> Context:
    """For all_terms=false: no effect varies, and the propensity gains nothing."""
    catalogue = Catalogue(sample, covariates)
    candidates = catalogue.likely(catalogue.means) | catalogue.unusual([*catalogue.context, *catalogue.size])
    treatment = Regression(sample.treatment, covariates.values, 1.0 * sample.can_be_treated, None)
    selection = Selection(sample, [_outcome_regression(sample, covariates, None), treatment], candidates)
    _take_if_routine(selection, catalogue.means, sample)
    chosen = selection.forward(room_for_terms(sample), "outcome model", together=catalogue.means)
    return Context([term for term in candidates if term in chosen])


def of_treatment(
    catalogue: Catalogue, covariates: Covariates, propensity: FittedPropensity
) -> tuple[list[Term], list[Term]]:
    """What treatment depends on, beyond the covariates and the propensity's terms; and what that has room for."""
    if propensity.model.randomised:
        return [], []
    sample, regression = propensity.model.sample, treatment_regression(propensity, covariates.values)
    room = information(sample, regression.weight > 0, regression.response) / thresholds.NEIGHBOURHOODS_PER_TERM
    chosen = Selection(sample, [regression], catalogue.before_treatment).forward(room, "outcome model", catalogue.means)
    return chosen, first_within(chosen, room - len(propensity.covariates.terms))


def first_within(terms: list[Term], room: float) -> list[Term]:
    """As many of the first terms as have at most so many columns."""
    return terms[: np.count_nonzero(np.cumsum([term.values.shape[1] for term in terms]) <= room)]


def of_both_models(
    covariates: Covariates, propensity: FittedPropensity, counterfactual: Counterfactual, family: str
) -> Context:
    """`family` is the estimator's option."""
    sample, trial = propensity.model.sample, counterfactual.trial
    if trial is not None:
        sample = dataclasses.replace(sample, assignment=Assignment(arm=trial.of_unit))
    catalogue = Catalogue(sample, covariates)
    confounders, for_the_weights = of_treatment(catalogue, covariates, propensity)
    if not sample.outcome_weight.any():
        return Context(confounders, for_the_weights)
    sample = _with_a_wild_outcome_tamed(sample)
    can_curve = trial is not None or counterfactual.can_count(_SHARES_FOR_A_CURVE)
    link = _link(sample, covariates, [*catalogue.means, *confounders], family, can_curve)
    factors = [Factor.OWN, Factor.SHARE, Factor.BOTH] if trial is None else [Factor.OWN, Factor.ARM]
    bends = catalogue.bends if trial is None and can_curve else {}
    candidates = catalogue.before_treatment | catalogue.effects_varying(factors) | catalogue.likely(bends)
    for mean in [term for term in confounders if term in catalogue.means][:_MOST_MEANS_WITH_STEPS]:
        candidates |= dict.fromkeys(catalogue.steps(mean), thresholds.STEP_LEVEL)
    selection = Selection(sample, [_outcome_regression(sample, covariates, link, trial is not None)], candidates)
    room = room_for_terms(sample)
    for term in confounders:
        if selection.width_with([term]) <= max(1, room):
            selection.take([term])
    _take_if_routine(selection, catalogue.means, sample)
    # The weights are heaviest along what drives treatment, so they are least able to correct an effect that varies so.
    along_confounders = [catalogue.products(factor, confounders) for factor in factors if factor is not Factor.BOTH]
    _take_if_routine(selection, [term for products in along_confounders for term in products], sample)
    chosen = selection.forward(room, "outcome model", together=catalogue.means)
    share_df = max((bends[term] for term in chosen if term in bends), default=1)
    return Context([term for term in chosen if term not in bends], for_the_weights, share_df, link is LOG)


def _link(sample: Sample, covariates: Covariates, terms: list[Term], family: str, can_curve: bool) -> Link | None:
    """A count gets the log link, unless the linear model fits as well."""
    outcomes = sample.counted_outcomes
    if family != "auto":
        is_possible = outcomes.min() >= 0 and outcomes.max() > 0 and (family == "log" or outcomes.max() <= 1)
        return {"logistic": LOGIT, "log": LOG}.get(family) if is_possible else None
    if outcomes.min() < 0 or np.any(outcomes % 1) or not np.ptp(outcomes):
        return None
    if outcomes.max() == 1:
        return LOGIT
    held = Covariates(np.hstack([covariates.values, *(term.values for term in terms)]), ())
    linear, curved = (_fitted(sample, _outcome_regression(sample, held, link)) for link in (None, LOG))
    variance = np.maximum(curved, outcomes.mean() / 10)
    misfit_of_linear, misfit = (np.sum((outcomes - fitted) ** 2 / variance) for fitted in (linear, curved))
    return LOG if can_curve and misfit_of_linear - misfit > thresholds.LOG_LINK_GAIN * misfit / len(outcomes) else None


def _fitted(sample: Sample, regression: Regression) -> Array:
    return Screen(sample, regression, np.empty((len(sample.outcome), 0))).fitted

"""Checks of a propensity."""

import dataclasses

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array, expit
from studyrunner.numerics.newton import differentiate
from studyrunner.plugin import Choices, FittedPropensity, Neighbourhoods, Propensity, PropensityModel, Sample
from studyrunner.plugin.options import Role
from studyrunner.registry.options import data_needs
from studyrunner.testing.draws import require_draws_follow_the_law
from studyrunner.testing.fixtures import (
    chances_of,
    close,
    every_treatment,
    made_up_sample,
    repeats,
    require_logit_given_the_total,
)
from studyrunner.testing.slopes import reports_its_slopes
from studyrunner.testing.verdicts import Checks, applies

#: Of the log likelihood. It leaves room for a mild penalty, or for a fit to an approximate likelihood.
_MOST_SHORTFALL = 6
#: A refit may miss by this share of the change that it makes, since a penalty keeps the scale of the whole sample.
_REFIT_ERROR = 0.02
#: Of what the covariates say about treatment, a model with another link loses less than this share.
_MOST_LOST = 0.15


def _fitted(propensity: Propensity) -> tuple[PropensityModel, Array]:
    model = propensity.model(made_up_sample(propensity, np.tile([1, 3, 5, 5], 25)))
    return model, model.fit()


def _skip_if_pooled(model: PropensityModel) -> None:
    is_pooled = model.dependence().pool is not None and model.summary(model.start).arms is None
    applies(not is_pooled, "the number treated is set across clusters")


def _enumerated(propensity: Propensity, sample: Sample, parameters: Array) -> tuple[list[Sample], Array]:
    """`every_treatment`, and each one's probability (V, N), in which repeats are divided out."""
    _skip_if_pooled(propensity.model(sample))
    samples = every_treatment(sample)
    return samples, np.exp([propensity.model(each).log_propensity(parameters) for each in samples]) / repeats(sample)


def _sums_to_one(propensity: Propensity) -> None:
    model, parameters = _fitted(propensity)
    _, chances = _enumerated(propensity, model.sample, parameters + 0.1)
    close(chances.sum(axis=0), 1, 1e-6, "The total probability of a cluster's vectors")


def _has_right_derivatives(propensity: Propensity) -> None:
    model, parameters = _fitted(propensity)
    at = parameters + 0.1
    counts = np.linspace(0, 2, len(model.sample.clusters))
    close(model.gradient(at), differentiate(model.log_propensity, at), 1e-4, "An entry of the gradient")
    close(model.score(at), differentiate(model.log_likelihood, at), 1e-4, "An entry of the score")
    if len(at):
        hessian = differentiate(lambda x: counts @ model.score(x), at, 1e-4)
        close(model.information(at, counts), -hessian, 1e-4 * np.abs(hessian).max(), "An entry of the information")


def _refits_by_counts(propensity: Propensity) -> None:
    """A model without parameters is checked too, since it may have fitted something when it was built."""
    model, parameters = _fitted(propensity)
    applies(len(parameters) or model.summary(parameters).arms is None, "the shares of its arms count as known")
    _skip_if_pooled(model)
    counts = np.arange(len(model.sample.clusters)) % 3
    chosen = np.repeat(np.arange(len(counts)), counts)
    copied = propensity.model(model.sample.take(chosen))
    refitted = model.log_propensity(model.refit(parameters, counts.astype(float)) if len(parameters) else parameters)
    tolerance = 1e-4 + _REFIT_ERROR * np.abs(refitted - model.log_propensity(parameters))[chosen].max()
    close(refitted[chosen], copied.log_propensity(copied.fit()), tolerance, "A refitted log propensity")


def _drawn_at(propensity: Propensity, model: PropensityModel, parameters: Array) -> Sample | None:
    """A sample from the model's own law at those parameters, or None if they give no law."""
    sample, rng = model.sample, np.random.default_rng(5)
    if any(need.role in (Role.BINARY, Role.LABEL) for need in data_needs(propensity)):  # which it may model too
        applies(type(model).redraw is not PropensityModel.redraw, "it models another column, and has no redraw")
        return model.redraw(parameters, rng)
    with np.errstate(all="ignore"):
        samples, chances = _enumerated(propensity, sample, parameters)
    if not np.allclose(chances.sum(axis=0), 1, atol=1e-4):
        return None
    chosen = np.argmax(chances.cumsum(axis=0) / chances.sum(axis=0) >= rng.random(len(sample.clusters)), axis=0)
    treatments = np.array([each.treatment for each in samples])
    return dataclasses.replace(
        sample, treatment=treatments[sample.clusters.expand(chosen), np.arange(treatments.shape[1])]
    )


def _recovers_its_parameters(propensity: Propensity) -> None:
    applies(not propensity.cross_fits, "a learner's fit is not in its parameters")
    model = propensity.model(made_up_sample(propensity, np.full(3000, 5)))
    applies(len(fit := model.fit()), "it has none")
    # Away from the fit, which a model that cannot fit at all would give again. The first may lie out of bounds.
    candidates = (1.5 * fit + 0.1, fit + 0.1, fit)
    draws = ((truth, drawn) for truth in candidates if (drawn := _drawn_at(propensity, model, truth)) is not None)
    truth, drawn = next(draws, (None, None))
    require(drawn is not None, "Its probabilities do not sum to 1, so nothing can be drawn from them.")
    assert truth is not None and drawn is not None
    again = propensity.model(drawn)
    shortfall = np.sum(again.log_propensity(truth) - again.log_propensity(again.fit()))
    require(
        shortfall < _MOST_SHORTFALL,
        f"On {drawn.clusters.n_units:,} units drawn from its own law, the log likelihood of the fit is {shortfall:.3g} "
        "under that of the true parameters. A fit that recovers them is above it.",
    )


def _follows_every_covariate(propensity: Propensity) -> None:
    """On a law that is not its own, since one that lacks a term fits its own perfectly well."""
    applies(not propensity.cross_fits, "a learner's fit is not in its parameters")
    applies(
        all(need.role is Role.NUMBER for need in data_needs(propensity)),
        "its options choose what it models or from what",
    )
    model, parameters = _fitted(propensity)
    applies(len(parameters), "it fits nothing")
    reported = model.summary(parameters).coefficients
    applies(reported.keys() & set(model.sample.covariates.terms), "it reports no covariate's slope")
    sample, rng = made_up_sample(propensity, np.full(1000, 5)), np.random.default_rng(6)
    log_odds = -0.8 + sample.covariates.values @ np.resize([0.6, -0.5], len(sample.covariates.terms))
    # A small random intercept keeps a model that has one off the edge of its parameters.
    shared = sample.clusters.expand(rng.normal(0, 0.5, len(sample.clusters)))
    treated = rng.random(len(log_odds)) < expit(log_odds + shared)
    chance = Choices(log_odds, 0.5, treated).chances
    fitted = FittedPropensity(propensity.model(dataclasses.replace(sample, treatment=1.0 * treated)))
    true, constant = (np.log(np.where(treated, each, 1 - each)).sum() for each in (chance, treated.mean()))
    require(
        true - fitted.log_propensity.sum() < _MOST_LOST * (true - constant),
        "On a logit law with an intercept and a slope for each covariate, its log likelihood is "
        f"{fitted.log_propensity.sum():.0f}. That of the true chances is {true:.0f}, and that of a constant chance "
        f"{constant:.0f}. It seems to lack one of those terms.",
    )


def _ignores_outcomes(propensity: Propensity) -> None:
    applies(not propensity.cross_fits, "a learner's folds are drawn in an order that follows the data")
    model, parameters = _fitted(propensity)
    other = propensity.model(dataclasses.replace(model.sample, outcome=np.cos(7 * model.sample.outcome)))
    found = other.log_propensity(other.fit())
    close(found, model.log_propensity(parameters), 1e-6, "With other outcomes, a cluster's log propensity")


def _other_forms_agree(propensity: Propensity) -> None:
    """`selection`, `choices`, `treatment_chances` and `neighbourhood_law` each restate `log_propensity`."""
    model, parameters = _fitted(propensity)
    sample, clusters = model.sample, model.sample.clusters
    samples, chances = _enumerated(propensity, sample, parameters)
    treatments = np.array([each.treatment for each in samples])
    marginal = np.sum(treatments * chances[:, clusters.of_unit], axis=0)
    selection, choices = model.selection(parameters), model.choices(parameters)
    stated, hoods = model.treatment_chances(parameters), Neighbourhoods(sample)
    law = model.neighbourhood_law(parameters, hoods)
    applies(any(form is not None for form in (selection, choices, stated, law)), "it defines none of them")
    if stated is not None:
        close(stated, marginal, 1e-3, "From `treatment_chances` or `choices`, a unit's chance of treatment")
    if selection is not None:
        require_logit_given_the_total(clusters, treatments, chances, selection)
    if choices is not None and np.isfinite(choices.log_odds).all() and np.array_equal(choices.chosen, sample.treatment):
        found = np.log(chances_of(clusters, choices))
        close(found, model.log_propensity(parameters), 1e-2, "From `choices`, a cluster's log probability")
    if law is not None:
        found = law.log_own(hoods) + law.log_vector(hoods)
        expected = clusters.expand(model.log_propensity(parameters))
        close(found, expected, 1e-2, "From `neighbourhood_law`, a cluster's log probability")


def _draws_follow_the_law(propensity: Propensity) -> None:
    sample = made_up_sample(propensity, np.tile([4, 5, 7], 400))
    _skip_if_pooled(propensity.model(sample))
    require_draws_follow_the_law(propensity, sample)


#: Those that also hold for a trial's arms.
FIT_CHECKS: Checks = {
    "derivatives match finite differences": _has_right_derivatives,
    "a refit with counts equals a fit to copied clusters": _refits_by_counts,
    "its draws follow its law": _draws_follow_the_law,
}
CHECKS: Checks = {
    "probabilities sum to 1": _sums_to_one,
    "the fit recovers known parameters": _recovers_its_parameters,
    "the fit follows every covariate of a known logit law": _follows_every_covariate,
    "the fit does not follow the outcomes": _ignores_outcomes,
    "the slopes that it reports are those that it used": reports_its_slopes,
    "its other statements of its law agree with log_propensity": _other_forms_agree,
} | FIT_CHECKS

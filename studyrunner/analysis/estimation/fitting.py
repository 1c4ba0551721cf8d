"""Binding the estimator, and where outcomes are missing a response model, to each target."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from studyrunner.analysis.estimation.follow_up import require_follow_up
from studyrunner.analysis.estimation.unit_factors import Remembering, point_estimate, refitting
from studyrunner.analysis.population.layout import EXPOSURES, MAIN, OUTCOME, UPTAKE
from studyrunner.analysis.population.regimes import Regimes
from studyrunner.analysis.population.targets import Target
from studyrunner.analysis.weights.own_weights import OwnWeights, own_weights_of
from studyrunner.analysis.weights.weighting import UnitFactor, Weighting
from studyrunner.errors import StudyError, as_clause, require
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import (
    Estimator,
    EstimatorModel,
    OwnError,
    Response,
    ResponseModel,
    Sample,
    Weights,
)
from studyrunner.plugin.base import chosen_as, require_support
from studyrunner.plugin.kinds.estimator import build_model

_ResponseOf = Callable[[Target], ResponseModel]


@dataclass(frozen=True, eq=False)
class TargetFit:
    """A target's estimator, or else why it has none."""

    target: Target
    weighting: Weighting  # which all targets share
    weights: Weights  # aimed at this target
    model: EstimatorModel | None
    failure: str = ""
    #: The estimator's own model at the fitted weights, and what makes one such follow the fits in a resample.
    plain: EstimatorModel | None = None
    complete: Callable[[Estimator, EstimatorModel], EstimatorModel] | None = None
    response: Sequence[Remembering] = ()  # its model, if outcomes are missing

    @property
    def has_outcome_model(self) -> bool:
        """Whether its estimator adjusts for any covariate apart from the weights."""
        return bool(self.plain and self.plain.adjusts_for)

    @functools.cached_property
    def own_weights(self) -> OwnWeights | None:
        return None if self.plain is None else own_weights_of(self.plain)

    @functools.cached_property
    def own_error(self) -> OwnError | None:
        """For an estimator that has its own intervals."""
        return None if self.plain is None else self.plain.own_error()

    @property
    def used_weights(self) -> Weights:
        """Those that the diagnostics describe: the estimator's own if it has any, and else those that it was given."""
        return self.own_weights or self.weights

    def point(self) -> Array:
        """Its means by regime, (3, K)."""
        return point_estimate(self.model) if self.model else np.full(self.weights.shape[1:], np.nan)


@dataclass(frozen=True, eq=False)
class Fits:
    """Every target's fit under one counterfactual, which is the allocation or a programme, in the layout's order."""

    every: list[TargetFit]

    @property
    def main(self) -> TargetFit:
        return self.every[MAIN]

    @property
    def of_outcome(self) -> list[TargetFit]:
        """The main target's and the subgroups'."""
        return [fit for fit in self.every if fit.target.variate == OUTCOME]

    @property
    def is_binary(self) -> bool:
        """Whether every outcome that counts is 0 or 1."""
        return all(np.isin(fit.target.sample.counted_outcomes, (0, 1)).all() for fit in self.of_outcome)

    @property
    def regimes(self) -> Regimes:
        return self.main.target.regimes


def fit_targets(targets: list[Target], weighting: Weighting, estimator: Estimator, response: Response) -> Fits:
    _check_supported(estimator, targets)
    _check_uptake(response, targets)
    fits: list[TargetFit] = []
    for target in targets:
        fits.append(_fit_or_failure(target, weighting, estimator, functools.partial(_response_model, response, fits)))
    return Fits(fits)


def _response_model(response: Response, earlier: list[TargetFit], target: Target) -> ResponseModel:
    """All of a population's horizons share the fit for its last."""
    sample, model = target.sample, None
    if target.variate.horizon is not None:
        last = next(fit for fit in earlier if fit.target.name == target.name)
        model = last.response[0].model.at_horizon(sample) if last.response else None
    if model is None:
        require_follow_up(sample)
        model = response.model(sample)
    require(
        np.all(model.probability(model.parameters)[sample.outcome_weight > 0] > 0),
        f"{chosen_as(response)} gives some observed outcomes no probability of being observed, so their weights would "
        "be infinite. Check its options against the rows that have an outcome.",
    )
    return model


def _fit_or_failure(target: Target, weighting: Weighting, estimator: Estimator, response: _ResponseOf) -> TargetFit:
    """A failure for the main target is an error, and for any other spoils that one alone."""
    if not (failure := _lack_of_outcomes(target.sample)):
        try:
            with naming(target):
                return _fit(target, weighting, estimator, response)
        except StudyError as error:
            if target.is_main:
                raise
            if target.variate != OUTCOME:
                warn(f"There is no estimate for {target.title}. {error}")
            failure = as_clause(error)
    if target.sample.eligible is not None and not target.sample.target_weight.any():
        failure = "it has no unit" if target.name == "ineligible" else "it has no unit that can be treated"
    weights = weighting.weights.for_target(target.sample, target.regime_mass)
    return TargetFit(target, weighting, weights, None, failure)


def _lack_of_outcomes(sample: Sample) -> str:
    """Why no response model could speak for this target, or else "". The eligible cannot stand for the ineligible."""
    if not sample.outcome_weight.any():
        return "it has no unit with an outcome"
    ineligible = ~sample.can_be_treated
    if sample.target_weight[ineligible].any() and not sample.outcome_weight[ineligible].any():
        return "no ineligible unit has an outcome"
    return ""


@contextmanager
def naming(target: Target) -> Iterator[None]:
    """Make the warnings raised inside the block say which subgroup they concern, and if only the exposure levels."""
    with collect_warnings() as raised:
        yield
    scope = " of ".join(filter(None, ["the exposure levels" * (target.regimes.kind is EXPOSURES), target.title]))
    for message in raised:
        warn(f"{message.rstrip('.')} (for {scope})." if scope else message)


def _check_supported(estimator: Estimator, targets: list[Target]) -> None:
    sample = targets[MAIN].sample
    uses = {
        "ineligible units": sample.eligible is not None,
        "subgroups": bool(sample.subgroups),
        "missing outcomes": any(target.sample.observed is not None for target in targets),
        "a target or sampling weights": sample.weight is not None,
    }
    if needs := [what for what, used in uses.items() if used]:
        advice = "Use a built-in estimator, or see help(studyrunner.plugin.Estimator)."
        require_support(estimator, sample, {"targets": needs[0]}, advice)


def _unobserved(sample: Sample) -> Array:
    """Booleans (n,): the target's units that lack a value."""
    return sample.outcome_weight != sample.target_weight


def _check_uptake(response: Response, targets: list[Target]) -> None:
    outcome_lost = _unobserved(targets[MAIN].sample)
    for lost in [_unobserved(target.sample) for target in targets if target.variate == UPTAKE and not target.name]:
        require(
            not (response.models_censoring and lost.any()),
            "With data.time, data.received cannot have missing values. Fill them in, or remove data.received.",
        )
        require(
            response.is_fitted or not lost.any() or np.array_equal(lost, outcome_lost),
            f"{chosen_as(response)} gives the chance that the outcome is observed, and data.received "
            "is missing for other units than the outcome. Fill it in, or use response=logit with no options.",
        )


def _fit(target: Target, weighting: Weighting, estimator: Estimator, response: _ResponseOf) -> TargetFit:
    sample, responding = target.sample, []
    if _unobserved(sample).any():
        responding.append(responders := Remembering(response(target)))
        probability = responders.probability(responders.parameters)
        target = target.within(sample.clusters.sum(sample.target_weight * probability) > 0)
    weights = aimed(weighting, sample, target.regime_mass, responding)
    plain = build_model(estimator, sample, weights)
    complete = functools.partial(refitting, weighting=weighting, response=responding)
    return TargetFit(target, weighting, weights, complete(estimator, plain), "", plain, complete, responding)


def aimed(weighting: Weighting, sample: Sample, mass: Array, response: Sequence[UnitFactor]) -> Weights:
    """The weights for a target, divided by every factor at its fit."""
    weights = weighting.weights.for_target(sample, mass, _at_the_fit(response), _at_the_fit(weighting.factors))
    if weighting.chances is not None:
        weights.chances = weighting.chances.probability(weighting.chances.parameters)
    return weights


def _at_the_fit(factors: Sequence[UnitFactor]) -> Array | float:
    return math.prod((factor.probability(factor.parameters) for factor in factors), start=1.0)

"""Estimators under a programme, whose weights and counterfactual both follow the propensity's fit."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.estimation.fitting import Fits, TargetFit, aimed
from studyrunner.analysis.estimation.unit_factors import refitting
from studyrunner.analysis.population.layout import PROGRAMS
from studyrunner.analysis.population.regimes import regimes_of
from studyrunner.analysis.population.targets import Target
from studyrunner.analysis.weights.chances import with_chances
from studyrunner.analysis.weights.program_law import Shifted, log_given_total, program_values
from studyrunner.analysis.weights.weighting import Fixed, UnitFactor, Weighting, weigh
from studyrunner.errors import require
from studyrunner.messages import collect_warnings
from studyrunner.numerics import Array
from studyrunner.numerics.remembering import LastResult
from studyrunner.plugin import (
    Counterfactual,
    Estimator,
    EstimatorModel,
    FittedPropensity,
    Linearization,
    Uptake,
)
from studyrunner.plugin.base import chosen_as
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.settings import Settings

_STEP = 1e-4


class _State(NamedTuple):
    """The weights at one fit. The estimate is a sum of factors times estimates with these counterfactuals."""

    weighting: Weighting
    terms: list[tuple[float, Counterfactual]]


class _Direction(NamedTuple):
    """A small step either way from the fit."""

    steps: Array  # (N, 1) or (N, R): how many of them each cluster's count causes
    up: Shifted
    down: Shifted


def fitted_uptake(propensity: FittedPropensity, part: EligiblePart, parameters: Array, settings: Settings) -> Uptake:
    """The eligible units' uptake, or an error if the propensity is not a logit model of their treatment."""
    choices = propensity.model.choices(parameters)
    require(
        choices is not None
        and not choices.together
        and np.isfinite(choices.log_odds[part.units]).all()
        and np.array_equal(choices.chosen, part.whole.treatment),
        f"{chosen_as(settings.program)} shifts a logit model of each unit's treatment, which "
        f"{chosen_as(settings.propensity)} is not. It works with mixed_logit, logit, "
        "known and learner. If none of those is how treatment came about, remove program and its values.",
    )
    assert choices is not None
    return Uptake(part.sample, choices.log_odds[part.units], choices.sd)


class ProgramWeights:
    """The programme at the whole sample's fit, at a resample's and at small steps, for all estimators under it."""

    def __init__(self, propensity: FittedPropensity, settings: Settings) -> None:
        self._propensity, self._settings = propensity, settings
        self._part = EligiblePart(propensity.model.sample)
        self._ones = np.ones(len(propensity.log_propensity))
        self.shifted = self._shifted(propensity.parameters, self._ones)
        choices = propensity.model.choices(propensity.parameters)
        self._learnt = choices is not None and choices.learnt
        require(
            not (self._learnt and any(map(len, self.shifted.pooled))),
            f"{chosen_as(settings.program)} pools the clusters' fitted probabilities to find its shift, and its "
            "variance cannot count a learner's error in those. Use propensity=mixed_logit without the learner's "
            "options.",
        )
        self.state = self._state(self.shifted)
        self.resampled = LastResult(self._refitted)
        self._models: list[_UnderProgram] = []
        self._through: dict[_UnderProgram, Array] = {}

    def _shifted(self, parameters: Array, counts: Array) -> Shifted:
        uptake = fitted_uptake(self._propensity, self._part, parameters, self._settings)
        return Shifted.fitted(self._settings.program, uptake, counts[self._part.clusters])

    def _state(self, shifted: Shifted) -> _State:
        """f comes from the same sums as the programme, so that where the two agree the weights are exactly 1."""
        part, uptake = self._part, shifted.uptake
        within, cell = log_given_total(uptake, part.sample.treatment)
        model = Fixed(part.whole, part.by_cluster(within + uptake.log_chances()[cell]), part.by_unit(uptake.log_odds))
        model.chances = lambda: part.by_unit(uptake.probabilities()[0])
        fixed, estimator = FittedPropensity(model), self._settings.estimator
        counterfactual = shifted.counterfactual(part.whole)
        mass = np.ones((len(self._ones), len(counterfactual.alpha)))
        weighting = with_chances(weigh(fixed, counterfactual, mass, estimator), fixed, estimator)
        return _State(weighting, self._corrected(shifted) if self._learnt else [(1.0, counterfactual)])

    def _corrected(self, shifted: Shifted) -> list[tuple[float, Counterfactual]]:
        """An outcome model's mean, plus its derivative along each unit's residual on the scale of the log odds.

        That residual's expectation is the learner's error, so the sum is free of that error to first order.
        """
        uptake = shifted.uptake
        probability, slope = uptake.probabilities()
        residual = (uptake.sample.treatment - probability) / np.maximum(slope, 1e-300)
        step = _STEP * min(1, 100 / np.abs(residual).max())

        def moved(by: float) -> Counterfactual:
            nudged = Uptake(uptake.sample, uptake.log_odds + by * residual, uptake.sd)
            return dataclasses.replace(shifted, uptake=nudged).counterfactual(self._part.whole)

        return [((1 + sign / step) / 2, moved(sign * step)) for sign in (1, -1)]

    def _refitted(self, counts: Array) -> _State:
        fitted = self._propensity
        parameters = fitted.refit(counts) if len(fitted.parameters) else fitted.parameters
        return self._state(self._shifted(parameters, counts))

    def _along_parameters(self) -> Iterator[_Direction]:
        parameters = self._propensity.parameters
        for step, influence in zip(_STEP * np.eye(len(parameters)), self._propensity.influence.T, strict=True):
            if np.abs(influence).max() > 1e-12:
                up, down = (self._shifted(moved, self._ones) for moved in (parameters + step, parameters - step))
                yield _Direction(influence[:, None] / _STEP, up, down)

    def _along_pooled_values(self) -> Iterator[_Direction]:
        """They may be many, but they move together, so they step along their principal components."""
        shifted = self.shifted
        if not any(map(len, shifted.pooled)):
            return
        influences = (shifted.program.influence(shifted.uptake, value) for value in program_values(shifted.program))
        parts = [np.linalg.svd(influence, full_matrices=False) for influence in influences]

        def moved(component: int, step: float) -> Shifted:
            changes = (step * part.S[component] * part.Vh[component] for part in parts)
            return dataclasses.replace(shifted, pooled=list(map(np.add, shifted.pooled, changes)))

        for component in range(max(np.count_nonzero(1e-5 * part.S.max() < part.S) for part in parts)):
            scores = self._part.by_cluster(np.column_stack([part.U[:, component] for part in parts]))
            yield _Direction(scores / _STEP, moved(component, _STEP), moved(component, -_STEP))

    def through(self, asking: "_UnderProgram") -> Array:
        """Each cluster's effect on a model's estimates by way of the fit, (N, 3, R). One pass serves every model."""
        if asking not in self._through:
            self._through = {model: np.zeros(model.weights.shape) for model in self._models}
            for direction in itertools.chain(self._along_parameters(), self._along_pooled_values()):
                up, down = self._state(direction.up), self._state(direction.down)
                for model, total in self._through.items():
                    with collect_warnings():
                        change = model.at(up, self._ones) - model.at(down, self._ones)
                    total += direction.steps[:, None] * change / 2
        return self._through[asking]

    def complete(self, estimator: Estimator, model: EstimatorModel, response: Sequence[UnitFactor]) -> EstimatorModel:
        """The model, under weights and a counterfactual that every resample fits again."""
        self._models.append(following := _UnderProgram(self, estimator, model, response))
        return following


class _UnderProgram(EstimatorModel):
    """Its weights hold the refitted propensity already, so it ignores a resample's `ratio`."""

    def __init__(
        self, program: ProgramWeights, estimator: Estimator, model: EstimatorModel, response: Sequence[UnitFactor]
    ) -> None:
        super().__init__(model.sample, model.weights)
        self._program, self._estimator, self._model, self._response = program, estimator, model, response

    def _terms(self, state: _State) -> list[tuple[float, EstimatorModel]]:
        terms = []
        for scale, counterfactual in state.terms:
            weights = aimed(state.weighting, self.sample, self.weights.mass, self._response)
            weights.counterfactual = counterfactual
            model = self._estimator.reweighted(self._model, weights)
            terms.append((scale, refitting(self._estimator, model, state.weighting, self._response)))
        return terms

    @functools.cached_property
    def _fitted(self) -> list[tuple[float, EstimatorModel]]:
        return self._terms(self._program.state)

    def at(self, state: _State, counts: Array) -> Array:
        terms = self._fitted if state is self._program.state else self._terms(state)
        return np.sum([scale * model.estimate(counts, np.ones(len(counts))) for scale, model in terms], axis=0)

    def estimate(self, counts: Array, ratio: Array) -> Array:
        return self.at(self._program.state if np.all(counts == 1) else self._program.resampled(counts), counts)

    def linearize(self) -> Linearization:
        scales, models = zip(*self._fitted, strict=True)
        parts = [model.linearize() for model in models]
        by_count = sum(
            (scale * part.by_count for scale, part in zip(scales, parts, strict=True)), self._program.through(self)
        )
        return Linearization(by_count, np.zeros(by_count.shape), parts[0].leverage)

    def fit_leverage(self) -> Array:
        (_, model), *_ = self._fitted  # the terms differ by a small step, so any will do
        return model.fit_leverage()


def program_target(target: Target, shifted: Shifted) -> Target:
    """The same target, with a regime for each value. Its α is the coverage of the target's own clusters."""
    labels = {value: shifted.program.label.format(value) for value in program_values(shifted.program)}
    mass = target.mass[target.sample.eligible_sizes > 0] + 1e-100
    regimes = regimes_of(PROGRAMS, labels, mass @ shifted.coverage / mass.sum(), len(target.mass))
    return dataclasses.replace(target, regimes=regimes)


def fit_program(allocated: Fits, propensity: FittedPropensity, settings: Settings) -> tuple[Fits, Shifted]:
    """Each of the allocation's fits under the programme, and the programme itself."""
    program = ProgramWeights(propensity, settings)
    weighting = program.state.weighting

    def under_program(fit: TargetFit) -> TargetFit:
        target = program_target(fit.target, program.shifted)
        weights = aimed(weighting, target.sample, target.regime_mass, fit.response)
        if fit.plain is None:
            return dataclasses.replace(fit, target=target, weighting=weighting, weights=weights)
        plain = settings.estimator.reweighted(fit.plain, weights)
        complete = functools.partial(program.complete, response=fit.response)
        model = complete(settings.estimator, plain)
        return TargetFit(target, weighting, weights, model, "", plain, complete, fit.response)

    return Fits(list(map(under_program, allocated.every))), program.shifted

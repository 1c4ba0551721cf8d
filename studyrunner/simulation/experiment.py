"""One simulation study's population, and its replicates."""

import dataclasses
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.columns import Targets, choose_targets
from studyrunner.analysis.effects import STATS, estimands, intervals
from studyrunner.analysis.estimates import estimate
from studyrunner.analysis.partition import partition
from studyrunner.errors import StudyError
from studyrunner.messages import collect_warnings, track_progress
from studyrunner.numerics import Array
from studyrunner.plugin import Counterfactual, FittedPropensity, Propensity, PropensityModel, Sample, Units, Weights
from studyrunner.plugin.base import plugin_name
from studyrunner.settings import Method, SimulationSettings


class Replicate(NamedTuple):
    values: Array  # (methods, 4, all estimands flattened); NaN where a method failed
    failures: list[str]  # by method; "" where it did not
    warned: list[bool]


class _Given(PropensityModel):
    def __init__(self, sample: Sample, log_propensity: Array) -> None:
        super().__init__(sample)
        self._log_propensity = log_propensity

    def log_propensity(self, parameters: Array) -> Array:
        return self._log_propensity


class Experiment:
    """Everything that stays fixed across replicates: the population, δ, the targets and the allocation."""

    def __init__(self, settings: SimulationSettings, units: Units | None) -> None:
        self.settings = settings
        data = None if units is None else partition(units, settings.clustering, settings.seed).sample
        self.population = settings.design.population(data, settings.propensity, self._rng(0))
        sample = self.population.sample
        self._truth = FittedPropensity(self.population.propensity.model(sample))
        self._predictor = settings.allocation.predictor(sample, self._truth)
        self.targets = choose_targets(sample, settings)
        self.counterfactual = self._counterfactual(sample, self._predictor)
        self.estimands = estimands(len(self.targets.grid), len(self.targets.policies))
        self.n_estimands = sum(estimand.plus.size for estimand in self.estimands.values())
        only = "+".join(plugin_name(type(plugin)) for plugin in (settings.estimator, settings.inference))
        self.methods = settings.methods or {only: Method()}

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=stream))

    def _counterfactual(self, sample: Sample, predictor: Array) -> Counterfactual:
        return Counterfactual(self.settings.allocation, sample, predictor, self.targets.alpha, self.settings.seed)

    def _redraw(self, rng: np.random.Generator) -> Sample:
        """The whole population under new treatments."""
        sample = self._truth.model.redraw(self._truth.parameters, rng)
        own = sample.treatment.astype(int)
        others = sample.clusters.expand(sample.clusters.sum(sample.treatment).astype(int)) - own
        return dataclasses.replace(sample, outcome=self.population.outcome(np.arange(len(own)), own, others))

    def _true_log_propensity(self, sample: Sample) -> Array:
        return self.population.propensity.model(sample).log_propensity(self._truth.parameters)

    def _draw(self, rng: np.random.Generator) -> tuple[Sample, Array, Counterfactual, Targets]:
        """A replicate's sample, its true log propensity, and the allocation and targets for its clusters."""
        if not self.population.resample_clusters:
            sample = self._redraw(rng)
            return sample, self._true_log_propensity(sample), self.counterfactual, self.targets
        whole = self.population.sample
        chosen = np.sort(rng.integers(len(whole.clusters), size=len(whole.clusters)))
        # Copies of a cluster need treatments of their own, so the k-th copy comes from a k-th draw.
        copy = np.arange(len(chosen)) - np.searchsorted(chosen, chosen)
        draws = [self._redraw(rng) for _ in range(copy.max() + 1)]
        sample, units = whole.take(chosen), whole.clusters.units_of(chosen)
        cells = (sample.clusters.expand(copy), units)
        sample = dataclasses.replace(
            sample,
            treatment=np.array([draw.treatment for draw in draws])[cells],
            outcome=np.array([draw.outcome for draw in draws])[cells],
            columns={name: np.array([draw.columns[name] for draw in draws])[cells] for name in whole.columns},
        )
        log_propensity = np.array([self._true_log_propensity(draw) for draw in draws])[copy, chosen]
        return (sample, log_propensity, self._counterfactual(sample, self._predictor[units]), self.targets.take(chosen))

    def replicate(self, index: int) -> Replicate:
        """Every method on one draw. It depends on the seed and `index` alone."""
        sample, true_log_propensity, counterfactual, targets = self._draw(self._rng(1, index))
        fits: dict[int, tuple[FittedPropensity, Weights]] = {}

        def weigh(propensity: Propensity | None) -> tuple[FittedPropensity, Weights]:
            if id(propensity) not in fits:
                model = _Given(sample, true_log_propensity) if propensity is None else propensity.model(sample)
                fitted = FittedPropensity(model)
                fits[id(propensity)] = (fitted, Weights(sample, counterfactual, fitted.log_propensity, targets.mass))
            return fits[id(propensity)]

        result = Replicate(np.full((len(self.methods), len(STATS), self.n_estimands), np.nan), [], [])
        for row, method in zip(result.values, self.methods.values(), strict=True):
            failure = ""
            with collect_warnings() as warnings, track_progress(None):
                try:
                    fitted, weights = weigh(
                        None if method.true_propensity else method.propensity or self.settings.propensity
                    )
                    model = (method.estimator or self.settings.estimator).model(sample, weights)
                    found = estimate(
                        fitted, model, method.inference or self.settings.inference, targets, self._rng(2, index)
                    )
                    row[:] = np.hstack([intervals(found, e).reshape(len(STATS), -1) for e in self.estimands.values()])
                except (StudyError, np.linalg.LinAlgError) as error:
                    failure = str(error)
            result.failures.append(failure)
            result.warned.append(bool(warnings))
        return result

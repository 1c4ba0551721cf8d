"""One simulation study's population, and its replicates."""

import dataclasses
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.columns import Columns, choose_columns, warn_of_extrapolation
from studyrunner.analysis.effects import STATS, estimands, intervals
from studyrunner.analysis.estimates import estimate
from studyrunner.analysis.fitting import fit_targets
from studyrunner.analysis.partition import partition
from studyrunner.analysis.targets import Target, choose_targets
from studyrunner.errors import StudyError, require
from studyrunner.intake.units import Intake
from studyrunner.messages import collect_warnings, track_progress, warn
from studyrunner.numerics import Array
from studyrunner.plugin import Counterfactual, FittedPropensity, Propensity, PropensityModel, Sample, Weights
from studyrunner.plugin.base import plugin_name
from studyrunner.plugin.eligibility import EligiblePart
from studyrunner.registry.options import data_needs
from studyrunner.settings import Method, SimulationSettings
from studyrunner.simulation.attrition import Attrition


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


def _with_outcomes(data: Sample) -> Sample:
    """A table as a population. A unit without an outcome has no potential outcomes, so it is only a neighbour."""
    if data.observed is None:
        return data
    if lacking := np.count_nonzero(data.target_weight != data.outcome_weight):
        warn(
            f"The {lacking:,} units without an outcome are only neighbours in this simulation. "
            "To see what missing outcomes do, set attrition.rate."
        )
    return dataclasses.replace(data, weight=data.outcome_weight, observed=None)


def _check_roles_are_kept(data: Sample | None, sample: Sample, settings: SimulationSettings) -> None:
    """A design that builds its own sample would silently answer for another population."""
    kept = {
        "eligible": sample.eligible,
        "target": sample.weight,
        "weight": sample.weight,
        "subgroups": sample.subgroups or None,
    }
    given = (
        {"eligible": data.eligible, "target": data.weight, "weight": data.weight, "subgroups": data.subgroups or None}
        if data
        else {}
    )
    for key, value in kept.items():
        asked = given[key] is not None if data else getattr(settings.data, key)
        require(
            not asked or (data is not None and value is not None),
            f"design={plugin_name(type(settings.design))} makes its own units, "
            f"so it cannot follow data.{key}. Use design=table.",
        )


class Experiment:
    """Everything that stays fixed across replicates: the population, δ, the targets and the allocation."""

    def __init__(self, settings: SimulationSettings, intake: Intake | None) -> None:
        self.settings = settings
        data = None if intake is None else _with_outcomes(partition(intake, settings.clustering, settings.seed).sample)
        self.population = settings.design.population(data, settings.propensity, self._rng(0))
        sample = self.population.sample
        _check_roles_are_kept(data, sample, settings)
        for _, name, kind in data_needs(settings):
            require(
                name in {*sample.columns, *sample.formulas},
                f"This design has no table, so the {kind} cannot name the column or formula {name!r}. "
                "Use design=table.",
            )
        eligible = EligiblePart(sample)
        self._truth = FittedPropensity(eligible.propensity_model(self.population.propensity))
        self._allocation = settings.allocation.with_propensity(self._truth)
        arms = self._allocation.grid(self._truth)
        self._predictor = eligible.by_unit(self._allocation.predictor(eligible.sample, self._truth))
        self._attrition = Attrition(settings.attrition, sample)
        self.columns = choose_columns(eligible, settings, arms)
        self.targets = self._targets(sample, self.columns)
        warn_of_extrapolation(self.columns, self.targets[0].node_mass, sample.coverage)
        # A trial's true values are those of the counts that the simulation draws, which need not be the table's.
        self.counterfactual = (
            self._counterfactual(sample, self._predictor) if arms is None else self._of_arms(self._redraw(self._rng(4)))
        )
        self.estimands = estimands(len(self.columns.grid), len(self.columns.policies), len(self.targets) - 1)
        self.n_estimands = sum(estimand.plus.size for estimand in self.estimands.values())
        only = "+".join(plugin_name(type(plugin)) for plugin in (settings.estimator, settings.inference))
        self.methods = settings.methods or {only: Method()}

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=stream))

    def _counterfactual(self, sample: Sample, predictor: Array) -> Counterfactual:
        """`predictor` has a value for every unit."""
        of_eligible = predictor if sample.eligible is None else predictor[sample.eligible]
        return self._allocation.counterfactual(sample, of_eligible, self.columns.alpha, self.settings.seed)

    def _of_arms(self, sample: Sample) -> Counterfactual:
        """A trial's allocation depends on which arm each cluster drew."""
        eligible = EligiblePart(sample)
        with collect_warnings():
            drawn = FittedPropensity(eligible.propensity_model(self.population.propensity))
        return self._counterfactual(sample, eligible.by_unit(self._allocation.predictor(eligible.sample, drawn)))

    def _targets(self, sample: Sample, columns: Columns) -> list[Target]:
        return choose_targets(sample, columns, self.settings.cluster_weights == "size")

    def _redraw(self, rng: np.random.Generator) -> Sample:
        """The whole population under new treatments."""
        sample = self._truth.model.redraw(self._truth.parameters, rng)
        own = sample.treatment.astype(int)
        others = sample.clusters.expand(sample.clusters.sum(sample.treatment).astype(int)) - own
        outcome, noise = self.population.outcome(np.arange(len(own)), own, others), self.population.noise
        return dataclasses.replace(sample, outcome=outcome if noise is None else noise(outcome, rng))

    def _true_log_propensity(self, sample: Sample) -> Array:
        model = EligiblePart(sample).propensity_model(self.population.propensity)
        return model.log_propensity(self._truth.parameters)

    def _draw(self, rng: np.random.Generator) -> tuple[Sample, Array, Counterfactual, Columns]:
        """A replicate's sample, its true log propensity, and the allocation and columns for its clusters."""
        if not self.population.resample_clusters:
            sample = self._redraw(rng)
            return sample, self._true_log_propensity(sample), self.counterfactual, self.columns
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
        return (sample, log_propensity, self._counterfactual(sample, self._predictor[units]), self.columns.take(chosen))

    def replicate(self, index: int) -> Replicate:
        """Every method on one draw. It depends on the seed and `index` alone."""
        sample, true_log_propensity, counterfactual, columns = self._draw(self._rng(1, index))
        sample = self._attrition.apply(sample, self._rng(3, index))
        targets, eligible = self._targets(sample, columns), EligiblePart(sample)
        fits: dict[int, tuple[FittedPropensity, Weights]] = {}

        def weigh(propensity: Propensity | None) -> tuple[FittedPropensity, Weights]:
            if id(propensity) not in fits:
                model = (
                    _Given(sample, true_log_propensity) if propensity is None else eligible.propensity_model(propensity)
                )
                fitted = FittedPropensity(model)
                if propensity is not None:
                    self._allocation.grid(fitted)  # refuses a method whose propensity does not go with the allocation
                bound = self._of_arms(sample) if columns.arms else counterfactual
                fits[id(propensity)] = fitted, Weights(sample, bound, fitted.log_propensity, targets[0].column_mass)
            return fits[id(propensity)]

        result = Replicate(np.full((len(self.methods), len(STATS), self.n_estimands), np.nan), [], [])
        for row, method in zip(result.values, self.methods.values(), strict=True):
            failure = ""
            with collect_warnings() as warnings, track_progress(None):
                try:
                    fitted, weights = weigh(
                        None if method.true_propensity else method.propensity or self.settings.propensity
                    )
                    estimator, response = (
                        method.estimator or self.settings.estimator,
                        method.response or self.settings.response,
                    )
                    bound = fit_targets(targets, weights, estimator, response)
                    found = estimate(fitted, bound, method.inference or self.settings.inference, self._rng(2, index))
                    row[:] = np.hstack([intervals(found, e).reshape(len(STATS), -1) for e in self.estimands.values()])
                except (StudyError, np.linalg.LinAlgError) as error:
                    failure = str(error)
            result.failures.append(failure)
            result.warned.append(bool(warnings))
        return result

"""One simulation study's population, and its replicates."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.effects.intervals import STATS
from studyrunner.analysis.estimation.exposures import exposures
from studyrunner.analysis.estimation.programs import fitted_uptake, program_target
from studyrunner.analysis.findings import find, first_split
from studyrunner.analysis.population.assignment import allocation_for
from studyrunner.analysis.population.groups import groups_column, with_given_groups
from studyrunner.analysis.population.layout import EXPOSURES, MAIN, PROGRAMS
from studyrunner.analysis.population.network_checks import check_propensity, check_settings
from studyrunner.analysis.population.partition import partition
from studyrunner.analysis.population.regimes import Regimes, choose_regimes, warn_of_extrapolation
from studyrunner.analysis.population.targets import Target, choose_targets, layout_of
from studyrunner.analysis.weights.binding import BoundAllocation, bind
from studyrunner.analysis.weights.program_law import Shifted, program_values
from studyrunner.analysis.weights.weighting import Fixed
from studyrunner.errors import StudyError, require
from studyrunner.intake.units import Intake
from studyrunner.messages import collect_warnings, track_progress
from studyrunner.numerics import Array
from studyrunner.plugin import (
    Counterfactual,
    FittedPropensity,
    Inference,
    Neighbourhoods,
    Propensity,
    Sample,
)
from studyrunner.plugin.base import chosen_as
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.settings import Method, SimulationSettings
from studyrunner.simulation.attrition import Attrition, Censoring
from studyrunner.simulation.draws import Draws
from studyrunner.simulation.measures import measures
from studyrunner.simulation.populations import (
    check_arms_can_be_drawn,
    check_clusters_can_be_drawn,
    check_network,
    check_roles_are_kept,
    check_truth_can_be_drawn,
    with_formulas,
    with_horizons,
    with_outcomes,
)
from studyrunner.simulation.truth import event_by, true_means


class Replicate(NamedTuple):
    values: Array  # (methods, 4, all estimands flattened); NaN where a method failed
    failures: list[str]  # by method; "" where it did not
    warned: list[bool]


class Attempt(NamedTuple):
    """One method on one draw."""

    values: Array  # (4, all estimands flattened); NaN if it failed
    failure: str
    warnings: list[str]


class Experiment:
    """Everything that stays fixed across replicates: the population, δ, the targets and the allocation."""

    def __init__(self, settings: SimulationSettings, intake: Intake | None) -> None:
        self.settings = settings
        data = None
        if intake is not None:
            table = partition(intake, settings.clustering, settings.neighbours, settings.seed).sample
            data = with_outcomes(table, has_attrition=bool(settings.attrition.rate))
        self.population = settings.design.population(data, settings.propensity, self._rng(0))
        self.settings = settings = dataclasses.replace(
            settings, propensity=self.population.analysed_with or settings.propensity
        )
        check_roles_are_kept(data, self.population.sample, settings)
        check_network(data, self.population, settings)
        check_truth_can_be_drawn(self.population, settings)
        sample = with_given_groups(with_formulas(self.population.sample, settings), settings.inference)
        check_settings(sample, settings)
        sample = with_horizons(sample, self.population, settings)
        self.population = dataclasses.replace(self.population, sample=sample)
        eligible = EligiblePart(sample)
        self._truth = FittedPropensity(eligible.propensity_model(self.population.propensity))
        check_clusters_can_be_drawn(self.population, self._truth.summary, settings)
        check_arms_can_be_drawn(eligible.sample, self._truth.summary)
        self._allocation = allocation_for(self._truth, settings.allocation)
        arms = self._arms()
        self._predictor = eligible.by_unit(self._allocation.predictor(eligible.sample, self._truth))
        self._attrition = (Censoring if self.population.is_timed else Attrition)(settings.attrition, self.population)
        self._draws = Draws(self.population, self._truth, settings)
        self.regimes = choose_regimes(eligible, settings, arms, self._truth.summary.named_arms)
        self.targets = self._targets(sample, self.regimes)
        warn_of_extrapolation(self.regimes, self.targets[MAIN].node_mass, self.targets[MAIN].coverage)
        self._bound = self._bind(sample, self._predictor) if arms is None else self._as_planned()
        self.counterfactual = self._bound.counterfactual
        require(
            self.population.renew is None or not np.ptp(self.counterfactual.probability, axis=0).max() > 1e-9,
            "This design draws its covariates anew in each replicate, so true values need an allocation that ignores "
            "them. Use allocation=bernoulli.",
        )
        layout = layout_of(self.targets)
        further = {PROGRAMS: program_values(settings.program), EXPOSURES: settings.neighbours.levels}
        self.layout = dataclasses.replace(layout, places={**layout.places, **further})
        self.measures = measures(self.layout)
        self.n_estimands = sum(measure.size for measure in self.measures.values())
        self.methods = settings.named_methods

    def _arms(self) -> Array | None:
        """An allocation's advice is about the study's propensity, and the design may draw from another."""
        try:
            return self._allocation.grid(self._truth)
        except StudyError as error:
            truth, settings = self.population.propensity, self.settings
            if truth == settings.propensity or not settings.design.uses_data:
                raise
            raise StudyError(
                f"{chosen_as(settings.design)} draws treatments from {chosen_as(truth)}, which "
                f"{chosen_as(settings.allocation)} cannot follow. Choose another allocation, or a design that draws "
                "from the study's own propensity."
            ) from error

    def true_means(self) -> Array:
        """Independent evaluations (R, B, 3, T). R is 1 where the allocation needs no draws."""
        means = self._true_means(self.counterfactual, self.targets)
        if self.layout.places[PROGRAMS]:
            more = self._true_means(*self._under_program())
        elif self.layout.places[EXPOSURES]:  # which a programme rules out
            more = self._true_means(*self._by_exposure())
        else:
            return means
        return np.concatenate([means, more.repeat(len(means), axis=0)], axis=-1)

    def _by_exposure(self) -> tuple[Counterfactual, list[Target]]:
        hoods, settings = Neighbourhoods(self.population.sample), self.settings
        check_propensity(self._truth, hoods, dataclasses.replace(settings, propensity=self.population.propensity))
        found = exposures(
            self.targets, self._truth, hoods, settings.neighbours.levels, settings.cluster_weights == "size"
        )
        return found.counterfactual, found.targets

    def _under_program(self) -> tuple[Counterfactual, list[Target]]:
        sample = self.population.sample
        settings = dataclasses.replace(self.settings, propensity=self.population.propensity)
        uptake = fitted_uptake(self._truth, EligiblePart(sample), self._truth.parameters, settings)
        shifted = Shifted.fitted(settings.program, uptake, np.ones(len(uptake.cells)))
        return shifted.counterfactual(sample), [program_target(target, shifted) for target in self.targets]

    def _true_means(self, counterfactual: Counterfactual, targets: list[Target]) -> Array:
        if (compliance := self._draws.compliance) is not None:
            populations = [compliance.by_assignment(self.population), compliance.of_uptake(self.population)]
        elif horizons := self.layout.horizons:
            populations = [event_by(self.population, each.horizon or horizons[-1]) for each in self.layout.variates]
        else:
            return true_means(self.population, counterfactual, targets)
        by_outcome = (true_means(each, counterfactual, targets[self.layout.targets()]) for each in populations)
        return np.concatenate(np.broadcast_arrays(*by_outcome), axis=1)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=stream))

    def _bind(self, sample: Sample, predictor: Array) -> BoundAllocation:
        """`predictor` has a value for every unit."""
        of_eligible = predictor[sample.can_be_treated]
        return bind(self._allocation, sample, of_eligible, self.regimes.alpha, self.settings.seed)

    def _drawn_arms(self, sample: Sample) -> FittedPropensity:
        with collect_warnings():
            return FittedPropensity(self._draws.true_model(sample))

    def _of_arms(self, drawn: FittedPropensity) -> BoundAllocation:
        """A trial's allocation depends on which arm each cluster drew."""
        sample, allocation = drawn.model.sample, allocation_for(drawn, self.settings.allocation)
        predictor = allocation.predictor(EligiblePart(sample).sample, drawn)
        return bind(allocation, sample, predictor, self.regimes.alpha, self.settings.seed)

    def _as_planned(self) -> BoundAllocation:
        """For a trial's true values. They are those of the counts that are drawn, which need not be the table's.

        Here an arm is only its coverage, and that is the population's even if a draw's shares suggest another.
        """
        drawn, planned = self._drawn_arms(self._draws.redraw(self._rng(4))), self._truth.summary
        if planned.arm_names is not None and planned.arms is not None and drawn.summary.arm_names is not None:
            coverage = dict(zip(planned.arm_names, planned.arms, strict=True))
            arms = np.array([coverage[name] for name in drawn.summary.arm_names])
            drawn.summary = dataclasses.replace(drawn.summary, arms=arms, named_arms=())
        return self._of_arms(drawn)

    def _targets(self, sample: Sample, regimes: Regimes) -> list[Target]:
        return choose_targets(sample, regimes, self.settings.cluster_weights == "size")

    def _draw(self, rng: np.random.Generator) -> tuple[Fixed, BoundAllocation, Regimes]:
        """A replicate's sample with its true propensity, and the allocation and regimes for its clusters."""
        truth, chosen = self._draws.sample(rng)
        if chosen is None:
            return truth, self._bound, self.regimes
        predictor = self._predictor[self.population.sample.clusters.units_of(chosen)]
        return truth, self._bind(truth.sample, predictor), self.regimes.take(chosen)

    def _settings_of(self, method: Method) -> SimulationSettings:
        chosen = {kind: getattr(method, kind) for kind in ("propensity", "response", "estimator", "inference")}
        if method.true_propensity:
            chosen["propensity"] = self.population.propensity
        return dataclasses.replace(self.settings, **{kind: plugin for kind, plugin in chosen.items() if plugin})

    def _fitted(self, propensity: Propensity, sample: Sample) -> FittedPropensity:
        """A method's propensity, or an error if it does not go with the study's allocation and arms."""
        fitted = FittedPropensity(EligiblePart(sample).propensity_model(propensity))
        require(
            fitted.summary.named_arms == self.regimes.named_arms,
            "Every method's propensity needs the same arm and control as the study's, or the methods would estimate "
            "different effects. Copy propensity.arm and propensity.control into each method that has a propensity of "
            "its own.",
        )
        self._allocation.grid(fitted)
        return fitted

    def fingerprint(self, truth: Array) -> str:
        """Of the true means and the first draw. Experiments that share it have the same replicates."""
        drawn = self._attrition.apply(self._draw(self._rng(1, 0))[0].sample, self._rng(3, 0))
        parts = truth, self.regimes.alpha, drawn.clusters.sizes, drawn.treatment, drawn.outcome, drawn.covariates.values
        # In single precision, so that another processor's last digits play no part.
        rounded = (np.nan_to_num(np.round(part, 9).astype(np.float32) + 0).tobytes() for part in parts)
        return hashlib.sha256(b"".join(rounded)).hexdigest()[:16]

    def replicate(self, index: int, names: Iterable[str] | None = None) -> Replicate:
        values, failures, warnings = zip(*self.attempts(index, names), strict=True)
        return Replicate(np.array(values), list(failures), list(map(bool, warnings)))

    def attempts(self, index: int, names: Iterable[str] | None = None) -> Iterator[Attempt]:
        """Those methods, or all, on one draw. Each depends on the seed and `index`, and not on the other methods."""
        truth, allocation, regimes = self._draw(self._rng(1, index))
        drawn = self._attrition.apply(truth.sample, self._rng(3, index))
        fits: dict[object, tuple[FittedPropensity, BoundAllocation, list[str]]] = {}

        def fit(
            propensity: Propensity | None, sample: Sample, inference: Inference
        ) -> tuple[FittedPropensity, BoundAllocation, list[str]]:
            """Once for all the methods that share it and its sample. The last are its warnings."""
            key = id(propensity), groups_column(inference), sample.lot is None
            if key not in fits:
                arms = self._drawn_arms(sample) if regimes.arms else None
                with collect_warnings() as warnings:
                    if propensity is None:
                        known = Fixed.at(truth, truth.start, sample)
                        fitted = FittedPropensity(known.with_design(arms) if arms else known)
                    else:
                        fitted = self._fitted(propensity, sample)
                bound = self._of_arms(arms) if arms else allocation
                fits[key] = fitted, bound, warnings
            return fits[key]

        for method in (self.methods[name] for name in names or self.methods):
            values, failure = np.full((len(STATS), self.n_estimands), np.nan), ""
            settings = self._settings_of(method)
            with collect_warnings() as warnings, track_progress(None):
                try:
                    sample = first_split(drawn, settings)
                    propensity = None if method.true_propensity else settings.propensity
                    fitted, bound, of_the_fit = fit(propensity, sample, settings.inference)
                    warnings += of_the_fit
                    found = find(fitted, bound, self._targets(sample, regimes), settings, self._rng(2, index)).estimates
                    values = np.hstack(
                        [each.estimate(found).reshape(len(STATS), -1) for each in self.measures.values()]
                    )
                except (StudyError, np.linalg.LinAlgError) as error:
                    failure = str(error)
            yield Attempt(values, failure, warnings)

"""From a fitted propensity to estimates and their diagnostics: what an analysis and a simulation's replicate share."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.diagnostics.degree_warning import warn_of_lost_degrees
from studyrunner.analysis.diagnostics.event_warnings import warn_of_events
from studyrunner.analysis.diagnostics.skew_warning import warn_of_skew
from studyrunner.analysis.diagnostics.support import Diagnostics, diagnose, diagnose_sources
from studyrunner.analysis.diagnostics.uptake_warning import warn_of_correlated_uptake
from studyrunner.analysis.diagnostics.weight_warnings import check_overlap, warn_of_weights
from studyrunner.analysis.estimation.biases import Confounding, find_confounding, with_biases
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.exposures import exposures
from studyrunner.analysis.estimation.fitting import Fits, fit_targets
from studyrunner.analysis.estimation.follow_up import check_settings_for_censoring
from studyrunner.analysis.estimation.footprint import check_footprint
from studyrunner.analysis.estimation.inference import estimate, with_events
from studyrunner.analysis.estimation.own_intervals import check_settings_for_own_intervals, own_estimates
from studyrunner.analysis.estimation.programs import fit_program
from studyrunner.analysis.estimation.splits import count_splits, draw_lots, pool
from studyrunner.analysis.population.assignment import with_assignment
from studyrunner.analysis.population.groups import with_given_groups
from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.network_checks import check_propensity, check_settings
from studyrunner.analysis.population.targets import Target
from studyrunner.analysis.weights.binding import BoundAllocation
from studyrunner.analysis.weights.chances import with_chances
from studyrunner.analysis.weights.further_terms import propensity_for_weights
from studyrunner.analysis.weights.neighbour_weights import weigh_levels
from studyrunner.analysis.weights.unweighted import unweighted
from studyrunner.analysis.weights.weighting import Weighting
from studyrunner.messages import collect_warnings, progress, warn, warning_kind
from studyrunner.numerics import Array
from studyrunner.plugin import Estimator, FittedPropensity, Neighbourhoods, Sample
from studyrunner.plugin.base import KINDS, require_support
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.settings import AnalysisSettings, Settings


@dataclass(frozen=True, eq=False)
class ProgramFindings:
    """For a programme's R values."""

    labels: list[str]
    coverage: Array  # (R,): in the main target's clusters
    expected_clusters: Array  # (R,): the effective clusters that the fit expects
    diagnostics: Diagnostics


@dataclass(frozen=True, eq=False)
class ExposureFindings:
    """For the exposure levels."""

    diagnostics: Diagnostics
    units: Array  # (2, L): the responders that were in each, by own treatment
    left_out: int  # of the main target's units, which could not be in every level


@dataclass(frozen=True, eq=False)
class Findings:
    """With several splits, the fits and diagnostics are the first one's."""

    fits: Fits  # under the allocation
    diagnostics: Diagnostics  # likewise
    program: ProgramFindings | None
    exposure: ExposureFindings | None
    estimator: Estimator  # as the design had it
    further_terms: tuple[str, ...]  # of the propensity behind its weights
    estimates: Estimates
    confounding: Confounding | None
    out_of_fold: dict[str, Array]  # by learnt model: the learner's R² and a linear model's


def first_split(sample: Sample, settings: Settings) -> Sample:
    """The sample to fit the propensity to, and to choose targets from."""
    for plugin in (getattr(settings, kind) for kind in KINDS if hasattr(settings, kind)):
        require_support(plugin, sample, {})
    sample = with_given_groups(sample, settings.inference)
    check_settings_for_own_intervals(settings)
    check_settings(sample, settings)
    check_settings_for_censoring(sample, settings)
    if settings.neighbours.exposure_is_share:
        sample = dataclasses.replace(sample, exposure_is_share=True)
    return dataclasses.replace(sample, lot=draw_lots(sample, settings.seed, 0)) if count_splits(settings) else sample


def find(
    propensity: FittedPropensity,
    allocation: BoundAllocation,
    targets: list[Target],
    settings: Settings,
    rng: np.random.Generator,
) -> Findings:
    """Estimate once for each split, and pool. `propensity` and `targets` are those of the `first_split`."""
    check_footprint(targets, settings)
    if settings.propensity.cross_fits and not settings.estimator.cross_fits:
        warn(
            "Resamples do not retrain the propensity's learner, and this estimator does not correct for the learner's "
            "error. So that error may shift the estimates, and their intervals do not allow for it. Use "
            "estimator=doubly_robust estimator.learner=ensemble."
        )
    settings.propensity.check_terms(propensity, settings.estimator.adjusts_for_means_of(targets[MAIN].sample))
    splits: list[Findings] = []
    confounders = None  # every split has the first one's, although its own sd may be 0
    kinds_said: set[str] = set()
    count = count_splits(settings)
    for split in progress(range(count), "Splits", count) if count else [0]:  # without a learner, one pass
        with _warning_once(kinds_said):
            if split:
                propensity, targets = _split_again(propensity, targets, settings, split)
            confounding = find_confounding(settings, propensity, targets[MAIN].sample, confounders)
            splits.append(_one_split(propensity, allocation, targets, confounding, settings, rng))
        confounders = confounding.confounders if confounding else []
    return _pooled(splits)


@contextmanager
def _warning_once(kinds_said: set[str]) -> Iterator[None]:
    """Pass on only the warnings of a kind that no earlier split gave."""
    with collect_warnings() as warnings:
        yield
    for message in warnings:
        if warning_kind(message) not in kinds_said:
            warn(message)
    kinds_said.update(map(warning_kind, warnings))


def _split_again(
    propensity: FittedPropensity, targets: list[Target], settings: Settings, split: int
) -> tuple[FittedPropensity, list[Target]]:
    """With the clusters in other folds."""
    lot = draw_lots(propensity.model.sample, settings.seed, split)
    if settings.propensity.cross_fits:
        eligible = EligiblePart(dataclasses.replace(propensity.model.sample, lot=lot))
        propensity = FittedPropensity(eligible.propensity_model(settings.propensity))
    return propensity, [target.with_units(lot=lot) for target in targets]


def _pooled(splits: list[Findings]) -> Findings:
    first = splits[0]
    coverages = [split.program.coverage for split in splits if split.program]
    return dataclasses.replace(
        first,
        estimates=pool([split.estimates for split in splits]),
        program=first.program and dataclasses.replace(first.program, coverage=np.mean(coverages, axis=0)),
        out_of_fold={
            name: np.mean([split.out_of_fold[name] for split in splits], axis=0) for name in first.out_of_fold
        },
    )


def _one_split(
    propensity: FittedPropensity,
    allocation: BoundAllocation,
    targets: list[Target],
    confounding: Confounding | None,
    settings: Settings,
    rng: np.random.Generator,
) -> Findings:
    """Weights → each target's estimator → estimates and their covariance → diagnostics."""
    estimator = settings.estimator.for_design(propensity, allocation.counterfactual)
    for_weights, further_terms = propensity_for_weights(propensity, settings.propensity, estimator)
    targets = with_assignment(targets, propensity.assignment, settings.inference)
    if estimator.has_own_intervals:
        weighting = unweighted(for_weights, allocation.counterfactual, targets[MAIN])
    else:
        weighting = allocation.weigh(for_weights, targets[MAIN], estimator, settings)
    weighting = with_chances(weighting, for_weights, estimator)
    allocated = fit_targets(targets, weighting, estimator, settings.response)
    as_designed = dataclasses.replace(settings, estimator=estimator)
    program = _under_program(allocated, propensity, as_designed) if settings.program.values else None
    exposure = (
        _by_exposure(targets, weighting, propensity, for_weights, settings) if settings.neighbours.levels else None
    )
    unadjusted = [allocated, *(further.fits for further in (program, exposure) if further)]
    every_fits = [with_biases(fits, confounding, estimator) for fits in unadjusted]
    for_pairing = isinstance(settings, AnalysisSettings)
    if estimator.has_own_intervals:
        estimates = own_estimates(allocated, settings.inference, for_pairing)
    else:
        estimates = estimate(weighting.propensity, every_fits, settings.inference, rng, for_pairing)
    estimates = with_events(estimates, every_fits, weighted=estimator.weighs_by is not None)
    if estimator.weighs_by is not None:
        warn_of_correlated_uptake(for_weights, allocated.main.has_outcome_model)
    return Findings(
        fits=allocated,
        diagnostics=_diagnosed(allocated, estimates, estimator, for_weights),
        program=program and program.findings(_diagnosed(program.fits, estimates, estimator, propensity)),
        exposure=exposure and exposure.findings(_diagnosed(exposure.fits, estimates, estimator, for_weights)),
        estimator=estimator,
        further_terms=further_terms,
        estimates=estimates,
        confounding=confounding,
        out_of_fold=_out_of_fold(propensity, allocated),
    )


class _FittedProgram(NamedTuple):
    fits: Fits
    expected_clusters: Array

    def findings(self, diagnostics: Diagnostics) -> ProgramFindings:
        regimes = self.fits.regimes
        return ProgramFindings(list(regimes.names.values()), regimes.grid, self.expected_clusters, diagnostics)


def _under_program(allocated: Fits, propensity: FittedPropensity, settings: Settings) -> _FittedProgram:
    fits, shifted = fit_program(allocated, propensity, settings)
    return _FittedProgram(fits, check_overlap(shifted, fits.main, settings.estimator))


class _FittedExposures(NamedTuple):
    fits: Fits
    left_out: int

    def findings(self, diagnostics: Diagnostics) -> ExposureFindings:
        sample, levels = self.fits.main.target.sample, list(self.fits.regimes.names)
        level = np.searchsorted(levels, sample.neighbours.sum(sample.treatment), side="right") - 1
        responders = np.array([1 - sample.treatment, sample.treatment]) * (sample.outcome_weight > 0)
        units = responders @ (level[:, None] == np.arange(len(levels)))
        return ExposureFindings(diagnostics, units.astype(int), self.left_out)


def _by_exposure(
    targets: list[Target],
    allocated: Weighting,
    propensity: FittedPropensity,
    for_weights: FittedPropensity,
    settings: Settings,
) -> _FittedExposures:
    """The estimator is set up again, since a trial's levels are not its arms, and so need another outcome model."""
    hoods = Neighbourhoods(propensity.model.sample)
    check_propensity(propensity, hoods, settings)
    found = exposures(targets, propensity, hoods, settings.neighbours.levels, settings.cluster_weights == "size")
    weighting = weigh_levels(for_weights, found.counterfactual, found.targets[MAIN].regime_mass, allocated.propensity)
    estimator = settings.estimator.for_design(propensity, found.counterfactual)
    weighting = with_chances(weighting, for_weights, estimator)
    return _FittedExposures(fit_targets(found.targets, weighting, estimator, settings.response), found.left_out)


def _diagnosed(fits: Fits, estimates: Estimates, estimator: Estimator, propensity: FittedPropensity) -> Diagnostics:
    """The diagnostics at the places of these fits, with any warnings."""
    estimates = estimates.at(*fits.regimes.places)
    if estimator.has_own_intervals:
        diagnostics = diagnose_sources(fits, estimates)
    else:
        diagnostics = diagnose(fits, estimator, estimates, propensity)
    warn_of_events(fits, estimates, estimator.has_own_intervals)
    warn_of_skew(fits, estimates, weighted=estimator.weighs_by is not None)
    if estimator.weighs_by is not None or fits.main.own_weights is not None:
        warn_of_weights(fits, estimates, diagnostics, estimator, propensity)
        warn_of_lost_degrees(fits.main, estimates, estimator)
    return diagnostics


def _out_of_fold(propensity: FittedPropensity, fits: Fits) -> dict[str, Array]:
    learnt = {"propensity": propensity.summary.out_of_fold, "outcome": fits.main.plain and fits.main.plain.out_of_fold}
    return {name: np.array(explained) for name, explained in learnt.items() if explained}

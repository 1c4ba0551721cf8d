"""One analysis, from clustered units to estimates and diagnostics."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from studyrunner.analysis.account import Account, give_account
from studyrunner.analysis.diagnostics.balance import Balance, balance
from studyrunner.analysis.diagnostics.sample_warnings import warn_of_the_sample
from studyrunner.analysis.effects.compliers import warn_of_weak_uptake
from studyrunner.analysis.effects.estimands import Estimand, estimands
from studyrunner.analysis.effects.randomisation import RandomisationTest, randomisation_tests
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.fitting import TargetFit, naming
from studyrunner.analysis.findings import Findings, find, first_split
from studyrunner.analysis.population.assignment import allocation_for, arms_as_places
from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.partition import Partition
from studyrunner.analysis.population.regimes import choose_regimes, warn_of_extrapolation
from studyrunner.analysis.population.targets import Target, choose_targets
from studyrunner.analysis.weights.binding import bind
from studyrunner.errors import require
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import BY_TREATMENT, FittedPropensity, Groups, Slopes, TrialArms
from studyrunner.plugin.base import plugin_name
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.settings import AnalysisSettings


@dataclass(frozen=True, eq=False)
class Analysis:
    """Everything that the results hold, as arrays."""

    partition: Partition
    propensity: FittedPropensity
    trial: TrialArms | None
    findings: Findings
    estimands: dict[str, Estimand]
    cluster_outcome: Array | None  # (N, 2, G), unless the estimator has its own intervals, and so no weights
    balance: Balance | None
    account: Account
    tests: list[RandomisationTest]
    slopes: list[Slopes | None]  # for the main target and each subgroup

    @property
    def estimates(self) -> Estimates:
        return self.findings.estimates

    @property
    def main(self) -> Target:
        return self.findings.fits.main.target


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """One BLAS thread: workers then do not compete for cores, and sums round alike under every launcher."""
    with _thread_pools().limit(limits=1):
        yield


def run_analysis(clustered: Partition, settings: AnalysisSettings) -> Analysis:
    """Propensity, targets and allocation → weights → estimates → covariance."""
    sample = first_split(clustered.sample, settings)
    eligible = EligiblePart(sample)
    propensity = FittedPropensity(eligible.propensity_model(settings.propensity))
    _check_permutations(propensity, settings)
    allocation = allocation_for(propensity, settings.allocation)
    regimes = choose_regimes(eligible, settings, allocation.grid(propensity), propensity.summary.named_arms)
    targets = choose_targets(sample, regimes, settings.cluster_weights == "size")
    main = targets[MAIN]
    warn_of_the_sample(main, settings)
    warn_of_extrapolation(regimes, main.node_mass, main.coverage)
    predictor = allocation.predictor(eligible.sample, propensity)
    bound = bind(allocation, sample, predictor, regimes.alpha, settings.seed)
    findings = find(propensity, bound, targets, settings, np.random.default_rng(settings.seed))
    wanted = estimands(findings.estimates.layout)
    warn_of_weak_uptake(findings.estimates, wanted)
    lost = np.isnan(findings.estimates.main)
    trial = arms_as_places(propensity.assignment, regimes) if propensity.assignment else bound.counterfactual.trial
    has_weights = not findings.estimator.has_own_intervals
    between_arms = regimes.are_whole_arms and not propensity.model.randomised
    return Analysis(
        partition=clustered,
        propensity=propensity,
        trial=trial,
        findings=findings,
        estimands=wanted,
        cluster_outcome=_cluster_outcome(findings.fits.main, lost) if has_weights else None,
        balance=balance(findings.fits.main, lost, between_arms) if has_weights else None,
        account=give_account(findings, propensity, settings),
        tests=_tests(findings, trial, sample.groups, settings) if has_weights else [],
        slopes=[_slopes(fit, settings) for fit in findings.fits.of_outcome],
    )


def _check_permutations(propensity: FittedPropensity, settings: AnalysisSettings) -> None:
    """An estimator with its own intervals draws every treatment again, and so needs no arms."""
    name, is_randomised = plugin_name(type(settings.propensity)), propensity.model.randomised
    if settings.permutations and settings.estimator.has_own_intervals:
        require(
            is_randomised,
            f"permutations draws the treatments again, and propensity={name} does not take them as randomised. If they "
            "were, use propensity=lottery or propensity=trial. Otherwise set permutations=0.",
        )
    elif settings.permutations:
        require(
            is_randomised and propensity.summary.arms is not None,
            f"permutations draws a trial's arms again, and propensity={name} has no randomised arms. Set "
            "permutations=0.",
        )


def _slopes(fit: TargetFit, settings: AnalysisSettings) -> Slopes | None:
    """Only the main target's are tested by randomisation."""
    if fit.plain is None:
        return None
    permutations = settings.permutations * fit.target.is_main
    with naming(fit.target):
        return fit.plain.slopes(settings.inference.level, permutations, np.random.default_rng([settings.seed, 1]))


def _tests(
    findings: Findings, trial: TrialArms | None, groups: Groups, settings: AnalysisSettings
) -> list[RandomisationTest]:
    if trial is None or not settings.permutations:
        return []
    targets = [fit.target for fit in findings.fits.of_outcome]
    rng = np.random.default_rng([settings.seed, 1])
    tests = randomisation_tests(targets, trial, groups, settings.permutations, settings.inference.level, rng)
    if not tests:
        warn("There is no randomisation test, since no two of the arms asked for have outcomes in several clusters.")
    return tests


def _cluster_outcome(fit: TargetFit, lost: Array) -> Array:
    """Each cluster's estimates, (N, 2, G). NaN if it does not count, and where the means (3, T) are `lost`."""
    by_cluster = fit.model.cluster_estimates() if fit.model else fit.weights.totals
    shown = (BY_TREATMENT, fit.target.regimes.on_grid)
    return np.where((fit.target.mass == 0)[:, None, None] | lost[shown], np.nan, by_cluster[:, *shown])

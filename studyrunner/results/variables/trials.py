"""The variables that a trial, or a study with non-compliance, adds to a run's dataset."""

import numpy as np

from studyrunner.analysis.diagnostics.arm_statistics import (
    covariate_means,
    covariate_sd,
    intraclass_correlation,
    weighted_covariate_means,
)
from studyrunner.analysis.effects.arms import WaldTest, average_direct, wald_tests
from studyrunner.analysis.effects.compliers import COMPLIER_ASSUMPTION, complier_estimands, fieller
from studyrunner.analysis.pipeline import Analysis
from studyrunner.numerics import Array
from studyrunner.plugin import TrialArms
from studyrunner.results.variables.labels import Variables, variable

_TEST_FIELDS = {
    "estimate": "difference of the unadjusted means that the randomisation test uses",
    "p_value": "two-sided p-value of the randomisation test",
    "lower": "lower end of the interval that inverts the test",
    "upper": "upper end of the interval that inverts the test",
    "exact": "1 if the test is exact",
    "assignments": "assignments that were tried",
    "enumerated": "1 if those were all that there are",
    "by_group": "1 if groups of clusters were drawn whole",
}


def arm_variables(analysis: Analysis) -> Variables:
    if (trial := analysis.trial) is None:
        return {}
    main = analysis.main
    arm = trial.of_unit[main.sample.clusters.starts]
    in_arm = arm[:, None] == trial.of_column[main.regimes.on_grid]
    variables = _arms(analysis, trial, arm) | _together(analysis) | _baseline(analysis, in_arm)
    variables |= _randomisation_tests(analysis)
    if trial.are_whole:
        correlation = intraclass_correlation(main, in_arm)
        variables["intraclass_correlation"] = variable("", correlation, "intraclass correlation within the arms")
    return variables


def _arms(analysis: Analysis, trial: TrialArms, arm: Array) -> Variables:
    """For each cluster's position (N,) among the arms."""
    regimes, sample = analysis.main.regimes, analysis.main.sample
    coverage = np.append(trial.coverage, np.nan)[arm]
    variables = {"cluster_arm": variable("cluster", coverage, "nominal coverage of the cluster's arm")}
    if (known := analysis.propensity.summary.arm_names) is not None:
        names = np.full(len(arm), "", dtype=object)
        names[arm >= 0] = known
        variables["cluster_arm_name"] = variable("cluster", names.astype(str), "name of the cluster's arm")
    if regimes.named_arms:
        variables["arm_coverage"] = variable("arm", regimes.grid, "nominal coverage of the arm")
    if np.isin(sample.counted_outcomes, (0, 1)).all():
        events = sample.clusters.sum(sample.outcome * (sample.outcome_weight > 0)).astype(int)
        variables["cluster_events"] = variable("cluster", events, "events among the responders that count")
    if sample.block is not None:
        block = sample.block[sample.clusters.starts]
        variables["cluster_block"] = variable("cluster", block, "number of the cluster's block, or -1")
    return variables


def _together(analysis: Analysis) -> Variables:
    """Named arms may be different treatments, which an average would pool."""
    estimates, regimes = analysis.estimates, analysis.main.regimes
    variables = {}
    if not regimes.named_arms and (average := average_direct(estimates)) is not None:
        variables["average_direct"] = variable("stat", average, "direct effect, averaged over the arms")
    if tests := wald_tests(estimates, regimes):
        variables["hypothesis"] = variable("hypothesis", np.array(list(tests)), "the effects that are all 0")
        long_names = ("joint Wald statistic", "number of effects tested", "p-value of the joint Wald test")
        for field, values, long_name in zip(
            WaldTest._fields, zip(*tests.values(), strict=True), long_names, strict=True
        ):
            variables[f"wald_{field}"] = variable("hypothesis", np.array(values), long_name)
    return variables


def _randomisation_tests(analysis: Analysis) -> Variables:
    if not analysis.tests:
        return {}
    places = analysis.estimates.layout.place_labels
    labels = [f"{test.effect}|{places[test.place]}" for test in analysis.tests]
    variables = {"test": variable("test", np.array(labels), "what is tested, as effect|arm, against the first arm")}
    for field, long_name in _TEST_FIELDS.items():
        values = np.array([getattr(test, field) for test in analysis.tests])
        variables[f"test_{field}"] = variable(
            "test", values.astype(np.int8) if values.dtype == bool else values, long_name
        )
    return variables


def _baseline(analysis: Analysis, in_arm: Array) -> Variables:
    main = analysis.main
    if not (main.sample.covariates.terms and main.mass.any()):
        return {}
    dims = ("covariate", analysis.estimates.layout.main_kind.dim)
    name = (
        "arm_baseline_mean" if main.regimes.named_arms else "arm_covariate_mean"
    )  # a name has the same dims in every run
    variables = {
        name: variable(dims, covariate_means(main, in_arm), "mean of the covariate in the arm"),
        "covariate_sd": variable("covariate", covariate_sd(main), "standard deviation of the covariate"),
    }
    if not (analysis.propensity.model.randomised or analysis.account.has_own_intervals):
        weighted = weighted_covariate_means(analysis.findings.fits.main)
        variables["arm_weighted_mean"] = variable(dims, weighted, "mean of the covariate in the arm, weighted")
    return variables


def complier_variables(analysis: Analysis) -> Variables:
    meaning = f"for each further unit that takes the treatment; on compliers only if {COMPLIER_ASSUMPTION}"
    return {
        name: variable(
            ("stat", *outcome.dims), fieller(analysis.estimates, outcome, uptake), f"{outcome.long_name} {meaning}"
        )
        for name, (outcome, uptake) in complier_estimands(analysis.estimands).items()
    }

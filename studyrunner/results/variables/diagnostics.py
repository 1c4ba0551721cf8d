"""The variables of a run's dataset that describe its weights and its fitted models."""

import numpy as np

from studyrunner.analysis.diagnostics.support import Support
from studyrunner.analysis.pipeline import Analysis
from studyrunner.analysis.population.layout import EXPOSURES, PROGRAMS
from studyrunner.plugin import BY_TREATMENT
from studyrunner.results.variables.labels import Variables, is_main, variable

_LONG_NAMES = {
    "mean_weight": "mean weight, which should be near 1",
    "effective_clusters": "effective number of clusters",
    "largest_weight_share": "largest share of the weight that one cluster has",
    "numerical_error": "standard error that numerical integration leaves in the mean outcome",
}


def diagnostic_variables(analysis: Analysis) -> Variables:
    found = analysis.findings.diagnostics
    elsewhere = {PROGRAMS: analysis.findings.program, EXPOSURES: analysis.findings.exposure}
    further = {kind: findings.diagnostics for kind, findings in elsewhere.items() if findings}
    regimes, kind = analysis.main.regimes, analysis.estimates.layout.main_kind
    variables = {}
    for name, values in (found.support._asdict() | {"numerical_error": found.numerical_error[BY_TREATMENT]}).items():
        long_name = _LONG_NAMES[name]
        if found.subgroup_support and name in Support._fields:
            by_subgroup = [getattr(support, name)[:, regimes.on_grid] for support in found.subgroup_support]
            variables[f"subgroup_{kind.prefix}{name}"] = variable(
                f"subgroup treatment {kind.dim}", by_subgroup, long_name
            )
        variables[kind.prefix + name] = variable(f"treatment {kind.dim}", values[:, regimes.on_grid], long_name)
        if regimes.policies:
            variables[f"policy_{name}"] = variable("treatment policy", values[:, regimes.off_grid], long_name)
        for other, diagnostics in further.items() if name in Support._fields else ():
            variables[other.prefix + name] = variable(
                f"treatment {other.dim}", getattr(diagnostics.support, name), long_name
            )
    if found.expected_clusters is not None:
        long_name = "effective clusters that the propensity leads one to expect"
        variables["expected_clusters"] = variable("alpha", found.expected_clusters, long_name)
    constant = np.hstack([diagnostics.constant_outcome for diagnostics in (found, *further.values())])
    for name, estimand in analysis.estimands.items():
        if name.endswith("direct") and is_main(name):
            long_name = f"{estimand.long_name} that the estimator gives for a constant outcome"
            variables[f"constant_{name}"] = variable(estimand.dims, estimand.of(constant), long_name)
    if (balance := analysis.balance) is not None:
        difference = "treated minus untreated mean, in standard deviations"
        variables["balance_before"] = variable("covariate", balance.before, f"{difference}, unweighted")
        variables["balance_after"] = variable("covariate alpha", balance.after, f"{difference}, weighted")
        shift = "weighted mean among the untreated minus the target's mean, in standard deviations"
        variables["balance_by_alpha"] = variable("covariate alpha", balance.by_alpha, shift)
        variables["cluster_mean_balance_by_alpha"] = variable(
            "covariate alpha", balance.cluster_mean_by_alpha, f"for the cluster's mean: {shift}"
        )
    return variables


def propensity_variables(analysis: Analysis) -> Variables:
    summary = analysis.propensity.summary
    variables = {"propensity_sd": variable("", summary.sd, "standard deviation of the random intercept")}
    if summary.coefficients:
        values = list(summary.coefficients.values())
        variables["propensity_coefficient"] = variable("term", values, "coefficient of the propensity model")
    if summary.standard_errors:
        values = [summary.standard_errors[term] for term in summary.coefficients]
        variables["propensity_coefficient_se"] = variable("term", values, "standard error of the coefficient")
    if learnt := analysis.findings.out_of_fold:
        variables |= {
            "learnt_model": variable("learnt_model", list(learnt), "what a learner predicts"),
            "fitted_by": variable(
                "fitted_by", ["learner", "linear"], "the learner, or a linear model on the same folds"
            ),
            "out_of_fold_r2": variable(
                "learnt_model fitted_by", list(learnt.values()), "share of variance explained out of fold"
            ),
        }
    return variables

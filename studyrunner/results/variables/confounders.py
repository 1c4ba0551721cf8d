"""The biases from hidden confounders, and the measured covariates against which to judge their strength."""

import numpy as np

from studyrunner.analysis.pipeline import Analysis
from studyrunner.results.variables.labels import Variables, variable


def confounding_variables(analysis: Analysis) -> Variables:
    if (found := analysis.findings.confounding) is None:
        return {}
    estimates = analysis.estimates
    biases = [estimates.mean[estimates.layout.targets(bias)].ravel() for bias in estimates.layout.biases]
    variables = {
        "confounder": variable("confounder", found.labels, "hidden confounder: level and kappa"),
        "confounder_kappa": variable(
            "confounder", [hidden.kappa for hidden in found.confounders], "its slope in the log odds of treatment"
        ),
        "confounder_bias": variable("confounder biased_target", biases, "bias of the mean outcome when lambda is 1"),
    }
    if (marks := found.benchmarks) is not None:
        variables["unexplained_cluster_sd"] = variable(
            "", marks.unexplained_sd, "sd of the outcome between clusters, given own treatment and the covariates"
        )
        if marks.terms:
            dims, slope = "benchmark_level benchmark", "slope for one sd of the covariate, or of its cluster mean"
            variables |= {
                "benchmark": variable("benchmark", np.array(marks.terms), "measured covariate"),
                "benchmark_level": variable("benchmark_level", ["unit", "cluster"], "own value or cluster's mean"),
                "benchmark_kappa": variable(dims, marks.kappa, f"{slope}, in the log odds of treatment"),
                "benchmark_lambda": variable(dims, marks.strength, f"{slope}, in the outcome"),
            }
    return variables

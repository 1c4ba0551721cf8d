"""An analysis as the dataset that `analyze` returns and `run` writes."""

from typing import Any

import numpy as np
import xarray as xr

from studyrunner.analysis.effects import (
    Estimand,
    band,
    complement,
    estimands,
    intervals,
    ratio_intervals,
    without_noise,
)
from studyrunner.analysis.pipeline import Analysis
from studyrunner.intake.units import Intake
from studyrunner.messages import warn
from studyrunner.results.labels import labelled, variable

Variables = dict[str, xr.Variable]


def wants_ratios(analysis: Analysis, asked: bool | None) -> bool:
    """Whether to store ratios: as asked, or else for a binary outcome; and only if every mean is positive."""
    outcome = analysis.partition.sample.outcome
    if asked is False or (asked is None and not np.all((outcome == 0) | (outcome == 1))):
        return False
    estimates = analysis.estimates
    if not without_noise(estimates, estimates.mean).all():
        warn("Ratios are left out, because some mean outcome is not positive. Narrow alpha, or set ratios=false.")
        return False
    if estimates.replicates is not None:
        eventless = np.count_nonzero((without_noise(estimates, estimates.replicates) == 0).any(axis=(1, 2)))
        if eventless:
            warn(
                f"{eventless} resamples have a mean outcome of 0, so a ratio's interval may reach 0 or infinity, "
                "and leaves out 0 / 0. Report differences, or set ratios=false."
            )
    return True


def build_dataset(analysis: Analysis, intake: Intake, ratios: bool, attrs: dict[str, Any]) -> xr.Dataset:
    """Label the arrays of an analysis."""
    targets, estimates, units = analysis.targets, analysis.estimates, intake.units
    wanted = estimands(len(targets.grid), len(targets.policies))
    variables = (
        _effects(analysis, wanted, ratios)
        | _covariances(analysis, wanted)
        | _clusters(analysis)
        | _diagnostics(analysis, wanted)
        | _propensity(analysis)
        | _policies(analysis)
    )
    places = [*map(repr, targets.grid.tolist()), *targets.policies]
    labels = {
        "alpha": targets.grid,
        "policy": targets.policies,
        "target": [f"{own}|{place}" for own in ("0", "1", "marginal") for place in places],
        "cluster": analysis.partition.labels,
        "unit": intake.positions,
        "term": list(analysis.propensity.coefficients),
        "covariate": units.covariates.terms,
    }
    variables["unit_treatment"] = variable("unit", units.treatment.astype(np.int8), "observed treatment")
    if units.coordinates is not None:
        variables["unit_location"] = variable("unit axis", units.coordinates.values, "location")
        labels["axis"] = ["longitude", "latitude"] if units.coordinates.geographic else ["x", "y"]
    interval = {"level": estimates.level, "degrees_of_freedom": estimates.degrees_of_freedom}
    return labelled(variables, labels, attrs | interval)


def _effects(analysis: Analysis, wanted: dict[str, Estimand], ratios: bool) -> Variables:
    variables, estimates = {}, analysis.estimates
    for name, estimand in wanted.items():
        dims, values = ("stat", *estimand.dims), intervals(estimates, estimand)
        variables[name] = variable(dims, values, estimand.long_name)
        if name in ("direct", "indirect"):
            variables[f"{name}_band"] = variable(
                ("bound", *estimand.dims),
                band(estimates, estimand, values),
                f"confidence band for the {estimand.long_name}, simultaneous over {estimand.dims[-1]}",
            )
        if ratios and estimand.minus is not None:
            ratio = ratio_intervals(estimates, estimand)
            variables[f"{name}_ratio"] = variable(dims, ratio, f"{estimand.long_name}, as a ratio")
            variables[f"{name}_effectiveness"] = variable(
                dims, complement(ratio), f"{estimand.long_name}, as 1 − ratio"
            )
    return variables


def _covariances(analysis: Analysis, wanted: dict[str, Estimand]) -> Variables:
    estimates = analysis.estimates
    variables = {
        "joint_cov": variable("target target_2", estimates.covariance, "covariance of all the mean outcomes"),
        "resamples": variable("", estimates.resamples, "resamples that were refitted"),
        "failed_resamples": variable("", estimates.failed_resamples, "resamples whose refit failed"),
    }
    for name, estimand in wanted.items():
        if estimand.minus is None:
            block = estimates.covariance[estimand.plus][..., estimand.plus]
            dims = (*estimand.dims, *(f"{dim}_2" for dim in estimand.dims))
            variables[f"{name}_cov"] = variable(dims, block, f"covariance of the {estimand.long_name}")
    if estimates.replicates is not None:
        flat = estimates.replicates.reshape(len(estimates.replicates), -1)
        variables["resampled_outcome"] = variable("resample target", flat, "mean outcomes in each resample")
    return variables


def _clusters(analysis: Analysis) -> Variables:
    clustered, sample = analysis.partition, analysis.partition.sample
    return {
        "cluster_outcome": variable("cluster treatment alpha", analysis.cluster_outcome, "cluster's mean outcome"),
        "cluster_of_unit": variable("unit", clustered.labels[clustered.of_unit], "unit's cluster"),
        "cluster_size": variable("cluster", sample.clusters.sizes, "units in the cluster"),
        "coverage": variable("cluster", sample.coverage, "observed share of the cluster that is treated"),
        "log_propensity": variable("cluster", analysis.log_propensity, "log probability of the observed treatments"),
        "allocation_error": variable(
            "cluster", analysis.allocation_error, "largest relative standard error of the allocation's integral"
        ),
    }


def _diagnostics(analysis: Analysis, wanted: dict[str, Estimand]) -> Variables:
    found, size = analysis.diagnostics, len(analysis.targets.grid)
    variables = {}
    for name, long_name in {
        "mean_weight": "mean weight, which should be near 1",
        "effective_clusters": "effective number of clusters",
        "largest_weight_share": "largest share of the weight that one cluster has",
        "numerical_error": "standard error that numerical integration leaves in the mean outcome",
    }.items():
        values = getattr(found, name)[:2]
        variables[name] = variable("treatment alpha", values[:, :size], long_name)
        if analysis.targets.policies:
            variables[f"policy_{name}"] = variable("treatment policy", values[:, size:], long_name)
    for name, estimand in wanted.items():
        if name.endswith("direct"):
            long_name = f"{estimand.long_name} that the estimator gives for a constant outcome"
            variables[f"constant_{name}"] = variable(estimand.dims, estimand.of(found.constant_outcome), long_name)
    if len(found.balance_before):
        difference = "treated minus untreated mean, in standard deviations"
        variables["balance_before"] = variable("covariate", found.balance_before, f"{difference}, unweighted")
        variables["balance_after"] = variable("covariate alpha", found.balance_after, f"{difference}, weighted")
    return variables


def _propensity(analysis: Analysis) -> Variables:
    summary = analysis.propensity
    variables = {"propensity_sd": variable("", summary.sd, "standard deviation of the random intercept")}
    if summary.coefficients:
        values = list(summary.coefficients.values())
        variables["propensity_coefficient"] = variable("term", values, "coefficient of the propensity model")
    if summary.standard_errors:
        values = [summary.standard_errors[term] for term in summary.coefficients]
        variables["propensity_coefficient_se"] = variable("term", values, "standard error of the coefficient")
    return variables


def _policies(analysis: Analysis) -> Variables:
    targets, nodes = analysis.targets, slice(len(analysis.targets.grid), None)
    if not targets.policies:
        return {}
    support, position = np.unique(targets.alpha[nodes], return_inverse=True)
    mass = np.array([np.bincount(position, column) for column in targets.node_mass[nodes].T])
    return {
        "policy_support": variable("node", support, "values of alpha at which the policies are evaluated"),
        "policy_mass": variable("policy node", mass, "mass of the policy at that value"),
    }

"""An analysis as the dataset that `analyze` returns and `run` writes."""

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr

from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.analysis.effects.intervals import band, complement, intervals, ratio_intervals, without_noise
from studyrunner.analysis.effects.simultaneous import all_at_once
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.pipeline import Analysis
from studyrunner.analysis.population.layout import ARMS, EXPOSURES, OUTCOME
from studyrunner.intake.units import Intake
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.results.variables.confounders import confounding_variables
from studyrunner.results.variables.diagnostics import diagnostic_variables, propensity_variables
from studyrunner.results.variables.follow_up import follow_up_variables
from studyrunner.results.variables.influences import influence_variables
from studyrunner.results.variables.labels import Variables, is_main, labelled, variable
from studyrunner.results.variables.networks import network_variables
from studyrunner.results.variables.precision import with_biases_rounded
from studyrunner.results.variables.slopes import slope_names, slope_variables
from studyrunner.results.variables.trials import arm_variables, complier_variables


def wants_ratios(analysis: Analysis, asked: bool | None) -> bool:
    """Whether to store ratios: as asked, or else for a binary outcome; and only if every main mean is positive."""
    outcome = analysis.partition.sample.counted_outcomes
    if asked is False or (asked is None and not np.all((outcome == 0) | (outcome == 1))):
        return False
    estimates = analysis.estimates
    have_ratios = np.delete(np.arange(estimates.mean.shape[-1]), estimates.layout.span(EXPOSURES))
    if not without_noise(estimates, estimates.main[:, have_ratios]).all():
        warn(
            "Ratios are left out, because some mean outcome is not positive, as when a group has no events. "
            "Report the differences. With ratios=false this warning goes."
        )
        return False
    if estimates.replicates is not None:
        resampled = without_noise(estimates, estimates.replicates[:, estimates.layout.targets()][..., have_ratios])
        if eventless := np.count_nonzero((resampled == 0).any(axis=(1, 2, 3))):
            warn(
                f"{eventless} resamples have a mean outcome of 0, so a ratio's interval may reach 0 or infinity, "
                "and leaves out 0 / 0. Report differences, or set ratios=false."
            )
    return True


def build_dataset(analysis: Analysis, intake: Intake, ratios: bool, attrs: dict[str, Any]) -> xr.Dataset:
    """Label the arrays of an analysis."""
    estimates, layout = analysis.estimates, analysis.estimates.layout
    units, network = intake.units, analysis.partition.sample.network
    variables = (
        _effects(analysis, ratios)
        | slope_variables(analysis)
        | _covariances(analysis)
        | influence_variables(analysis)
        | _gaps(analysis)
        | _events(analysis)
        | arm_variables(analysis)
        | complier_variables(analysis)
        | confounding_variables(analysis)
        | _clusters(analysis)
        | _roles(analysis, intake)
        | diagnostic_variables(analysis)
        | propensity_variables(analysis)
        | _policies(analysis)
        | _program(analysis)
        | network_variables(analysis)
        | follow_up_variables(analysis)
    )
    labels = {kind.dim: places for kind, places in layout.places.items()} | {
        "horizon": layout.horizons,
        "subgroup": layout.subgroups,
        "exposure_term": slope_names(analysis),
        "target": layout.labels(layout.variates),
        "biased_target": layout.labels([OUTCOME]),
        "cluster": analysis.partition.labels,
        "unit": intake.positions,
        "term": list(analysis.propensity.summary.coefficients),
        "covariate": units.covariates.terms,
    }
    variables["unit_treatment"] = variable("unit", units.treatment.astype(np.int8), "observed treatment")
    if units.has_outcomes_elsewhere:
        counts = (analysis.partition.units.target_weight > 0).astype(np.int8)
        variables["unit_has_outcome"] = variable("unit", counts, "1 for a row of the second table that counts")
    if units.coordinates is not None:
        variables["unit_location"] = variable("unit axis", units.coordinates.values, "location")
        labels["axis"] = ["longitude", "latitude"] if units.coordinates.geographic else ["x", "y"]
    interval = {
        "level": estimates.level,
        "degrees_of_freedom": estimates.degrees_of_freedom,
        "proportions": estimates.proportions,
    }
    study = {
        "labels": intake.variable_labels,
        "binary_outcome": bool(np.isin(analysis.partition.sample.counted_outcomes, (0, 1)).all()),
        "dropped_rows": intake.dropped,
        "randomised": analysis.propensity.model.randomised,
        "allocates_independently": analysis.findings.fits.main.weights.counterfactual.is_independent,
        "adjusted_for": analysis.account.adjusted_for,
        "weighs_treatment": analysis.account.weighs_treatment,
        "uses_chances": analysis.account.uses_chances,
        "weighs_responders": analysis.account.weighs_responders,
        "has_own_weights": analysis.account.has_own_weights,
        "has_own_intervals": analysis.account.has_own_intervals,
        "exposure_is_share": analysis.main.sample.exposure_is_share,
        "has_outcomes_elsewhere": units.has_outcomes_elsewhere,
        "missing": analysis.account.missing,
        "follows_links": analysis.partition.sample.follows_links,
        "unclustered": analysis.partition.sample.is_unclustered,
        "weighted_terms": network.term_names if network and network.is_weighted else (),
        "has_link_weights": bool(
            network and network.is_weighted and any((term.data != 1).any() for term in network.terms.values())
        ),
        "links": intake.links and dataclasses.asdict(intake.links),
    }
    return labelled(variables, labels, attrs | interval | {"study": json.dumps(study, ensure_ascii=False)})


def _effects(analysis: Analysis, ratios: bool) -> Variables:
    estimates = analysis.estimates
    variables = {}
    for name, estimand in analysis.estimands.items():
        dims = ("stat", *estimand.dims)
        values = intervals(estimates, estimand)
        variables[name] = variable(dims, values, estimand.long_name)
        if (bounds := _band(estimates, name.removeprefix("subgroup_"), estimand, values)) is not None:
            variables[f"{name}_band"] = variable(
                ("bound", *estimand.dims),
                bounds,
                f"confidence band for the {estimand.long_name}, simultaneous over {estimand.dims[-1]}",
            )
        if ratios and estimand.minus is not None and "uptake_" not in name:
            ratio = ratio_intervals(estimates, estimand)
            variables[f"{name}_ratio"] = variable(dims, ratio, f"{estimand.long_name}, as a ratio")
            variables[f"{name}_effectiveness"] = variable(
                dims, complement(ratio), f"{estimand.long_name}, as 1 − ratio"
            )
    return variables


def _band(estimates: Estimates, name: str, estimand: Estimand, pointwise: Array) -> Array | None:
    if name.startswith(ARMS.prefix) and estimand.minus is not None:
        return all_at_once(estimates, estimand)
    return band(estimates, estimand, pointwise) if name in ("direct", "indirect") else None


def _covariances(analysis: Analysis) -> Variables:
    estimates, layout = analysis.estimates, analysis.estimates.layout
    covariance = with_biases_rounded(estimates.covariance, layout, is_square=True)
    variables = {
        "joint_cov": variable("target target_2", covariance, "covariance of all the mean outcomes"),
        "resamples": variable("", estimates.resamples, "resamples that were refitted"),
        "failed_resamples": variable("", estimates.failed_resamples, "resamples whose refit failed"),
    }
    for name, estimand in analysis.estimands.items():
        if estimand.minus is None and is_main(name):
            block = estimates.covariance[estimand.plus][..., estimand.plus]
            dims = (*estimand.dims, *(f"{dim}_2" for dim in estimand.dims))
            variables[f"{name}_cov"] = variable(dims, block, f"covariance of the {estimand.long_name}")
    if estimates.deviations is not None:
        deviations = with_biases_rounded(estimates.deviations, layout)
        variables["largest_deviations"] = variable(
            "deviation target", deviations, "clusters' deviations, for degrees of freedom"
        )
    if estimates.freedom is not None:
        variables["pair_freedom"] = variable(
            "target target_2", estimates.freedom, "degrees of freedom of each mean, and of each difference of two"
        )
    if estimates.replicates is not None:
        flat = with_biases_rounded(estimates.replicates.reshape(len(estimates.replicates), -1), layout)
        variables["resampled_outcome"] = variable("resample target", flat, "mean outcomes in each resample")
    return variables


def _gaps(analysis: Analysis) -> Variables:
    estimates = analysis.estimates
    variables = {}
    if estimates.reasons is not None:
        variables["not_estimable"] = variable(
            "target", estimates.reasons.astype(str), "why the mean has no estimate, or empty"
        )
    if estimates.indistinct is not None:
        variables["indistinct"] = variable(
            "target target_2", estimates.indistinct.astype(np.int8), "1 if the data cannot tell the two means apart"
        )
    return variables


def _events(analysis: Analysis) -> Variables:
    if (events := analysis.estimates.events) is None:
        return {}
    return {
        "effective_units": variable("target", events.units, "effective number of units behind the mean"),
        "effective_events": variable("target", events.count, "effective number of events behind the mean"),
        "event_size": variable("", events.size, "how much one event adds to a unit's outcome"),
    }


def _roles(analysis: Analysis, intake: Intake) -> Variables:
    """Who counts, where that is not simply everyone."""
    sample = analysis.partition.sample
    main, *subgroups = (fit.target for fit in analysis.findings.fits.of_outcome)
    variables = {}
    if sample.eligible is not None:
        variables["cluster_eligible"] = variable("cluster", sample.eligible_sizes, "units that can be treated")
    if main.sample.weight is not None or sample.observed is not None:
        by_treatment = np.column_stack([1 - sample.treatment, sample.treatment])
        for name, weight, long_name in (
            ("cluster_targets", main.sample.target_weight, "units whose outcome counts in the main results"),
            ("cluster_responders", main.sample.outcome_weight, "those of them whose outcome is observed"),
        ):
            counts = sample.clusters.sum(by_treatment * (weight > 0)[:, None]).astype(int)
            variables[name] = variable("cluster treatment", counts, long_name)
    if np.any(main.mass != 1):
        variables["cluster_mass"] = variable("cluster", main.mass, "how much the cluster counts in the main results")
    if not (groups := main.sample.groups).are_clusters:
        variables["cluster_group"] = variable("cluster", groups.of_cluster, "number of the cluster's independent group")
    if (share := analysis.partition.share_kept) is not None:
        variables["margin_share"] = variable("", share, "share of the target's units that the margin keeps")
    if subgroups:
        units = [np.count_nonzero(target.sample.outcome_weight) for target in subgroups]
        labels = [intake.subgroup_labels.get(target.name, "") for target in subgroups]
        variables["subgroup_units"] = variable("subgroup", units, "units with an outcome")
        variables["subgroup_clusters"] = variable(
            "subgroup", [np.count_nonzero(target.mass) for target in subgroups], "clusters that count"
        )
        variables["subgroup_label"] = variable("subgroup", np.array(labels), "the file's label for the value, or empty")
    return variables


def _clusters(analysis: Analysis) -> Variables:
    clustered, sample = analysis.partition, analysis.partition.sample
    error = analysis.findings.fits.main.weights.error.max(axis=1)
    kind = analysis.estimates.layout.main_kind
    variables = {}
    if analysis.cluster_outcome is not None:
        variables[f"{kind.prefix}cluster_outcome"] = variable(
            f"cluster treatment {kind.dim}", analysis.cluster_outcome, "cluster's mean outcome"
        )
    return variables | {
        "cluster_of_unit": variable("unit", clustered.labels[clustered.of_unit], "unit's cluster"),
        "cluster_size": variable("cluster", sample.clusters.sizes, "units in the cluster"),
        "coverage": variable(
            "cluster", sample.coverage, "observed share of the cluster's eligible units that are treated"
        ),
        "log_propensity": variable(
            "cluster", analysis.propensity.log_propensity, "log probability of the observed treatments"
        ),
        "allocation_error": variable("cluster", error, "largest relative standard error of the allocation's integral"),
    }


def _program(analysis: Analysis) -> Variables:
    if (program := analysis.findings.program) is None:
        return {}
    return {
        "program_coverage": variable(
            "program", program.coverage, "expected share treated, averaged over the clusters as the main results are"
        ),
        "program_expected_clusters": variable(
            "program", program.expected_clusters, "effective clusters that the fit expects"
        ),
        "program_label": variable("program", program.labels, "the value in words"),
    }


def _policies(analysis: Analysis) -> Variables:
    regimes = analysis.main.regimes
    if not regimes.policies:
        return {}
    support, position = np.unique(regimes.alpha[regimes.off_grid], return_inverse=True)
    mass = np.array([np.bincount(position, regime) for regime in analysis.main.node_mass[regimes.off_grid].T])
    return {
        "policy_support": variable("node", support, "values of alpha at which the policies are evaluated"),
        "policy_mass": variable("policy node", mass, "mass of the policy at that value"),
    }

"""What kind of study a stored result is of. Reports read this record, and never work the design out for themselves."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr


@dataclass(frozen=True, kw_only=True)
class StudyDesign:
    """Of one run or simulation. The fields with defaults are those that a run states in its attribute `study`.

    Results from before a field was stated get its default.
    """

    # How treatment came about.
    is_trial: bool  # whether the places are a trial's arms
    has_named_arms: bool
    has_whole_arms: bool  # whether each arm treats all of a cluster or none of it
    has_one_arm: bool
    goes_by_arm: bool  # whether each arm is compared with a control, so that nothing is said of α
    has_blocks: bool
    has_groups: bool  # whether the independent groups are larger than the clusters
    randomised: bool = False

    # Who affects whom.
    follows_links: bool = False  # whether a unit's neighbours are other than the rest of its cluster
    unclustered: bool = False
    weighted_terms: Sequence[str] = ()  # the exposure's terms, if there are several or links have weights
    has_link_weights: bool = False  # whether some link has a weight other than 1
    exposure_is_share: bool = False  # whether slopes are for the share of neighbours treated
    links: Mapping[str, Any] | None = None  # what became of a table of links

    # Whose outcomes count.
    has_ineligible: bool
    has_margin: bool
    has_subgroups: bool
    has_outcomes_elsewhere: bool = False  # whether they are a second table's rows, which have no treatment
    dropped_rows: int = 0
    missing: Mapping[str, Sequence[int]] = field(default_factory=dict)  # outside the main target: how many, of how many

    # What was estimated.
    has_policies: bool
    has_program: bool
    has_levels: bool
    has_slopes: bool
    has_uptake: bool
    has_confounders: bool
    is_timed: bool
    allocates_independently: bool = True  # whether, under the allocation, own treatment says nothing of the others'
    binary_outcome: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)  # the file's own, by column

    # What the estimates rest on.
    has_learners: bool
    adjusted_for: Sequence[str] | None = None  # the covariates' terms in the models; None if that was not stored
    weighs_treatment: bool = True  # whether the estimates use inverse probability weights
    uses_chances: bool = False  # whether they use each unit's fitted chance of treatment
    weighs_responders: bool = False  # whether a response model does
    has_own_weights: bool = False  # whether the estimator made its own weights, which the diagnostics then describe
    has_own_intervals: bool = False  # whether it measured its own error, in the place of the inference method

    @property
    def has_weights(self) -> bool:
        return self.weighs_treatment or self.has_own_weights


def design_of(results: xr.Dataset) -> StudyDesign:
    variables, dims = results.variables, results.dims
    is_trial, has_whole_arms = "cluster_arm" in variables, _has_whole_arms(results)
    return StudyDesign(
        is_trial=is_trial,
        has_named_arms="arm" in dims,
        has_whole_arms=has_whole_arms,
        has_one_arm=is_trial and "alpha" in dims and bool(np.nanstd(variables["cluster_arm"].values) < 1e-9),
        goes_by_arm="arm_coverage" in variables or has_whole_arms,
        has_blocks="cluster_block" in variables,
        has_groups="cluster_group" in variables,
        has_ineligible="cluster_eligible" in variables,
        has_margin="margin_share" in variables,
        has_subgroups="subgroup" in variables,
        has_policies="policy" in dims,
        has_program="program" in dims,
        has_levels="exposure" in dims,
        has_slopes="slope" in variables,
        has_uptake="complier_direct" in variables or "complier_arm_direct" in variables,
        has_confounders="confounder" in dims,
        is_timed="horizon" in dims,
        has_learners="out_of_fold_r2" in variables,
        **_stated(results),
    )


def _has_whole_arms(results: xr.Dataset) -> bool:
    variables = results.variables
    if "arm_coverage" in variables:
        return bool(np.isin(variables["arm_coverage"].values, (0, 1)).all())
    if "cluster_arm" not in variables or "policy" in results.dims or variables["alpha"].values.tolist() != [0, 1]:
        return False
    return bool(np.isin(np.nan_to_num(variables["cluster_arm"].values), (0, 1)).all())


def _stated(results: xr.Dataset) -> dict[str, Any]:
    """The attribute `study`, completed from what a simulation or an older run shows in other ways."""
    variables, stated = results.variables, json.loads(results.attrs.get("study", "{}"))
    if "randomised" not in stated:
        propensity = json.loads(results.attrs["config"])["propensity"]
        stated["randomised"] = "cluster_arm" in variables or "levels" in propensity
    if "weighs_responders" not in stated and "cluster_targets" in variables:
        stated["weighs_responders"] = not variables["cluster_targets"].equals(variables["cluster_responders"])
    if "mean_neighbours" in variables:  # which only a simulation has
        stated["unclustered"] = bool(variables["n_clusters"] == variables["n_units"])
    return {name: value for name, value in stated.items() if name in StudyDesign.__dataclass_fields__}

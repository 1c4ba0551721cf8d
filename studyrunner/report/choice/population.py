"""Whose outcomes a run's main results are about, and how many of them there are."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from studyrunner.errors import counted
from studyrunner.numerics import Array
from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.names import joined
from studyrunner.report.choice.own_words import worded_term
from studyrunner.results.stored.design import design_of


def _units_that_count(results: xr.Dataset) -> Array:
    """In each cluster, (N,)."""
    if "cluster_targets" not in results:
        return results["cluster_size"].to_numpy()
    return results["cluster_targets"].to_numpy().sum(axis=1)


def cluster_masses(results: xr.Dataset) -> Array:
    """How much each cluster counts, (N,). Results from before that was stored show only whether it does."""
    return results["cluster_mass"].to_numpy() if "cluster_mass" in results else 1.0 * (_units_that_count(results) > 0)


def count_clusters(results: xr.Dataset) -> int:
    return int(np.count_nonzero(cluster_masses(results))) or results.sizes["cluster"]


def count_units(results: xr.Dataset) -> int:
    return int(_units_that_count(results)[cluster_masses(results) > 0].sum())


def has_target(results: xr.Dataset) -> bool:
    """Whether some units that could be treated are only neighbours."""
    return count_units(results) < int(results.get("cluster_eligible", results["cluster_size"]).sum())


def main_group(results: xr.Dataset) -> str:
    """Its name beside the subgroups."""
    if design_of(results).has_outcomes_elsewhere:
        return "all"
    return "all that count" if has_target(results) else "eligible" if design_of(results).has_ineligible else "all"


def clusters_in_words(results: xr.Dataset) -> str:
    return "clusters that count" if count_clusters(results) < results.sizes["cluster"] else "clusters"


def counts_neighbourhoods(results: xr.Dataset) -> bool:
    """Whether support is counted in sets of dependent units that overlap, and so have no total."""
    design = design_of(results)
    crosses = design.follows_links and float(results.get("crossing_share", 1)) > 0
    return "pair_freedom" in results and crosses and not design.has_own_intervals


def independent_in_words(results: xr.Dataset) -> str:
    """What support is counted in."""
    design = design_of(results)
    if design.has_own_intervals:
        return "independent sources of treatment"
    if counts_neighbourhoods(results):
        return "independent neighbourhoods"
    if design.unclustered:
        return "groups" if design.has_groups else "units"
    return "groups of clusters" if design.has_groups else "clusters"


def count_independent(results: xr.Dataset) -> int:
    if not design_of(results).has_groups:
        return count_clusters(results)
    counts = cluster_masses(results) > 0
    return len(np.unique(results["cluster_group"].to_numpy()[counts | ~counts.any()]))


def size_in_words(results: xr.Dataset) -> str:
    """'900 units in 60 clusters', or '300 units in 150 clusters count, of 1,200 in 1,050'."""
    units, clusters = results.sizes["unit"], results.sizes["cluster"]
    if design_of(results).has_outcomes_elsewhere:
        sources = counted(int(results["cluster_eligible"].sum()), "unit")
        return f"{counted(count_units(results), 'outcome')} in a second table, reached by {sources}"
    if count_units(results) in (0, units):
        return f"{units:,} units" + f" in {clusters:,} clusters" * (not design_of(results).unclustered)
    return "{} count, of {}".format(*part_and_whole(results))


def part_and_whole(results: xr.Dataset) -> tuple[str, str]:
    """Those that count and all, as '300 units in 150 clusters' and '1,200 in 1,050'."""
    part, whole = counted(count_units(results), "unit"), f"{results.sizes['unit']:,}"
    if design_of(results).unclustered:
        return part, whole
    return f"{part} in {counted(count_clusters(results), 'cluster')}", f"{whole} in {results.sizes['cluster']:,}"


def neighbours_in_words(results: xr.Dataset) -> str:
    """A sentence, unless they are the rest of the cluster."""
    if not design_of(results).follows_links:
        return ""
    degrees = results["unit_neighbours"].to_numpy()
    if design_of(results).has_outcomes_elsewhere:
        degrees = degrees[results["unit_has_outcome"].values > 0]
        unreached = f", and {np.mean(degrees == 0):.1%} of them have none" * bool((degrees == 0).any())
        return f"An outcome has {degrees.mean():.1f} neighbours on average{unreached}."
    alone = f", and {np.mean(degrees == 0):.1%} of the units have none" if (degrees == 0).any() else ""
    return f"A unit has {degrees.mean():.1f} neighbours on average{alone}."


def alpha_in_words(results: xr.Dataset) -> str:
    return "the coverage of the whole network" if design_of(results).unclustered else "a cluster's coverage"


def who_counts(results: xr.Dataset) -> str:
    """A sentence, if not everyone does."""
    if count_units(results) in (0, results.sizes["unit"]) or design_of(results).has_outcomes_elsewhere:
        return ""
    data = stored(results, "config")["data"]
    conditions = {
        f"have {worded_term(results, data.get('target') or '')}": data.get("target"),
        "can be treated": design_of(results).has_ineligible,
        "lie beyond the margin": design_of(results).has_margin,
        "have an outcome in the second table": data.get("outcome_key"),
        "have a positive sampling weight": data.get("weight") and has_target(results),
        "are in a cluster with a responder": count_units(results) < _units_that_count(results).sum(),
    }
    return (
        f"The units that count in the main results are those that {joined([*filter(conditions.get, conditions)])}. "
        "The rest serve only as neighbours, and to model treatment."
    )


def has_missing_outcomes(results: xr.Dataset) -> bool:
    """Among the units that count in the main results."""
    return "cluster_targets" in results and not results["cluster_targets"].variable.equals(
        results["cluster_responders"].variable
    )


def missing_values(results: xr.Dataset) -> list[str]:
    """A clause for each group in which outcomes, or uptake, are missing."""
    design = design_of(results)
    if design.is_timed:
        return []
    counts: dict[str, Sequence[int]] = {}
    if has_missing_outcomes(results):
        asked, responded = (int(results[name].sum()) for name in ("cluster_targets", "cluster_responders"))
        counts["main"] = [asked - responded, asked]
    counts |= design.missing
    main = "units that count" if has_target(results) else "eligible units" if design.has_ineligible else "units"
    main = "rows of the second table" if design.has_outcomes_elsewhere else main
    what = {"main": "the outcome", "ineligible": "the outcome", "uptake": "the treatment received"}
    whom = {"main": main, "ineligible": "units that cannot be treated", "uptake": main}
    return [
        f"{what[group]} was missing for {lacking:,} of {asked:,} {whom[group]} ({100 * lacking / asked:.3g}%)"
        for group, (lacking, asked) in counts.items()
        if lacking < asked  # a group without any value has no estimates, and so no assumption
    ]

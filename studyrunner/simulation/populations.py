"""What passes between a study's table and options, and the population that a design makes of them."""

import dataclasses

import numpy as np

from studyrunner.analysis.population.groups import groups_column, require_plain_randomisation, smallest_arms
from studyrunner.analysis.population.margin import margin_of
from studyrunner.analysis.population.network_checks import weighted_links
from studyrunner.errors import StudyError, require
from studyrunner.intake.expressions.cluster_terms import Surroundings
from studyrunner.intake.expressions.formula import ModelFormula
from studyrunner.intake.values.variables import Variable
from studyrunner.messages import warn
from studyrunner.plugin import Array, FollowUp, Neighbours, Population, PropensitySummary, Sample
from studyrunner.plugin.base import chosen_as, require_support
from studyrunner.registry.options import Role, data_needs
from studyrunner.settings import SimulationSettings


def with_outcomes(data: Sample, has_attrition: bool) -> Sample:
    """A table as a population. A unit without an outcome has no potential outcomes, so it is only a neighbour."""
    if data.observed is None:
        return data
    if lacking := np.count_nonzero(data.target_weight != data.outcome_weight):
        advice = "" if has_attrition else " To see what missing outcomes do, set attrition.rate."
        warn(f"The {lacking:,} units without an outcome are only neighbours in this simulation.{advice}")
    return dataclasses.replace(data, weight=data.outcome_weight, observed=None)


def _roles(sample: Sample) -> dict[str, bool]:
    weighted = sample.weight is not None
    return {
        "eligible": sample.eligible is not None,
        "target": weighted,
        "weight": weighted,
        "subgroups": bool(sample.subgroups),
        "received": sample.received is not None,
    }


def check_roles_are_kept(data: Sample | None, sample: Sample, settings: SimulationSettings) -> None:
    """A design that builds its own sample would silently answer for another population."""
    require(
        not margin_of(settings.clustering) or (data is not None and sample.weight is not None),
        f"{chosen_as(settings.design)} makes its own units, so it cannot follow clustering.margin. "
        "Remove that, or use design=table with data.path.",
    )
    for key, kept in _roles(sample).items():
        asked = _roles(data)[key] if data else getattr(settings.data, key)
        require(
            not asked or (data is not None and kept),
            f"{chosen_as(settings.design)} makes its own units, "
            f"so it cannot follow data.{key}. Remove that, or use design=table with data.path.",
        )


def check_network(data: Sample | None, population: Population, settings: SimulationSettings) -> None:
    """The outcomes must follow the neighbours that the analysis takes."""
    sample, design = population.sample, chosen_as(settings.design)
    asked = chosen_as(settings.neighbours)
    if data is None:
        require(
            _are_cluster_mates(settings.neighbours, sample),
            f"{design} makes its own units and their neighbours, so it cannot follow {asked}. Remove that, or use "
            "design=table with data.path.",
        )
    if data is not None and data.network is not None:
        advice = "Use design=network, or design=table with data.path."
        require_support(settings.design, data, {"neighbours": asked}, advice)
        if weighted := weighted_links(data):
            require_support(settings.design, data, {"weighted_links": weighted}, "See Designs in docs/plugins.md.")
        require(sample.network is not None, f"{design} cannot follow {asked}. {advice}")
    require(
        not (settings.neighbours.levels and population.resample_clusters),
        "neighbours.levels needs each unit's chance of each level under the study's design, which resampling the "
        "clusters would change. Set design.resample_clusters=false.",
    )
    if sample.network is not None:
        require(
            not sample.network.stand_ins,
            "A simulation needs the links themselves, and neighbours=counts has none. Give them with neighbours=edges.",
        )
        require(
            not _draws_clusters_one_by_one(population),
            "Drawing clusters one by one would break up the network. Set design.resample_clusters=false.",
        )


def _draws_clusters_one_by_one(population: Population) -> bool:
    return population.resample_clusters or (population.sample_size is not None and population.choose is None)


def with_horizons(sample: Sample, population: Population, settings: SimulationSettings) -> Sample:
    """If the design draws times, with a follow-up that each replicate fills in."""
    horizons, design = settings.data.horizon_times, chosen_as(settings.design)
    require(
        population.is_timed or not (horizons or settings.data.time_columns),
        f"{design} draws no times to an event with these options. Use design=general design.outcome=time.",
    )
    if not population.is_timed:
        return sample
    require(horizons, f"{design} draws times to an event. Set data.horizons to those at which you want the risk.")
    never = np.full(len(sample.outcome), np.inf)
    return sample.followed(FollowUp(never, np.isfinite(never), horizons, horizons[-1]))


def _are_cluster_mates(neighbours: Neighbours, sample: Sample) -> bool:
    if neighbours.edge_columns is not None:
        return False
    try:
        units = dataclasses.replace(sample, cluster_labels=sample.clusters.of_unit)
        return neighbours.network(units) is None
    except (StudyError, KeyError):  # it needs coordinates or columns
        return False


def potential_outcomes(population: Population, sample: Sample, units: Array) -> Array:
    """Under the treatments taken in a sample whose units are at those positions in the population, and may repeat."""
    taken = (sample.treatment if sample.received is None else sample.received).astype(int)
    if population.outcome_of_treatments is None:
        return population.outcome(units, taken, sample.neighbours.sum(taken).astype(int))
    # Each copy of a cluster has its own treatments, so the k-th copies of all clusters are worked out together.
    order = np.argsort(units, kind="stable")
    copy, outcomes = np.empty(len(units), dtype=np.intp), np.empty(len(units))
    copy[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    for chosen in (copy == k for k in range(copy.max() + 1)):
        treatments = np.zeros(len(population.sample.treatment))
        treatments[units[chosen]] = taken[chosen]
        outcomes[chosen] = population.outcome_of_treatments(treatments, treatments)[units[chosen]]
    return outcomes


def check_truth_can_be_drawn(population: Population, settings: SimulationSettings) -> None:
    """True values come from draws of the allocation if outcomes depend on which units are treated."""
    asked = {
        chosen_as(settings.program): settings.program.values,
        "neighbours.levels": settings.neighbours.levels,
        "data.received": population.sample.received is not None,
    }
    for setting in filter(asked.get, asked) if population.outcome_of_treatments else ():
        raise StudyError(
            f"The outcomes of {chosen_as(settings.design)} depend on which neighbours are treated, so it has no true "
            f"values for {setting}. Remove that."
        )


def renewed(population: Population, settings: SimulationSettings, rng: np.random.Generator) -> tuple[Sample, Array]:
    """The population's sample with covariates drawn anew, and what those and its noise add to each outcome, (n,)."""
    assert population.renew is not None
    renewal = population.renew(rng)
    sample = dataclasses.replace(population.sample, covariates=renewal.covariates, formulas=renewal.formulas)
    return with_formulas(sample, settings), renewal.level


def check_arms_can_be_drawn(eligible: Sample, design: PropensitySummary) -> None:
    if design.arm_names is not None:
        blocks = np.zeros(len(design.arm_names)) if design.blocks is None else design.blocks
        arm, block = (np.unique(labels, return_inverse=True)[1] for labels in (design.arm_names, blocks))
        require_plain_randomisation(eligible, arm, block)


def check_clusters_can_be_drawn(
    population: Population, design: PropensitySummary, settings: SimulationSettings
) -> None:
    """Clusters are drawn one by one, which would break up groups, and leave small blocks without an arm."""
    if not _draws_clusters_one_by_one(population):
        return
    methods = [method.inference for method in (settings.methods or {}).values() if method.inference]
    has_groups = any(map(groups_column, [settings.inference, *methods]))
    has_small_blocks = False
    if design.blocks is not None and design.arms is not None:
        arm = design.arms if design.arm_names is None else design.arm_names
        codes = (np.unique(labels, return_inverse=True)[1] for labels in (arm, design.blocks))
        has_small_blocks = bool(smallest_arms(*codes).min() == 1)
    require(
        not (has_groups or has_small_blocks),
        "This design draws its clusters one by one, which would break up "
        f"{'groups' if has_groups else 'small blocks'}. Set design.resample_clusters=false.",
    )


def with_formulas(sample: Sample, settings: SimulationSettings) -> Sample:
    """The population with the methods' formulas. Without a table, they are made of the design's covariates."""
    terms, clusters, formulas = sample.covariates.terms, sample.clusters, dict(sample.formulas)
    variables = {term: Variable(values) for term, values in zip(terms, sample.covariates.values.T, strict=True)}
    for role, name, kind, *_ in data_needs(settings):
        if name in {*sample.columns, *formulas}:
            continue
        formula = ModelFormula(name, terms) if role is Role.FORMULA else None
        require(
            formula is not None and set(formula.columns) <= set(terms),
            f"This design has no table, so the {kind} cannot name the column or formula {name!r}. "
            f"A formula can use its covariates ({', '.join(terms)}). Otherwise use design=table.",
        )
        assert formula is not None
        formulas[name] = formula.evaluate(variables, clusters.n_units, Surroundings(clusters.of_unit, sample.network))
    return dataclasses.replace(sample, formulas=formulas)

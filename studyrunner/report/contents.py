"""What goes on the page for each kind of results."""

import json
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from studyrunner.report.choice import specifications, sweep_runs
from studyrunner.report.choice.differences import differences
from studyrunner.report.choice.effect import level_text, stored, warnings_of
from studyrunner.report.choice.families import families
from studyrunner.report.choice.names import called, outcome_name, treatment_name
from studyrunner.report.choice.performance import Performance, Study, effect_title, study_of
from studyrunner.report.choice.population import alpha_in_words
from studyrunner.report.choice.reach import reach_of
from studyrunner.report.choice.targeting import targeting_tests
from studyrunner.report.choice.threats import main_threats
from studyrunner.report.explorer import explorer
from studyrunner.report.figures import arms, confounders, diagnostics, effects, maps, networks, performance, simulations
from studyrunner.report.figures.follow_up import risk_over_time
from studyrunner.report.figures.slopes import slopes
from studyrunner.report.figures.specification_curve import draw_specification_curve
from studyrunner.report.figures.sweeps import draw_curves, with_curves
from studyrunner.report.figures.zip_plot import draw_zip_plot
from studyrunner.report.prose import sweep_findings
from studyrunner.report.prose.differences import difference_sentences
from studyrunner.report.prose.findings import assumptions, finding, findings, subject
from studyrunner.report.prose.methods import Methods, run_methods
from studyrunner.report.prose.simulation_findings import scope, simulation_findings
from studyrunner.report.prose.simulation_methods import simulation_methods
from studyrunner.report.prose.sweep_methods import sweep_methods
from studyrunner.report.prose.targeting import targeting_sentences
from studyrunner.report.prose.verdict import verdict
from studyrunner.report.tables import performance as performance_tables
from studyrunner.report.tables import runs as run_tables
from studyrunner.report.tables import sweeps as sweep_tables
from studyrunner.report.tables import tipping
from studyrunner.report.tables import trials as trial_tables
from studyrunner.report.tables.comparisons import difference_table, family_table, reach_table
from studyrunner.report.tables.follow_up import horizon_table
from studyrunner.report.tables.markup import TextTable
from studyrunner.report.tables.means import means_table
from studyrunner.report.tables.networks import exposure_table, network_table
from studyrunner.report.tables.simulations import coverage_table, places_in_words
from studyrunner.report.tables.slopes import slope_table, subgroup_slope_table
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.user_labels import user_labels
from studyrunner.settings import files_in, value_at


class Contents(NamedTuple):
    template: str
    values: dict[str, Any]
    figures: dict[str, Callable[[], Figure]]
    main_tables: dict[str, TextTable]  # by caption
    methods: Methods | None


def contents(results: xr.Dataset) -> Contents:
    if results.attrs["kind"] == "run":
        return _run(results)
    study = study_of(results)
    return _simulations(results, study) if study.cells else _sweep(results)


def _config_text(run: xr.Dataset) -> str:
    return "\n".join(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in stored(run, "config").items())


def _provenance(runs: Iterable[xr.Dataset]) -> dict[str, Any]:
    """What one run or many were made from. The config shown is the first run's."""
    found: dict[str, Any] = {
        "notes": {},
        "data": {},
        "plugins": {},
        "versions": {},
        "labels": {},
        "config": "",
        "from_files": True,
    }
    for run in runs:
        config = stored(run, "config")
        found["notes"] |= dict.fromkeys(stored(run, "data_notes"))
        paths = files_in(config).values() if config["data"]["path"] else ["data frame"]
        for sha256, path in zip(run.attrs["data_sha256"].split(), paths, strict=False):
            found["data"][sha256] = Path(path).name
        for key, sha256 in json.loads(run.attrs.get("input_files", "{}")).items():
            found["data"][sha256] = Path(value_at(config, key)).name
        found["labels"] |= user_labels(run)
        found["plugins"] |= stored(run, "plugins")
        found["versions"] |= stored(run, "versions")
        found["config"] = found["config"] or _config_text(run)
        found["from_files"] &= not run.attrs["data_sha256"] or bool(config["data"]["path"])
    return found | {"synthetic": [note for note in found["notes"] if note.startswith("SYNTHETIC")]}


def _run_figures(results: xr.Dataset) -> dict[str, Callable[[], Figure]]:
    design = design_of(results)
    wanted = (_figures_by_arm if design.goes_by_arm else _figures_along_alpha)(results) | {
        diagnostics.balance: _has_values(results, "mean_outcome") and _has_values(results, "balance_after"),
        maps.cluster_map: "unit_location" in results and not design.unclustered,
        networks.network: "drawn_unit" in results and design.follows_links and not design.has_outcomes_elsewhere,
        networks.exposure_outcome: _has_values(results, "exposure_outcome"),
        slopes: design.has_slopes,
        risk_over_time: design.is_timed,
        effects.subgroups: design.has_subgroups,
        confounders.confounder_curve: main_threats(results),
        confounders.confounder_contour: design.has_confounders and confounders.threats_by_kappa(results),
    }
    return {draw.__name__: partial(draw, results) for draw, shown in wanted.items() if shown}


def _has_values(results: xr.Dataset, name: str) -> bool:
    return name in results and bool(results[name].notnull().any())


def _figures_by_arm(results: xr.Dataset) -> dict[Callable[..., Figure], object]:
    return {arms.arm_outcome: True, arms.arm_effect: True, diagnostics.coverage: not design_of(results).has_whole_arms}


def _figures_along_alpha(results: xr.Dataset) -> dict[Callable[..., Figure], object]:
    # A curve whose intervals have no ends would be drawn without any, and so look certain.
    estimated = _has_values(results, "mean_outcome") and not np.isinf(results["mean_outcome"]).any()
    changed = estimated and bool((results["indirect"].sel(stat="se", treatment=0) > 0).any())
    trial = design_of(results).is_trial  # whose weights are known, and which has no surface between its arms
    has_weights = estimated and not trial and not design_of(results).has_own_intervals
    return {
        diagnostics.coverage: True,
        effects.mean_outcome: estimated,
        diagnostics.mean_weight: has_weights,
        diagnostics.effective_clusters: has_weights,
        effects.direct_effect: estimated and _has_values(results, "direct"),
        effects.indirect_effect: changed,
        effects.indirect_surface: changed and not trial and results.sizes["alpha"] > 2,
        diagnostics.spillover_balance: changed and "balance_by_alpha" in results,
        effects.program_outcome: design_of(results).has_program,
    }


def _run(results: xr.Dataset) -> Contents:
    design = design_of(results)
    values = {
        "subject": subject(results),
        "findings": findings(results),
        "trust": assumptions(results),
        "warnings": warnings_of(results),
        "received": called(results, stored(results, "config")["data"].get("received") or ""),
        "level": level_text(results),
        "main": run_tables.main_table(results),
        "means": means_table(results),
        "explorer": explorer(results),
        "slopes": slope_table(results),
        "subgroup_slopes": subgroup_slope_table(results),
        "exposure": exposure_table(results),
        "horizons": horizon_table(results),
        "network": network_table(results),
        "unclustered": design.unclustered,
        "program": run_tables.program_table(results),
        "learners": run_tables.learner_table(results),
        "tipping": tipping.tipping_table(results),
        "benchmarks": tipping.benchmark_table(results),
        "arms": trial_tables.arm_table(results),
        "tests": trial_tables.wald_table(results),
        "randomisation": trial_tables.randomisation_table(results),
        "compliers": trial_tables.complier_table(results),
        "baseline": trial_tables.baseline_table(results),
        "subgroups": run_tables.subgroup_table(results),
        "response": run_tables.response_table(results),
        "propensity": run_tables.propensity_table(results),
        "diagnostics": run_tables.diagnostics_table(results),
        "by_arm": design.goes_by_arm,
        "whole": design.has_whole_arms,
        "follows_links": design.follows_links,
        "one_arm": design.has_one_arm,
        "is_correlated": not (design.allocates_independently or design.is_trial),
        "elsewhere": design.has_outcomes_elsewhere,
        "randomised": design.randomised,
        "own_weights": design.has_own_weights,
        "grouped": design.has_groups,
        "sd": float(results["propensity_sd"]),
        "provenance": _provenance([results]),
    }
    what = f"effects of {treatment_name(results)} on {outcome_name(results)}"
    own = "own treatment and for " * (not design.has_outcomes_elsewhere)
    captions = {
        "slopes": f"Estimated {what}, for {own}each treated neighbour.",
        "main": f"Estimated {what}." + f" α is {alpha_in_words(results)}." * (not design.goes_by_arm),
        "means": f"The estimated means of {outcome_name(results)} that those effects compare.",
        "exposure": f"Estimated {what}, by the number of neighbours treated.",
        "horizons": f"Estimated effects of {treatment_name(results)} on the risk by each horizon.",
        "randomisation": f"Randomisation tests of the {what}.",
        "program": f"Estimated {what} under each programme.",
        "compliers": f"Estimated {what}, for each further unit that takes the treatment.",
        "subgroups": f"Estimated {what} in subgroups.",
        "subgroup_slopes": "The effects for each treated neighbour, in subgroups.",
    }
    main = {caption: table for key, caption in captions.items() if isinstance(table := values[key], TextTable)}
    return Contents("run.html", values, _run_figures(results), main, run_methods(results))


def _sweep(sweep: xr.Dataset) -> Contents:
    runs = sweep_runs.finished_runs(sweep)
    by_outcome = specifications.by_outcome(sweep, runs)
    labels = specifications.marked_labels(sweep, by_outcome)
    every = [spec for specs in by_outcome.values() for spec in specs]
    warned = sweep_runs.warnings_by_frequency(labels, runs)
    values: dict[str, Any] = {
        "opened": [_opened(spec, labels[spec.number]) for spec in sorted(every, key=lambda spec: spec.number)],
        "count": len(labels),
        "failures": sweep_runs.failures(sweep),
        "warned": warned,
        "runs_warned": len({label for _, raised_by in warned for label in raised_by}),
        "provenance": _provenance(runs.values()),
        "sections": [],
        "at_once": None,
    }
    figures: dict[str, Callable[[], Figure]] = {}
    main: dict[str, Any] = {}
    for position, (outcome, specs) in enumerate(by_outcome.items(), 1):
        suffix = f"_{position}" if position > 1 else ""
        values["sections"].append(
            section := _section(specs, len(labels) - len(runs)) | {"outcome": outcome, "suffix": suffix}
        )
        caption = f"The effect on {outcome} in each run: {specifications.headline_name(specs)}."
        main[caption] = section["runs"]
        if section["differences"]:
            main[f"Paired differences between runs in the effect on {outcome}."] = section["differences"]
        figures[f"specification_curve{suffix}"] = partial(draw_specification_curve, specs)
        if along_alpha := with_curves(specs):
            figures[f"curves_by_run{suffix}"] = partial(draw_curves, along_alpha)
        if confounders.margin_lines(specs):
            figures[f"effect_by_margin{suffix}"] = partial(confounders.draw_margins, specs)
        if reach_of(specs):
            figures[f"spillover_by_reach{suffix}"] = partial(networks.draw_reach, specs)
    methods = None
    if every:
        first = every[0]
        if table := family_table(families(every)):
            values["at_once"] = main["The headline effect for all outcomes and subgroups at once."] = table
        keys = list(dict.fromkeys(key for spec in every for key in spec.choices))
        paired = [found for section in values["sections"] for found in section["paired"] if not found.row.reason]
        methods = sweep_methods(first.results, first.label, list(by_outcome), keys, len(every), paired)
        values["trust"] = [subject(first.results), *assumptions(first.results)]
    return Contents("sweep.html", values, figures, main, methods)


def _section(specs: list[specifications.Specification], failed: int) -> dict[str, Any]:
    """What a sweep's page says of one outcome."""
    first, found = specs[0], differences(specs)
    return {
        "differences": difference_table(found),
        "paired": found,
        "verdict": verdict(specs, failed),
        "marks": specifications.key_to_marks(specs),
        "reach": reach_table(specs),
        "verdicts": difference_sentences(found),
        "targeting": [" ".join(targeting_sentences(test)) for test in targeting_tests(specs)],
        "first": first.label,
        "finding": finding(first.results, first.effect).sentence,
        "headline": specifications.headline_name(specs),
        "statement": sweep_findings.statement(specs),
        "runs": sweep_tables.run_table(specs, direct=first.effect.family != "direct"),
        "subgroups": sweep_tables.subgroup_table(specs),
    }


def _opened(spec: specifications.Specification, label: str) -> dict[str, Any]:
    """What a reader sees on opening one run of a sweep."""
    return {
        "label": label,
        "doubt": spec.doubt,
        "subject": subject(spec.results),
        "finding": finding(spec.results, spec.effect).sentence,
        "warnings": warnings_of(spec.results),
        "main": run_tables.main_table(spec.results),
        "slopes": slope_table(spec.results),
        "diagnostics": run_tables.diagnostics_table(spec.results),
        "choices": [f"{key}={value}" for key, value in spec.choices.items() if key != "scenario"],
        "config": _config_text(spec.results),
    }


def _simulations(results: xr.Dataset, study: Study) -> Contents:
    """One simulation, or a sweep of them."""
    is_sweep = results.attrs["kind"] == "sweep"
    runs = sweep_runs.finished_runs(results) if is_sweep else {0: results}
    labels = sweep_runs.run_labels(results) if is_sweep else {0: ""}
    effects: dict[str, list[Performance]] = {}
    for rows in filter(None, (study.headline, *study.others)):  # of two with one title, the headline is kept
        effects.setdefault(effect_title(rows), rows)
    values: dict[str, Any] = {
        "scope": scope(study),
        "findings": simulation_findings(study),
        "count": len(labels),
        "failures": sweep_runs.failures(results) if is_sweep else [],
        "warned": sweep_runs.warnings_by_frequency(labels, runs),
        "solutions": performance_tables.solution_table(study),
        "tried": performance_tables.tried_table(study),
        "effects": {title: performance_tables.performance_table(rows) for title, rows in effects.items()},
        "precision": performance_tables.precision_table(study.headline),
        "power": performance_tables.power_table(study),
        "coverage": coverage_table(study.cells),
        "places": places_in_words(study.cells),
        "provenance": _provenance(runs.values()),
    }
    main = {"The value that gives the wanted power.": values["solutions"]}
    main |= {
        performance_tables.performance_caption(effects[title]): table for title, table in values["effects"].items()
    }
    main |= {
        "The precision of the methods, compared in pairs.": values["precision"],
        "Power (%).": values["power"],
        f"Coverage (%) of each method's intervals, as a range over {values['places']}.": values["coverage"],
    }
    tables = {caption: table for caption, table in main.items() if table}
    return Contents("simulation.html", values, _simulation_figures(results, study), tables, simulation_methods(study))


def _simulation_figures(results: xr.Dataset, study: Study) -> dict[str, Callable[[], Figure]]:
    figures: dict[str, Callable[[], Figure]] = {}
    if "solution" in results:
        figures["power_search"] = partial(performance.draw_search, study)
    for page, facets in enumerate(performance.pages(study, study.headline), 1):
        figures["performance" + f"_{page}" * (page > 1)] = partial(performance.draw_performance, study, facets)
    if study.headline:
        figures["zip_plot"] = partial(draw_zip_plot, study)
    if study.headline and len(study.cells) > 1:
        figures["power"] = partial(performance.draw_power, study)
    if results.attrs["kind"] == "simulation":
        drawers = simulations.estimate_against_truth, simulations.coverage_by_alpha, simulations.variance_calibration
        figures |= {draw.__name__: partial(draw, results) for draw in drawers}
    return figures

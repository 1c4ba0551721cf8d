"""report.html and its figure files."""

import base64
import io
import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr
from matplotlib.figure import Figure

from studyrunner.report import (
    confounder_figures,
    run_figures,
    sensitivity,
    simulation_figures,
    tables,
    tipping,
    trial_tables,
)
from studyrunner.report.headline import is_trial, level_text, stored
from studyrunner.report.methods import run_methods, simulation_methods
from studyrunner.report.power import main_power, power_table, sweep_power
from studyrunner.report.simulation_table import coverage_table, families
from studyrunner.report.sweep_figures import draw_curves, draw_specification_curve
from studyrunner.results.simulation_summary import summary_table
from studyrunner.results.storage import atomic, write_lines
from studyrunner.settings import FILE_KEYS

Page = tuple[str, dict[str, Any], dict[str, Figure]]  # the template, its values, and the figures by name


def write_report(results: xr.Dataset, folder: Path) -> Path:
    """Write report.html, which holds its own images, and each figure as PNG and PDF. Returns the page's path."""
    kind = results.attrs["kind"]
    template, values, drawn = {"run": _run, "sweep": _sweep, "simulation": _simulation}[kind](results)
    images = {name: _save(figure, folder / "figures" / name) for name, figure in drawn.items()}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("studyrunner.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template(template).render(title=results.attrs.get("title", "Study"), images=images, **values)
    write_lines(folder / "report.html", [page])
    return folder / "report.html"


def _save(figure: Figure, stem: Path) -> str:
    """Write both files, and return the PNG in base 64."""
    png, pdf = io.BytesIO(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text still spells the label
        figure.savefig(png, format="png", dpi=170)
        figure.set_layout_engine("none")  # laid out already
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    for ending, content in ((".png", png), (".pdf", pdf)):
        with atomic(stem.with_suffix(ending)) as (temporary,):
            temporary.write_bytes(content.getvalue())
    return base64.b64encode(png.getvalue()).decode()


def _provenance(runs: Iterable[xr.Dataset]) -> dict[str, Any]:
    """What one run or many were made from. The config shown is the first run's."""
    found: dict[str, Any] = {"notes": {}, "data": {}, "plugins": {}, "versions": {}, "config": ""}
    for run in runs:
        config = stored(run, "config")
        found["notes"] |= dict.fromkeys(stored(run, "data_notes"))
        for sha256, key in zip(run.attrs["data_sha256"].split(), FILE_KEYS, strict=False):
            found["data"][sha256] = Path(config["data"][key] or "data frame").name
        found["plugins"] |= stored(run, "plugins")
        found["versions"] |= stored(run, "versions")
        lines = (f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in config.items())
        found["config"] = found["config"] or "\n".join(lines)
    return found | {"synthetic": [note for note in found["notes"] if note.startswith("SYNTHETIC")]}


def _run(results: xr.Dataset) -> Page:
    names = ["coverage"]
    if results["mean_outcome"].notnull().any():
        names += ["mean_outcome", "mean_weight", "effective_clusters"]
        names += ["direct_effect"] * bool(results["direct"].notnull().any())
        changed = results["indirect"].sel(stat="se", treatment=0) > 0
        names += ["indirect_effect", "indirect_surface"] * bool(changed.any())
        names += ["spillover_balance"] * (bool(changed.any()) and "balance_by_alpha" in results)
        names += ["balance"] * ("balance_after" in results and bool(results["balance_after"].notnull().any()))
    if is_trial(results):  # whose weights are known, and which has no surface between its arms
        names = [name for name in names if name not in ("mean_weight", "effective_clusters", "indirect_surface")]
    names += ["cluster_map"] * ("unit_location" in results) + ["subgroups"] * ("subgroup" in results)
    names += ["program_outcome"] * ("program" in results.dims)
    values = {
        "data": stored(results, "config")["data"],
        "sizes": results.sizes,
        "level": level_text(results),
        "warnings": stored(results, "warnings"),
        "main": tables.main_table(results),
        "program": tables.program_table(results),
        "learners": tables.learner_table(results),
        "margin": tipping.margin_sentence(results),
        "tipping_sentences": tipping.tipping_sentences(results),
        "tipping": tipping.tipping_table(results),
        "benchmarks": tipping.benchmark_table(results),
        "arms": trial_tables.arm_table(results),
        "tests": trial_tables.wald_table(results),
        "compliers": trial_tables.complier_table(results),
        "baseline": trial_tables.baseline_table(results),
        "subgroups": tables.subgroup_table(results),
        "response": tables.response_table(results),
        "propensity": tables.propensity_table(results),
        "diagnostics": tables.diagnostics_table(results),
        "sd": float(results["propensity_sd"]),
        "methods": run_methods(results),
        "provenance": _provenance([results]),
    }
    drawn = {name: getattr(run_figures, name)(results) for name in names}
    if tipping.main_threats(results):
        drawn["confounder_curve"] = confounder_figures.confounder_curve(results)
    if confounder_figures.unit_threats(results):
        drawn["confounder_contour"] = confounder_figures.confounder_contour(results)
    return "run.html", values, drawn


def _sweep(sweep: xr.Dataset) -> Page:
    runs = sensitivity.finished_runs(sweep)
    found = sensitivity.specifications(sweep, runs)
    labels = sweep["label"].to_numpy().tolist()
    warned = sensitivity.warnings_by_frequency(sweep, runs)
    values: dict[str, Any] = {
        "count": len(labels),
        "failures": sensitivity.failures(sweep),
        "warned": warned,
        "runs_warned": len({label for _, own in warned for label in own}),
        "provenance": _provenance(runs.values()),
        "simulations": {labels[number]: coverage_table(run) for number, run in runs.items() if not found},
        "runs": None,
        "power": None,
    }
    if not found:
        if not runs or not len(power := sweep_power(sweep, runs)):
            return "sweep.html", values, {}
        return "sweep.html", values | {"power": power_table(power)}, {"power": simulation_figures.draw_power(power)}
    values |= {
        "headline": sensitivity.headline_name(found),
        "statement": sensitivity.statement(found),
        "runs": sensitivity.run_table(found),
        "subgroups": sensitivity.subgroup_table(found),
        "first": found[0].label,
        "methods": run_methods(found[0].results),
    }
    drawn = {"specification_curve": draw_specification_curve(found), "curves_by_run": draw_curves(found)}
    if confounder_figures.margin_lines(found):
        drawn["effect_by_margin"] = confounder_figures.draw_margins(found)
    return "sweep.html", values, drawn


def _simulation(simulation: xr.Dataset) -> Page:
    summary = summary_table(simulation)
    accuracy = [
        [
            method,
            family,
            *(
                f"{value:.3g}"
                for value in (own["bias"].abs().max(), own["rmse"].mean(), (own["mean_se"] / own["sd"]).mean())
            ),
        ]
        for family, rows in families(summary).items()
        for method, own in rows.groupby("method", sort=False)
    ]
    values = {
        "coverage": coverage_table(simulation),
        "coverage_error": 100 * summary["coverage_se"].median(),
        "truth_error": summary["truth_se"].max(),
        "accuracy": accuracy,
        "power": power_table(main_power(simulation)),
        "warnings": stored(simulation, "warnings"),
        "methods": simulation_methods(simulation),
        "provenance": _provenance([simulation]),
    }
    names = ("estimate_against_truth", "coverage_by_alpha", "variance_calibration")
    return "simulation.html", values, {name: getattr(simulation_figures, name)(simulation) for name in names}

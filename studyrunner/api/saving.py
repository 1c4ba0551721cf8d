"""`save`: results from Python as the folder that a command would write."""

import dataclasses
import json
import os
from pathlib import Path

import xarray as xr

from studyrunner.config.plan import COMMANDS, Inputs, Job, Plan
from studyrunner.errors import StudyError, listing, require
from studyrunner.registry.names import current_registry
from studyrunner.report.choice.sweep_runs import choices_of, finished_runs
from studyrunner.results.files.csv_text import csv_lines
from studyrunner.results.files.storage import check_results, load
from studyrunner.results.tables.tidy import tidy
from studyrunner.runner.folder import clear_other_jobs, own_files, store
from studyrunner.runner.lock import locked
from studyrunner.settings import build_settings


def save(results: xr.Dataset, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write the dataset and its tidy table to a folder that `load` and `studyrunner report` take, and return it.

    If the results came from files and named methods, `studyrunner reproduce` takes it too. A folder that holds other
    results is left alone, unless `overwrite` is set.

    Args:
        results: The results of a run, a sweep or a simulation.
        folder: Where to write them. It is made if it does not exist.
        overwrite: Whether to replace other results in it.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> import studyrunner
        >>> results = studyrunner.load("demo")
        >>> folder = studyrunner.save(results, "copy")
        >>> studyrunner.load(folder).identical(results)
        True
    """
    check_results(results)
    folder = Path(folder).expanduser().resolve()
    require(
        not folder.is_file() and folder.suffix != ".nc",
        f"save writes a folder, and {folder.name} names a file. Give a folder.",
    )
    table = csv_lines(tidy(results))
    plan = _plan(results, folder)
    with locked(folder):
        if (present := own_files(folder)) and not overwrite:
            require(
                _holds(folder, results),
                f"{folder} already has {listing(present, 3)}, and nothing was changed. Choose another folder, "
                "or pass overwrite=True.",
            )
            return folder
        store(plan, table, results, recorded=bool(plan.jobs))
        clear_other_jobs(plan)
    return folder


def _holds(folder: Path, results: xr.Dataset) -> bool:
    """As when a notebook's cell is run again."""
    try:
        return load(folder).identical(results)
    except StudyError:
        return False


def _plan(results: xr.Dataset, folder: Path) -> Plan:
    """It has jobs only if every one can be run again."""
    sweep = results.attrs["kind"] == "sweep"
    runs = finished_runs(results) if sweep else {0: results}
    command = "simulate" if any(run.attrs["kind"] == "simulation" for run in runs.values()) else "run"
    labels = results["label"].values.tolist() if sweep else ["base"]
    inputs = {number: Inputs.of_results(run.attrs) for number, run in runs.items()}
    jobs = []
    if len(runs) == len(labels) and all(_can_run_again(command, job_inputs) for job_inputs in inputs.values()):
        pairs = zip(labels, inputs.items(), strict=True)
        jobs = [
            Job(label, _choices(results, number) if sweep else {}, job_inputs) for label, (number, job_inputs) in pairs
        ]
    plan = Plan(command=command, title="Study", jobs=jobs, sweep=sweep, output=folder)
    return dataclasses.replace(
        plan, **{name: results.attrs[name] for name in plan.presentation if name in results.attrs}
    )


def _choices(sweep: xr.Dataset, number: int) -> dict[str, object]:
    """Numbers stay numbers."""
    names = {name.removesuffix("_choice"): name for name in json.loads(sweep.attrs["swept"])}
    return {key: sweep[names[key]].sel(run=number).item() for key in choices_of(sweep, number)}


def _can_run_again(command: str, inputs: Inputs) -> bool:
    try:
        build_settings(COMMANDS[command], inputs.config, current_registry())
    except StudyError:
        return False
    return "data.path" in inputs.files or not inputs.data_sha256

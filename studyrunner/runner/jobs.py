"""Running one job and storing its results."""

import traceback

import pandas as pd
import xarray as xr

from studyrunner.config.plan import COMMANDS, Inputs, Plan
from studyrunner.errors import StudyError, describe, require
from studyrunner.registry.names import registry_for
from studyrunner.results.simulation_summary import summary_table
from studyrunner.results.storage import write_dataset, write_lines
from studyrunner.results.tidy import csv_lines, effects_table
from studyrunner.runner.folder import ERROR_FILE, TABLES, clear, clear_other_jobs
from studyrunner.runner.record import write_record
from studyrunner.settings import AnalysisSettings, SimulationSettings, build_settings
from studyrunner.simulation.replicates import simulate
from studyrunner.single_run import analyze_intake, read_data


def _table(results: xr.Dataset) -> pd.DataFrame:
    return effects_table(results) if results.attrs["kind"] == "run" else summary_table(results)


def run_job(plan: Plan) -> None:
    """Run a plan of one job. The dataset is written last, so its presence means that the job is done."""
    (job,), registry = plan.jobs, registry_for(plan.study_folder)
    settings = build_settings(COMMANDS[plan.command], job.inputs.config, registry)
    if isinstance(settings, SimulationSettings):
        results = simulate(settings, registry, plan.workers)
    else:
        assert isinstance(settings, AnalysisSettings)
        results = analyze_intake(*read_data(settings), settings, registry)
    require(
        Inputs.of_results(results.attrs).identity == job.inputs.identity,
        "The data file or the code changed after the command started. Run the command again.",
    )
    results.attrs["title"] = plan.title
    clear(plan.output)  # only now, so that a failed run costs nothing that was there
    clear_other_jobs(plan)
    write_record(plan)
    write_lines(plan.output / TABLES[plan.command], csv_lines(_table(results)))
    write_dataset(results, plan.output)


def attempt_job(plan: Plan) -> None:
    """Run one job of a sweep. A failure is left in its folder, with the cause before the first blank line."""
    try:
        run_job(plan)
    except (Exception, SystemExit) as error:
        record_failure(plan, describe(error), "" if isinstance(error, StudyError) else traceback.format_exc())


def record_failure(plan: Plan, cause: str, details: str = "") -> None:
    write_record(plan)
    write_lines(plan.output / ERROR_FILE, [" ".join(cause.split()), "", details])

"""Carrying out a plan: run what is missing, then gather a sweep's results."""

import threading
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, Protocol

import xarray as xr

from studyrunner.config.plan import COMMANDS, Job, Plan, uses_data
from studyrunner.errors import StudyError, describe
from studyrunner.messages import progress
from studyrunner.registry.names import registry_for
from studyrunner.report.sweep_variables import with_comparisons
from studyrunner.results.files.csv_text import csv_cell, csv_lines
from studyrunner.results.files.storage import load, write_dataset
from studyrunner.results.stored.sweep import SweepRun, combine
from studyrunner.results.tables.tidy import tidy
from studyrunner.runner.callbacks import around_job
from studyrunner.runner.folder import (
    ERROR_FILE,
    TABLES,
    check_not_held,
    check_output,
    clear_other_jobs,
    holds_results,
    is_done,
    is_gathered,
    store,
)
from studyrunner.runner.jobs import Worker, is_pending, make_pending, mark_done, run_job, tasks_of
from studyrunner.runner.record import write_record
from studyrunner.runner.writer import Writer
from studyrunner.settings import build_settings
from studyrunner.single_run import read_data


class Launcher(Protocol):
    is_serial: bool  # whether its jobs run one after another in this process, and so can use the writer

    def __call__(self, jobs: Sequence[Job], writer: Writer) -> None: ...


def missing_jobs(plan: Plan) -> list[Job]:
    """The jobs still to run. Raises if the output folder may not be written."""
    check_output(plan)
    missing = [job for job in plan.jobs if plan.rerun or not is_done(plan, job)]
    for folder in {plan.output, *map(plan.folder, missing)} if missing else ():
        check_not_held(folder)
    return missing


def execute(
    plan: Plan,
    missing: Sequence[Job],
    launch: Launcher | None = None,
    callbacks: dict[str, Any] | None = None,
) -> xr.Dataset:
    """Run the missing jobs, through `launch` or else one after another, and return the plan's results.

    The `callbacks` are called here for a single run. A launcher has its own copy of them.
    """
    if not missing and (not plan.sweep or is_gathered(plan)):
        results = load(plan.output)
        # A sweep's dataset holds comparisons of the headline effect, in the user's words.
        if not plan.sweep or all(results.attrs.get(key) == plan.presentation[key] for key in ("headline", "labels")):
            return _retitled(plan, results)
    if plan.rerun and plan.command == "simulate":
        from studyrunner.runner.checkpoint import forget_checkpoints  # a run need not wait for its imports

        for job in missing:
            forget_checkpoints(plan.folder(job))
    if not plan.sweep:
        return around_job(callbacks, plan, 0, run_job)
    _check_some_data_is_readable(plan)
    for job in missing:
        make_pending(plan.alone(job))
    for folder in set(map(plan.folder, plan.jobs)) - set(map(plan.folder, missing)):
        mark_done(folder)
    stopped = "The job did not finish."
    # A callback may read the files of the job that has just ended. A simulation fills the cores by itself.
    overlap = plan.command == "run" and len(missing) > 1 and callbacks is None and (not launch or launch.is_serial)
    writer = Writer(overlap)  # before the watcher's thread, which would make forking unsafe
    with _watched(plan, missing), writer:
        try:
            if launch:
                launch(missing, writer)
            else:
                for task in tasks_of(plan, missing, 1):
                    Worker(plan.output, plan.study_folder, plan.workers, writer=writer)(task)
        except StudyError:
            raise
        except Exception as error:  # the launcher's own; what did finish is still gathered
            cause = " ".join(describe(error).split())[:400]
            stopped = f"The launcher stopped before this job finished; run the command again to go on. {cause}"
    return _gather(plan, missing, stopped, writer.results)


def _retitled(plan: Plan, results: xr.Dataset) -> xr.Dataset:
    """Finished results, under the plan's title, headline and labels, which are no reason to run again."""
    if any(results.attrs.get(key) != value for key, value in plan.presentation.items()):
        results.attrs |= plan.presentation
        write_record(plan)
        write_dataset(results, plan.output)
    return results


def _check_some_data_is_readable(plan: Plan) -> None:
    """A mistake that every job shares, such as a misspelt column, is one error and not a failed sweep."""
    errors = []
    for job in plan.jobs:
        settings = build_settings(COMMANDS[plan.command], job.inputs.config, registry_for(plan.study_folder))
        try:
            if uses_data(settings):
                read_data(settings)
        except StudyError as error:
            errors.append(error)
        else:
            return
    raise errors[0]


@contextmanager
def _watched(plan: Plan, jobs: Sequence[Job]) -> Iterator[None]:
    """Show progress by watching the jobs' folders, which works wherever a launcher runs them."""
    stop = threading.Event()

    def finished() -> Iterator[None]:
        waiting = {plan.folder(job) for job in jobs}
        while waiting:
            last_look = stop.is_set()
            for folder in [f for f in waiting if not is_pending(f)]:
                waiting.remove(folder)
                yield
            if last_look:
                return
            stop.wait(0.1 + len(waiting) / 1000)

    def watch() -> None:
        list(progress(finished(), "Jobs", len(jobs)))

    watcher = threading.Thread(target=copy_context().run, args=[watch], daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()


def _gather(plan: Plan, just_run: Sequence[Job], stopped: str, in_memory: Mapping[str, xr.Dataset]) -> xr.Dataset:
    runs = []
    for job in plan.jobs:
        folder = plan.folder(job)
        if not is_pending(folder) and not (folder / ERROR_FILE).exists():
            results = in_memory[folder.name] if folder.name in in_memory else load(folder)
            runs.append(SweepRun(job.label, folder.name, job.choices, results))
        else:
            failure = folder / ERROR_FILE
            cause = failure.read_text(encoding="utf-8").partition("\n")[0] if failure.exists() else stopped
            runs.append(SweepRun(job.label, folder.name, job.choices, None, cause))
    if all(run.results is None for run in runs) and holds_results(plan.output):
        raise StudyError(f"Every job failed, so the results in {plan.output} were not replaced. {runs[0].error}")
    sweep = with_comparisons(combine(runs).assign_attrs(plan.presentation))
    store(plan, _joined_tables(plan, runs, {job.folder_name for job in just_run}), sweep)
    if all(run.results is not None for run in runs):  # until then, an older job may be all that there is of one
        clear_other_jobs(plan)
    return sweep


def _joined_tables(plan: Plan, runs: Sequence[SweepRun], just_run: Set[str]) -> Iterator[str]:
    """The jobs' own tables, with the run and its choices in front.

    The text is copied from the folders that were `just_run`. An older file may have been removed or saved by Excel.
    """
    keys = list(dict.fromkeys(key for run in runs for key in run.choices))
    started = False
    for number, run in enumerate(runs):
        if run.results is None:
            continue
        if run.folder in just_run:
            text = (plan.output / run.folder / TABLES[plan.command]).read_bytes().decode().removesuffix("\n")
        else:
            text = "\n".join(csv_lines(tidy(run.results)))
        header, _, rows = text.partition("\n")
        if not started:
            names = (f"{key}_choice" if key in header.split(",") else key for key in keys)
            yield ",".join(["run", *map(csv_cell, names), header])
            started = True
        prefix = ",".join([str(number), *(csv_cell(run.choices.get(key)) for key in keys), ""])
        yield prefix + rows.replace("\n", f"\n{prefix}")

"""Running jobs and storing their results."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from studyrunner.config.plan import COMMANDS, Inputs, Job, Plan
from studyrunner.errors import require
from studyrunner.registry.names import Registry, registry_for
from studyrunner.runner.callbacks import around_job
from studyrunner.runner.failures import failure_recorded
from studyrunner.runner.folder import ERROR_FILE, holds_results
from studyrunner.runner.record import PENDING, read_record, write_record
from studyrunner.runner.writer import Finished, Writer
from studyrunner.settings import AnalysisSettings, SimulationSettings, build_settings
from studyrunner.single_run import analyze_intake, read_data

#: Jobs that one process runs in turn: each one's number in the sweep and its folder's name.
Task = list[tuple[int, str]]
_CHANGED = "The data file or the code changed after the command started. Run the command again."


def run_job(plan: Plan, writer: Writer | None = None) -> xr.Dataset:
    """Run a plan of one job, and store its results."""
    (job,) = plan.jobs
    registry = registry_for(plan.study_folder)
    settings = build_settings(COMMANDS[plan.command], job.inputs.config, registry)
    if isinstance(settings, SimulationSettings):
        results = _simulated(plan, settings, registry)
    else:
        assert isinstance(settings, AnalysisSettings)
        results = analyze_intake(*read_data(settings), settings, registry)
    require(Inputs.of_results(results.attrs).identity == job.inputs.identity, _CHANGED)
    results.attrs |= plan.presentation
    finished = Finished(plan, results)
    if writer is None:
        finished.store()
    else:
        writer.write(finished)
    return results


def _simulated(plan: Plan, settings: SimulationSettings, registry: Registry) -> xr.Dataset:
    from studyrunner.runner.checkpoint import Checkpoint, method_key, with_keys  # a run need not wait for these imports
    from studyrunner.simulation.replicates import Simulator
    from studyrunner.simulation.solving import solved

    (job,) = plan.jobs
    # Checked first too, so that a checkpoint never mixes replicates of two inputs.
    require(Inputs.of_settings(settings, registry, {}).identity == job.inputs.identity, _CHANGED)

    @functools.cache
    def checkpoint(file_name: str) -> Checkpoint:  # which two methods with the same settings share
        return Checkpoint(plan.output / file_name)

    def shelf(of: SimulationSettings, name: str, draws: str) -> Checkpoint:
        return checkpoint(method_key(of, name, registry, job.inputs).file_name(draws))

    simulator = Simulator(registry, plan.workers, shelf)
    if settings.solve is not None:
        return solved(settings, simulator)
    results = simulator.run(settings)
    return with_keys(
        results, {name: method_key(settings, name, registry, job.inputs) for name in settings.named_methods}
    )


@dataclasses.dataclass(frozen=True)
class Worker:
    """Runs jobs of a sweep. It reads each from its folder, so that it stays small enough to send anywhere."""

    output: Path
    study_folder: Path | None
    workers: int | None = None
    callbacks: dict[str, Any] | None = None
    #: For jobs that run in the command's own process.
    writer: Writer | None = None

    def __call__(self, task: Task) -> None:
        """A failure is left in the job's folder. A job that is no longer pending was done before a requeue."""
        for number, name in task:
            if is_pending(self.output / name):
                plan, _ = read_record(self.output / name, PENDING)
                plan = dataclasses.replace(plan, study_folder=self.study_folder, workers=self.workers)
                with failure_recorded(plan.output):
                    around_job(self.callbacks, plan, number, functools.partial(run_job, writer=self.writer))


def tasks_of(plan: Plan, jobs: Sequence[Job], size: int) -> list[Task]:
    """The jobs in groups of that size."""
    numbers = {job.folder_name: number for number, job in enumerate(plan.jobs)}
    named = [(numbers[job.folder_name], job.folder_name) for job in jobs]
    return [named[first : first + size] for first in range(0, len(named), size)]


def make_pending(plan: Plan) -> None:
    """Ready the folder of a plan of one job. Any older result stays until the job has replaced it."""
    if not holds_results(plan.output):
        write_record(plan)
    (plan.output / ERROR_FILE).unlink(missing_ok=True)
    write_record(plan, PENDING)


def mark_done(folder: Path) -> None:
    """For a job whose results are current, forget any attempt to replace them that failed or was interrupted."""
    for name in (PENDING, ERROR_FILE):
        (folder / name).unlink(missing_ok=True)


def is_pending(folder: Path) -> bool:
    return (folder / PENDING).exists()

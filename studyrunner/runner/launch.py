"""Sending the jobs of a sweep to the launcher that the config chose."""

import copy
import dataclasses
from collections.abc import Sequence
from concurrent.futures.process import BrokenProcessPool

from hydra.core.plugins import Plugins
from omegaconf import DictConfig

from studyrunner.config.hydra_internals import Hydra, launch_context
from studyrunner.config.plan import Job, Plan
from studyrunner.runner.callbacks import callback_settings, literal_path
from studyrunner.runner.execute import Launcher
from studyrunner.runner.failures import record_failure
from studyrunner.runner.jobs import Task, Worker, is_pending, tasks_of
from studyrunner.runner.slurm import SubmititLauncher, is_submitit
from studyrunner.runner.writer import Writer


def launcher(hydra: Hydra, config: DictConfig, plan: Plan) -> Launcher:
    # Where jobs already run side by side, a simulation does not start workers of its own.
    workers = plan.workers or (None if _is_serial(config) else 1)
    worker = Worker(plan.output, plan.study_folder, workers, callback_settings(config))
    if is_submitit(config):
        return SubmititLauncher(config, plan, worker)
    return _HydraLauncher(hydra, config, plan, worker)


def _is_serial(config: DictConfig) -> bool:
    return bool(config.hydra.runtime.choices["hydra/launcher"] == "basic")


@dataclasses.dataclass(frozen=True)
class _TaskFunction:
    worker: Worker
    tasks: list[Task]

    def __call__(self, config: DictConfig) -> None:
        self.worker(self.tasks[config.task])


class _HydraLauncher:
    def __init__(self, hydra: Hydra, config: DictConfig, plan: Plan, worker: Worker) -> None:
        self.is_serial = _is_serial(config)
        self._context = launch_context(hydra)
        self._plan = plan
        self._worker = worker
        self._config = copy.deepcopy(config)
        self._config.hydra.sweep.dir = literal_path(plan.output)

    def __call__(self, jobs: Sequence[Job], writer: Writer) -> None:
        worker = dataclasses.replace(self._worker, writer=writer) if self.is_serial else self._worker
        # A worker that dies takes its whole pool along. Running the first unfinished job alone finds the culprit.
        while (unfinished := self._launch(jobs, worker)) and len(jobs) > 1:
            self(unfinished[:1], writer)
            jobs = unfinished[1:]
        for job in unfinished:
            record_failure(self._plan.folder(job), "The job's process died. It may have run out of memory.")

    def _launch(self, jobs: Sequence[Job], worker: Worker) -> list[Job]:
        """The jobs that a dying worker left unfinished."""
        # Hydra sets each task up anew, which takes as long as a small job. In one process, one task does for all.
        size = max(len(jobs), 1) if self.is_serial else self._plan.jobs_per_task or 1
        if not (tasks := tasks_of(self._plan, jobs, size)):
            return []
        function = _TaskFunction(worker, tasks)
        chosen = Plugins.instance().instantiate_launcher(self._context, function, self._config)
        try:
            for result in chosen.launch([[f"task={number}"] for number in range(len(tasks))], initial_job_idx=0):
                _ = result.return_value  # raises if a job could not even record its failure
        except BrokenProcessPool:
            return [job for job in jobs if is_pending(self._plan.folder(job))]
        return []

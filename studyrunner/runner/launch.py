"""Sending the jobs of a sweep to the launcher that the config chose."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool

import xarray as xr
from hydra.core.plugins import Plugins
from omegaconf import DictConfig

from studyrunner.config.hydra_internals import Hydra, launch_context
from studyrunner.config.plan import Job, Plan
from studyrunner.runner.callbacks import callback_settings, literal_path
from studyrunner.runner.jobs import Task, Worker, is_pending, record_failure, tasks_of
from studyrunner.runner.slurm import SubmititLauncher, is_submitit

#: It returns the results that it still holds in memory, if any, by the name of each job's folder.
Launch = Callable[[Sequence[Job]], Mapping[str, xr.Dataset] | None]


def launcher(hydra: Hydra, config: DictConfig, plan: Plan) -> Launch:
    # Where jobs already run side by side, a simulation does not start workers of its own.
    serial = config.hydra.runtime.choices["hydra/launcher"] == "basic"
    workers = plan.workers or (None if serial else 1)
    worker = Worker(plan.output, plan.study_folder, workers, callback_settings(config), kept={} if serial else None)
    if is_submitit(config):
        return SubmititLauncher(config, plan, worker)
    return _HydraLauncher(hydra, config, plan, worker)


@dataclasses.dataclass(frozen=True)
class _TaskFunction:
    worker: Worker
    tasks: list[Task]

    def __call__(self, config: DictConfig) -> None:
        self.worker(self.tasks[config.task])


class _HydraLauncher:
    def __init__(self, hydra: Hydra, config: DictConfig, plan: Plan, worker: Worker) -> None:
        self._context = launch_context(hydra)
        self._plan = plan
        self._worker = worker
        self._config = copy.deepcopy(config)
        self._config.hydra.sweep.dir = literal_path(plan.output)

    def __call__(self, jobs: Sequence[Job]) -> Mapping[str, xr.Dataset] | None:
        # A worker that dies takes its whole pool along. Running the first unfinished job alone finds the culprit.
        while (unfinished := self._launch(jobs)) and len(jobs) > 1:
            self(unfinished[:1])
            jobs = unfinished[1:]
        for job in unfinished:
            record_failure(self._plan.folder(job), "The job's process died. It may have run out of memory.")
        return self._worker.kept

    def _launch(self, jobs: Sequence[Job]) -> list[Job]:
        """The jobs that a dying worker left unfinished."""
        # Hydra sets each task up anew, which takes as long as a small job. In one process, one task does for all.
        size = (self._plan.jobs_per_task or 1) if self._worker.kept is None else max(len(jobs), 1)
        if not (tasks := tasks_of(self._plan, jobs, size)):
            return []
        function = _TaskFunction(self._worker, tasks)
        chosen = Plugins.instance().instantiate_launcher(self._context, function, self._config)
        try:
            for result in chosen.launch([[f"task={number}"] for number in range(len(tasks))], initial_job_idx=0):
                _ = result.return_value  # raises if a job could not even record its failure
        except BrokenProcessPool:
            return [job for job in jobs if is_pending(self._plan.folder(job))]
        return []

"""Slurm, and its local stand-in, through submitit.

The settings are those of Hydra's submitit launcher. That launcher itself stops waiting at the first task that Slurm
ends, and sends every job as a task of its own in one array.
"""

import dataclasses
import math
import os
import time
from collections.abc import Sequence
from typing import Any

from omegaconf import DictConfig, OmegaConf

from studyrunner.config.plan import Job, Plan
from studyrunner.runner.callbacks import literal_path
from studyrunner.runner.failures import record_failure
from studyrunner.runner.jobs import Task, Worker, is_pending, tasks_of
from studyrunner.runner.writer import Writer

_LARGEST_ARRAY = 1000  # Slurm's default MaxArraySize is 1,001
_RUNS_PER_TASK = 10  # a run takes about a second, and starting a task several
_GRACE_SECONDS = 5  # for a network file system to show what a task wrote
_COMMON = (
    "timeout_min",
    "cpus_per_task",
    "gpus_per_node",
    "tasks_per_node",
    "mem_gb",
    "nodes",
    "name",
    "stderr_to_stdout",
)


def is_submitit(config: DictConfig) -> bool:
    return str(config.hydra.launcher.get("_target_")).startswith("hydra_plugins.hydra_submitit_launcher.")


@dataclasses.dataclass(frozen=True)
class _Submitted:
    worker: Worker
    environment: dict[str, str]

    def __call__(self, task: Task) -> None:
        os.environ.update(self.environment)
        self.worker(task)

    def checkpoint(self, task: Task) -> Any:
        """Asks for a requeue after pre-emption or a time limit. The task then skips what it had finished."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, task)


class SubmititLauncher:
    is_serial = False

    def __init__(self, config: DictConfig, plan: Plan, worker: Worker) -> None:
        import submitit

        self._plan = plan
        config = config.copy()
        # Submitit and Slurm both read % in a log's path as a pattern.
        config.hydra.sweep.dir = literal_path(next(f for f in (plan.output, *plan.output.parents) if "%" not in str(f)))
        options: Any = OmegaConf.to_container(config.hydra.launcher, resolve=True)
        cluster = "slurm" if options.pop("_target_").endswith("SlurmLauncher") else "local"
        requeues = (
            {f"{cluster}_max_num_timeout": options.pop("max_num_timeout")} if "max_num_timeout" in options else {}
        )
        self._executor = submitit.AutoExecutor(options.pop("submitit_folder"), cluster, **requeues)
        self._executor.update_parameters(
            **{key if key in _COMMON else f"{cluster}_{key}": value for key, value in options.items()}
        )
        environment = {str(key): str(value) for key, value in config.hydra.job.env_set.items()}
        self._function = _Submitted(worker, environment | {key: os.environ[key] for key in config.hydra.job.env_copy})

    def __call__(self, jobs: Sequence[Job], writer: Writer) -> None:
        usual = _RUNS_PER_TASK if self._plan.command == "run" else 1
        size = self._plan.jobs_per_task or max(usual, math.ceil(len(jobs) / _LARGEST_ARRAY))
        tasks = tasks_of(self._plan, jobs, size)
        while tasks:
            tasks = tasks[_LARGEST_ARRAY:] + self._run_array(tasks[:_LARGEST_ARRAY])

    def _pending(self, task: Task) -> Task:
        return [(number, name) for number, name in task if is_pending(self._plan.output / name)]

    def _run_array(self, tasks: list[Task]) -> list[Task]:
        """Wait for every task, however it ends. Returns the jobs that deserve a task of their own."""
        handles = self._executor.map_array(self._function, tasks)
        waiting = list(handles)
        while waiting := [handle for handle in waiting if not handle.done()]:
            time.sleep(0.2 + len(waiting) / 200)
        deadline = time.monotonic() + _GRACE_SECONDS
        again = []
        for handle, task in zip(handles, tasks, strict=True):
            while (left := self._pending(task)) and time.monotonic() < deadline:
                time.sleep(0.2)
            state = handle.state if left else ""
            if len(task) > 1 and not state.startswith("CANCELLED"):  # one job may have taken the others with it
                again += [[job] for job in left]
                continue
            for _, name in left:
                record_failure(
                    self._plan.output / name,
                    f"The scheduler ended this job (task {handle.job_id}, {state}). It may need more of "
                    f"hydra.launcher.timeout_min or mem_gb. Its log is in {handle.paths.folder}.",
                )
        return again

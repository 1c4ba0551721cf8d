"""Sending the jobs of a sweep through Hydra's launcher."""

import copy
import dataclasses
from collections.abc import Sequence
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from studyrunner.config.composer import Composer
from studyrunner.config.plan import Job, Plan
from studyrunner.runner.folder import ERROR_FILE, is_done
from studyrunner.runner.jobs import attempt_job, record_failure
from studyrunner.runner.record import read_record


class _PlannedLoader(ConfigLoaderImpl):
    """Hands each job its folder. Composing its config again would be slow, and could differ from what was checked."""

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        config = OmegaConf.masked_copy(master_config, ["hydra"])
        with open_dict(config):
            config.job = sweep_overrides[0].partition("=")[2]
        return config


@dataclasses.dataclass(frozen=True)
class _Task:
    """What a worker receives. It reads its job from the record in the job's folder, so that this stays small."""

    output: Path
    study_folder: Path | None
    workers: int | None

    def __call__(self, config: DictConfig) -> None:
        plan = read_record(self.output / config.job)[0]
        attempt_job(dataclasses.replace(plan, study_folder=self.study_folder, workers=self.workers))


class HydraLauncher:
    """Runs jobs with whichever launcher the config chose."""

    def __init__(self, composer: Composer, config: DictConfig, plan: Plan) -> None:
        self._plan = plan
        config = copy.deepcopy(config)
        config.hydra.sweep.dir = str(plan.output).replace("${", "\\${")
        # Where jobs already run side by side, a simulation does not start workers of its own.
        serial = config.hydra.runtime.choices["hydra/launcher"] == "basic"
        task = _Task(plan.output, plan.study_folder, plan.workers or (None if serial else 1))
        loader = _PlannedLoader(composer.hydra.config_loader.get_search_path())
        self._launcher = Plugins.instance().instantiate_launcher(HydraContext(loader, Callbacks(config)), task, config)

    def __call__(self, jobs: Sequence[Job]) -> None:
        # A worker that dies takes its whole pool along. Running the first unfinished job alone finds the culprit.
        while (unfinished := self._launch(jobs)) and len(jobs) > 1:
            self(unfinished[:1])
            jobs = unfinished[1:]
        for job in unfinished:
            record_failure(self._plan.alone(job), "The job's process died. It may have run out of memory.")

    def _launch(self, jobs: Sequence[Job]) -> list[Job]:
        """The jobs that a dying worker left unfinished."""
        if not jobs:
            return []
        try:
            for result in self._launcher.launch([[f"job={job.folder_name}"] for job in jobs], initial_job_idx=0):
                _ = result.return_value  # raises if the job could not even record its failure
        except BrokenProcessPool:
            plan = self._plan
            return [job for job in jobs if not is_done(plan, job) and not (plan.folder(job) / ERROR_FILE).exists()]
        return []

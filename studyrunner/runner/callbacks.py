"""Hydra's callbacks, called around the command and around each job."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig, OmegaConf

from studyrunner.config.hydra_internals import Callbacks
from studyrunner.config.plan import Plan

T = TypeVar("T")


def callback_settings(config: DictConfig) -> dict[str, Any] | None:
    """Hydra's part of the config as plain data that a worker can be sent, if there are callbacks to call."""
    if not config.hydra.callbacks:
        return None
    plain: Any = OmegaConf.to_container(config.hydra)
    plain["callbacks"] = OmegaConf.to_container(config.hydra.callbacks, resolve=True)
    return plain


@contextmanager
def around_command(config: DictConfig, plan: Plan) -> Iterator[None]:
    if not config.hydra.callbacks:
        yield
        return
    callbacks = Callbacks(config)
    config = copy.deepcopy(config)
    kind = "multirun" if plan.sweep else "run"
    config.hydra.run.dir = config.hydra.sweep.dir = literal_path(plan.output)
    getattr(callbacks, f"on_{kind}_start")(config=config, config_name=config.hydra.job.config_name)
    try:
        yield
    finally:
        getattr(callbacks, f"on_{kind}_end")(config=config, config_name=config.hydra.job.config_name)


def literal_path(path: object) -> str:
    """As a value in which OmegaConf finds no interpolation."""
    return str(path).replace("${", "\\${")


def around_job(settings: dict[str, Any] | None, plan: Plan, number: int, run: Callable[[Plan], T]) -> T:
    """Run a plan of one job, and tell the callbacks how it ended. Its error is raised again."""
    if settings is None:
        return run(plan)
    job = plan.jobs[0]
    config = OmegaConf.create({**job.inputs.config, "hydra": settings})
    config.hydra.job.num, config.hydra.job.id = number, str(number)
    config.hydra.runtime.output_dir = literal_path(plan.output)
    callbacks = Callbacks(config)
    result = JobReturn(
        overrides=[f"{key}={value}" for key, value in job.choices.items()],
        cfg=OmegaConf.create(job.inputs.config),
        hydra_cfg=OmegaConf.masked_copy(config, ["hydra"]),
        working_dir=str(plan.output),
        task_name="studyrunner",
    )
    callbacks.on_job_start(config=config, task_function=run)
    try:
        results = run(plan)
        result.status = JobStatus.COMPLETED
        return results
    except BaseException as error:
        result.status = JobStatus.FAILED
        result.return_value = error
        raise
    finally:
        callbacks.on_job_end(config=config, job_return=result)

"""A simulation study that grows takes up the replicates of the one that it replaces."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from studyrunner.config.plan import Job, Plan
from studyrunner.errors import StudyError
from studyrunner.registry.names import registry_for
from studyrunner.results.files.storage import FILES, load, opened
from studyrunner.runner.checkpoint import KEYS, Checkpoint, MethodKey, method_key
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.batches import Batch, stored_batch


def _keys(plan: Plan, job: Job) -> dict[str, MethodKey]:
    registry = registry_for(plan.study_folder)
    settings = build_settings(SimulationSettings, job.inputs.config, registry)
    return {name: method_key(settings, name, registry, job.inputs) for name in settings.named_methods}


def _stored_keys(attrs: Mapping[Any, Any]) -> dict[str, MethodKey]:
    """Results from before these were stored have none."""
    return {name: MethodKey(*key) for name, key in json.loads(attrs.get(KEYS, "{}")).get("methods", {}).items()}


class Holdings:
    """How many replicates of each method a plan will hold."""

    def __init__(self, plan: Plan) -> None:
        self._counts: dict[str, int] = defaultdict(int)
        for job in plan.jobs:
            for key in _keys(plan, job).values():
                self._counts[key.study] = max(self._counts[key.study], job.inputs.config["replicates"])

    def include(self, attrs: Mapping[Any, Any]) -> bool:
        """Whether they have every method and replicate of a stored simulation, though a method's code may be newer."""
        keys, count = _stored_keys(attrs), json.loads(attrs["config"]).get("replicates")
        return bool(keys) and all(self._counts[key.study] >= count for key in keys.values())


def _found_in(folder: Path, wanted: set[MethodKey]) -> Iterator[tuple[MethodKey, str, Batch]]:
    """With the names of their files: the batches of an interrupted simulation, and those of a finished one."""
    for path in list(folder.glob(MethodKey("*", "*").file_name("*"))):
        if (key := MethodKey(*path.name.split("-")[1:3])) in wanted:
            yield from ((key, path.name, batch) for batch in list(Checkpoint(path).batches()))
    with opened(folder / FILES["simulation"]) as file:
        keys = _stored_keys({name: file.getncattr(name) for name in file.ncattrs()})
    if wanted & set(keys.values()):
        stored = load(folder / FILES["simulation"])
        estimands = json.loads(stored.attrs[KEYS])["estimands"]
        for name, key in keys.items():
            yield key, key.file_name(stored.attrs["draws"]), stored_batch(stored, name, estimands)


def carry_over(plan: Plan, missing: Sequence[Job]) -> tuple[int, int]:
    """Give each missing job the replicates that exist already.

    Returns how many analyses, of one method on one replicate, were found, and how many those jobs have in all.
    """
    jobs_with: dict[MethodKey, list[Job]] = defaultdict(list)
    for job in missing:
        for key in _keys(plan, job).values():
            jobs_with[key].append(job)
    found: dict[tuple[MethodKey, str], list[Batch]] = defaultdict(list)
    newest_first = sorted(plan.earlier_outputs, key=lambda folder: folder.stat().st_mtime, reverse=True)
    for output in (plan.output, *newest_first):
        for folder in (output, *output.glob("*/")):
            with suppress(OSError, RuntimeError, StudyError):  # what cannot be read is run again
                for key, file_name, batch in _found_in(folder, set(jobs_with)):
                    found[key, file_name].append(batch)
    kept: dict[tuple[MethodKey, int], int] = {}
    for (key, file_name), batches in found.items():
        for position, job in enumerate(jobs_with.get(key, ())):
            count = _fill(Checkpoint(plan.folder(job) / file_name), batches, job.inputs.config["replicates"])
            kept[key, position] = max(count, kept.get((key, position), 0))
    return sum(kept.values()), sum(job.inputs.config["replicates"] for jobs in jobs_with.values() for job in jobs)


def _fill(checkpoint: Checkpoint, batches: list[Batch], replicates: int) -> int:
    """Add what it lacks of the first so many replicates, and return how many of those it then has."""
    lacks = np.ones(replicates + 1, dtype=bool)  # the last entry stands for all later ones
    lacks[-1] = False
    for batch in checkpoint.batches():
        lacks[np.minimum(batch.indices, replicates)] = False
    for batch in batches:
        positions = np.minimum(batch.indices, replicates)
        if lacks[positions].any():
            checkpoint.add(batch.take(lacks[positions]))
            lacks[positions] = False
    return replicates - int(lacks.sum())

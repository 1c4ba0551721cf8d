"""Running replicates, here or in other processes. Where they run changes no result."""

import functools
import json
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import ClassVar

import joblib
import numpy as np

from studyrunner.analysis.pipeline import single_threaded
from studyrunner.errors import StudyError
from studyrunner.messages import collect_warnings
from studyrunner.plugin.base import plugins_within
from studyrunner.registry.names import Registry, registry_for
from studyrunner.registry.options import to_plain
from studyrunner.results.files.provenance import input_hashes
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.batches import Batch
from studyrunner.simulation.experiment import Experiment
from studyrunner.single_run import read_data

#: The names of the methods that each replicate still needs, by its number.
Work = Mapping[int, tuple[str, ...]]
#: About what it takes to start other processes, which must import every library.
_SECONDS_TO_START = 3
#: A kill loses a batch, so none is planned to take longer.
_SECONDS_IN_A_BATCH = 1


def _batches(experiment: Experiment, work: Work) -> dict[str, Batch]:
    rows: dict[str, list[tuple[object, ...]]] = {}
    for index, names in work.items():
        for name, *result in zip(names, *experiment.replicate(index, names), strict=True):
            rows.setdefault(name, []).append((index, *result))
    return {name: Batch(*map(np.array, zip(*its_rows, strict=True))) for name, its_rows in rows.items()}


class Workers:
    """So many processes; or if `count` is None, one for each core once there has been enough work to repay that."""

    _seconds_alone: ClassVar[float] = 0.0  # over all of this process's simulations, since started workers stay

    def __init__(self, settings: SimulationSettings, registry: Registry, sha256: str, count: int | None) -> None:
        self._count = count if _can_be_rebuilt(settings, registry) else 1
        hashes = " ".join([sha256, *input_hashes(settings, registry).values()])
        self._recipe = json.dumps(to_plain(settings)), registry.folder, hashes

    def run(self, experiment: Experiment, work: Work) -> Iterator[dict[str, Batch]]:
        """By method, each batch as soon as it is finished."""
        left, count = dict(work), self._count or joblib.cpu_count()
        for index in work:
            started = time.perf_counter()
            batches = _batches(experiment, {index: left.pop(index)})
            Workers._seconds_alone += (seconds := time.perf_counter() - started)
            yield batches
            # The first replicate also pays for imports and caches, so the second says what the rest will take.
            is_worth_it = (
                len(work) - len(left) > 1 and self._seconds_alone + seconds * len(left) > 2 * _SECONDS_TO_START
            )
            if count > 1 and len(left) > 1 and (self._count or is_worth_it):
                size = max(1, min(int(_SECONDS_IN_A_BATCH / max(seconds, 1e-6)), len(left) // (4 * count)))
                yield from self._elsewhere(left, min(count, len(left)), size)
                return

    def _elsewhere(self, work: Work, count: int, size: int) -> Iterator[dict[str, Batch]]:
        items = list(work.items())
        parts = (dict(items[first : first + size]) for first in range(0, len(items), size))
        tasks = (joblib.delayed(_in_a_worker)(*self._recipe, part) for part in parts)
        yield from joblib.Parallel(count, return_as="generator_unordered", batch_size=1)(tasks)


def _can_be_rebuilt(settings: SimulationSettings, registry: Registry) -> bool:
    """Another process has neither a data frame, nor a class or an object that was made in a script or a notebook."""
    if settings.design.uses_data and settings.data.path is None:
        return False
    if not all(registry.source(type(plugin)) for plugin in plugins_within(settings)):
        return False
    try:
        return build_settings(SimulationSettings, to_plain(settings), registry) == settings
    except StudyError:
        return False


def _in_a_worker(config: str, folder: Path | None, hashes: str, work: Work) -> dict[str, Batch]:
    with collect_warnings(), single_threaded():  # the main process has already reported the set-up's warnings
        return _batches(_rebuilt(config, folder, hashes), work)


@functools.lru_cache(maxsize=1)
def _rebuilt(config: str, folder: Path | None, hashes: str) -> Experiment:
    """A worker builds the experiment from its config, so plugins need not survive pickling.

    The files' hashes only keep a worker from reusing an experiment after one of them has changed.
    """
    settings = build_settings(SimulationSettings, json.loads(config), registry_for(folder))
    return Experiment(settings, read_data(settings)[0] if settings.design.uses_data else None)

"""A simulation's finished replicates, kept by method until its results are stored."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from studyrunner.analysis.estimation.splits import count_splits
from studyrunner.config.plan import Inputs, digest
from studyrunner.plugin.base import plugin_name, plugins_within
from studyrunner.registry.names import Registry
from studyrunner.registry.options import data_needs
from studyrunner.results.files.whole_files import PARTIAL, unwritable
from studyrunner.settings import Method, SimulationSettings, files_in
from studyrunner.simulation.batches import Batch

#: The attribute in which stored results say what their replicates are of, so that a larger study can take them up.
KEYS = "replicate_keys"


class MethodKey(NamedTuple):
    """All that decides one method's result on a replicate, so not the other methods or the number of replicates."""

    study: str  # its config, the data, and the code of the population and of studyrunner
    code: str  # of the method's own plugins, and the libraries' versions

    def file_name(self, draws: str) -> str:
        return f".replicates-{self.study}-{self.code}-{draws}{PARTIAL}"


def method_key(settings: SimulationSettings, name: str, registry: Registry, of_job: Inputs) -> MethodKey:
    """A method has the same key whether it comes from `methods` or from the study's own plugins."""
    method = settings.named_methods[name]
    own = {kind: getattr(method, kind) or getattr(settings, kind) for kind in ("response", "estimator", "inference")}
    # The study's propensity stays, since the population may be drawn from it.
    propensity = Method(propensity=method.propensity, true_propensity=method.true_propensity)
    alone = dataclasses.replace(settings, replicates=2, methods={"only": propensity}, **own)
    inputs = Inputs.of_settings(alone, registry, {tuple(files_in(of_job.config).values()): of_job.data_sha256})
    shared = [value for key, value in vars(alone).items() if key not in (*own, "methods")]
    of_population = [inputs.plugins[f"{one.kind}={plugin_name(type(one))}"]["sha256"] for one in plugins_within(shared)]
    identity = dict(inputs.identity)
    code = [identity.pop("plugin code"), inputs.versions]
    if count_splits(dataclasses.replace(alone, propensity=method.propensity or settings.propensity)):
        code.append([need.name for need in data_needs(settings)])  # every method's formulas help to draw the folds
    return MethodKey(digest([identity, of_population])[:12], digest(code)[:12])


def with_keys(results: xr.Dataset, keys: dict[str, MethodKey]) -> xr.Dataset:
    estimands = [name for name in results.data_vars if f"{name}_truth" in results]
    return results.assign_attrs({KEYS: json.dumps({"methods": keys, "estimands": estimands}, ensure_ascii=False)})


class Checkpoint:
    """A file that grows by one batch at a time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._whole: int | None = None  # how many of its bytes, if a kill cut the last batch short

    def batches(self) -> Iterator[Batch]:
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            while file.peek(1):
                start = file.tell()
                try:
                    batch = Batch(*(np.lib.format.read_array(file) for _ in Batch._fields))
                except (ValueError, EOFError):
                    self._whole = start
                    return
                yield batch

    def add(self, batch: Batch) -> None:
        """After `batches` has been read to its end."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                if self._whole is not None:
                    file.truncate(self._whole)
                    file.seek(self._whole)
                    self._whole = None
                for part in batch:
                    np.lib.format.write_array(file, np.ascontiguousarray(part), allow_pickle=False)
        except OSError as error:
            raise unwritable(self._path, error) from error


def forget_checkpoints(folder: Path) -> None:
    for path in folder.glob(MethodKey("*", "*").file_name("*")):
        path.unlink()

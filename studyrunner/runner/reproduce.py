"""Running a stored study again, and comparing."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from studyrunner.config.plan import COMMANDS, Hashes, Inputs, Job, Plan
from studyrunner.errors import StudyError, listing, require
from studyrunner.plugin.base import KINDS
from studyrunner.readers.demo import DEMO_PATH
from studyrunner.registry.names import Registry
from studyrunner.results.sweep import select_run
from studyrunner.runner.corrections import corrections
from studyrunner.settings import build_settings

#: Numbers agree if they differ by less than this share of their array's largest entry.
TOLERANCE = 1e-6
#: Warnings change between versions, and which of two near ties is among the largest deviations is chance.
_NOT_RESULTS = ("warned", "largest_deviations")
# These are rounding error for some estimators, and then have no scale of their own.
_ON_THE_OUTCOMES_SCALE = ("constant_", "numerical_error", "policy_numerical_error")


@dataclass(frozen=True)
class Comparison:
    label: str
    difference: float  # the largest, relative; infinite if the results have different shapes or only one exists
    where: str
    reasons: tuple[str, ...] = ()  # the faults since corrected that bear on it


def plan_again(
    stored: Plan, relative: Mapping[str, str], given: Mapping[str, Path], output: Path, registry: Registry
) -> Plan:
    """The stored jobs with today's data, plugins and versions. Only registered plugins can be named.

    `given` says where the files are now, by their key in `data`.
    """
    for key, path in given.items():
        require(
            path.is_dir() or len({job.inputs.files.get(key) for job in stored.jobs} - {None}) <= 1,
            f"The jobs read several data files. Set data.{key} to the folder that holds them.",
        )
    jobs, hashes = [], Hashes()
    for job in stored.jobs:
        found = {key: _find_data(key, path, stored.output, relative, given) for key, path in job.inputs.files.items()}
        config = job.inputs.config | {"data": job.inputs.config["data"] | found}
        try:
            settings = build_settings(COMMANDS[stored.command], _as_it_was(config, registry), registry)
        except StudyError as error:
            origins = sorted({record["origin"] for record in job.inputs.plugins.values()} - {"studyrunner"})
            advice = f" The record uses plugins from: {listing(origins)}. Run this inside that folder, or install them."
            raise StudyError(f"{error}{advice * bool(origins)}") from error
        jobs.append(Job(job.label, job.choices, Inputs.of_settings(settings, registry, hashes)))
    return dataclasses.replace(stored, jobs=jobs, output=output, study_folder=registry.folder, part_of_sweep=False)


def _as_it_was(config: Any, registry: Registry, kind: str = "") -> Any:
    """A record's config, in which a plugin that has since gained an option gets the behaviour that it had."""
    if not isinstance(config, dict):
        return config
    earlier = registry.find(kind, str(config["name"])).earlier if kind in KINDS and "name" in config else {}
    return earlier | {key: _as_it_was(value, registry, key) for key, value in config.items()}


def _find_data(key: str, recorded: str, folder: Path, relative: Mapping[str, str], given: Mapping[str, Path]) -> str:
    """The file given; or else the first of: where it was relative to the results, where it was, beside them."""
    name = recorded.replace("\\", "/").rpartition("/")[2]
    if key in given:
        return str((given[key] / name if given[key].is_dir() else given[key]).resolve())
    if recorded == DEMO_PATH:
        return recorded
    places = [(path if path.is_dir() else path.parent) / name for path in given.values()]  # moved with the other file
    places += [folder / relative.get(recorded, name), Path(recorded), folder / name, folder.parent / name, Path(name)]
    present = [str(place.resolve()) for place in places if place.is_file()]
    require(present, f"The data file is no longer at {recorded}. Add data.{key}=FILE.")
    return present[0]


def changed_inputs(stored: Plan, again: Plan) -> dict[str, list[str]]:
    """For data, versions and plugins: what differs between the record and now."""
    changes: dict[str, dict[str, None]] = {"data": {}, "versions": {}, "plugins": {}}
    for then, now in ((a.inputs, b.inputs) for a, b in zip(stored.jobs, again.jobs, strict=True)):
        if then.data_sha256 != now.data_sha256:
            changes["data"][f"{' or '.join(now.files.values())} has another SHA-256"] = None
        for name, version in then.versions.items():
            if now.versions.get(name) != version:
                changes["versions"][f"{name} {version} is now {now.versions.get(name)}"] = None
        for name, record in then.plugins.items():
            if now.plugins.get(name, {}).get("sha256") != record["sha256"]:
                changes["plugins"][f"{name} has other source code"] = None
    return {part: list(lines) for part, lines in changes.items()}


def compare(stored: xr.Dataset, again: xr.Dataset) -> Iterator[Comparison]:
    """How far each run's numbers have moved."""
    if stored.attrs["kind"] != "sweep":
        yield _compared("", stored, again)
        return
    labels = stored["label"].to_numpy().tolist()
    require(labels == again["label"].to_numpy().tolist(), "The record and the stored results list different jobs.")
    for run, label in enumerate(labels):
        failed = [sweep["status"].to_numpy()[run] != "done" for sweep in (stored, again)]
        if all(failed):
            yield Comparison(label, 0.0, "failed both times")
            continue
        try:
            yield _compared(label, select_run(stored, run), select_run(again, run))
        except StudyError as error:
            yield Comparison(label, np.inf, f"{'stored' if failed[0] else 'now'}: {error}")


def _compared(label: str, stored: xr.Dataset, again: xr.Dataset) -> Comparison:
    difference, where = _largest_difference(stored, again)
    return Comparison(label, difference, where, tuple(corrections(stored, again)) if difference > TOLERANCE else ())


def _largest_difference(stored: xr.Dataset, again: xr.Dataset) -> tuple[float, str]:
    worst = (0.0, "")
    for name, variable in stored.variables.items():
        if name in _NOT_RESULTS:
            continue
        then = variable.to_numpy()
        if name not in again.variables or again[name].shape != then.shape:
            return np.inf, f"{name} has another shape"
        now = again[name].to_numpy()
        if then.dtype.kind != "f":
            if name != "failure" and not np.array_equal(then.astype(str), now.astype(str)):
                return np.inf, f"{name} has other values"
        elif not np.array_equal(np.isnan(then), np.isnan(now)):
            return np.inf, f"{name} has other gaps"
        else:
            reference = stored["mean_outcome"].to_numpy() if str(name).startswith(_ON_THE_OUTCOMES_SCALE) else then
            scale = np.abs(np.nan_to_num(reference)).max(initial=0) or 1
            worst = max(worst, (float(np.abs(np.nan_to_num(now - then)).max(initial=0) / scale), str(name)))
    return worst

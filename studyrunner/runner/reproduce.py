"""Running a stored study again, and comparing."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from studyrunner.config.plan import COMMANDS, Inputs, Job, Plan
from studyrunner.errors import StudyError, listing, require
from studyrunner.readers.demo import DEMO_PATH
from studyrunner.registry.names import Registry
from studyrunner.results.sweep import select_run
from studyrunner.settings import build_settings

#: Numbers agree if they differ by less than this share of their array's largest entry.
TOLERANCE = 1e-6
# These are rounding error for some estimators, and then have no scale of their own.
_ON_THE_OUTCOMES_SCALE = ("constant_", "numerical_error", "policy_numerical_error")


@dataclass(frozen=True)
class Comparison:
    label: str
    difference: float  # the largest, relative; infinite if the results have different shapes or only one exists
    where: str


def plan_again(
    stored: Plan, relative: Mapping[str, str], data_path: Path | None, output: Path, registry: Registry
) -> Plan:
    """The stored jobs with today's data, plugins and versions. Only registered plugins can be named."""
    recorded = {job.inputs.config["data"]["path"] for job in stored.jobs if job.inputs.data_sha256}
    require(
        data_path is None or data_path.is_dir() or len(recorded) <= 1,
        "The jobs read several data files. Set data.path to the folder that holds them.",
    )
    found = {path: _find_data(path, stored.output, relative, data_path) for path in recorded}
    jobs, hashes = [], dict[str | None, str]()
    for job in stored.jobs:
        data = job.inputs.config["data"]
        config = job.inputs.config | {"data": data | {"path": found.get(data["path"], data["path"])}}
        try:
            settings = build_settings(COMMANDS[stored.command], config, registry)
        except StudyError as error:
            origins = sorted({record["origin"] for record in job.inputs.plugins.values()} - {"studyrunner"})
            advice = f" The record uses plugins from: {listing(origins)}. Run this inside that folder, or install them."
            raise StudyError(f"{error}{advice * bool(origins)}") from error
        jobs.append(Job(job.label, job.choices, Inputs.of_settings(settings, registry, hashes)))
    return dataclasses.replace(stored, jobs=jobs, output=output, study_folder=registry.folder, part_of_sweep=False)


def _find_data(recorded: str, folder: Path, relative: Mapping[str, str], given: Path | None) -> str:
    """The file given; or else the first of: where it was relative to the results, where it was, beside them."""
    name = recorded.replace("\\", "/").rpartition("/")[2]
    if given is not None:
        return str((given / name if given.is_dir() else given).resolve())
    if recorded == DEMO_PATH:
        return recorded
    places = (folder / relative.get(recorded, name), Path(recorded), folder / name, folder.parent / name, Path(name))
    present = [str(place.resolve()) for place in places if place.is_file()]
    require(present, f"The data file is no longer at {recorded}. Add data.path=FILE.")
    return present[0]


def changed_inputs(stored: Plan, again: Plan) -> dict[str, list[str]]:
    """For data, versions and plugins: what differs between the record and now."""
    changes: dict[str, dict[str, None]] = {"data": {}, "versions": {}, "plugins": {}}
    for then, now in ((a.inputs, b.inputs) for a, b in zip(stored.jobs, again.jobs, strict=True)):
        if then.data_sha256 != now.data_sha256:
            changes["data"][f"{now.config['data']['path']} has another SHA-256"] = None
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
        yield Comparison("", *_largest_difference(stored, again))
        return
    labels = stored["label"].to_numpy().tolist()
    require(labels == again["label"].to_numpy().tolist(), "The record and the stored results list different jobs.")
    for run, label in enumerate(labels):
        failed = [sweep["status"].to_numpy()[run] != "done" for sweep in (stored, again)]
        if all(failed):
            yield Comparison(label, 0.0, "failed both times")
            continue
        try:
            yield Comparison(label, *_largest_difference(select_run(stored, run), select_run(again, run)))
        except StudyError as error:
            yield Comparison(label, np.inf, f"{'stored' if failed[0] else 'now'}: {error}")


def _largest_difference(stored: xr.Dataset, again: xr.Dataset) -> tuple[float, str]:
    worst = (0.0, "")
    for name, variable in stored.variables.items():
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

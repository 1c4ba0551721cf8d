"""Planning a stored study again, with the behaviour that it was made with."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from studyrunner.config.plan import COMMANDS, Hashes, Inputs, Job, Plan
from studyrunner.errors import StudyError, listing, require
from studyrunner.plugin.base import KINDS
from studyrunner.readers.demo import DEMO_PATH
from studyrunner.registry.names import Registry
from studyrunner.settings import build_settings, files_in, with_values


def missing_plugins(job: Job, registry: Registry) -> list[str]:
    """Those that the job's record names and that are not to be found, as "kind=name (from where)"."""
    return [
        f"{chosen} (from {record['origin']})"
        for chosen, record in job.inputs.plugins.items()
        for kind, _, name in [chosen.partition("=")]
        if record["origin"] != "studyrunner" and name not in registry.plugins(kind)
    ]


def plan_again(
    stored: Plan, relative: Mapping[str, str], given: Mapping[str, Path], output: Path, registry: Registry
) -> Plan:
    """The stored jobs with today's data, plugins and versions. Only registered plugins can be named.

    `given` says where the files are now, by their keys.
    """
    for key, path in given.items():
        require(
            path.is_dir() or len({job.inputs.files.get(key) for job in stored.jobs} - {None}) <= 1,
            f"The jobs read several data files. Set {key} to the folder that holds them.",
        )
    jobs = []
    hashes = Hashes()
    for job in stored.jobs:
        found = {key: find_data(key, path, stored.output, relative, given) for key, path in job.inputs.files.items()}
        config = with_values(job.inputs.config, found)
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


def find_data(key: str, recorded: str, folder: Path, relative: Mapping[str, str], given: Mapping[str, Path]) -> str:
    """The file given; or else the first of: where it was relative to the results, where it was, beside them."""
    *folders, name = recorded.replace("\\", "/").split("/")
    if key in given and not given[key].is_dir():
        return str(given[key].resolve())
    if key in given:
        # With as many of its own folders as are there, since a sweep's files may share a name.
        folders = [part for part in folders if part and not part.endswith(":")]
        inside = (given[key].joinpath(*folders[first:], name) for first in range(len(folders) + 1))
        if (found := next((path for path in inside if path.is_file()), None)) is None:
            raise StudyError(f"{given[key]} holds no file {name}. Check {key}.")
        return str(found.resolve())
    if recorded == DEMO_PATH:
        return recorded
    places = [(path if path.is_dir() else path.parent) / name for path in given.values()]  # moved with the other file
    places += [folder / relative.get(recorded, name), Path(recorded), folder / name, folder.parent / name, Path(name)]
    present = [str(place.resolve()) for place in places if place.is_file()]
    require(present, f"The data file is no longer at {recorded}. Add {key}=FILE, or its FOLDER for several.")
    return present[0]


def changed_inputs(stored: Plan, again: Plan) -> dict[str, list[str]]:
    """For data, versions and plugins: what differs between the record and now."""
    changes: dict[str, dict[str, None]] = {"data": {}, "versions": {}, "plugins": {}}
    for then, now in ((a.inputs, b.inputs) for a, b in zip(stored.jobs, again.jobs, strict=True)):
        if then.data_sha256 != now.data_sha256:
            changes["data"][f"{' or '.join(files_in(now.config).values())} has another SHA-256"] = None
        for key, sha256 in then.input_files.items():
            if now.input_files.get(key) != sha256:
                changes["data"][f"{now.files.get(key, key)} has another SHA-256"] = None
        for name, version in then.versions.items():
            if now.versions.get(name) != version:
                changes["versions"][f"{name} {version} is now {now.versions.get(name)}"] = None
        for name, record in then.plugins.items():
            if now.plugins.get(name, {}).get("sha256") != record["sha256"]:
                changes["plugins"][f"{name} has other source code"] = None
    return {part: list(lines) for part, lines in changes.items()}

"""The files from which a stored study was made: its data, its study files and its plugins."""

from collections.abc import Mapping
from pathlib import Path

from studyrunner.config.plan import Plan
from studyrunner.errors import require
from studyrunner.readers.demo import DEMO_PATH
from studyrunner.registry.discovery import FOLDER_ORIGIN
from studyrunner.registry.input_files import file_sha256
from studyrunner.registry.names import Registry
from studyrunner.results.files.provenance import plugin_record
from studyrunner.runner.reproduce import find_data
from studyrunner.settings import files_in


def recorded_files(plan: Plan) -> dict[str, tuple[str, str]]:
    """By each path that the jobs read: its key and its SHA-256."""
    found: dict[str, tuple[str, str]] = {}
    for inputs in (job.inputs for job in plan.jobs):
        hashes = dict(zip(files_in(inputs.config), inputs.data_sha256.split(), strict=False)) | inputs.input_files
        found |= {path: (key, hashes[key]) for key, path in inputs.files.items() if path != DEMO_PATH}
    return found


def data_files(plan: Plan, relative: Mapping[str, str], given: Mapping[str, Path]) -> dict[str, Path]:
    """Where each recorded file is now. One that has changed since would not give the results."""
    found = {}
    for recorded, (key, sha256) in recorded_files(plan).items():
        found[recorded] = path = Path(find_data(key, recorded, plan.output, relative, given))
        require(
            file_sha256(path) == sha256,
            f"{path} has changed since these results were made. Run the study again, or add {key}=FILE for the "
            "file as it was.",
        )
    return found


def require_same_plugins(plan: Plan, registry: Registry) -> None:
    """The study folder's plugins must be those that made the results."""
    for chosen, record in {key: value for job in plan.jobs for key, value in job.inputs.plugins.items()}.items():
        kind, _, name = chosen.partition("=")
        if record["origin"] == FOLDER_ORIGIN:
            require(name in registry.plugins(kind), f"{chosen} is from a study folder. Run this inside that folder.")
            require(
                plugin_record(registry.find(kind, name), registry)["sha256"] == record["sha256"],
                f"The code of {chosen} has changed since these results were made. Run the study again, or restore it.",
            )


def study_files(folder: Path | None, part: str, endings: tuple[str, ...]) -> dict[str, bytes]:
    """Those under one part of a study folder, by their paths within the folder."""
    if folder is None:
        return {}
    paths = (path for path in sorted((folder / part).rglob("*")) if path.suffix in endings and path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}

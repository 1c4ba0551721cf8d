"""What an output folder already holds, and whether a plan may write there."""

import json
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from studyrunner.config.plan import Inputs, Job, Plan
from studyrunner.errors import StudyError, listing
from studyrunner.report.figures.file_names import EXPORTS, FIGURE_NAMES, NUMBERED
from studyrunner.results.files.storage import FILES, dump_dataset, dump_lines, opened
from studyrunner.results.files.whole_files import PARTIAL, atomic, check_replaceable, unwritable
from studyrunner.runner.record import PENDING, RECORD, read_record, record_text

ERROR_FILE = "error.txt"
TABLES = {"run": "effects.csv", "simulate": "summary.csv"}
DATASETS = {"run": FILES["run"], "simulate": FILES["simulation"]}
_FIGURES = (f"figures/{name}.{ending}" for name in FIGURE_NAMES for ending in ("png", "pdf"))
_OWN_FILES = (*_FIGURES, *FILES.values(), *TABLES.values(), "report.html", *EXPORTS, ERROR_FILE, RECORD)
_NUMBERED = re.compile(rf"({'|'.join(NUMBERED)})_\d+\.(png|pdf)")


class _Stored(NamedTuple):
    identity: dict[str, str]
    attrs: dict[str, Any]


def _stored(path: Path) -> list[_Stored] | None:
    """Each finished run in a dataset file; or None if there is a file and that cannot be told."""
    try:
        with opened(path) as file:
            if path.name == FILES["sweep"]:
                every = [json.loads(text)["attrs"] for text in file["layout"][:] if text]
            else:
                every = [{name: file.getncattr(name) for name in file.ncattrs()}]
            return [_Stored(Inputs.of_results(attrs).identity, attrs) for attrs in every]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (OSError, LookupError, ValueError, RuntimeError):
        return None


def _finished(path: Path) -> list[dict[str, str]]:
    return [run.identity for run in _stored(path) or []]


def is_done(plan: Plan, job: Job) -> bool:
    """Whether the job's folder holds its results, from the same config, data and plugin code."""
    return job.inputs.identity in _finished(plan.folder(job) / DATASETS[plan.command])


def is_gathered(plan: Plan) -> bool:
    """Whether a sweep's own dataset holds exactly its jobs."""
    stored = _record(plan.output)
    same_jobs = stored is not None and [job.folder_name for job in stored.jobs] == [
        job.folder_name for job in plan.jobs
    ]
    return same_jobs and _finished(plan.output / FILES["sweep"]) == [job.inputs.identity for job in plan.jobs]


def holds_results(folder: Path) -> bool:
    """Whether it does, or may."""
    return any(_stored(folder / name) != [] for name in FILES.values())


def _record(folder: Path) -> Plan | None:
    try:
        return read_record(folder)[0]
    except (StudyError, OSError):
        return None


def _job_folders(output: Path) -> list[Path]:
    """The folders of a sweep's jobs. Another study that merely lies inside `output` is not one."""
    folders = (path.parent for path in output.glob(f"*/{RECORD}"))
    return sorted(folder for folder in folders if (record := _record(folder)) and record.part_of_sweep)


def own_files(folder: Path) -> list[str]:
    """Those in the folder that have the names of what studyrunner writes."""
    return [name for name in _OWN_FILES if (folder / name).exists()]


def _taken_up_by(plan: Plan) -> Callable[[dict[str, Any]], bool]:
    """Whether a stored run, by its attributes, is a simulation that the plan only adds to."""
    if plan.command != "simulate":
        return lambda attrs: False
    from studyrunner.runner.growth import Holdings  # a run need not wait for its imports

    return Holdings(plan).include


def _conflicts(plan: Plan) -> Iterator[str]:
    """Why finished results or someone's own files would be lost."""
    output = plan.output
    if _record(output) is None and (foreign := own_files(output)):
        yield f"it has its own {listing(foreign)}"
    wanted = [job.inputs.identity for job in plan.jobs]
    is_taken_up = _taken_up_by(plan)
    folders = {output, *map(plan.folder, plan.jobs)}
    for folder in dict.fromkeys([output, *_job_folders(output), *sorted(folders)]):
        for name in FILES.values():
            if (runs := _stored(folder / name)) is None:
                raise StudyError(
                    f"{folder / name} cannot be read, so it may hold results that would be lost. "
                    "Check its permissions, "
                    "and close any program that has it open. If it is damaged, add overwrite=true to replace it."
                )
            for identity, attrs in runs:
                if is_taken_up(attrs):
                    continue
                if plan.sweep == (folder == output and name != FILES["sweep"]):
                    yield "a single run" if plan.sweep else "a sweep"
                elif identity in wanted and folder not in folders:
                    yield "a sweep with other keys or scenario names, or with its keys typed in another order"
                elif identity not in wanted:
                    changed = ([part for part in identity if identity[part] != other[part]] for other in wanted)
                    nearest = min(changed, key=lambda parts: ("config" in parts, len(parts)))
                    yield "different " + ("config" if "config" in nearest else " and ".join(nearest))


def check_output(plan: Plan) -> None:
    """Refuse a folder that cannot be written, or that holds another analysis, before any work is done."""
    nearest = next(path for path in (plan.output, *plan.output.parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise unwritable(plan.output, error) from error
    inputs = {Path(file).resolve() for job in plan.jobs for file in job.inputs.files.values()}
    for path in inputs & set(_own_paths(plan.output.resolve())):
        raise StudyError(f"The data file {path} has a name that the results would take. Set output to another folder.")
    if not plan.overwrite and (conflict := next(_conflicts(plan), None)):
        raise StudyError(
            f"{plan.output} holds a different analysis ({conflict}). "
            "Set output to another folder, or add overwrite=true to replace it."
        )


def check_not_held(folder: Path) -> None:
    """New results replace or remove every one of studyrunner's files, so no other program may hold any."""
    check_replaceable(_own_paths(folder))


def _own_paths(folder: Path) -> list[Path]:
    numbered = [path for path in folder.glob("figures/*") if _NUMBERED.fullmatch(path.name)]
    return [*numbered, *(folder / name for name in (*_OWN_FILES, PENDING))]


def store(plan: Plan, table: Iterable[str], dataset: xr.Dataset, recorded: bool = True) -> None:
    """Write a plan's results. Nothing that was there goes until they are whole, and the dataset moves in last."""
    names = [*([RECORD] if recorded else []), TABLES[plan.command], FILES[dataset.attrs["kind"]]]
    check_not_held(plan.output)
    with atomic(*(plan.output / name for name in names)) as (*records, table_path, dataset_path):
        for record in records:
            dump_lines(record, [record_text(plan)])
        dump_lines(table_path, table)
        dump_dataset(dataset_path, dataset)
    _clear(plan.output, keep=names)


def _clear(folder: Path, keep: Iterable[str] = ()) -> None:
    """Remove the files that studyrunner writes in a folder, and no others."""
    kept = {folder / name for name in keep}
    for path in (*folder.glob(f".*{PARTIAL}"), *_own_paths(folder)):
        try:
            if path not in kept:
                path.unlink(missing_ok=True)
        except OSError as error:
            raise unwritable(path, error) from error
    with suppress(OSError):
        (folder / "figures").rmdir()


def clear_other_jobs(plan: Plan) -> None:
    """Remove the folders of jobs that the plan does not have."""
    wanted = {plan.folder(job) for job in plan.jobs}
    for folder in set(_job_folders(plan.output)) - wanted:
        _clear(folder)
        with suppress(OSError):
            folder.rmdir()

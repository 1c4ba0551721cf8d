"""A plan's record on disk."""

import dataclasses
import json
import os
from pathlib import Path

from studyrunner.config.plan import COMMANDS, Inputs, Job, Plan
from studyrunner.errors import StudyError, require
from studyrunner.results.files.provenance import FORMAT_VERSION
from studyrunner.results.files.storage import check_format, write_lines

RECORD = "record.json"
#: The record of a sweep's job that is still to run. An older result keeps its own until it is replaced.
PENDING = ".pending.json"


def write_record(plan: Plan, name: str = RECORD) -> None:
    write_lines(plan.output / name, [record_text(plan)])


def record_text(plan: Plan) -> str:
    """What is needed to run the plan again: plain data, which names plugins and holds no code."""
    paths = {path for job in plan.jobs for path in job.inputs.files.values()}
    record = {
        "format_version": FORMAT_VERSION,
        "command": plan.command,
        "title": plan.title,
        "headline": json.loads(plan.headline),
        "labels": json.loads(plan.labels),
        "sweep": plan.sweep,
        "part_of_sweep": plan.part_of_sweep,
        "relative_data_paths": {
            path: Path(os.path.relpath(path, plan.output)).as_posix()
            for path in sorted(paths)
            if Path(path).anchor == plan.output.anchor
        },
        "jobs": [{"label": job.label, "choices": job.choices, **dataclasses.asdict(job.inputs)} for job in plan.jobs],
    }
    return json.dumps(record, indent=1, ensure_ascii=False)


def read_record(folder: Path, name: str = RECORD) -> tuple[Plan, dict[str, str]]:
    """The plan stored in a folder, and where each data file was relative to that folder."""
    path = folder / name
    require(
        path.is_file(),
        f"{folder} has no {RECORD}. Give the output folder of a run, sweep or simulation. "
        "Results saved from Python have one only if they were made from files, with named methods.",
    )
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        check_format(record["format_version"], path)
        names = [field.name for field in dataclasses.fields(Inputs)]
        jobs = [
            Job(job["label"], job["choices"], Inputs(**{name: job[name] for name in names if name in job}))
            for job in record["jobs"]
        ]
        if record["command"] not in COMMANDS or not all(job.folder_name for job in jobs):
            raise KeyError(record["command"])
        kept = {name: record[name] for name in ("command", "title", "sweep", "part_of_sweep")}
        kept["headline"] = json.dumps(record.get("headline"), ensure_ascii=False)
        kept["labels"] = json.dumps(record.get("labels", {}), ensure_ascii=False)
        return Plan(jobs=jobs, output=folder, **kept), dict(record["relative_data_paths"])
    except StudyError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise StudyError(f"{path} is damaged or is not studyrunner's ({type(error).__name__}: {error}).") from error

"""Gathering a bundle's files, and writing them as one zip."""

import json
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from studyrunner.bundle import environment, inputs
from studyrunner.bundle.readme import how_to_run, readme
from studyrunner.config.plan import Plan
from studyrunner.registry.discovery import FOLDER_ORIGIN, MARKER, find_study_folder
from studyrunner.registry.names import registry_for
from studyrunner.report.headlines import KEPT, headline_lines
from studyrunner.report.local_paths import PathRemover
from studyrunner.report.page import write_report
from studyrunner.results.files.storage import FILES, load, write_dataset
from studyrunner.results.files.whole_files import atomic
from studyrunner.results.stored.without_units import without_units
from studyrunner.runner.record import RECORD, read_record

#: By its path in the bundle, each file's contents or where it is.
Files = dict[str, bytes | Path]
#: The variables from which a run's report draws single units.
_DRAWN = ("unit_location", "drawn_unit", "drawn_link")
_NOT_PACKAGES = ("python", "studyrunner_source", "studyrunner", FOLDER_ORIGIN)


def write_bundle(folder: Path, output: Path, with_data: bool, given: Mapping[str, Path]) -> list[str]:
    """Bundle the results in a folder, and return the paths in the zip. `given` says where data files have moved."""
    results, files, sections = load(folder), Files(), []
    plan, relative = read_record(folder) if (folder / RECORD).is_file() else (None, {})
    recorded = inputs.recorded_files(plan) if plan else {}
    remover = PathRemover(results, recorded)
    if plan is not None:
        names = {path: remover.from_text(path) for path in recorded}
        files |= _study(plan, remover) | _environment(plan)
        record = remover.from_plain_data(json.loads((folder / RECORD).read_text(encoding="utf-8")))
        record["relative_data_paths"] = {name: f"../data/{name}" for name in names.values()}
        files[f"results/{RECORD}"] = json.dumps(record, indent=1, ensure_ascii=False).encode()
        if with_data:
            files |= {f"data/{names[path]}": now for path, now in inputs.data_files(plan, relative, given).items()}
        absent = {} if with_data else {names[path]: about for path, about in recorded.items()}
        made_by = {job.inputs.versions["studyrunner"] for job in plan.jobs}
        sections = how_to_run(absent, made_by, any(path.startswith("plugins/") for path in files))
    results = remover.from_results(results)
    files |= _results(results, with_data)
    text = readme(results.attrs.get("title", "Study"), FILES[results.attrs["kind"]], with_data, sections)
    files = {"README.md": text.encode()} | dict(sorted(files.items()))
    with (
        atomic(output) as (temporary,),
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive,
    ):
        for path, content in files.items():
            if isinstance(content, Path):
                archive.write(content, f"{output.stem}/{path}")
            else:
                archive.writestr(f"{output.stem}/{path}", content)
    return list(files)


def _study(plan: Plan, remover: PathRemover) -> Files:
    """The marker makes the bundle a study folder, so that its plugins are found. Their code is kept to the letter."""
    home = find_study_folder(plan.output) or find_study_folder(Path.cwd())
    inputs.require_same_plugins(plan, registry_for(home))
    configs = inputs.study_files(home, "conf", (".yaml", ".yml"))
    cleaned = {path: remover.from_text(text.decode(errors="replace")).encode() for path, text in configs.items()}
    marker = b"# This file marks a study folder, whose conf/ and plugins/ studyrunner reads.\n"
    return {MARKER: marker, **cleaned, **inputs.study_files(home, "plugins", (".py",))}


def _environment(plan: Plan) -> Files:
    recorded: dict[str, str] = {}
    for job in plan.jobs:
        recorded |= job.inputs.versions
        recorded |= {plugin["origin"]: plugin["version"] for plugin in job.inputs.plugins.values() if plugin["version"]}
    packages = {name: version for name, version in recorded.items() if name not in _NOT_PACKAGES}
    name, wheel = environment.wheel()
    lines = [f"./software/{name}", *environment.pinned(packages), ""]
    return {f"software/{name}": wheel, "requirements.txt": "\n".join(lines).encode()}


def _results(results: xr.Dataset, with_data: bool) -> Files:
    """The report and the dataset. A sweep's page draws no units, and its jobs' folders are not in a bundle."""
    if "folder" in results:
        results = results.assign(folder=results["folder"].copy(data=[""] * results.sizes["run"]))
    shown = stored = results
    if not with_data:
        shown = results.drop_vars(_DRAWN, errors="ignore") if results.attrs["kind"] == "run" else results
        stored = without_units(results).assign_attrs({KEPT: json.dumps(headline_lines(results), ensure_ascii=False)})
    with tempfile.TemporaryDirectory() as scratch:
        write_report(shown, Path(scratch, "report.html"))
        write_dataset(stored, Path(scratch))
        return {f"results/{path.name}": path.read_bytes() for path in Path(scratch).iterdir()}

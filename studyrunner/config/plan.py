"""The jobs that a command will run."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from studyrunner.readers.files import data_sha256
from studyrunner.registry.names import Registry
from studyrunner.registry.options import to_plain
from studyrunner.results.files.provenance import input_hashes, plugin_records, versions
from studyrunner.settings import AnalysisSettings, Settings, SimulationSettings, files_in, value_at, with_values

COMMANDS: dict[str, type[Settings]] = {"run": AnalysisSettings, "simulate": SimulationSettings}
#: The hash of the data at each set of paths.
Hashes = dict[tuple[str, ...], str]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def uses_data(settings: Settings) -> bool:
    return not isinstance(settings, SimulationSettings) or settings.design.uses_data


@dataclass(frozen=True)
class Inputs:
    """What decides a job's numbers."""

    config: dict[str, Any]
    data_sha256: str
    plugins: dict[str, dict[str, str]]
    versions: dict[str, str]
    input_files: dict[str, str] = dataclasses.field(default_factory=dict)  # the hashes of plugins' own, by their keys

    @classmethod
    def of_settings(cls, settings: Settings, registry: Registry, hashes: Hashes) -> "Inputs":
        """`hashes` remembers the data files already hashed."""
        config = to_plain(settings)
        path = tuple(files_in(config).values())
        if uses_data(settings) and path not in hashes:
            hashes[path] = data_sha256(settings)
        sha256 = hashes[path] if uses_data(settings) else ""
        plugins, packages = plugin_records(settings, registry), versions(settings, registry)
        return cls(config, sha256, plugins, packages, input_hashes(settings, registry))

    @classmethod
    def of_results(cls, attrs: Mapping[Any, Any]) -> "Inputs":
        config, plugins, packages = (json.loads(attrs[name]) for name in ("config", "plugins", "versions"))
        return cls(config, attrs["data_sha256"], plugins, packages, json.loads(attrs.get("input_files", "{}")))

    @property
    def files(self) -> dict[str, str]:
        """The files that the job reads, by their keys."""
        tables = files_in(self.config)
        of_plugins = {key: value_at(self.config, key) for key in self.input_files}
        return (tables if self.data_sha256 and "data.path" in tables else {}) | of_plugins

    @cached_property
    def identity(self) -> dict[str, str]:
        """The parts that must all be unchanged for a job to count as done. The files may move."""
        config = with_values(self.config, dict.fromkeys([*files_in(self.config), *self.input_files]))
        data = {key: value for key, value in config["data"].items() if key not in ("path", "outcome_path", "source")}
        return {
            "config": digest(config | {"data": data}),
            "data": " ".join([self.data_sha256, *self.input_files.values()]),
            "plugin code": digest({name: record["sha256"] for name, record in self.plugins.items()}),
            "studyrunner version": self.versions["studyrunner_source"],
        }


@dataclass(frozen=True)
class Job:
    label: str
    choices: dict[str, Any]  # the value of each swept key
    inputs: Inputs

    @cached_property
    def folder_name(self) -> str:
        """Within a sweep's folder. It does not depend on the other jobs or their order."""
        slug = re.sub(r"[^A-Za-z0-9_.=-]+", "_", self.label).strip("_.-")[:70] or "job"
        return f"{slug}-{digest([self.label, self.inputs.identity['config']])[:8]}"


@dataclass(frozen=True, kw_only=True)
class Plan:
    command: str
    title: str
    jobs: list[Job]
    sweep: bool
    output: Path
    earlier_outputs: tuple[Path, ...] = ()  # the study's other folders, if its output is named after its jobs
    study_folder: Path | None = None
    headline: str = "null"  # as results store it
    labels: str = "{}"  # likewise
    report: bool = False
    overwrite: bool = False
    rerun: bool = False
    workers: int | None = None
    jobs_per_task: int | None = None
    part_of_sweep: bool = False

    @property
    def presentation(self) -> dict[str, str]:
        """The attributes of its results that change no number."""
        return {"title": self.title, "headline": self.headline, "labels": self.labels}

    def folder(self, job: Job) -> Path:
        return self.output / job.folder_name if self.sweep else self.output

    def alone(self, job: Job) -> "Plan":
        """One job of a sweep as a plan of its own, in its own folder."""
        title = f"{self.title}: {job.label}"
        output = self.folder(job)
        return dataclasses.replace(self, title=title, jobs=[job], sweep=False, output=output, part_of_sweep=True)

"""What a result was made from."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import inspect
import json
import platform
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import studyrunner
from studyrunner.plugin import Description, Plugin
from studyrunner.plugin.base import KINDS, own_description, plugin_name, plugins_within, purpose
from studyrunner.registry.discovery import Source
from studyrunner.registry.input_files import file_sha256, input_files
from studyrunner.registry.libraries import modules_imported_by, modules_used_in, versions_of
from studyrunner.registry.names import Registry
from studyrunner.registry.options import to_plain
from studyrunner.settings import Settings

#: Of every stored file. Raise it, and add a migration to `storage.load`, when a variable changes meaning.
FORMAT_VERSION = 1


@functools.cache
def _core_versions() -> dict[str, str]:
    """The source hash tells checkouts of one version apart."""
    packages = ("studyrunner", "numpy", "scipy", "pandas", "xarray", "formulaic")
    found = {name: importlib.metadata.version(name) for name in packages}
    source = _sha256(Path(studyrunner.__file__).parent.rglob("*.py"))[:12]
    return {"python": platform.python_version()} | found | {"studyrunner_source": source}


def versions(settings: Settings, registry: Registry) -> dict[str, str]:
    """Python and the packages that the numbers depend on, which include those that other people's plugins import."""
    plugins = list(plugins_within(settings))
    modules = {module for plugin in plugins for module in _libraries(type(plugin), registry)}
    modules |= {"sklearn" for plugin in plugins if plugin.cross_fits}  # which the built-in learners may use
    return _core_versions() | versions_of(modules - _core_versions().keys())


@functools.cache
def _libraries(cls: type[Plugin], registry: Registry) -> set[str]:
    if (source := registry.source(cls)) is None:
        return modules_used_in(sys.modules.get(cls.__module__))
    return set() if source.origin == "studyrunner" else modules_imported_by(_source_files(cls, source))


def _source_files(cls: type[Plugin], source: Source) -> set[Path]:
    """The class's file, the plugins that this file imports, and its package's underscore files."""
    imported = [*cls.__mro__, *vars(sys.modules[cls.__module__]).values()]
    names = {item.__name__ if inspect.ismodule(item) else getattr(item, "__module__", "") for item in imported}
    modules = (sys.modules[name] for name in names if f"{name}.".startswith(f"{source.package}."))
    files = (getattr(module, "__file__", None) for module in modules)
    return {*source.helpers, *(Path(file) for file in files if file)}


def input_hashes(settings: Settings, registry: Registry) -> dict[str, str]:
    """The SHA-256 of each file that a plugin's option names, by its key."""
    return {key: file_sha256(path) for key, path in input_files(type(settings), settings, registry.find).items()}


def _sha256(files: Iterable[Path]) -> str:
    contents = (file.read_bytes().replace(b"\r\n", b"\n") for file in sorted(files))
    return hashlib.sha256(b"".join(contents)).hexdigest()


def plugin_records(settings: Settings, registry: Registry) -> dict[str, dict[str, str]]:
    """The origin, version and source hash of each plugin in use, keyed 'kind=name'."""
    classes = dict.fromkeys(type(plugin) for plugin in plugins_within(settings))
    return {f"{cls.kind}={plugin_name(cls)}": plugin_record(cls, registry) for cls in classes}


@functools.cache
def plugin_record(cls: type[Plugin], registry: Registry) -> dict[str, str]:
    source = registry.source(cls)
    if source is None:
        try:
            sha256 = hashlib.sha256(inspect.getsource(cls).encode()).hexdigest()
        except (OSError, TypeError):  # typed at a prompt
            sha256 = ""
    else:
        sha256 = _sha256(_source_files(cls, source))
    version = source.version if source else ""
    return {"origin": registry.origin(cls), "version": version, "sha256": sha256, "purpose": purpose(cls)}


def _descriptions(settings: Settings, fitted: Mapping[str, Description]) -> dict[str, Any]:
    """By kind, for the plugins that describe themselves. What they said of their `fitted` models comes first."""
    found = {kind: own_description(getattr(settings, kind)) for kind in KINDS if hasattr(settings, kind)}
    return {kind: dataclasses.asdict(said) for kind, said in (found | dict(fitted)).items() if said}


def attributes(
    kind: str,
    settings: Settings,
    registry: Registry,
    data_sha256: str,
    notes: Iterable[str],
    warnings: Iterable[str],
    fitted: Mapping[str, Description] | None = None,
) -> dict[str, Any]:
    """A dataset's attributes. Those with structure are JSON, which netCDF stores as text."""
    structured = {
        "config": to_plain(settings),
        "versions": versions(settings, registry),
        "plugins": plugin_records(settings, registry),
        "methods": _descriptions(settings, fitted or {}),
        "data_notes": list(notes),
        "warnings": list(dict.fromkeys(warnings)),
    }
    if hashes := input_hashes(settings, registry):
        structured["input_files"] = hashes
    return {"format_version": FORMAT_VERSION, "kind": kind, "data_sha256": data_sha256} | {
        name: json.dumps(value, ensure_ascii=False, default=repr) for name, value in structured.items()
    }

"""What a result was made from."""

import functools
import hashlib
import importlib.metadata
import inspect
import json
import platform
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from studyrunner.plugin import Plugin
from studyrunner.plugin.base import plugin_name, plugins_within, purpose
from studyrunner.plugin.options import to_plain
from studyrunner.plugin.registry import Registry
from studyrunner.settings import Settings

#: Of every stored file. Raise it, and add a migration to `storage.load`, when a variable changes meaning.
FORMAT_VERSION = 1


@functools.cache
def versions() -> dict[str, str]:
    """Python and the packages that numbers depend on."""
    packages = ("studyrunner", "numpy", "scipy", "pandas", "xarray", "formulaic")
    return {"python": platform.python_version()} | {name: importlib.metadata.version(name) for name in packages}


def plugin_records(settings: Settings, registry: Registry) -> dict[str, dict[str, str]]:
    """The origin, version and source hash of each plugin in use, keyed 'kind=name'."""
    classes = dict.fromkeys(type(plugin) for plugin in plugins_within(settings))
    return {f"{cls.kind}={plugin_name(cls)}": _record(cls, registry) for cls in classes}


@functools.cache
def _record(cls: type[Plugin], registry: Registry) -> dict[str, str]:
    """The hash covers the class's file, the plugins that file imports, and its package's underscore files."""
    digest, source = hashlib.sha256(), registry.source(cls)
    if source is None:
        try:
            digest.update(inspect.getsource(cls).encode())
        except (OSError, TypeError):  # typed at a prompt
            return {"origin": registry.origin(cls), "version": "", "sha256": "", "purpose": purpose(cls)}
    else:
        imported = [*cls.__mro__, *vars(sys.modules[cls.__module__]).values()]
        modules = {item.__name__ if inspect.ismodule(item) else getattr(item, "__module__", "") for item in imported}
        own = (sys.modules[name] for name in modules if f"{name}.".startswith(f"{source.package}."))
        for file in sorted({*source.helpers, *(Path(module.__file__) for module in own if module.__file__)}):
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    version = source.version if source else ""
    return {"origin": registry.origin(cls), "version": version, "sha256": digest.hexdigest(), "purpose": purpose(cls)}


def attributes(
    kind: str, settings: Settings, registry: Registry, data_sha256: str, notes: Iterable[str], warnings: Iterable[str]
) -> dict[str, Any]:
    """A dataset's attributes. Those with structure are JSON, which netCDF stores as text."""
    structured = {
        "config": to_plain(settings),
        "versions": versions(),
        "plugins": plugin_records(settings, registry),
        "data_notes": list(notes),
        "warnings": list(dict.fromkeys(warnings)),
    }
    return {"format_version": FORMAT_VERSION, "kind": kind, "data_sha256": data_sha256} | {
        name: json.dumps(value, ensure_ascii=False, default=repr) for name, value in structured.items()
    }

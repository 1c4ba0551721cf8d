"""Plugins by kind and name, from installed packages and from the study folder."""

import dataclasses
import functools
import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, dataclass_transform

from studyrunner.errors import StudyError, listing, unknown
from studyrunner.plugin import discovery
from studyrunner.plugin.base import KINDS, Plugin
from studyrunner.plugin.options import option_types

P = TypeVar("P", bound=Plugin)

# Keyed by module too, so that running a notebook cell again replaces its plugin and is no clash.
_registered: dict[tuple[str, str, str], type[Plugin]] = {}


@dataclass_transform(frozen_default=True, kw_only_default=True)
def register(name: str) -> Callable[[type[P]], type[P]]:
    """Make a class a frozen dataclass, and let configs choose it by `name`. Its base class gives its kind."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise StudyError('Write @register("name"), with a name of letters, digits and underscores.')

    def decorate(cls: type[P]) -> type[P]:
        if not issubclass(cls, Plugin) or getattr(cls, "kind", None) not in KINDS:
            raise StudyError(f"{cls.__name__} must subclass a plugin kind, such as Allocation or Estimator.")
        if inspect.isabstract(cls):
            raise StudyError(f"{cls.__name__} must define {listing(sorted(cls.__abstractmethods__))}.")
        if "__dataclass_fields__" not in vars(cls):
            cls = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        if {"name", "kind", "example"} & option_types(cls).keys():
            raise StudyError(f"{cls.__name__} may not call an option 'name', 'kind' or 'example'.")
        cls.name = name
        _registered[cls.kind, name, cls.__module__] = cls
        return cls

    return decorate


class Registry:
    """The plugins that can be chosen from one study folder (None: outside any)."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._sources = [*discovery.installed_sources(), *discovery.folder_sources(folder)]
        self._broken = [problem for source in self._sources for problem in source.problems]

    def plugins(self, kind: str) -> dict[str, list[type[Plugin]]]:
        """Every class that claims each name; more than one is a clash."""
        found: dict[str, list[type[Plugin]]] = {}
        for (its_kind, name, module), cls in sorted(_registered.items()):
            if its_kind == kind and not discovery.is_hidden(module, self.folder):
                found.setdefault(name, []).append(cls)
        return found

    def find(self, kind: str, name: str) -> type[Plugin]:
        """The one plugin of this kind and name."""
        if kind not in KINDS:
            raise unknown("kind of plugin", kind, KINDS)
        found = self.plugins(kind)
        if name not in found:
            raise StudyError("\n".join([str(unknown(kind, name, found)), *self._broken]))
        if len(found[name]) > 1:
            raise StudyError(_clash(kind, name, found[name]))
        return found[name][0]

    def problems(self) -> list[str]:
        """One message for each file that failed to load and each name claimed twice."""
        named = [(kind, name, classes) for kind in KINDS for name, classes in self.plugins(kind).items()]
        return self._broken + [_clash(*entry) for entry in named if len(entry[2]) > 1]

    def source(self, cls: type[Plugin]) -> discovery.Source | None:
        """Where a plugin was loaded from; None if the running program defined it."""
        module = f"{cls.__module__}."
        return next((source for source in self._sources if module.startswith(f"{source.package}.")), None)

    def origin(self, cls: type[Plugin]) -> str:
        """Where a plugin comes from, in a few words."""
        source = self.source(cls)
        return source.origin if source else "this program"


def _clash(kind: str, name: str, classes: list[type[Plugin]]) -> str:
    files = [getattr(sys.modules.get(cls.__module__), "__file__", cls.__module__) for cls in classes]
    return f"The {kind} {name!r} is registered in both {' and '.join(files)}. Rename one."


def current_registry() -> Registry:
    """The registry for the working directory."""
    return registry_for(discovery.find_study_folder(Path.cwd()))


def registry_for(folder: Path | None) -> Registry:
    """The registry for a study folder, loaded again only when its plugin files come or go."""
    return _registry_for(folder, tuple(discovery.plugin_files(folder)))


@functools.cache
def _registry_for(folder: Path | None, files: tuple[Path, ...]) -> Registry:
    return Registry(folder)

"""The files that plugins' options name: finding them, and telling whether they have changed."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

from studyrunner.errors import require
from studyrunner.plugin.base import Plugin, option_types
from studyrunner.registry.options import FindPlugin, alternatives, names_a_file, option_defaults


def input_files(cls: type, options: Any, find: FindPlugin) -> dict[str, str]:
    """The value of each `InputFile` option by its dotted key, in settings of that class or in their plain config."""
    return dict(_files_within(cls, options, "", find))


def _files_within(annotation: Any, value: Any, key: str, find: FindPlugin) -> Iterator[tuple[str, str]]:
    if names_a_file(annotation) and isinstance(value, str | Path):
        yield key, str(value)
    for member in alternatives(annotation):
        for name, (inner, item) in _parts(member, value, find).items():
            yield from _files_within(inner, item, f"{key}.{name}" if key else str(name), find)


def _parts(annotation: Any, value: Any, find: FindPlugin) -> dict[Any, tuple[Any, Any]]:
    """The annotation and the value of each item or option. A value of the wrong shape has none."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is dict and isinstance(value, Mapping):
        return {name: (arguments[1], item) for name, item in value.items()}
    if origin in (tuple, list) and isinstance(value, tuple | list):
        return {position: (arguments[0], item) for position, item in enumerate(value)}
    if not (isinstance(annotation, type) and dataclasses.is_dataclass(annotation)):
        return {}
    if dataclasses.is_dataclass(value):
        return {name: (inner, getattr(value, name)) for name, inner in option_types(type(value)).items()}
    given = {"name": value} if isinstance(value, str) else value
    if not isinstance(given, Mapping):
        return {}
    cls = (
        find(annotation.kind, str(given["name"])) if issubclass(annotation, Plugin) and "name" in given else annotation
    )
    values = option_defaults(cls) | dict(given)
    return {name: (inner, values.get(name)) for name, inner in option_types(cls).items()}


def located(files: Mapping[str, str], home_of: Callable[[str], Path]) -> dict[str, str]:
    """The files' full paths, given the folder from which each key's path starts."""
    paths = {key: (home_of(key) / Path(path).expanduser()).resolve() for key, path in files.items()}
    for key, path in paths.items():
        require(not path.is_dir(), f"{path} is a folder. Set {key} to a file.")
        require(path.is_file(), f"The file {path} does not exist. Check {key}.")
    return {key: str(path) for key, path in paths.items()}


def file_sha256(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

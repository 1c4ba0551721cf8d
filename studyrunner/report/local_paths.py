"""Results without the folders of the machine that made them, since a report is sent to others."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from studyrunner.settings import FILE_KEYS

_ABSOLUTE = re.compile(r"(~?/|[A-Za-z]:[\\/]|\\\\)[^\\/].*[\\/]")
# In free text, as of a plugin's bug, the end of a path is known only if it has no spaces.
_FOLDERS = re.compile(r"""(?<![^\s('"=])(~?/|[A-Za-z]:\\)([^\s/\\'"()]+[/\\])+""")
_JSON = ("config", "warnings", "data_notes", "methods", "layout")


def _through(value: Any, change: Callable[[str], str], key: str = "") -> Any:
    """The value with every text in it changed, also inside the JSON that it holds."""
    if isinstance(value, dict):
        return {name: _through(item, change, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_through(item, change) for item in value]
    if key in _JSON and value and isinstance(value, str):
        return json.dumps(_through(json.loads(value), change), ensure_ascii=False)
    return change(value) if isinstance(value, str) else value


def _paths(value: Any, key: str = "") -> Iterator[str]:
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else ((key, item) for item in value):
            yield from _paths(item, name)
    elif isinstance(value, str) and (_ABSOLUTE.match(value) or key.removeprefix("data.") in FILE_KEYS):
        yield value


def _short_names(paths: set[str]) -> dict[str, str]:
    """Each file by its name, with as many of its folders as tell it from the others."""
    parts = {path: re.split(r"[\\/]", path) for path in paths}

    def shortest(own: list[str]) -> str:
        rivals = [
            other
            for other in parts.values()
            if other[-min(len(other), len(own)) :] != own[-min(len(other), len(own)) :]
        ]
        depth = next((k for k in range(1, len(own)) if all(other[-k:] != own[-k:] for other in rivals)), len(own))
        return "/".join(own[-depth:])

    return {path: shortest(parts[path]) for path in sorted(paths, key=len, reverse=True) if len(parts[path]) > 1}


def without_local_paths(results: xr.Dataset) -> xr.Dataset:
    by_run = {
        str(name): values.values.tolist()
        for name, values in results.variables.items()
        if values.dims == ("run",) and values.dtype.kind in "OU"
    }
    configs = [json.loads(text) for text in by_run.get("config", [results.attrs.get("config")]) if text]
    names = _short_names(set(_paths([*configs, {key: by_run[key] for key in by_run if key.startswith("data.")}])))
    known = re.compile("|".join(map(re.escape, names)) or "(?!)")

    def change(text: str) -> str:
        return _FOLDERS.sub("", known.sub(lambda match: names[match[0]], text))

    cleaned = results.assign_attrs(_through(dict(results.attrs), change))
    for name, values in by_run.items():
        cleaned[name] = ("run", np.array([_through(value, change, name) for value in values], dtype=object))
    return cleaned

"""Results without the folders of the machine that made them, since a report is sent to others."""

import json
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from studyrunner.settings import FILE_KEYS

#: A plugin's option is taken for a path if it starts at a root, and ends in a file's name.
_ABSOLUTE = re.compile(r"(~?/|[A-Za-z]:[\\/]|\\\\)[^\\/].*[\\/][^\\/]+\.[A-Za-z]\w*$")
#: The folders of a Python file that an error blames, as in "(/home/a b/mine.py, line 3)".
_BLAMED = re.compile(r"(?<=\()(/|[A-Za-z]:\\|\\\\)[^\n]*?(?=[^\\/\n]+\.py, line \d+\))")
#: Folders in a message. Their end is known only if they have no spaces.
_FOLDERS = re.compile(r"""(?<![^\s('"=])(~?/|[A-Za-z]:\\)([^\s/\\'"()]+[/\\])+""")
_USUAL_ROOTS = re.compile(r"~/|[A-Za-z]:\\|/(home|Users|root|tmp|var|mnt|media|Volumes|scratch|opt|usr|private)/")
#: The keys whose text is the user's own, whatever it looks like.
_PROSE = ("title",)
_JSON = ("config", "warnings", "data_notes", "methods", "layout")


def _through(value: Any, change: Callable[[str], str], key: str = "") -> Any:
    """The value with every text in it changed, also inside the JSON that it holds."""
    if isinstance(value, dict):
        return {name: _through(item, change, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_through(item, change) for item in value]
    if key in _JSON and value and isinstance(value, str):
        return json.dumps(_through(json.loads(value), change), ensure_ascii=False)
    return change(value) if isinstance(value, str) and key not in _PROSE else value


def _paths(value: Any, key: str = "") -> Iterator[str]:
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else ((key, item) for item in value):
            yield from _paths(item, name)
    elif isinstance(value, str) and _is_path(key, value):
        yield value


def _is_path(key: str, text: str) -> bool:
    return bool({key, f"data.{key}"} & set(FILE_KEYS)) or (key not in _PROSE and bool(_ABSOLUTE.match(text)))


def _short_names(paths: set[str]) -> dict[str, str]:
    """Each file by its name, with as many of its folders as tell it from the others."""
    parts = {path: re.split(r"[\\/]", path) for path in paths}

    def shortest(path: list[str]) -> str:
        # Where one path is the end of another, they may be the same file.
        rivals = [other for other in parts.values() if other[-len(path) :] != path[-len(other) :]]
        depth = next((k for k in range(1, len(path)) if all(other[-k:] != path[-k:] for other in rivals)), len(path))
        return "/".join(path[-depth:])

    return {path: shortest(parts[path]) for path in sorted(paths, key=len, reverse=True) if len(parts[path]) > 1}


def _are_folders(text: str, paths: set[str]) -> bool:
    """Whether such text as /a/b/ names folders, which the /kg/ of "mg /kg/day" does not."""
    root = text[: text.find("/", 1) + 1]
    return bool(_USUAL_ROOTS.match(text)) or any(path.startswith(root) for path in paths) or os.access(root, os.F_OK)


def without_local_paths(results: xr.Dataset) -> xr.Dataset:
    by_run = {
        str(name): values.values.tolist()
        for name, values in results.variables.items()
        if values.dims == ("run",) and values.dtype.kind in "OU"
    }
    configs = [json.loads(text) for text in by_run.get("config", [results.attrs.get("config")]) if text]
    paths = set(_paths([*configs, {key: by_run[key] for key in by_run if key.startswith(("data.", "neighbours."))}]))
    names = _short_names(paths)
    known = re.compile("|".join(map(re.escape, names)) or "(?!)")

    def change(text: str) -> str:
        text = _BLAMED.sub("", known.sub(lambda match: names[match[0]], text))
        return _FOLDERS.sub(lambda match: "" if _are_folders(match[0], paths) else match[0], text)

    cleaned = results.assign_attrs(_through(dict(results.attrs), change))
    for name, values in by_run.items():
        cleaned[name] = ("run", np.array([_through(value, change, name) for value in values], dtype=object))
    return cleaned

"""Results without the folders of the machine that made them, since a report is sent to others."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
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
    if isinstance(value, str) and key in _PROSE:  # but a job's title ends in its label, as in "data.path=/home/a.csv"
        prose, equals, label = value.partition("=")
        return prose + equals + change(label)
    return change(value) if isinstance(value, str) else value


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


class PathRemover:
    """It knows the files that some results name, and any `others`.

    Attributes:
        names: What each of those files is called without its local folders.
    """

    def __init__(self, results: xr.Dataset, others: Iterable[str] = ()) -> None:
        by_run = _texts_by_run(results)
        configs = [json.loads(text) for text in by_run.get("config", [results.attrs.get("config")]) if text]
        swept = {key: by_run[key] for key in by_run if key.startswith(("data.", "neighbours."))}
        self._paths = {*_paths([*configs, swept]), *others}
        self.names = _short_names(self._paths)
        self._known = re.compile("|".join(map(re.escape, self.names)) or "(?!)")

    def from_text(self, text: str) -> str:
        text = _BLAMED.sub("", self._known.sub(lambda match: self.names[match[0]], text))
        return _FOLDERS.sub(lambda match: "" if _are_folders(match[0], self._paths) else match[0], text)

    def from_plain_data(self, value: Any, key: str = "") -> Any:
        return _through(value, self.from_text, key)

    def from_results(self, results: xr.Dataset) -> xr.Dataset:
        cleaned = results.assign_attrs(self.from_plain_data(dict(results.attrs)))
        for name, values in _texts_by_run(results).items():
            cleaned[name] = ("run", np.array([self.from_plain_data(value, name) for value in values], dtype=object))
        return cleaned


def _texts_by_run(results: xr.Dataset) -> dict[str, list[str]]:
    return {
        str(name): values.values.tolist()
        for name, values in results.variables.items()
        if values.dims == ("run",) and values.dtype.kind in "OU"
    }


def without_local_paths(results: xr.Dataset) -> xr.Dataset:
    return PathRemover(results).from_results(results)

"""Importing the files that register plugins, so that one broken file spoils nothing else."""

import functools
import hashlib
import importlib
import importlib.machinery
import importlib.metadata
import importlib.util
import stat
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path

ENTRY_POINT = "studyrunner.plugins"
#: The file that marks a study folder. Without it, a folder called plugins/ is never imported.
MARKER = "studyrunner.yaml"
#: Where a record says that a plugin is from, if it is not from a package.
FOLDER_ORIGIN = "study folder"
_FOLDER_PACKAGE = "studyrunner_folder_"

_failed: set[str] = set()


@dataclass(frozen=True)
class Source:
    """A package or study folder that plugins were loaded from."""

    package: str
    origin: str
    version: str
    helpers: tuple[Path, ...]  # its files whose own name, or whose folder's, starts with an underscore
    problems: tuple[str, ...]


def find_study_folder(start: Path) -> Path | None:
    """The nearest folder at or above `start` that holds the marker file."""
    for folder in (start, *start.parents):
        # Anyone can leave a file in a sticky folder such as the system's temporary one.
        if (folder / MARKER).is_file() and not folder.stat().st_mode & stat.S_ISVTX:
            return folder
    return None


def plugin_files(folder: Path | None) -> list[Path]:
    """The Python files under a study folder's plugins/."""
    return _python_files(folder / "plugins") if folder else []


def is_hidden(module: str, folder: Path | None) -> bool:
    """Whether a module failed to load, or belongs to another study folder than this."""
    elsewhere = module.startswith(_FOLDER_PACKAGE) and not module.startswith(_package_of(folder))
    return elsewhere or module in _failed


@functools.cache
def installed_sources() -> list[Source]:
    """Import every module that an installed package's entry point leads to."""
    sources = []
    for entry in importlib.metadata.entry_points(group=ENTRY_POINT):
        origin, version = (entry.dist.name, entry.dist.version) if entry.dist else (entry.name, "")
        problems = _import(entry.module, f"{entry.module} (from the package {origin})")
        helpers = []
        for root in getattr(sys.modules.get(entry.module), "__path__", []):
            more_helpers, more_problems = _import_tree(entry.module, Path(root))
            helpers += more_helpers
            problems += more_problems
        sources.append(Source(entry.module, origin, version, tuple(helpers), tuple(problems)))
    return sources


def folder_sources(folder: Path | None) -> list[Source]:
    """Import a study folder's plugins/ as a package of its own, so that its files can import each other."""
    if folder is None:
        return []
    package = _package_of(folder)
    spec = importlib.machinery.ModuleSpec(package, None, is_package=True)
    spec.submodule_search_locations = [str(folder / "plugins")]
    sys.modules.setdefault(package, importlib.util.module_from_spec(spec))
    importlib.invalidate_caches()
    helpers, problems = _import_tree(package, folder / "plugins")
    return [Source(package, FOLDER_ORIGIN, "", tuple(helpers), tuple(problems))]


@functools.cache
def _package_of(folder: Path | None) -> str:
    return _FOLDER_PACKAGE + hashlib.sha256(repr(folder).encode()).hexdigest()[:12]


def _python_files(root: Path) -> list[Path]:
    return sorted(
        file for file in root.rglob("*.py") if not any(p.startswith(".") for p in file.relative_to(root).parts)
    )


def _import_tree(package: str, root: Path) -> tuple[list[Path], list[str]]:
    helpers, problems = [], []
    for file in _python_files(root):
        parts = file.relative_to(root).with_suffix("").parts
        if any(part.startswith("_") for part in parts):
            helpers.append(file)
        if not file.name.startswith("_"):
            problems += _import(".".join([package, *parts]), str(file))
    return helpers, problems


def _import(module: str, where: str) -> list[str]:
    try:
        importlib.import_module(module)
    except (Exception, SystemExit) as error:
        _failed.add(module)
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        if frames:
            blamed = next((frame for frame in frames if frame.filename == where), frames[0])
            where = f"{blamed.filename}, line {blamed.lineno}"
        return [f"Could not load the plugin file {where}: {type(error).__name__}: {error}"]
    _failed.discard(module)
    return []

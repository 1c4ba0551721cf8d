"""`studyrunner init`."""

import argparse
import hashlib
import os
import re
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from studyrunner.consoles import quoted
from studyrunner.errors import StudyError, listing, require, unknown
from studyrunner.plugin.base import option_types
from studyrunner.readers.demo import demo_frame
from studyrunner.registry.discovery import MARKER
from studyrunner.registry.names import registry_for
from studyrunner.registry.options import coerce
from studyrunner.results.files.storage import write_lines
from studyrunner.settings import DataSettings, files_in

if TYPE_CHECKING:
    from studyrunner.cli.draft import Draft
    from studyrunner.intake.hints.trials import Hint

#: Giving one of the propensity's says that the study is a randomised trial.
_DESIGN_KEYS = ("propensity.arm", "propensity.control", "propensity.levels", "propensity.blocks", "inference.groups")
#: Giving one of these says that there is a table of links.
_LINK_KEYS = tuple(f"neighbours.{option}" for option in ("path", "source", "target", "directed", "where"))
#: What those imply, and so what may be typed beside them as for `run`.
_IMPLIED = ("neighbours=edges", "clustering=none")
_SECTIONS = ("data", "propensity", "inference", "neighbours")
_STUDY = "conf/study/main.yaml"
_SIGNATURE = "# While this file is as init wrote it, init may write it again: "
_FOLDER = {
    "plugins/README.md": "Every Python file here is loaded. `studyrunner plugins new KIND NAME` writes one.",
    MARKER: "# Marks a study folder: here and below, studyrunner finds conf/ and runs the code in plugins/.",
}


def template(name: str) -> str:
    return resources.files("studyrunner.cli").joinpath("templates", name).read_text(encoding="utf-8")


def main(options: argparse.Namespace) -> int:
    folder = Path(options.folder)
    require(
        "=" not in options.folder,
        f"Name the folder first, as in: studyrunner init mystudy {quoted(options.folder)}",
    )
    require(not folder.is_file(), f"{folder} is a file. To study it, run: studyrunner init mystudy data.path=FILE")
    if options.keys:
        return _from_file(folder, options.keys)
    files = {
        "conf/study/example.yaml": template("example.yaml"),
        "conf/allocation/half_as_selective.yaml": template("half_as_selective.yaml"),
        "data/synthetic.csv": demo_frame().to_csv(index=False, lineterminator="\n"),
    }
    _write_new(folder, files | _FOLDER)
    print(f"Made a study folder. Next:\n\n  cd {quoted(str(folder))}\n  studyrunner run study=example\n")
    print("Then edit conf/study/example.yaml to use your own data.")
    return 0


def _write_new(folder: Path, files: dict[str, str]) -> None:
    taken = [name for name in files if (folder / name).exists()]
    require(not taken, f"{folder} already has {listing(taken)}, and nothing was changed. Choose another folder.")
    require(
        not any((folder / "plugins").rglob("*.py")),
        f"{folder / 'plugins'} already holds Python files, which a study folder would run. "
        "Move them, or choose another folder.",
    )
    for name, text in files.items():
        write_lines(folder / name, [text.rstrip("\n")])


def _typed_keys(arguments: list[str]) -> dict[str, dict[str, Any]]:
    """By section: keys of `data`, of a trial's design and of links, spelled as for `run`."""
    from hydra.core.override_parser.overrides_parser import OverridesParser

    from studyrunner.config.overrides import parse, respell, unquoted

    given: dict[str, dict[str, Any]] = {section: {} for section in _SECTIONS}
    keys = [*(f"data.{key}" for key in option_types(DataSettings)), *_DESIGN_KEYS, *_LINK_KEYS]
    for argument in (argument for argument in arguments if argument not in _IMPLIED):
        key, equals, _ = argument.partition("=")
        require(equals, f"Write {argument!r} as KEY=VALUE, such as {quoted(f'data.path={argument}')}.")
        if key not in keys:
            raise unknown("key for init", key, keys)
        override = parse(respell(argument, False, registry_for(None)), OverridesParser.create())
        section, _, option = key.partition(".")
        given[section][option] = unquoted(override.value())
    return given


def _signed(text: str) -> str:
    """With a last line that shows whether the file has been edited since."""
    return f"{text}\n{_SIGNATURE}{hashlib.sha256(text.encode()).hexdigest()[:8]}\n"


def _from_file(folder: Path, arguments: list[str]) -> int:
    """Run again, it adds to the keys of the study that is there, and rewrites that only if nobody has edited it."""
    from studyrunner.cli.draft import draft

    study = folder / _STUDY
    typed = _typed_keys(arguments)
    earlier = study.read_text(encoding="utf-8") if study.is_file() else None
    for section, option, path in _files(typed):
        typed[section][option] = str(Path(path).expanduser().resolve())
    given = {section: stored | typed[section] for section, stored in _stored_keys(folder, earlier).items()}
    roles = given["data"] = {key: value for key, value in given["data"].items() if value not in (None, [])}
    require("path" in roles, "Add data.path=FILE, or give no keys for a folder with an example study.")
    unlabelled = {key: value for key, value in roles.items() if key != "labels"}
    data = coerce(DataSettings, unlabelled, "data", registry_for(None).find)
    require(
        data.outcome_path is None or data.outcome_key is not None,
        "init cannot draft a study whose outcomes many units reach, so write its keys as docs/each-neighbour.md shows. "
        "If each outcome belongs to one unit, add data.outcome_key.",
    )
    given["neighbours"] = {key: value for key, value in given["neighbours"].items() if value not in (None, [])}
    require(
        given["neighbours"] or not set(arguments) & set(_IMPLIED),
        "Add neighbours.path=FILE for a table of links, or neighbours.target for the data's own columns of them.",
    )
    paths: dict[str, dict[str, str]] = {}
    for section, option, path in _files(given):
        paths.setdefault(section, {})[option] = _from_folder(path, folder)
    found = draft(data, given, paths)
    print(*found.seen, "", sep="\n")
    if earlier is not None and earlier != _signed(earlier.rpartition(f"\n{_SIGNATURE}")[0]):
        print(f"{study} has your own edits, so it was not changed. Add any of the above to it yourself.")
        return 0
    if not (folder / MARKER).exists():
        _write_new(folder, _FOLDER)
    write_lines(study, [_signed(found.text).rstrip("\n")])
    print(_next_steps(found, study, quoted(str(folder))))
    return 0


def _next_steps(found: "Draft", study: Path, folder: str) -> str:
    steps = []
    if design := _as_keys(found.suggested):
        steps.append(f"If it was that trial, say so:\n\n  studyrunner init {folder} {design}\n")
    otherwise = "Otherwise" if design else "Now"
    if found.unset:
        keys = " ".join(f"data.{key}=COLUMN" for key in found.unset)
        command = f"studyrunner init {folder} {keys}"
        steps.append(f"{otherwise} fill in what it marks as required, or give it here:\n\n  {command}")
    elif found.failure:
        steps.append(f"As it stands, the study will not run: {found.failure}")
    else:
        steps.append(f"{otherwise} read it, and then:\n\n  cd {folder}\n  studyrunner run study=main")
    return f"Wrote {study}, with any suggestions as comments. " + "\n".join(steps)


def _as_keys(design: "Hint") -> str:
    """A trial's options for a command line. It is "" for another design, or if only a file can spell them."""
    settings = {f"{kind}.{key}": value for kind, options in design.options.items() for key, value in options.items()}
    if design.plugins.get("propensity") != "trial":
        return ""
    if isinstance(levels := settings.get("propensity.levels"), dict):
        if not all(re.fullmatch(r"[\w.]+", name, re.ASCII) for name in levels):
            return ""
        settings["propensity.levels"] = "{" + ",".join(f"{name}:{level:g}" for name, level in levels.items()) + "}"
    words = (f"{key}={'null' if value is None else value}" for key, value in settings.items())
    return " ".join(map(quoted, words))


def _stored_keys(folder: Path, text: str | None) -> dict[str, dict[str, Any]]:
    try:
        config = yaml.safe_load(text or "") or {}
        stored = {section: dict(config.get(section) or {}) for section in _SECTIONS}
    except (yaml.YAMLError, AttributeError, TypeError, ValueError) as error:
        raise StudyError(
            f"{folder / _STUDY} cannot be read as a study. Correct it, or choose another folder."
        ) from error
    for section, option, path in _files(stored):
        stored[section][option] = str((folder / path).resolve())
    return stored


def _files(keys: dict[str, dict[str, Any]]) -> list[tuple[str, str, str]]:
    """The section, the option and the path of each key that names a file."""
    return [(section, option, path) for key, path in files_in(keys).items() for section, option in [key.split(".")]]


def _from_folder(path: str, folder: Path) -> str:
    """Relative if the file is in or beside the folder, so that the two can move together."""
    near = Path(path).is_relative_to(folder.resolve().parent)
    return Path(os.path.relpath(path, folder.resolve()) if near else path).as_posix()

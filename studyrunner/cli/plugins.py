"""`studyrunner plugins`: list, new and check."""

import argparse
import json
import keyword
import re
import string
from collections import Counter

import yaml

from studyrunner.cli.init import template
from studyrunner.cli.terminal import tell
from studyrunner.errors import StudyError, listing, require, unknown
from studyrunner.plugin.base import KINDS, option_types, purpose
from studyrunner.progress_display import progress_shown
from studyrunner.registry.names import Registry, current_registry
from studyrunner.registry.options import option_defaults
from studyrunner.results.files.storage import write_lines
from studyrunner.testing.checks import run_checks


def main(options: argparse.Namespace) -> int:
    registry = current_registry()
    if options.action is None:
        return _list(registry)
    if options.kind not in KINDS:
        raise unknown("kind of plugin", options.kind, KINDS)
    if options.action == "new":
        return _new(registry, options.kind, options.name)
    return _check(options.kind, options.name, options.options, options.pairs)


def _list(registry: Registry) -> int:
    for kind in KINDS:
        print(kind)
        for name, classes in registry.plugins(kind).items():
            for cls in classes:
                defaults = option_defaults(cls)
                print(f"  {name} ({registry.origin(cls)}): {purpose(cls)}")
                shown = [
                    f"{option}={json.dumps(defaults[option]) if option in defaults else '(required)'}"
                    for option in option_types(cls)
                ]
                if shown:
                    print(f"      {'  '.join(shown)}")
        print()
    for problem in registry.problems():
        tell("Error", problem)
    return 2 if registry.problems() else 0


def _new(registry: Registry, kind: str, name: str) -> int:
    if registry.folder is None:
        raise StudyError("This is not a study folder. Make one with studyrunner init DIR, and work inside it.")
    require(
        re.fullmatch(r"[a-z][a-z0-9_]*", name)
        and not keyword.iskeyword(name)
        and name not in ("null", "true", "false"),
        f"{name!r} cannot name a plugin. Use lower-case letters, digits and underscores, as in my_method.",
    )
    require(name not in registry.plugins(kind), f"The {kind} {name!r} exists already. Choose another name.")
    path = registry.folder / "plugins" / kind / f"{name}.py"
    require(not path.exists(), f"{path} exists already. Choose another name.")
    title = (name + "_" + kind).title().replace("_", "")
    write_lines(path, [string.Template(template(f"{kind}.py.txt")).substitute(name=name, title=title).rstrip()])
    command = "simulate" if kind == "design" else "run"
    print(
        f"Wrote {path}. Next:\n\n  studyrunner plugins check {kind} {name}\n"
        f"  studyrunner {command} study=example {kind}={name}"
    )
    return 0


def _check(kind: str, name: str, arguments: list[str], pairs: bool) -> int:
    options = {}
    for key, equals, value in (argument.partition("=") for argument in arguments):
        require(equals, f"Write options as name=value, not {key!r}.")
        try:
            options[key.removeprefix(f"{kind}.")] = yaml.safe_load(
                re.sub(r":(?=\S)", ": ", value) if value.startswith("{") else value
            )
        except yaml.YAMLError as error:
            raise StudyError(
                f"Cannot read the value of {key}: {value!r}. Check that its brackets and quotation marks are closed."
            ) from error
        if re.fullmatch(r"[+-]?[\d.]+e[+-]?\d+", value):  # YAML takes 1e-3 for text
            options[key.removeprefix(f"{kind}.")] = float(value)
    tally: Counter[str] = Counter()
    with progress_shown(in_logs=False):
        for verdict in run_checks(kind, name, options, pairs):
            print(verdict, flush=True)
            tally[verdict.status.lower()] += 1
    print(f"\n{listing(f'{count} {status}' for status, count in tally.items())}.")
    return int(bool(tally["failed"]))

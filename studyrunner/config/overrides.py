"""Overrides as people type them, respelled for Hydra's grammar."""

import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from studyrunner.config.schema import SECTIONS, annotations_of
from studyrunner.config.variables import PREFIX, REFERENCE
from studyrunner.errors import StudyError, require
from studyrunner.plugin.base import KINDS
from studyrunner.registry.names import Registry
from studyrunner.registry.options import is_text, is_text_list, is_text_or_list, names_a_file
from studyrunner.results.stored.user_labels import LABELS_KEY
from studyrunner.settings import FILE_KEYS

#: With those of the type `InputFile`, the only text keys in which ${...} is an interpolation.
PATH_KEYS = (*FILE_KEYS, "output")
_LIST = re.compile(r"\[(.*)\]|c\((.*)\)")
_COMPARED = re.compile(r"""\s*(['"]).*?\1""")  # text in a condition
_QUOTED = re.compile(r"""\s*(['"])((?:\\.|(?!\1).)*)\1\s*(?=[,\]]|$)""")


def quoted(text: str, literal: bool = True) -> str:
    """Text as one Hydra value, with ${ escaped if it is to stay literal."""
    return QuotedString(re.sub(r"(?<!\\)\$\{", r"\\${", text) if literal else text, Quote.single).with_quotes()


def unquoted(value: Any) -> Any:
    """The reverse of `quoted`, through lists and mappings."""
    if isinstance(value, dict):
        return {key: unquoted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [unquoted(item) for item in value]
    text = value.text if isinstance(value, QuotedString) else value
    return text.replace("\\${", "${") if isinstance(text, str) else text


def _split(text: str) -> list[str]:
    """The parts between commas that are outside brackets, backticks and leading quotes."""
    parts = []
    start = depth = position = 0
    ticked = False
    while position < len(text):
        opening = not text[:position].rstrip() or text[:position].rstrip()[-1] in ",["
        if opening and (match := _QUOTED.match(text, position)):
            position = match.end()
            continue
        if text[:position].rstrip().endswith("=") and (match := _COMPARED.match(text, position)):
            position = match.end()
            continue
        letter = text[position]
        if letter == "`":
            ticked = not ticked
        elif not ticked:
            depth += (letter in "([{") - (letter in ")]}")
            if letter == "," and depth <= 0 and text[position - 1 : position] != "\\":
                parts.append(text[start:position])
                start = position + 1
        position += 1
    return [*parts, text[start:]]


def _text(value: str, literal: bool) -> str:
    if value.strip() == "null":
        return "null"
    if match := _QUOTED.fullmatch(value):
        return quoted(match[2].replace(f"\\{match[1]}", match[1]), literal)
    # Hydra's own escapes, such as `a\ b`, keep their meaning, except in paths, where they may be Windows'.
    return quoted(
        re.sub(r"\\([ (),=:\[\]{}])", r"\1", value.strip()) if literal or "\\ " in value else value.strip(), literal
    )


def _text_list(value: str) -> str:
    value = value.strip()
    inner = match[1] or match[2] or "" if (match := _LIST.fullmatch(value)) else value
    return f"[{','.join(_text(item, True) for item in _split(inner) if item.strip())}]"


def respell(argument: str, multirun: bool, registry: Registry) -> str:
    """Quote the value of a key that takes text, where the meaning is plain. With -m, commas make a sweep."""
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    if equals and name.startswith(PREFIX):  # which no study need have declared
        return f"++{name}={value}"
    if equals and f"{name}.".startswith((f"{LABELS_KEY}.", "solve.")):  # which are mappings, and null by default
        return f"++{name}={value}"
    annotations = annotations_of(name, registry)
    if not equals or not annotations or (multirun and value.startswith("choice(")):
        return argument
    if all(map(is_text, annotations)):
        is_path = name in PATH_KEYS or any(map(names_a_file, annotations))
        whole = not multirun or name in ("output", "title") or (is_path and _is_file(value))
        return f"{key}={','.join(_text(part, not is_path) for part in ([value] if whole else _split(value)))}"
    if all(map(is_text_list, annotations)):
        require(
            not multirun or value.lstrip().startswith("[") or len(_split(value)) == 1,
            f"With -m, write a list as '{key}=[a,b]', and a sweep over lists as '{key}=[a],[a,b]'.",
        )
        return f"{key}={','.join(map(_text_list, _split(value) if multirun else [value]))}"
    if all(is_text(annotation) or is_text_or_list(annotation) for annotation in annotations):
        parts = _split(value) if multirun else [value]
        spelled = (_text_list(part) if _LIST.fullmatch(part.strip()) else _text(part, True) for part in parts)
        return f"{key}={','.join(spelled)}"
    return argument


def typed_labels(arguments: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The labels that are given one by one, and the other arguments. Hydra would take neither any name nor any words.

    `data.labels.NAME=WORDS` labels a name, and `data.labels.NAME=VALUE=WORDS` one of its values.
    """
    labels, others = {}, []
    for argument in arguments:
        name, equals, words = argument.lstrip("+").partition("=")
        if not (equals and name.startswith(f"{LABELS_KEY}.")) or words.startswith("{") or words == "null":
            others.append(argument)
            continue
        if "=" in words and not _QUOTED.fullmatch(words):
            value, _, words = words.partition("=")
            name += f"={value}"
        labels[name.removeprefix(f"{LABELS_KEY}.")] = match[2] if (match := _QUOTED.fullmatch(words)) else words
    return labels, others


def _is_file(path: str) -> bool:
    return len(path) < 255 and Path(path).is_file()


def parse(argument: str, parser: OverridesParser) -> Override:
    """One override, or an error that shows a spelling that works."""
    try:
        return parser.parse_overrides([argument])[0]
    except HydraException as error:
        key, equals, value = argument.partition("=")
        if not equals:
            advice = f"Write key=value, as in study={Path(argument).stem}, and put quotes around a value with spaces."
        elif value.startswith("c(") and value.endswith(")"):
            advice = f"Write a list in brackets: '{key}=[{value[2:-1]}]'."
        elif value.startswith("{") and key.lstrip("+").startswith(LABELS_KEY):
            advice = f"Give each label by itself, as in '{LABELS_KEY}.arm=Group' and '{LABELS_KEY}.arm=0=Control'."
        elif value.startswith("{"):
            advice = f"Names in braces must be plain. List the values in order, as in '{key}=[0.1,0.2]'."
        elif value.startswith("[") and not value.endswith("]"):
            advice = f"Put quotes around the whole list, as in '{key}=[0.1, 0.2]'."
        else:
            advice = f"If the value is text, type {shlex.quote(f'{key}={quoted(value)}'.replace(chr(39), chr(34)))}."
        raise StudyError(f"Cannot read the argument {argument!r}. {advice}") from error


def _spelled(value: Any, literal: bool) -> str:
    if isinstance(value, Mapping):
        keys = (re.sub(r"([\\ (),=:\[\]{}])", r"\\\1", str(key)) for key in value)
        return (
            "{"
            + ",".join(f"{key}:{_spelled(item, literal)}" for key, item in zip(keys, value.values(), strict=True))
            + "}"
        )
    if isinstance(value, list):
        return f"[{','.join(_spelled(item, literal) for item in value)}]"
    literal = literal and not REFERENCE.fullmatch(str(value))
    return quoted(value, literal) if isinstance(value, str) else "null" if value is None else repr(value)


def scenario_overrides(changes: Any, registry: Registry) -> list[str]:
    """A scenario as overrides. It is a mapping of keys to values, or a list of what one would type."""
    if changes is None or isinstance(changes, list):
        return [respell(str(change), False, registry) for change in changes or []]
    require(isinstance(changes, Mapping), "it must be a mapping such as {estimator: ipw}.")
    overrides = []
    for key, value in changes.items():
        if isinstance(value, Mapping) and key in (*KINDS, *SECTIONS, "vars"):
            nested = {key if name == "name" else f"{key}.{name}": item for name, item in value.items()}
            overrides += scenario_overrides(nested, registry)
        else:
            key = f"++{key}" if str(key).startswith((PREFIX, LABELS_KEY, "solve")) else key
            overrides.append(f"{key}={value if key in KINDS else _spelled(value, key not in PATH_KEYS)}")
    return overrides

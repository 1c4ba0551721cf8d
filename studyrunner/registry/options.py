"""The types that options may have: checking values against them, and writing values back as plain data."""

import dataclasses
import math
import numbers
import os
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

import numpy as np

from studyrunner.errors import StudyError, unknown
from studyrunner.plugin.base import Plugin, option_types, plugin_name, plugins_within
from studyrunner.plugin.kinds.propensity import Propensity
from studyrunner.plugin.options import NAMES_A_FILE, Role

FindPlugin = Callable[[str, str], type[Plugin]]


def option_defaults(cls: type) -> dict[str, Any]:
    """The default, as plain data, of each option that has one."""
    defaults = {}
    for field in dataclasses.fields(cls):
        if field.default is not dataclasses.MISSING:
            defaults[field.name] = to_plain(field.default)
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = to_plain(field.default_factory())
    return defaults


def alternatives(annotation: Any) -> tuple[Any, ...]:
    """The members of a union other than None, or else the annotation alone."""
    members = get_args(annotation) if get_origin(annotation) in (Union, types.UnionType) else (annotation,)
    return tuple(member for member in members if member is not type(None))


def role_of(annotation: Any) -> Role | None:
    """The role that an annotation such as `NumberColumn | None` carries."""
    marks = [mark for member in alternatives(annotation) for mark in getattr(member, "__metadata__", ())]
    return next((mark for mark in marks if isinstance(mark, Role)), None)


def names_a_file(annotation: Any) -> bool:
    """Whether it is `InputFile`, or a union with that."""
    return any(NAMES_A_FILE in getattr(member, "__metadata__", ()) for member in alternatives(annotation))


def is_text(annotation: Any) -> bool:
    """Whether the option takes free text: a name, a path or a formula."""
    return all(member is str or getattr(member, "__origin__", None) is str for member in alternatives(annotation))


def is_text_list(annotation: Any) -> bool:
    """Whether the option takes a list of free text."""
    members = alternatives(annotation)
    return all(get_origin(member) in (tuple, list) and get_args(member)[0] is str for member in members)


def is_text_or_list(annotation: Any) -> bool:
    """Whether the option takes free text or a list of it."""
    members = alternatives(annotation)
    return len(members) == 2 and is_text(members[0]) and is_text_list(members[1])


class Need(NamedTuple):
    """A column or formula that an option names, and the kind of plugin that has the option."""

    role: Role
    name: str
    kind: str
    labels: tuple[str, ...] | None = None  # the column's values that the plugin names, if it can name any
    parts: tuple[str, ...] = ()  # if the option lists several columns, of whose combinations `name` is the column


def data_needs(options: Any) -> Iterator[Need]:
    """The columns and formulas that the plugins in a tree of options name."""
    for plugin in plugins_within(options):
        for name, annotation in option_types(type(plugin)).items():
            role = role_of(annotation)
            value = getattr(plugin, name)
            if role is None or value is None:
                continue
            parts = (value,) if isinstance(value, str) else tuple(value)
            column = "/".join(parts)
            labels = plugin.labels_named.get(column) if isinstance(plugin, Propensity) else None
            yield Need(role, column, plugin.kind, None if labels is None else tuple(labels), parts if parts[1:] else ())


def to_plain(value: Any) -> Any:
    """Options as the dicts, lists and scalars that JSON and YAML can hold."""
    if dataclasses.is_dataclass(value):
        named = {"name": plugin_name(type(value))} if isinstance(value, Plugin) else {}
        return named | {name: to_plain(getattr(value, name)) for name in option_types(type(value))}
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    # An object passed in Python, such as a learner, is only described. No config can bring it back.
    return value if isinstance(value, str | int | float | None) else " ".join(repr(value).split())


def describe_type(annotation: Any) -> str:
    """An annotation in words."""
    members = alternatives(annotation)
    if len(members) > 1:
        return " or ".join(map(describe_type, members))
    member = members[0]
    origin, arguments = get_origin(member), get_args(member)
    if names_a_file(member):
        return "the path of a file"
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if origin in (tuple, list):
        length = f"{len(arguments)} " if origin is tuple and ... not in arguments else ""
        return f"a list of {length}{'numbers' if arguments[0] in (int, float) else 'items'}"
    if origin is dict:
        return "a mapping"
    words = {float: "a number", int: "a whole number", bool: "true or false"}
    return "text" if is_text(member) else words.get(member, "a name or a mapping")


def coerce(annotation: Any, value: Any, key: str, find: FindPlugin) -> Any:
    """`value` as the annotated type, or an error that names `key`. Builds dataclasses and plugins."""
    if annotation is Any or (value is None and type(None) in get_args(annotation)):
        return value
    for member in alternatives(annotation):
        converted = _convert(member, value, key, find)
        if converted is not None:
            return converted
    raise StudyError(f"{key} must be {describe_type(annotation)}, not {value!r}.")


def _convert(annotation: Any, value: Any, key: str, find: FindPlugin) -> Any:
    """The converted value, or None if it has the wrong shape for the annotation."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _convert(arguments[0], value, key, find)
    if origin is Literal:
        if value not in arguments:
            raise unknown(f"value of {key}:", value, map(str, arguments))
        return value
    if origin is dict:
        if not hasattr(value, "items"):
            return None
        return {str(name): coerce(arguments[1], item, f"{key}.{name}", find) for name, item in value.items()}
    if origin in (tuple, list):
        if isinstance(value, str | Mapping) or not np.iterable(value):
            return None
        items = list(value)
        if origin is tuple and ... not in arguments and len(items) != len(arguments):
            return None
        return origin(coerce(arguments[0], item, f"each item of {key}", find) for item in items)
    if dataclasses.is_dataclass(annotation) and isinstance(annotation, type):
        return _build(annotation, value, key, find)
    return _scalar(annotation, value)


def _scalar(annotation: type, value: Any) -> Any:
    truth = isinstance(value, bool | np.bool_)
    number = isinstance(value, numbers.Real) and not truth and math.isfinite(value)
    if annotation is bool:
        return bool(value) if truth else None
    if annotation is float:
        return float(value) if number else None
    if annotation is int:
        return int(value) if number and value == int(value) else None
    if annotation is str:
        return str(value) if number or truth or isinstance(value, str | os.PathLike) else None
    return value if isinstance(value, annotation) else None


def _build(cls: type, value: Any, key: str, find: FindPlugin) -> Any:
    if isinstance(value, cls):
        return value
    if issubclass(cls, Plugin) and isinstance(value, str):
        value = {"name": value}
    if not isinstance(value, Mapping):
        return None
    options = dict(value)
    prefix = f"{key}." if key else ""
    label = ""
    if issubclass(cls, Plugin):
        if "name" not in options:
            raise StudyError(f"{key} needs a 'name' that says which {cls.kind} plugin to use.")
        cls = find(cls.kind, str(options.pop("name")))
        label = f"{key}={plugin_name(cls)}"
    annotations = option_types(cls)
    for name in options.keys() - annotations.keys():
        raise unknown(f"option of {label or key or 'the config'}:", name, annotations)
    for name in sorted(annotations.keys() - options.keys() - option_defaults(cls).keys()):
        raise StudyError(f"{label or 'The config'} needs {prefix}{name}: {describe_type(annotations[name])}.")
    options = {name: coerce(annotations[name], item, prefix + name, find) for name, item in options.items()}
    try:
        return cls(**options)
    except ValueError as error:
        raise StudyError(f"{label}: {error}" if label else str(error)) from error

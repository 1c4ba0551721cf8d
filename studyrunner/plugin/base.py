"""What every plugin has."""

import dataclasses
import functools
import inspect
from abc import ABC
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, get_type_hints

from studyrunner.plugin.data.sample import Sample
from studyrunner.plugin.description import Description

KINDS = (
    "clustering",
    "neighbours",
    "propensity",
    "allocation",
    "f_alpha",
    "program",
    "response",
    "estimator",
    "inference",
    "sensitivity",
    "design",
)


@dataclasses.dataclass(frozen=True)
class Plugin(ABC):
    """A method, as a frozen dataclass whose fields are its options. Check them in `__post_init__`."""

    kind: ClassVar[str]
    name: ClassVar[str]
    #: Options for `studyrunner plugins check` to use, where the defaults are not enough.
    example: ClassVar[dict[str, Any]] = {}
    #: For each option that was added with a default that changes results: the value that a record without it had.
    earlier: ClassVar[dict[str, Any]] = {}

    @property
    def cross_fits(self) -> int:
        """How many random splits of the clusters into folds it wants. The analysis is run for each, and pooled."""
        return 0

    def description(self) -> Description | None:
        """Its part of a report's methods section. By default that quotes the docstring's first line."""
        return None

    def fitted_description(self, model: Any) -> Description | None:
        """`description`, given the model that an estimator or a response fitted for the main results.

        A propensity is given its summary, and a sensitivity the `Choices`. An allocation, an inference method and
        the neighbours are given the sample.
        """
        return None

    def example_sample(self, sample: Sample) -> Sample:
        """The checks' made-up sample, changed where the method needs data of a special kind."""
        return sample


def plugin_name(cls: type[Plugin]) -> str:
    """The registered name, or the class's own for a plugin that is only passed as an instance."""
    return str(vars(cls).get("name", cls.__name__))


def inherits_option(plugin: Plugin, base: type[Plugin], name: str) -> bool:
    """False for a plugin that had an option of its own by that name before its kind gained one."""
    return plugin.__dataclass_fields__[name] is base.__dataclass_fields__[name]


def purpose(cls: type[Plugin]) -> str:
    """The first line of the docstring."""
    return (inspect.getdoc(cls) or "").partition("\n")[0]


def own_description(plugin: Plugin, model: Any = None) -> Description | None:
    """Of its fitted `model` if it can, and never one that it only inherits from another method."""
    fitted = None if model is None else _uninherited(plugin, "fitted_description", model)
    return fitted or _uninherited(plugin, "description")


def _uninherited(plugin: Plugin, method: str, *arguments: Any) -> Description | None:
    author = next(cls for cls in type(plugin).__mro__ if method in vars(cls))
    if (author is not type(plugin) and "name" in vars(author)) or not callable(getattr(plugin, method)):
        return None
    found = getattr(plugin, method)(*arguments)
    return found if isinstance(found, Description) else None


def plugins_within(value: Any) -> Iterator[Plugin]:
    """Every plugin in a tree of options, those nested in other plugins included."""
    if isinstance(value, Plugin):
        yield value
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            if not (item is None or isinstance(item, str | int | float)):
                yield from plugins_within(item)


def _option_types(cls: type) -> dict[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls) if field.init}


#: The annotation of each option of a dataclass.
option_types: Callable[[type], dict[str, Any]] = functools.cache(_option_types)

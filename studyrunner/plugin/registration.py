"""The decorator that gives a plugin its name."""

import dataclasses
import inspect
import re
from collections.abc import Callable
from typing import TypeVar, dataclass_transform

from studyrunner.errors import StudyError, listing
from studyrunner.plugin.base import KINDS, Plugin, option_types

P = TypeVar("P", bound=Plugin)

# Keyed by module too, so that running a notebook cell again replaces its plugin and is no clash.
REGISTERED: dict[tuple[str, str, str], type[Plugin]] = {}


@dataclass_transform(frozen_default=True, kw_only_default=True)
def register(name: str) -> Callable[[type[P]], type[P]]:
    """Make a class a frozen dataclass, and let configs choose it by `name`. Its base class gives its kind.

    Args:
        name: Letters, digits and underscores, as in `estimator=my_method`.

    Example:
        >>> from studyrunner.plugin import Clustering, register
        >>> @register("by_side")
        ... class BySide(Clustering):
        ...     '''The units west and east of a line.'''
        ...
        ...     line: float = 0.0
        ...
        ...     def labels(self, units, rng):
        ...         return 1 * (units.locations("clustering=by_side").values[:, 0] > self.line)
        >>> BySide(line=2).name
        'by_side'
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise StudyError('Write @register("name"), with a name of letters, digits and underscores.')

    def decorate(cls: type[P]) -> type[P]:
        if not issubclass(cls, Plugin) or getattr(cls, "kind", None) not in KINDS:
            raise StudyError(f"{cls.__name__} must subclass a plugin kind, such as Allocation or Estimator.")
        if inspect.isabstract(cls):
            raise StudyError(f"{cls.__name__} must define {listing(sorted(cls.__abstractmethods__))}.")
        if "__dataclass_fields__" not in vars(cls):
            cls = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        if {"name", "kind", "example"} & option_types(cls).keys():
            raise StudyError(f"{cls.__name__} may not call an option 'name', 'kind' or 'example'.")
        cls.name = name
        REGISTERED[cls.kind, name, cls.__module__] = cls
        return cls

    return decorate

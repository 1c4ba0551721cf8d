"""The built-in plugins, for other plugins to build on."""

import importlib
import pkgutil
from typing import Any

from studyrunner.errors import unknown
from studyrunner.plugin.base import KINDS, option_types
from studyrunner.plugin.registration import REGISTERED

_PACKAGE = "studyrunner_plugins"


def built_in(kind: str, name: str, /, **options: Any) -> Any:
    """A built-in plugin, for your own plugin to call. It has the methods of its kind's base class.

    If it is the default of one of your options, users can change it and its options in a config, and any columns and
    formulas that those name are read for it.

    Args:
        kind: The kind of plugin, such as "estimator".
        name: Its name, as `studyrunner plugins` lists it.
        **options: Its options.

    Example:
        >>> from studyrunner.plugin import built_in
        >>> built_in("estimator", "hajek", exposure="count").weighs_by
        'count'
    """
    if kind not in KINDS:
        raise unknown("kind of plugin", kind, KINDS)
    # A plugin's file calls this while the plugins are still being found, so it cannot ask the registry.
    package = importlib.import_module(f"{_PACKAGE}.{kind}")
    files = [f"{package.__name__}.{module.name}" for module in pkgutil.iter_modules(package.__path__)]
    modules = {importlib.import_module(file).__name__ for file in files}
    classes = {cls.name: cls for cls in REGISTERED.values() if cls.__module__ in modules}
    if (cls := classes.get(name)) is None:
        raise unknown(f"built-in {kind}", name, classes)
    for option in options.keys() - option_types(cls).keys():
        raise unknown(f"option of {kind}={name}:", option, option_types(cls))
    return cls(**options)

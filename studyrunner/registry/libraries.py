"""The libraries that a plugin's code imports, and their versions."""

import ast
import functools
import importlib.metadata
import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType


def modules_imported_by(files: Iterable[Path]) -> set[str]:
    """The top-level modules, including those that are imported only inside a function."""
    names = []
    for node in (node for file in files for node in _nodes(file)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return {name.partition(".")[0] for name in names}


def _nodes(file: Path) -> Iterable[ast.AST]:
    try:
        return ast.walk(ast.parse(file.read_bytes()))
    except (SyntaxError, ValueError):  # a helper that cannot be read is one that no running plugin has imported
        return []


def modules_used_in(program: ModuleType | None) -> set[str]:
    """For a script or a notebook, which may have no file: the top-level modules that its global names come from."""
    items = list(vars(program).values()) if program else []
    modules = [item.__name__ for item in items if inspect.ismodule(item)]
    homes = [item.__module__ for item in items if inspect.isclass(item) or inspect.isfunction(item)]
    return {str(name).partition(".")[0] for name in (*modules, *homes)}


def versions_of(modules: Iterable[str]) -> dict[str, str]:
    """By the names under which they are installed. The standard library and files of the user's own have none."""
    others = set(modules) - sys.stdlib_module_names - {"__main__"}
    packages = {package for module in others for package in _packages_by_module().get(module, ())}
    return {package: importlib.metadata.version(package) for package in sorted(packages)}


_packages_by_module = functools.cache(importlib.metadata.packages_distributions)

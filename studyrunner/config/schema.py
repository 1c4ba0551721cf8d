"""Hydra's typed schema, derived from the settings and from each plugin's fields."""

import dataclasses
import functools
from typing import Any, Literal, get_args, get_origin

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from studyrunner.config.plan import COMMANDS
from studyrunner.plugin.base import KINDS, option_types
from studyrunner.registry.names import Registry
from studyrunner.registry.options import alternatives, is_text, option_defaults
from studyrunner.settings import AlphaSettings, AttritionSettings, DataSettings

SECTIONS: dict[str, type] = {"data": DataSettings, "alpha": AlphaSettings, "attrition": AttritionSettings}


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunnerSettings:
    """Top-level keys that say how a study is run and stored. None of them reaches an analysis."""

    title: str | None = None
    headline: str | dict[str, Any] | None = None
    output: str | None = None
    report: bool = True
    overwrite: bool = False
    rerun: bool = False
    workers: int | None = None
    jobs_per_task: int | None = None
    scenarios: dict[str, Any] | None = None
    vars: dict[str, Any] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class DataWording:
    """The keys under `data` that only a report reads."""

    labels: dict[str, Any] | None = None


def _hydra_type(annotation: Any) -> Any:
    """The nearest type that OmegaConf can check. What it cannot is checked when the settings are built."""
    members = alternatives(annotation)
    origin, arguments = get_origin(members[0]), get_args(members[0])
    plain: Any
    if is_text(annotation) or (origin is Literal and all(isinstance(choice, str) for choice in arguments)):
        plain = str
    elif len(members) == 1 and members[0] in (int, float, bool):
        plain = members[0]
    elif len(members) == 1 and origin in (tuple, list) and arguments[0] in (int, float, str):
        plain = list[arguments[0]]  # type: ignore[valid-type]
    else:
        return Any
    return plain | None if type(None) in get_args(annotation) else plain


def _field(default: Any) -> Any:
    if isinstance(default, list | dict) or dataclasses.is_dataclass(default):
        return dataclasses.field(default_factory=lambda: default)
    return dataclasses.field(default=default)


def _node(title: str, *classes: type, **fixed: str) -> type:
    fields: list[Any] = [(name, str, _field(value)) for name, value in fixed.items()]
    for cls in classes:
        defaults = option_defaults(cls)
        for name, annotation in option_types(cls).items():
            if annotation in SECTIONS.values():
                section = _node(name, annotation, *[DataWording] * (annotation is DataSettings))
                fields.append((name, section, _field(section())))
            else:
                default = defaults.get(name, MISSING)
                # Hydra tries to merge a new mapping into a default mapping or list, where a user means to replace it.
                takes_a_mapping = any(get_origin(member) is dict for member in alternatives(annotation))
                would_merge = isinstance(default, dict) or (isinstance(default, list) and takes_a_mapping)
                fields.append((name, _hydra_type(annotation), _field(MISSING if would_merge else default)))
    return dataclasses.make_dataclass(title, fields)


def register_schemas(registry: Registry) -> None:
    """Make each command's top-level schema and every usable plugin known to Hydra."""
    named = ((kind, name, classes) for kind in KINDS for name, classes in registry.plugins(kind).items())
    _register(tuple((kind, name, classes[0]) for kind, name, classes in named if len(classes) == 1))


@functools.lru_cache(maxsize=1)
def _register(plugins: tuple[tuple[str, str, type], ...]) -> None:
    """Hydra's store is global, so it is filled again only when the plugins have changed."""
    store = ConfigStore.instance()
    for command, settings in COMMANDS.items():
        store.repo.pop(f"{command}_schema.yaml", None)
        store.store(f"{command}_schema", _node("config", settings, RunnerSettings))
    for kind in KINDS:
        store.repo.pop(kind, None)
    for kind, name, cls in plugins:
        store.store(name, _node(f"{kind}={name}", cls, name=name), group=kind)


def annotations_of(key: str, registry: Registry) -> list[Any]:
    """Every type that a dotted key can have, over all plugins of its kind."""
    section, _, option = key.rpartition(".")
    if section in KINDS:
        owners: list[type] = [cls for classes in registry.plugins(section).values() for cls in classes]
    elif section:
        owners = [SECTIONS[section]] if section in SECTIONS else []
    else:
        owners = [RunnerSettings]
    return [option_types(cls)[option] for cls in owners if option in option_types(cls)]

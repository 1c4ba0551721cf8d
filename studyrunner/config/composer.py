"""Composing a config with Hydra, and reading it as plain data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra import version
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from studyrunner.config.explanations import explain, how_to_choose
from studyrunner.config.hydra_internals import apply_overrides, create_hydra, has_options
from studyrunner.config.overrides import PATH_KEYS, parse, unquoted
from studyrunner.config.schema import annotations_of, register_schemas
from studyrunner.errors import StudyError, require
from studyrunner.plugin.base import KINDS
from studyrunner.registry.names import Registry
from studyrunner.registry.options import is_text, is_text_list, is_text_or_list

SEARCH_PATH = "hydra.searchpath"


def _without_search_path(overrides: Sequence[str]) -> list[str]:
    return [line for line in overrides if not line.lstrip("+").startswith(f"{SEARCH_PATH}=")]


def _searched(arguments: Sequence[str]) -> list[str]:
    """The sources that hydra.searchpath lists, with folders made absolute."""
    given = [argument for argument in arguments if argument.lstrip("+").startswith(f"{SEARCH_PATH}=")]
    listed = unquoted(parse(given[-1], OverridesParser.create()).value()) if given else []
    require(isinstance(listed, list), f"{SEARCH_PATH} must be a list, as in '{SEARCH_PATH}=[file://shared/conf]'.")
    sources = []
    for source in map(str, listed):
        if source.startswith("file://") or "://" not in source:
            folder = Path(source.removeprefix("file://")).expanduser().resolve()
            require(
                folder.is_dir(), f"The config folder {folder} in {SEARCH_PATH} does not exist. Correct its path there."
            )
            source = f"file://{folder}"
        sources.append(source)
    return sources


class Composer:
    """Hydra, set up for one command. Folders given first win, then the study folder's conf/, then the built-in one."""

    def __init__(
        self,
        command: str,
        registry: Registry,
        folders: Sequence[Path],
        config_name: str | None,
        arguments: Sequence[str] = (),
    ) -> None:
        """Of the command's `arguments`, only hydra.searchpath matters here."""
        self.registry = registry
        self.config_name = config_name or {"run": "config", "simulate": "simulate"}[command]
        for folder in folders:
            require(folder.is_dir(), f"The config folder {folder} does not exist.")
        self._folders = [*folders, *([registry.folder / "conf"] if registry.folder else [])]
        if hydra.__version__.startswith("1.3."):  # later versions have no other behaviour to choose
            version.setbase("1.3")
        register_schemas(registry)
        sources = _searched(arguments)
        self.hydra = create_hydra([folder for folder in self._folders if folder.is_dir()], sources)
        self._folders += [Path(source.removeprefix("file://")) for source in sources if source.startswith("file://")]
        self.parser = OverridesParser.create(self.hydra.config_loader)

    def is_group(self, key: str) -> bool:
        """Whether the key chooses a config, as `study` and `allocation` do, and does not set a value."""
        return "." not in key and has_options(self.hydra, key.partition("@")[0])

    def home(self, study: str | None) -> Path:
        """What relative paths in a study file start from: the folder that holds its conf folder."""
        holders = (folder.parent for folder in self._folders if (folder / "study" / f"{study}.yaml").is_file())
        return next(holders, self.registry.folder or Path.cwd())

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """The config for overrides that hold no sweep."""
        try:
            config = self.hydra.compose_config(self.config_name, _without_search_path(overrides), RunMode.RUN)
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, AttributeError, OSError) as error:
            raise explain(error, self.hydra.config_loader, self.registry, self._folders) from error
        return self._checked(config)

    def vary(self, config: DictConfig, overrides: Sequence[str]) -> DictConfig:
        """A copy with values overridden and without Hydra's part. This is much quicker than composing."""
        varied = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        OmegaConf.set_struct(varied, True)
        parsed = [item for item in self.parser.parse_overrides(list(overrides)) if not item.is_hydra_override()]
        try:
            apply_overrides(parsed, varied)
        except (HydraException, OmegaConfBaseException) as error:
            raise explain(error, self.hydra.config_loader, self.registry, self._folders) from error
        return self._checked(varied)

    def _checked(self, config: DictConfig) -> DictConfig:
        for kind in KINDS:
            if kind in config:
                schema = getattr(OmegaConf.get_type(config, kind), "__name__", "")
                if not OmegaConf.is_dict(config[kind]) or schema != f"{kind}={config[kind].get('name')}":
                    raise how_to_choose(kind)
        return config

    def plain(self, config: DictConfig) -> dict[str, Any]:
        """The config without Hydra's part, as plain data. Required options that are unset are left out."""
        try:
            return self._plain(config, "")
        except OmegaConfBaseException as error:
            raise StudyError(f"Bad value for {error.full_key}: {str(error).splitlines()[0]}") from error

    def _plain(self, node: DictConfig, prefix: str) -> dict[str, Any]:
        plain: dict[str, Any] = {}
        for name, raw in node.items_ex(resolve=False):
            key = f"{prefix}{name!s}"
            if key == "hydra" or (isinstance(raw, str) and raw == MISSING):
                continue
            annotations = [] if key in PATH_KEYS else annotations_of(key, self.registry)
            literal = any(
                test(annotation) for annotation in annotations for test in (is_text, is_text_list, is_text_or_list)
            )
            if not prefix and isinstance(raw, DictConfig) and key not in ("scenarios", "methods"):
                plain[str(name)] = self._plain(raw, f"{key}.")
            elif isinstance(raw, DictConfig) or literal:  # mappings can hold column names and formulas
                plain[str(name)] = unquoted(OmegaConf.to_container(raw) if OmegaConf.is_config(raw) else raw)
            else:
                value = node[name]
                plain[str(name)] = OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        return plain

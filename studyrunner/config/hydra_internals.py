"""Every use of Hydra's private modules, which is what ties the project to tested versions of it."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

__all__ = ["Callbacks", "Hydra", "apply_overrides", "argument_parser", "create_hydra", "has_options", "launch_context"]


def create_hydra(first: Sequence[Path], last: Sequence[str]) -> Hydra:
    """With these folders searched before the built-in configs, and these sources after them."""
    search_path = create_config_search_path("pkg://studyrunner_conf")
    for folder in first:
        search_path.prepend("study", f"file://{folder}", SearchPathQuery(provider="main"))
    for source in last:
        search_path.append("hydra.searchpath", source, SearchPathQuery(provider="main"))
    GlobalHydra.instance().clear()
    return Hydra.create_main_hydra2("studyrunner", search_path)


def argument_parser() -> argparse.ArgumentParser:
    """Hydra's flags. Those that do not work here are not shown."""
    parser = get_args_parser()
    for action in [action for action in parser._actions if action.dest in ("shell_completion", "experimental_rerun")]:
        parser._remove_action(action)  # from the help: it is still parsed, so that it can be refused by name
        parser.set_defaults(**{action.dest: None})
    return parser


def has_options(hydra: Hydra, group: str) -> bool:
    """The loader's own method would first copy every config that it knows."""
    assert isinstance(hydra.config_loader, ConfigLoaderImpl)
    return bool(hydra.config_loader.repository.get_group_options(group))


def apply_overrides(overrides: list[Override], config: DictConfig) -> None:
    ConfigLoaderImpl._apply_overrides_to_config(overrides, config)


class _PlannedLoader(ConfigLoaderImpl):
    """Hands each task its number. Composing a config again would be slow, and could differ from what was checked."""

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        config = OmegaConf.masked_copy(master_config, ["hydra"])
        with open_dict(config):
            config.task = int(sweep_overrides[0].partition("=")[2])
        return config


def launch_context(hydra: Hydra) -> HydraContext:
    """For a launcher whose jobs are given as task=NUMBER. It calls no callbacks, since a task may hold many jobs."""
    return HydraContext(_PlannedLoader(hydra.config_loader.get_search_path()), Callbacks())

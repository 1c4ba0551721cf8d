"""Running a study on tables that are frames or files."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from studyrunner.errors import require
from studyrunner.intake.links.source import link_source
from studyrunner.intake.units import Intake, take_in
from studyrunner.readers.demo import DEMO_PATH
from studyrunner.readers.files import read_table
from studyrunner.readers.frames import read_frame
from studyrunner.readers.table import Read
from studyrunner.registry.input_files import input_files, located
from studyrunner.registry.names import current_registry
from studyrunner.registry.options import data_needs
from studyrunner.settings import AnalysisSettings, DataSettings, S, Settings, build_settings, with_values
from studyrunner.single_run import analyze_intake, read_data


def _path(table: Any) -> str | None:
    if not isinstance(table, str | os.PathLike):
        return None
    return DEMO_PATH if table == DEMO_PATH else str(Path(table).expanduser().resolve())


class Tables(NamedTuple):
    """Each is a frame or a file's path. The links may also be a graph or a sparse matrix."""

    units: Any
    outcomes: Any = None
    links: Any = None


def settings_of(cls: type[S], config: Mapping[str, Any], tables: Tables) -> S:
    """They name the files only if every table is one, since only then can the study be run again from them."""
    if all(table is None or _path(table) for table in tables) and tables.units is not None:
        paths = {"path": _path(tables.units), "outcome_path": _path(tables.outcomes)}
        config = {**config, "data": config["data"] | paths}
    registry = current_registry()
    of_plugins = located(input_files(cls, config, registry.find), lambda key: Path.cwd())
    settings = build_settings(cls, with_values(config, of_plugins), registry)
    if (columns := settings.neighbours.edge_columns) is None:
        return settings
    require(tables.links is None or columns.path is None, "Give the links as edge_table or as a path, and not both.")
    if path := _path(tables.links) or _path(columns.path):
        return dataclasses.replace(settings, neighbours=dataclasses.replace(settings.neighbours, path=path))  # type: ignore[call-arg]
    return settings


def check_links_are_used(tables: Tables, every_settings: Iterable[Settings]) -> None:
    require(
        tables.links is None or any(settings.neighbours.edge_columns for settings in every_settings),
        'edge_table is given, and these neighbours do not use it. Pass neighbours="edges".',
    )


def run_study(tables: Tables, settings: AnalysisSettings) -> xr.Dataset:
    if settings.data.path is not None:
        return analyze_intake(*read_data(settings), settings, current_registry())
    return analyze_intake(intake_of(tables, settings), None, settings, current_registry())


def intake_of(tables: Tables, settings: Settings) -> Intake:
    """For tables that are not all files."""
    data, other = settings.data, dataclasses.replace(settings.data, sheet=None)
    read = _reader(tables.units, data)
    second = None if tables.outcomes is None else _reader(tables.outcomes, other)
    in_memory = None if _path(tables.links) else tables.links  # a path is in the settings
    links = link_source(settings.neighbours.edge_columns, settings.neighbours.edge_condition, data, in_memory)
    return take_in(read, data, data_needs(settings), second, settings.propensity.control_arm, links)


def _reader(table: Any, data: DataSettings) -> Read:
    if path := _path(table):
        return functools.partial(read_table, dataclasses.replace(data, path=path))
    return functools.partial(read_frame, table)

"""Running a study on tables that are frames or files."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from studyrunner.intake.outcomes import Read
from studyrunner.intake.units import take_in
from studyrunner.plugin import Units
from studyrunner.readers.demo import DEMO_PATH
from studyrunner.readers.files import read_table
from studyrunner.readers.frames import read_frame
from studyrunner.registry.names import current_registry
from studyrunner.registry.options import data_needs
from studyrunner.settings import AnalysisSettings, DataSettings, build_settings
from studyrunner.single_run import analyze_intake, read_data


def _path(table: Any) -> str | None:
    if not isinstance(table, str | os.PathLike):
        return None
    return DEMO_PATH if table == DEMO_PATH else str(Path(table).expanduser().resolve())


def settings_of(config: Mapping[str, Any], frame: Any, outcome_table: Any) -> AnalysisSettings:
    """They name the files only if every table is one, since only then can the study be run again from them."""
    if _path(frame) and (outcome_table is None or _path(outcome_table)):
        config = {**config, "data": config["data"] | {"path": _path(frame), "outcome_path": _path(outcome_table)}}
    return build_settings(AnalysisSettings, config, current_registry())


def run_study(frame: Any, outcome_table: Any, settings: AnalysisSettings) -> xr.Dataset:
    if settings.data.path is not None:
        return analyze_intake(*read_data(settings), settings, current_registry())
    second = None if outcome_table is None else _reader(outcome_table, dataclasses.replace(settings.data, sheet=None))
    intake = take_in(
        _reader(frame, settings.data), settings.data, data_needs(settings), second, settings.propensity.control_arm
    )
    results = analyze_intake(intake, "", settings, current_registry())
    clusters, _ = pd.factorize(results["cluster_of_unit"].to_numpy())
    results.attrs["data_sha256"] = _sha256(intake.clustered(clusters))
    return results


def _reader(table: Any, data: DataSettings) -> Read:
    if path := _path(table):
        return functools.partial(read_table, dataclasses.replace(data, path=path))
    return functools.partial(read_frame, table)


def _sha256(units: Units) -> str:
    """A frame has no file to hash, so this is the hash of the values in use."""
    digest = hashlib.sha256()
    tables = (units.covariates, units.coordinates, *units.formulas.values())
    arrays = [units.outcome, units.treatment, units.cluster_labels, *units.columns.values()]
    arrays += [units.eligible, units.weight, units.observed, units.received, *units.subgroups.values()]
    for array in [*arrays, *(table.values for table in tables if table is not None)]:
        if array is not None:
            digest.update((array.astype(str) if array.dtype == object else array).tobytes())
    return digest.hexdigest()

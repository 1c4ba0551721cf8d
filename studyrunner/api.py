"""`analyze`: a study from a data frame."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.errors import StudyWarning, require
from studyrunner.intake.outcomes import Read
from studyrunner.intake.units import take_in
from studyrunner.plugin import Plugin, Units
from studyrunner.readers.table import table_of_frame
from studyrunner.registry.names import current_registry
from studyrunner.registry.options import data_needs
from studyrunner.settings import AnalysisSettings, build_settings
from studyrunner.single_run import analyze_intake

Choice: TypeAlias = str | Mapping[str, Any] | Plugin


def analyze(
    frame: pd.DataFrame,
    *,
    outcome: str,
    treatment: str,
    covariates: Iterable[str] = (),
    cluster: str | Iterable[str] | None = None,
    longitude: str | None = None,
    latitude: str | None = None,
    x: str | None = None,
    y: str | None = None,
    treated: str | float | None = None,
    categorical: Iterable[str] = (),
    where: str | None = None,
    eligible: str | None = None,
    target: str | None = None,
    weight: str | None = None,
    subgroups: Iterable[str] = (),
    received: str | None = None,
    event: str | float | None = None,
    id: str | None = None,
    outcome_table: pd.DataFrame | None = None,
    outcome_key: str | None = None,
    missing: str = "error",
    missing_codes: Iterable[str] = (),
    decimal: str = "auto",
    alpha: float | Iterable[float] | Mapping[str, Any] | None = None,
    clustering: Choice = "column",
    propensity: Choice = "mixed_logit",
    allocation: Choice = "independent_logit",
    f_alpha: Choice = "none",
    program: Choice = "none",
    response: Choice = "logit",
    estimator: Choice = "hajek",
    inference: Choice = "jackknife",
    sensitivity: Choice = "none",
    cluster_weights: str = "equal",
    ratios: bool | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Estimate direct and spillover effects, and return the dataset that `studyrunner run` writes.

    The arguments are the config keys of the same names. A plugin is a name, a mapping such as
    `{"name": "spatial", "sd": 1.0}`, or an instance. `alpha` is the values, or a mapping of the `alpha`
    options. Raises `StudyError` for bad input; doubts are issued as `StudyWarning` and kept in the results.
    """
    if not isinstance(alpha, Mapping):
        alpha = {"values": alpha if alpha is None or np.iterable(alpha) else [alpha]}
    data = {
        "outcome": outcome,
        "treatment": treatment,
        "covariates": [covariates] if isinstance(covariates, str) else covariates,
        "categorical": [categorical] if isinstance(categorical, str) else categorical,
        "cluster": cluster,
        "longitude": longitude,
        "latitude": latitude,
        "x": x,
        "y": y,
        "treated": treated,
        "where": where,
        "eligible": eligible,
        "target": target,
        "weight": weight,
        "subgroups": [subgroups] if isinstance(subgroups, str) else subgroups,
        "received": received,
        "event": event,
        "id": id,
        "outcome_key": outcome_key,
        "missing": missing,
        "missing_codes": [missing_codes] if isinstance(missing_codes, str) else missing_codes,
        "decimal": decimal,
    }
    config = {
        "data": data,
        "alpha": alpha,
        "clustering": clustering,
        "propensity": propensity,
        "allocation": allocation,
        "f_alpha": f_alpha,
        "program": program,
        "response": response,
        "estimator": estimator,
        "inference": inference,
        "sensitivity": sensitivity,
        "cluster_weights": cluster_weights,
        "ratios": ratios,
        "seed": seed,
    }
    registry = current_registry()
    settings = build_settings(AnalysisSettings, config, registry)
    read_outcomes = None if outcome_table is None else _reader(outcome_table)
    intake = take_in(_reader(frame), settings.data, data_needs(settings), read_outcomes)
    results = analyze_intake(intake, "", settings, registry)
    clusters = pd.factorize(results["cluster_of_unit"].to_numpy())[0]
    results.attrs["data_sha256"] = _sha256(intake.clustered(clusters))
    for message in json.loads(results.attrs["warnings"]):
        warnings.warn(message, StudyWarning, stacklevel=2)
    return results


def _reader(frame: pd.DataFrame) -> Read:
    require(isinstance(frame, pd.DataFrame), f"analyze takes a pandas DataFrame, not a {type(frame).__name__}.")
    return lambda wanted: table_of_frame(frame, wanted, [])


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

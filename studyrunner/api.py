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
    cluster: str | None = None,
    longitude: str | None = None,
    latitude: str | None = None,
    x: str | None = None,
    y: str | None = None,
    treated: str | float | None = None,
    categorical: Iterable[str] = (),
    missing: str = "error",
    decimal: str = "auto",
    alpha: float | Iterable[float] | Mapping[str, Any] | None = None,
    clustering: Choice = "column",
    propensity: Choice = "mixed_logit",
    allocation: Choice = "independent_logit",
    f_alpha: Choice = "none",
    estimator: Choice = "hajek",
    inference: Choice = "jackknife",
    cluster_weights: str = "equal",
    ratios: bool | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Estimate direct and spillover effects, and return the dataset that `studyrunner run` writes.

    The arguments are the config keys of the same names. A plugin is a name, a mapping such as
    `{"name": "spatial", "sd": 1.0}`, or an instance. `alpha` is the values, or a mapping of the `alpha`
    options. Raises `StudyError` for bad input; doubts are issued as `StudyWarning` and kept in the results.
    """
    require(isinstance(frame, pd.DataFrame), f"analyze takes a pandas DataFrame, not a {type(frame).__name__}.")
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
        "missing": missing,
        "decimal": decimal,
    }
    config = {
        "data": data,
        "alpha": alpha,
        "clustering": clustering,
        "propensity": propensity,
        "allocation": allocation,
        "f_alpha": f_alpha,
        "estimator": estimator,
        "inference": inference,
        "cluster_weights": cluster_weights,
        "ratios": ratios,
        "seed": seed,
    }
    registry = current_registry()
    settings = build_settings(AnalysisSettings, config, registry)
    intake = take_in(lambda wanted: table_of_frame(frame, wanted, []), settings.data, data_needs(settings))
    results = analyze_intake(intake, _sha256(intake.units), settings, registry)
    for message in json.loads(results.attrs["warnings"]):
        warnings.warn(message, StudyWarning, stacklevel=2)
    return results


def _sha256(units: Units) -> str:
    """A frame has no file to hash, so this is the hash of the values in use."""
    digest = hashlib.sha256()
    tables = (units.covariates, units.coordinates, *units.formulas.values())
    arrays = [units.outcome, units.treatment, units.cluster_labels, *units.columns.values()]
    for array in [*arrays, *(table.values for table in tables if table is not None)]:
        if array is not None:
            digest.update((array.astype(str) if array.dtype == object else array).tobytes())
    return digest.hexdigest()

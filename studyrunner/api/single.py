"""`analyze`: one study of a table."""

import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import xarray as xr

from studyrunner.api.arguments import config_of, presentation
from studyrunner.api.tables import Tables, check_links_are_used, run_study, settings_of
from studyrunner.errors import StudyWarning
from studyrunner.plugin import Plugin
from studyrunner.progress_display import progress_shown

Choice: TypeAlias = str | Mapping[str, Any] | Plugin


def analyze(
    frame: Any,
    *,
    outcome: str,
    treatment: str | None = None,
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
    time: str | Iterable[str] | None = None,
    competing: str | float | Iterable[str | float] = (),
    horizons: float | Iterable[float] = (),
    id: str | Iterable[str] | None = None,
    outcome_table: Any = None,
    outcome_key: str | None = None,
    edge_table: Any = None,
    missing: str = "error",
    missing_codes: Iterable[str] = (),
    decimal: str = "auto",
    sheet: str | None = None,
    encoding: str | None = None,
    alpha: float | Iterable[float] | Mapping[str, Any] | None = None,
    clustering: Choice = "column",
    neighbours: Choice = "cluster",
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
    permutations: int = 0,
    seed: int = 0,
    title: str | None = None,
    headline: str | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Estimate direct and spillover effects, and return the dataset that `studyrunner run` writes.

    `frame`, `outcome_table` and `edge_table` are pandas, polars or Arrow frames, or files' paths. The last may also be
    a networkx graph or a sparse matrix. The other arguments are the config keys of the same names.
    A plugin is a name, a mapping such as `{"name": "spatial", "sd": 1.0}`, or an instance.
    `alpha` is the values, or a mapping of the `alpha` options. Raises `StudyError` for bad input; doubts are issued as
    `StudyWarning` and kept in the results. `summary(results)` shows the main estimates.
    """
    arguments = dict(locals())
    shown = presentation(arguments)
    with progress_shown(in_logs=False):
        tables = Tables(frame, outcome_table, edge_table)
        settings = settings_of(config_of(arguments), tables)
        check_links_are_used(tables, [settings])
        results = run_study(tables, settings)
    for message in json.loads(results.attrs["warnings"]):
        warnings.warn(message, StudyWarning, stacklevel=2)
    results.attrs |= shown
    return results

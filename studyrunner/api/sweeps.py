"""`sweep`: many studies of one table."""

import functools
import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import xarray as xr

from studyrunner.api.arguments import config_of, presentation
from studyrunner.api.jobs import swept
from studyrunner.api.single import analyze
from studyrunner.api.tables import Tables, run_study
from studyrunner.errors import require, unknown
from studyrunner.settings import AnalysisSettings


def with_defaults(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Every argument of `analyze`, from some of them."""
    parameters = inspect.signature(analyze).parameters
    for name in arguments.keys() - parameters.keys():
        raise unknown("argument", name, parameters)
    defaults = {name: None if spec.default is spec.empty else spec.default for name, spec in parameters.items()}
    return defaults | {name: list(value) if isinstance(value, Iterator) else value for name, value in arguments.items()}


def sweep(
    frame: Any,
    grid: Mapping[str, Iterable[Any]] | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    **arguments: Any,
) -> xr.Dataset:
    """Run `analyze` at every point of the grid in every scenario, and return the dataset that a sweep writes.

    A run that raises a `StudyError` is kept as failed, with a warning. Any other error ends the sweep.

    Args:
        frame: The table, as for `analyze`.
        grid: For each key, the values to try. A key is an argument of `analyze`, or a config key such as
            "allocation.sd", which is swept only for the plugins that have it.
        scenarios: For each name, its changes, by the same keys.
        **arguments: The other arguments of `analyze`.

    Example:
        >>> import studyrunner
        >>> roles = {"outcome": "illness", "treatment": "vaccinated", "cluster": "village", "covariates": ["age"]}
        >>> grid = {"estimator": ["hajek", "regression"]}
        >>> runs = studyrunner.sweep("synthetic:demo", grid, alpha=[0.3, 0.5], **roles)
        >>> runs["label"].values.tolist()
        ['estimator=hajek', 'estimator=regression']
    """
    given = with_defaults(arguments)
    shown = presentation(given)
    tables = Tables(frame, given["outcome_table"], given["edge_table"])
    require(grid or scenarios, "A sweep needs a grid, as in grid={'estimator': ['hajek', 'ipw']}, or scenarios.")
    run = functools.partial(run_study, tables)
    return swept(AnalysisSettings, config_of(given), tables, grid, scenarios, run, shown)

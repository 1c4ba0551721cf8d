"""`sweep`: many studies of one table."""

import inspect
import itertools
import json
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from studyrunner import limits
from studyrunner.api.arguments import config_key, config_of, config_value, presentation
from studyrunner.api.single import analyze
from studyrunner.api.tables import Tables, check_links_are_used, run_study, settings_of
from studyrunner.errors import StudyError, StudyWarning, require, unknown
from studyrunner.messages import progress
from studyrunner.plugin import Plugin
from studyrunner.plugin.base import KINDS, option_types
from studyrunner.progress_display import progress_shown
from studyrunner.registry.names import current_registry
from studyrunner.registry.options import to_plain
from studyrunner.report.summary import sweep_cautions
from studyrunner.report.sweep_variables import with_comparisons
from studyrunner.results.stored.sweep import SweepRun, combine, job_label
from studyrunner.settings import AnalysisSettings, value_at

_FOR_ALL_JOBS = (
    "title",
    "headline",
    "labels",
    "data.labels",
    "outcome_table",
    "edge_table",
    "data.path",
    "data.outcome_path",
)


class _Job(NamedTuple):
    label: str
    choices: dict[str, Any]
    settings: AnalysisSettings


def sweep(
    frame: Any,
    grid: Mapping[str, Iterable[Any]] | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    **arguments: Any,
) -> xr.Dataset:
    """Run `analyze` at every point of the grid in every scenario, and return the dataset that a sweep writes.

    A run that fails is kept as failed, with a warning.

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
    parameters = inspect.signature(analyze).parameters
    for name in arguments.keys() - parameters.keys():
        raise unknown("argument", name, parameters)
    defaults = {name: None if spec.default is spec.empty else spec.default for name, spec in parameters.items()}
    given = defaults | arguments
    given |= {name: list(value) for name, value in given.items() if isinstance(value, Iterator)}
    shown = presentation(given)
    tables = Tables(frame, given["outcome_table"], given["edge_table"])
    require(grid or scenarios, "A sweep needs a grid, as in grid={'estimator': ['hajek', 'ipw']}, or scenarios.")
    jobs = _jobs(config_of(given), _axes(grid or {}), scenarios or {}, tables)
    check_links_are_used(tables, (job.settings for job in jobs))
    runs = []
    with progress_shown(in_logs=False):
        for job in progress(jobs, "Jobs", len(jobs)):
            try:
                runs.append(SweepRun(job.label, "", job.choices, run_study(tables, job.settings)))
            except StudyError as error:
                runs.append(SweepRun(job.label, "", job.choices, None, str(error)))
    require(any(run.results is not None for run in runs), f"Every job failed. In {runs[0].label}: {runs[0].error}")
    results = with_comparisons(combine(runs).assign_attrs(shown))
    for message in sweep_cautions(results, most=None):
        warnings.warn(message, StudyWarning, stacklevel=2)
    return results


def _checked(name: str) -> str:
    key = config_key(name)
    require(
        key not in _FOR_ALL_JOBS,
        f"{name} holds for the whole sweep, so it cannot be in its grid or scenarios.",
    )
    return key


def _axes(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    axes = {}
    for name, values in grid.items():
        listed = np.iterable(values) and not isinstance(values, str | Mapping)
        require(listed and (values := list(values)), f"grid[{name!r}] must be a list of the values to try.")
        axes[_checked(name)] = list(values)
    return axes


def _jobs(
    base: dict[str, Any],
    axes: dict[str, list[Any]],
    scenarios: Mapping[str, Mapping[str, Any]],
    tables: Tables,
) -> list[_Job]:
    """Every job is checked before any runs. Points that differ only in options that do not apply are one."""
    require(
        max(len(scenarios), 1) * math.prod(map(len, axes.values())) <= limits.JOBS,
        f"This sweep has over {limits.JOBS:,} jobs, which is the limit. Split it.",
    )
    require(
        all(isinstance(scenario, Mapping) for scenario in scenarios.values()),
        "Each scenario must be a mapping of keys to values.",
    )
    named = {str(name): {_checked(key): value for key, value in keys.items()} for name, keys in scenarios.items()}
    varied = list(dict.fromkeys(key for scenario in named.values() for key in scenario))
    used: set[str] = set()
    jobs: dict[str, _Job] = {}
    for name, point in itertools.product(named or [None], itertools.product(*axes.values())):
        scenario = named.get(name or "", {})
        swept = {key: value for key, value in zip(axes, point, strict=True) if key not in scenario}
        config, applied = _changed(base, swept | scenario, optional=swept.keys())
        swept = {key: _shown(key, value) for key, value in swept.items() if key in applied}
        label = job_label(name, swept) or "base"
        used |= swept.keys()
        try:
            settings = settings_of(config, tables)
        except StudyError as error:
            raise StudyError(f"In the job {label}: {error}") from error
        choices = (
            {} if name is None else {"scenario": name} | {key: value_at(to_plain(settings), key) for key in varied}
        )
        same = jobs.setdefault(label, _Job(label, choices | swept, settings))
        require(
            json.dumps(to_plain(same.settings)) == json.dumps(to_plain(settings)),
            f"Two jobs would both be called {label}.",
        )
    for key in axes.keys() - used:
        raise StudyError(f"{key} would change nothing: no plugin of this sweep has it, or every scenario sets it.")
    return list(jobs.values())


def _shown(key: str, value: Any) -> Any:
    """A plugin without options goes by its name."""
    plain = to_plain(value)
    return plain["name"] if key in KINDS and isinstance(plain, dict) and plain.keys() == {"name"} else plain


def _changed(base: dict[str, Any], changes: dict[str, Any], optional: Iterable[str]) -> tuple[dict[str, Any], set[str]]:
    """The config with the changes, and which of them applied. Plugins are chosen before their options are set."""
    config = dict(base)
    applied = set()
    for key in sorted(changes, key=lambda key: key.count(".")):
        section, _, option = key.partition(".")
        value = config_value(key, changes[key])
        if section not in config:
            raise unknown("key", key, [*config, *config["data"]])
        if option:
            owner = config[section]
            if section in KINDS:
                cls, owner = _options(section, owner)
                if key in optional and option not in option_types(cls):
                    continue
            require(isinstance(owner, Mapping), f"{section} has no options, so {key} cannot be set.")
            value = {**owner, option: value}
        config[section] = value
        applied.add(key)
    return config, applied


def _options(kind: str, plugin: Any) -> tuple[type[Plugin], dict[str, Any]]:
    """A plugin in any of its forms, as its class and a mapping."""
    if isinstance(plugin, Plugin):
        plugin = {"name": to_plain(plugin)["name"]} | {key: getattr(plugin, key) for key in option_types(type(plugin))}
    options = dict(plugin) if isinstance(plugin, Mapping) else {"name": plugin}
    return current_registry().find(kind, str(options.get("name"))), options

"""A grid and scenarios, given in Python, as checked jobs and then as a sweep's dataset."""

import dataclasses
import itertools
import json
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from studyrunner import limits
from studyrunner.api.arguments import config_key, config_value
from studyrunner.api.tables import Tables, check_links_are_used, settings_of
from studyrunner.errors import StudyError, StudyWarning, require, unknown
from studyrunner.messages import progress
from studyrunner.plugin import Plugin
from studyrunner.plugin.base import KINDS, chosen_as, option_types
from studyrunner.progress_display import progress_shown
from studyrunner.registry.names import current_registry
from studyrunner.registry.options import coerce, to_plain
from studyrunner.report.summary import sweep_cautions
from studyrunner.report.sweep_variables import with_comparisons
from studyrunner.results.stored.sweep import SweepRun, combine, job_label
from studyrunner.settings import S, Settings, value_at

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
    settings: Any


def swept(
    cls: type[S],
    config: dict[str, Any],
    tables: Tables,
    grid: Mapping[str, Iterable[Any]] | None,
    scenarios: Mapping[str, Mapping[str, Any]] | None,
    run: Callable[[S], xr.Dataset],
    shown: Mapping[str, str],
) -> xr.Dataset:
    """`run` takes one job's settings, of the class `cls`. `shown` has the attributes that change no number."""
    jobs = _jobs(cls, config, _axes(grid or {}), scenarios or {}, tables)
    check_links_are_used(tables, (job.settings for job in jobs))
    runs = []
    with progress_shown(in_logs=False):
        for job in progress(jobs, "Jobs", len(jobs)):
            try:
                runs.append(SweepRun(job.label, "", job.choices, run(job.settings)))
            except StudyError as error:
                runs.append(SweepRun(job.label, "", job.choices, None, str(error)))
    require(any(run.results is not None for run in runs), f"Every job failed. In {runs[0].label}: {runs[0].error}")
    results = with_comparisons(combine(runs).assign_attrs(shown))
    for message in sweep_cautions(results, most=None):
        warnings.warn(message, StudyWarning, stacklevel=3)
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
    cls: type[Settings],
    base: dict[str, Any],
    axes: dict[str, list[Any]],
    scenarios: Mapping[str, Mapping[str, Any]],
    tables: Tables,
) -> list[_Job]:
    """Every job is checked before any runs. Points that differ only in options that do not apply are one."""
    require(max(len(scenarios), 1) * math.prod(map(len, axes.values())) <= limits.JOBS, limits.TOO_MANY_JOBS)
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
            settings = settings_of(cls, config, tables)
        except StudyError as error:
            raise StudyError(f"In the job {label}: {error}") from error
        choices = (
            {} if name is None else {"scenario": name} | {key: value_at(to_plain(settings), key) for key in varied}
        )
        same = jobs.setdefault(label, _Job(label, choices | swept, settings))
        require(
            json.dumps(to_plain(same.settings)) == json.dumps(to_plain(settings)),
            f"Two jobs would both be called {label}, although their settings differ. Give them as scenarios with "
            "different names.",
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
            if isinstance(owner, Plugin):  # which need not be registered
                if key not in optional or option in option_types(type(owner)):
                    config[section] = _with_option(owner, option, value)
                    applied.add(key)
                continue
            if section in KINDS:
                chosen, owner = _options(section, owner)
                if key in optional and option not in option_types(chosen):
                    continue
            require(isinstance(owner, Mapping), f"{section} has no options, so {key} cannot be set.")
            value = {**owner, option: value}
        config[section] = value
        applied.add(key)
    return config, applied


def _with_option(plugin: Plugin, option: str, value: Any) -> Plugin:
    annotations = option_types(type(plugin))
    if option not in annotations:
        raise unknown(f"option of {chosen_as(plugin)}:", option, annotations)
    checked = coerce(annotations[option], value, f"{plugin.kind}.{option}", current_registry().find)
    return dataclasses.replace(plugin, **{option: checked})


def _options(kind: str, plugin: Any) -> tuple[type[Plugin], dict[str, Any]]:
    """A plugin that is given by name, as its class and a mapping."""
    options = dict(plugin) if isinstance(plugin, Mapping) else {"name": plugin}
    return current_registry().find(kind, str(options.get("name"))), options

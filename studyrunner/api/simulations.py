"""`simulate`: a simulation study in Python."""

import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from studyrunner.analysis.population.partition import partition
from studyrunner.api.arguments import config_of, presentation
from studyrunner.api.jobs import swept
from studyrunner.api.single import Choice
from studyrunner.api.sweeps import with_defaults
from studyrunner.api.tables import Tables, check_links_are_used, intake_of, settings_of
from studyrunner.errors import StudyWarning, require
from studyrunner.intake.units import Intake
from studyrunner.memory import within_memory
from studyrunner.messages import collect_warnings
from studyrunner.plugin import Plugin
from studyrunner.plugin.base import chosen_as
from studyrunner.progress_display import progress_shown
from studyrunner.registry.names import current_registry
from studyrunner.results.stored.headline_choice import with_solved_effect
from studyrunner.settings import SimulationSettings
from studyrunner.simulation.replicates import Simulator
from studyrunner.simulation.solving import solved

_ONLY_FOR_ANALYSES = ("ratios", "permutations")


def simulate(
    frame: Any = None,
    *,
    design: Choice = "table",
    methods: Mapping[str, Mapping[str, Any] | Plugin] | None = None,
    replicates: int = 200,
    attrition: Mapping[str, Any] | None = None,
    solve: Mapping[str, Any] | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    workers: int | None = None,
    **arguments: Any,
) -> xr.Dataset:
    """Try methods on a population whose true effects are known, and return the dataset that the command writes.

    `summary`, `table` and `write_report` show the results, and `tidy(results, replicates=True)` has every estimate.

    Args:
        frame: The table, as for `analyze`, if the design starts from one.
        design: The population: a name, a mapping such as `{"name": "general", "n_clusters": 50}`, or an instance.
        methods: By name, the analyses to compare on the same replicates. Each is a plugin's instance, or a mapping
            with any of "propensity", "response", "estimator", "inference" and "true_propensity". It takes the rest from
            the other arguments.
        replicates: How many times the study is drawn and analysed.
        attrition: How outcomes are lost, as in `{"rate": 0.2}`.
        solve: A mapping such as `{"key": "design.n_clusters", "power": 0.8}`, to find the value with that power.
        grid: For each key, such as "design.n_clusters", the values to try. The results are then a sweep.
        scenarios: For each name, its changes, by the same keys.
        workers: How many processes to use, or None for every core. A study runs in this process alone if it has a data
            frame, or a plugin whose class is not in a package or a study folder.
        **arguments: Those of `analyze`, other than `ratios` and `permutations`.

    Example:
        >>> import studyrunner
        >>> results = studyrunner.simulate(
        ...     design={"name": "general", "n_clusters": 40, "population_size": 200},
        ...     methods={"weights": {"estimator": "hajek"}, "model": {"estimator": "regression"}},
        ...     replicates=5,
        ...     alpha=[0.3, 0.5],
        ... )
        >>> results["indirect"].dims
        ('method_name', 'replicate', 'stat', 'treatment', 'alpha_from', 'alpha_to')
    """
    require(not isinstance(frame, Plugin), "The first argument is the table. Give a design as design=.")
    require(workers is None or workers >= 1, "workers must be at least 1, or None for every core.")
    for name in _ONLY_FOR_ANALYSES:
        require(name not in arguments, f"{name} is for analyze, and a simulation has no use for it. Leave it out.")
    given = with_defaults(arguments)
    shown, tables = presentation(given), Tables(frame, given["outcome_table"], given["edge_table"])
    config = {key: value for key, value in config_of(given).items() if key not in _ONLY_FOR_ANALYSES}
    config |= {"design": design, "replicates": replicates, "attrition": attrition or {}, "solve": solve}
    config["methods"] = _spelled_out(methods)
    config = with_solved_effect(config, given["headline"])

    def run(settings: SimulationSettings) -> xr.Dataset:
        simulator = Simulator(current_registry(), workers, table=_table(tables, settings))
        with within_memory():
            return solved(settings, simulator) if settings.solve else simulator.run(settings)

    if grid or scenarios:
        return swept(SimulationSettings, config, tables, grid, scenarios, run, shown)
    settings = settings_of(SimulationSettings, config, tables)
    check_links_are_used(tables, [settings])
    with progress_shown(in_logs=False):
        results = run(settings)
    for message in json.loads(results.attrs["warnings"]):
        warnings.warn(message, StudyWarning, stacklevel=2)
    return results.assign_attrs(shown)


def _spelled_out(methods: Any) -> Any:
    """An instance stands for the method that differs from the study in that plugin alone."""
    if not isinstance(methods, Mapping):
        return methods
    return {name: {method.kind: method} if isinstance(method, Plugin) else method for name, method in methods.items()}


def _table(tables: Tables, settings: SimulationSettings) -> tuple[Intake, str] | None:
    """The data and its hash, unless the settings name its files."""
    design, has_table = chosen_as(settings.design), tables.units is not None
    require(has_table or not settings.design.uses_data, f"{design} starts from a table. Pass one, or another design.")
    require(settings.design.uses_data or not has_table, f"{design} makes its own units. Leave out the table.")
    if not has_table or settings.data.path is not None:
        return None
    intake = intake_of(tables, settings)
    with collect_warnings():  # which the simulation raises again
        return intake, partition(intake, settings.clustering, settings.neighbours, settings.seed).sha256()

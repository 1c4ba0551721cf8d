"""From settings and a table to a results dataset: what `analyze` and `run` share."""

import functools

import xarray as xr

from studyrunner.analysis.pipeline import run_analysis, single_threaded
from studyrunner.analysis.population.partition import partition
from studyrunner.intake.links.source import link_source
from studyrunner.intake.request import ControlArm
from studyrunner.intake.units import Intake, take_in
from studyrunner.memory import within_memory
from studyrunner.messages import collect_warnings
from studyrunner.plugin import EdgeColumns
from studyrunner.readers.files import data_sha256, outcome_file, read_table
from studyrunner.registry.names import Registry
from studyrunner.registry.options import Need, data_needs
from studyrunner.results.files.provenance import attributes
from studyrunner.results.variables.dataset import build_dataset, wants_ratios
from studyrunner.settings import AnalysisSettings, DataSettings, Settings


def read_data(settings: Settings) -> tuple[Intake, str]:
    """The study's data file, checked, and its SHA-256."""
    sha256 = data_sha256(settings)
    needs, control_arm = tuple(data_needs(settings)), settings.propensity.control_arm
    links = settings.neighbours.edge_columns, settings.neighbours.edge_condition
    return _read_once(settings.data, needs, control_arm, *links, sha256), sha256


@functools.lru_cache(maxsize=2)
def _read_once(
    data: DataSettings,
    needs: tuple[Need, ...],
    control_arm: ControlArm,
    edge_columns: EdgeColumns | None,
    edge_condition: str | None,
    sha256: str,
) -> Intake:
    """The jobs of a sweep mostly read the same columns of the same file."""
    second = outcome_file(data)
    read_outcomes = None if second is None else functools.partial(read_table, second)
    links = link_source(edge_columns, edge_condition, data)
    return take_in(functools.partial(read_table, data), data, needs, read_outcomes, control_arm, links)


def analyze_intake(intake: Intake, sha256: str | None, settings: AnalysisSettings, registry: Registry) -> xr.Dataset:
    """Run the analysis and label its results. `sha256` is None for data that did not all come from files."""
    with collect_warnings() as warnings, single_threaded(), within_memory(), intake.explaining():
        analysis = run_analysis(partition(intake, settings.clustering, settings.neighbours, settings.seed), settings)
        ratios = wants_ratios(analysis, settings.ratios)
    sha256 = sha256 or analysis.partition.sha256()
    every_warning = [*intake.warnings, *warnings]
    attrs = attributes("run", settings, registry, sha256, intake.notes, every_warning, analysis.account.descriptions)
    with within_memory():
        return build_dataset(analysis, intake, ratios, attrs)

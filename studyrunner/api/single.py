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
from studyrunner.settings import AnalysisSettings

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
    outcome_id: str | None = None,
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
    labels: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Estimate direct and spillover effects, and return the dataset that `studyrunner run` writes.

    The ten arguments from `clustering` to `sensitivity` are plugins, which `studyrunner plugins` lists. Give each as a
    name, as a mapping such as `{"name": "spatial", "sd": 1.0}`, or as an instance. Bad input raises `StudyError`.
    Doubts are issued as `StudyWarning`, and kept in the results.

    Args:
        frame: The table, with a row for each unit: a pandas, polars or Arrow frame, or the path of a file.
        outcome: The outcome's column, or a calculation such as "after - before".
        treatment: The treatment's column, or a condition such as "doses >= 2". A trial of whole clusters can name its
            control arm in the propensity instead.
        covariates: The columns to adjust for.
        cluster: The column of clusters, or several whose combinations are the clusters.
        longitude: The column of longitudes, in degrees. Some clusterings, neighbours and allocations need locations.
        latitude: The column of latitudes, in degrees.
        x: A column of planar coordinates, in place of longitude.
        y: The other column of planar coordinates.
        treated: The value of the treatment's column that means treated, if that is not plain.
        categorical: The covariates whose numbers are categories.
        where: A condition that chooses the rows which make up the study.
        eligible: A condition that says who can be treated. The main results are about those units.
        target: A condition that says whose outcomes count. The other units remain as neighbours.
        weight: A column of sampling weights.
        subgroups: Columns, each of whose values is a subgroup with estimates of its own.
        received: The column or condition for the treatment received, if that can differ from the one assigned.
        event: The outcome's value that counts as 1.
        time: The column or calculation of each unit's time of follow-up; or two columns, its start and its end.
        competing: The outcome's values that are competing events.
        horizons: The times by which the risk is wanted. The last is the main outcome's.
        id: The column, or columns, that name each unit once. The other two tables refer to it.
        outcome_table: A second table that holds the outcome, given as `frame` is.
        outcome_key: The second table's column that names the unit to which each of its rows belongs. Without one,
            its rows have no treatment of their own, and the units reach them as their `neighbours`.
        outcome_id: In that case, the second table's column of ids, by which a table of links names its rows.
        edge_table: The links for `neighbours="edges"`: a table given as `frame` is, a networkx graph, or a sparse
            matrix.
        missing: What a missing value does. "error" stops. "drop" keeps a unit without an outcome as a neighbour, and
            leaves out a row that lacks anything else. "adjust" also fills in and flags missing covariates.
        missing_codes: Entries "column=code" for the codes that mean missing.
        decimal: How numbers in text are written: "point", "comma", or "auto" to tell from the values.
        sheet: The sheet of a workbook, or the data frame in an R file.
        encoding: That of a text file, such as "cp1250", if it is not recognised.
        alpha: The values of α, the mean probability of treatment; or a mapping with any of "points", "quantiles" and
            "include". By default there are 20, across the middle of the observed coverage.
        clustering: How units form clusters.
        neighbours: Whose treatments can affect a unit.
        propensity: How treatment came about.
        allocation: How treatment would be handed out at each α.
        f_alpha: Policies under which α varies between clusters.
        program: A change to the observed uptake.
        response: How units with an outcome stand for those without.
        estimator: How mean outcomes are estimated.
        inference: How sampling error is measured.
        sensitivity: A model of hidden confounding.
        cluster_weights: "equal" counts every cluster alike, and "size" counts each by its units' total weight.
        ratios: Whether to store effects as ratios too. None does so for a binary outcome.
        permutations: How many times a trial's arms are drawn again for randomisation tests.
        seed: For everything that is drawn at random, such as folds and the bootstrap.
        title: The report's title.
        headline: The effect that summaries follow: a name such as "overall", or a mapping with "effect" and its
            coordinates.
        labels: Your own words for columns, arms and scenarios, by their names, for every table, figure and sentence.

    Returns:
        An xarray dataset of means, effects, covariances and diagnostics. `summary(results)` shows the main ones.

    Example:
        >>> import studyrunner
        >>> results = studyrunner.analyze(
        ...     "synthetic:demo",
        ...     outcome="illness",
        ...     treatment="vaccinated",
        ...     cluster="village",
        ...     covariates=["age", "income", "region"],
        ...     alpha=[0.3, 0.5],
        ... )
        >>> results["direct"].sel(stat="estimate", alpha=0.3).round().item()
        -2.0
    """
    arguments = dict(locals())
    shown = presentation(arguments)
    with progress_shown(in_logs=False):
        tables = Tables(frame, outcome_table, edge_table)
        settings = settings_of(AnalysisSettings, config_of(arguments), tables)
        check_links_are_used(tables, [settings])
        results = run_study(tables, settings)
    for message in json.loads(results.attrs["warnings"]):
        warnings.warn(message, StudyWarning, stacklevel=2)
    results.attrs |= shown
    return results

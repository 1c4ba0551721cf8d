"""The check of features together: in every known study, an estimator gives the truth or refuses by name."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.errors import StudyError, listing, require
from studyrunner.intake.expressions.formula import ModelFormula
from studyrunner.intake.units import take_in
from studyrunner.messages import progress
from studyrunner.numerics import Array
from studyrunner.plugin import Estimation, Estimator, Inference, Uncertainty
from studyrunner.plugin.options import Role
from studyrunner.readers.frames import read_frame
from studyrunner.registry.names import current_registry
from studyrunner.registry.options import data_needs
from studyrunner.settings import AnalysisSettings, build_settings
from studyrunner.single_run import analyze_intake
from studyrunner.testing.fixtures import Checks, close
from studyrunner.testing.known_studies import DESIGNS, FEATURES, KnownStudy, known_study

#: An estimate may miss the truth by so many standard errors of plain inverse probability weighting, which is noisy.
#: Chance then fails fewer than one check in a thousand.
STANDARD_ERRORS = 5


class _NoIntervals(Inference):
    """Only the estimates are checked, and an estimator's numerical derivatives would be slow for so many clusters."""

    def uncertainty(self, estimation: Estimation, rng: np.random.Generator) -> Uncertainty:
        # With a direction, the run takes these for the groups' influences, and so works out no derivative for those.
        return Uncertainty(np.zeros((len(estimation.groups), *estimation.estimate.shape)), direction=1)


def analysed(study: KnownStudy, **changes: Any) -> xr.Dataset:
    """The study's results, from its table onward, with these changes to its config."""
    registry = current_registry()
    settings = build_settings(AnalysisSettings, study.config | {"inference": _NoIntervals()} | changes, registry)
    table = _with_columns_for(settings.estimator, study.table)
    intake = take_in(functools.partial(read_frame, table), settings.data, data_needs(settings))
    return analyze_intake(intake, "", settings, registry)


def _with_columns_for(estimator: Estimator, table: pd.DataFrame) -> pd.DataFrame:
    """Noise for any column that its options name and the table lacks."""
    rng = np.random.default_rng(0)
    columns = {}
    for role, name, *_ in data_needs(estimator):
        for column in ModelFormula(name, ["x1", "x2"]).columns if role is Role.FORMULA else [name]:
            noise = rng.uniform(0.2, 0.8, len(table))
            columns[column] = noise.round() if role in (Role.BINARY, Role.LABEL) else noise
    return table.assign(**{name: values for name, values in columns.items() if name not in table})


def estimates_of(results: xr.Dataset, name: str, subgroup: str | None) -> Array:
    """The estimates and standard errors, (2, ...), that go with an entry of a study's `truth`."""
    return results[name].sel({"subgroup": subgroup} if subgroup else {}).to_numpy()[:2]


@functools.cache
def _tolerances(design: str, features: tuple[str, ...]) -> dict[tuple[str, str | None], Array]:
    study = known_study(design, features)
    reference = analysed(study, estimator="ipw", inference="sandwich")
    return {key: STANDARD_ERRORS * estimates_of(reference, *key)[1] + 1e-9 for key in study.truth}


def fault(design: str, features: tuple[str, ...], **changes: Any) -> str:
    """What is wrong when that study is analysed with these changes; "" for the truth, or a refusal of the estimator."""
    study = known_study(design, features)
    try:
        results = analysed(study, **changes)
        for (name, subgroup), tolerance in _tolerances(design, features).items():
            what = f"a value of {name} for {subgroup}" if subgroup else f"a value of {name}"
            close(estimates_of(results, name, subgroup)[0], study.truth[name, subgroup], tolerance, what)
    except StudyError as error:
        return "" if "estimator" in str(error) else f"With {listing(features) or 'no feature'}, {error}"
    return ""


def _check(design: str, feature_sets: Sequence[tuple[str, ...]], estimator: Estimator) -> None:
    shown = progress(feature_sets, design.capitalize(), len(feature_sets))
    faults = [found for features in shown if (found := fault(design, features, estimator=estimator))]
    more = f" {len(faults) - 2} more studies fail." if len(faults) > 2 else ""
    require(not faults, " ".join(faults[:2]) + more)


def _checks(claim: str, feature_sets: Sequence[tuple[str, ...]]) -> Checks:
    return {f"{claim} ({design})": functools.partial(_check, design, feature_sets) for design in DESIGNS}


# An estimator may well refuse these two, and would then go unchecked on the others all at once.
_USUAL = tuple(feature for feature in FEATURES if feature not in ("network", "censoring"))
QUICK = _checks(
    "each feature, and all at once, give the truth or a refusal",
    [(), *itertools.combinations(FEATURES, 1), _USUAL, FEATURES],
)
PAIRS = _checks("each pair of features gives the truth or a refusal", [*itertools.combinations(FEATURES, 2)])

"""The check of features together: in every known study, an estimator gives the truth or refuses by name."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from studyrunner.errors import Refusal, StudyError, listing, require
from studyrunner.intake.expressions.formula import ModelFormula
from studyrunner.intake.units import take_in
from studyrunner.messages import progress
from studyrunner.numerics import Array
from studyrunner.plugin import Estimator
from studyrunner.plugin.options import Role
from studyrunner.readers.frames import read_frame
from studyrunner.registry.names import current_registry
from studyrunner.registry.options import data_needs
from studyrunner.settings import AnalysisSettings, build_settings
from studyrunner.single_run import analyze_intake
from studyrunner.testing.fixtures import close
from studyrunner.testing.known_studies import DESIGNS, FEATURES, KnownStudy, known_study
from studyrunner.testing.runs import NoIntervals
from studyrunner.testing.verdicts import Checks, is_refusal
from studyrunner.thresholds import DOUBTFUL_P_VALUE

#: An estimate may miss the truth by so many standard errors of plain inverse probability weighting, which is noisy.
#: Chance then fails fewer than one check in a thousand.
STANDARD_ERRORS = 5


def analysed(study: KnownStudy, **changes: Any) -> xr.Dataset:
    """The study's results, from its table onward, with these changes to its config."""
    registry = current_registry()
    settings = build_settings(AnalysisSettings, study.config | {"inference": NoIntervals()} | changes, registry)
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
    errors = {key: estimates_of(reference, *key)[1] for key in study.truth}
    # Weights have no error where the outcome is constant, as uptake is among the untreated, and a model has a little.
    return {
        key: STANDARD_ERRORS * np.where(error > 1e-9, error, error.max() / 5) + 1e-9 for key, error in errors.items()
    }


def _require_truth(study: KnownStudy, results: xr.Dataset, tolerances: dict[tuple[str, str | None], Array]) -> None:
    for (name, subgroup), tolerance in tolerances.items():
        what = f"a value of {name} for {subgroup}" if subgroup else f"a value of {name}"
        close(estimates_of(results, name, subgroup)[0], study.truth[name, subgroup], tolerance, what)


def fault(design: str, features: tuple[str, ...], **changes: Any) -> str:
    """What is wrong when that study is analysed with these changes, or "". The estimator may raise `Refusal`.

    If its own tests find that one slope does not hold for all units, it is judged on a study in which one does.
    """
    study = known_study(design, features)
    try:
        results = analysed(study, **changes)
        if "additivity_p_value" in results and results["additivity_p_value"].min() < DOUBTFUL_P_VALUE:
            study = known_study(design, features, effects_differ=False)
            results = analysed(study, **changes)
        _require_truth(study, results, _tolerances(design, features))
    except StudyError as error:
        if is_refusal(error, "estimator"):
            raise Refusal(str(error)) from error
        return f"With {listing(features) or 'no feature'}, {error}"
    return ""


def _check(design: str, feature_sets: Sequence[tuple[str, ...]], estimator: Estimator) -> list[str]:
    """The studies that it refused."""
    faults: list[str] = []
    refusals = {}
    for features in progress(feature_sets, design.capitalize(), len(feature_sets)):
        try:
            faults += filter(None, [fault(design, features, estimator=estimator)])
        except Refusal as refusal:
            refusals[features] = refusal
    more = f" In all, {len(faults)} studies fail." if len(faults) > 2 else ""
    require(not faults, " ".join(faults[:2]) + more)
    if len(refusals) == len(feature_sets):
        raise refusals[feature_sets[0]]
    # A study that has a feature which it refuses alone is no news.
    smallest = [features for features in refusals if not any({*other} < {*features} for other in refusals if other)]
    return [" with ".join(features) or "no feature" for features in smallest]


def _checks(claim: str, feature_sets: Sequence[tuple[str, ...]]) -> Checks:
    return {f"{claim} ({design})": functools.partial(_check, design, feature_sets) for design in DESIGNS}


# An estimator may well refuse these two, and would then go unchecked on the others all at once.
_USUAL = tuple(feature for feature in FEATURES if feature not in ("network", "censoring"))
QUICK = _checks(
    "each feature that it takes, and all at once, give the truth",
    [(), *itertools.combinations(FEATURES, 1), _USUAL, FEATURES],
)
PAIRS = _checks("each pair of features that it takes gives the truth", [*itertools.combinations(FEATURES, 2)])

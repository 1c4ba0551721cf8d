"""The bias from each hidden confounder, as one more outcome through every target's weights."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from studyrunner import limits
from studyrunner.analysis.estimation.fitting import Fits, TargetFit
from studyrunner.analysis.estimation.unit_factors import point_estimate
from studyrunner.analysis.population.layout import bias_from
from studyrunner.errors import StudyError, as_clause, require
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import (
    Benchmarks,
    Confounder,
    Estimator,
    EstimatorModel,
    FittedPropensity,
    LeftOut,
    Linearization,
    Mean,
    Sample,
)
from studyrunner.plugin.base import chosen_as, require_support
from studyrunner.plugin.kinds.estimator import build_model
from studyrunner.registry.options import Role, data_needs
from studyrunner.settings import Settings, SimulationSettings

_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Confounding:
    """C hidden confounders, and how their expected values follow the propensity's P parameters."""

    confounders: list[Confounder]
    expected: Array  # (C, n)
    stepped: list[Array]  # P of (C, n), each with one parameter moved by a small step
    influence: Array  # (N, P): of each cluster on the parameters, in steps
    benchmarks: Benchmarks | None
    labels: list[str]


def labels_of(confounders: list[Confounder], together: bool = False) -> list[str]:
    """A confounder of clusters is their random intercept, whose κ is fitted, unless they chose `together`."""
    return [level if level == "cluster" and not together else f"{level}:{kappa:g}" for level, kappa in confounders]


def find_confounding(
    settings: Settings, propensity: FittedPropensity, main: Sample, confounders: list[Confounder] | None = None
) -> Confounding | None:
    """What the sensitivity plugin makes of the fit, for the `confounders` if those are settled.

    `main` is the main target's sample.
    """
    sensitivity = settings.sensitivity
    model, parameters = propensity.model, propensity.parameters
    if not sensitivity.active or isinstance(settings, SimulationSettings):
        return None
    asked, fitted = chosen_as(sensitivity), chosen_as(settings.propensity)
    require(
        not model.randomised,
        f"{asked} has no meaning here: under {fitted} treatment is randomised, so nothing confounds it. "
        "Set sensitivity=none.",
    )
    if (choices := model.choices(parameters)) is None:
        advice = "See help(studyrunner.plugin.PropensityModel)."
        warn(f"{asked} is left out, because the model of {fitted} has no choices method. {advice}")
        return None
    if choices.together:
        require_support(sensitivity, model.sample, {"whole_clusters": fitted}, "Use sensitivity=hidden_confounder.")
    confounders = sensitivity.confounders(choices) if confounders is None else confounders
    if not confounders:
        return None
    check_confounders(confounders, choices.together)
    if choices.learnt:
        advice = "Compare with propensity=mixed_logit."
        warn(
            f"Adjusted intervals and tipping points ignore the error of {fitted}: they take its fitted probabilities "
            f"of treatment as known. {advice}"
        )

    def expected(at: Array) -> Array:
        moved = model.choices(at)
        assert moved is not None
        return np.asarray(sensitivity.expected(model.sample, moved, confounders))

    benchmarks = None
    if main.outcome_weight.any() and not main.is_censored:  # which would bias the covariates' slopes
        formulas = (need.name for need in data_needs(settings.propensity) if need.role is Role.FORMULA)
        terms = main.design(None if main.covariates.terms else next(formulas, None))
        benchmarks = sensitivity.benchmarks(main, choices, terms)
    stepped = [expected(parameters + step) for step in _STEP * np.eye(len(parameters))]
    labels = labels_of(confounders, choices.together)
    return Confounding(confounders, expected(parameters), stepped, propensity.influence / _STEP, benchmarks, labels)


def check_confounders(confounders: list[Confounder], together: bool = False) -> None:
    require(
        len(set(labels_of(confounders, together))) == len(confounders) and all(one.kappa > 0 for one in confounders),
        "A sensitivity plugin may give one confounder of clusters, and those of units need different positive kappas.",
    )


class _FollowingTheFit(EstimatorModel):
    """An estimate for an outcome that depends on the propensity's fit, which a resample moves to first order.

    The exact change would cost more than the refit itself, and the first-order one stays finite under separation.
    """

    def __init__(self, model: EstimatorModel, influence: Array, slopes: Array) -> None:
        """`influence` (N, P) on the parameters, and the estimates' `slopes` (P, 3, K) in them."""
        super().__init__(model.sample, model.weights)
        self._model, self._influence, self._slopes = model, influence, slopes

    def estimate(self, counts: Array, ratio: Array) -> Array:
        with collect_warnings():  # the outcome's own model gives the same
            return self._model.estimate(counts, ratio) + np.tensordot((counts - 1) @ self._influence, self._slopes, 1)

    def linearize(self) -> Linearization:
        fixed = self._model.linearize()
        return fixed._replace(by_count=fixed.by_count + np.tensordot(self._influence, self._slopes, 1))

    def refinement(self, left_out: LeftOut) -> Array:
        return self._model.refinement(left_out)

    def fit_leverage(self) -> Array:
        return self._model.fit_leverage()


def with_biases(fits: Fits, confounding: Confounding | None, estimator: Estimator) -> Fits:
    """The fits, and then for each confounder in turn a fit for each target of the outcome."""
    if confounding is None:
        return fits
    count = len(confounding.confounders)
    means = len(Mean) * fits.regimes.n_places * (len(fits.every) + count * len(fits.of_outcome))
    require(
        means <= limits.JOINT_MEANS,
        f"{count} hidden confounders need the joint covariance of {means:,} means, over the limit of "
        f"{limits.JOINT_MEANS:,}. Use fewer subgroups, or fewer values of alpha or sensitivity.kappa.",
    )
    by_target = [_for_target(fit, confounding, estimator.for_any_outcome()) for fit in fits.of_outcome]
    return Fits(fits.every + [fit for same_confounder in zip(*by_target, strict=True) for fit in same_confounder])


def _for_target(fit: TargetFit, confounding: Confounding, estimator: Estimator) -> list[TargetFit]:
    """A fit for each confounder."""
    targets = [dataclasses.replace(fit.target, variate=bias_from(label)) for label in confounding.labels]
    if fit.model is None:
        return [dataclasses.replace(fit, target=target) for target in targets]
    try:
        with collect_warnings():  # about an outcome that is not the user's
            models = _models(fit, confounding, estimator)
    except StudyError as error:
        warn(f"There is no estimate of {targets[0].title}. {error}")
        return [TargetFit(target, fit.weighting, fit.weights, None, as_clause(error)) for target in targets]
    return [dataclasses.replace(fit, target=target, model=model) for target, model in zip(targets, models, strict=True)]


def _models(fit: TargetFit, confounding: Confounding, estimator: Estimator) -> list[EstimatorModel]:
    assert fit.complete is not None
    first = build_model(estimator, dataclasses.replace(fit.target.sample, outcome=confounding.expected[0]), fit.weights)
    models: list[EstimatorModel] = []
    for confounder, expected in enumerate(confounding.expected):
        model = estimator.with_outcome(first, expected) if confounder else first
        point = point_estimate(model)
        moved = [point_estimate(estimator.with_outcome(first, stepped[confounder])) for stepped in confounding.stepped]
        slopes = np.reshape(moved, (-1, *point.shape)) - point
        models.append(_FollowingTheFit(fit.complete(estimator, model), confounding.influence, slopes))
    return models

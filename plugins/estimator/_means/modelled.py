"""What the estimators with an outcome model share."""

import functools
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from studyrunner.plugin import (
    Array,
    Estimator,
    EstimatorModel,
    Formula,
    LeftOut,
    Linearization,
    Mean,
    Sample,
    Weights,
    require,
)

from ..._wording.phrases import fitted_terms, terms
from .._outcome_models.by_arm import ArmOutcome
from .._outcome_models.by_share import CurvedOutcome, LinearOutcome
from .._outcome_models.outcome_model import Form, OutcomeModel
from .._outcome_models.regressions import LinearRegression, LogisticRegression, LogLinearRegression, Regression
from .weighted import (
    SelfNormalised,
    cluster_shares,
    corrected_by_cluster,
    plain_influence,
    plain_mean,
    plain_unit_influence,
    unit_shares,
)


@dataclass(frozen=True, kw_only=True)
class ModellingEstimator(Estimator):
    """`family=auto` is logistic for an outcome of zeros and ones, and linear otherwise. `log` is quasi-Poisson.

    `formula` replaces the covariates in the outcome model only. `share_df` above 1 makes the share of others
    treated a natural spline.
    """

    family: Literal["auto", "linear", "logistic", "log"] = "auto"
    formula: Formula | None = None
    share_df: int = 1
    handles_targets = True
    handles_neighbours = True
    handles_censoring = True

    def __post_init__(self) -> None:
        require(1 <= self.share_df <= 10, "share_df must be from 1 to 10.")

    def reweighted(self, model: EstimatorModel, weights: Weights) -> EstimatorModel:
        assert isinstance(model, ModelledMean)
        same = weights.counterfactual is model.weights.counterfactual
        outcome = model.outcome if same else model.outcome.under(weights)
        regression = outcome.regression.weighted(self._fit_weight(model.sample, weights))
        return type(model)(model.sample, weights, outcome.with_regression(regression))

    def _fit_weight(self, sample: Sample, weights: Weights) -> Array:
        """Each unit's weight in the outcome model's fit, (n,)."""
        return sample.outcome_weight if sample.follow_up is None else sample.outcome_weight * weights.uncensoring

    def _form(self, sample: Sample, weights: Weights) -> Form:
        """Of the outcome model for this target."""
        return Form(self._family(sample.counted_outcomes), self.share_df)

    def _family(self, outcomes: Array) -> type[Regression]:
        is_binary = np.all((outcomes == 0) | (outcomes == 1)) and np.ptp(outcomes) > 0
        if self.family == "logistic" or (self.family == "auto" and is_binary):
            require(
                outcomes.min() >= 0 and outcomes.max() <= 1,
                "estimator.family=logistic needs an outcome from 0 to 1. Use estimator.family=linear.",
            )
            return LogisticRegression
        if self.family == "log":
            require(
                outcomes.min() >= 0 and outcomes.max() > 0,
                "estimator.family=log needs an outcome that is never negative, and not always 0. "
                "Use estimator.family=linear.",
            )
            return LogLinearRegression
        return LinearRegression

    def for_any_outcome(self) -> Estimator:
        return replace(self, family="linear")

    def with_outcome(self, model: EstimatorModel, outcome: Array) -> EstimatorModel:
        if self.family != "linear":
            return super().with_outcome(model, outcome)
        assert isinstance(model, ModelledMean)
        regression = model.outcome.regression.of(outcome)
        return type(model)(regression.sample, model.weights, model.outcome.with_regression(regression))

    def _regression(self, model: EstimatorModel | None) -> str:
        """The outcome model in words: as it was fitted, or else as the options ask for it."""
        if isinstance(model, ModelledMean):
            inputs = fitted_terms(model.outcome.exposure_in_words, model.adjusts_for)
            return f"a {model.outcome.regression.family} regression of the outcome on {inputs}"
        family = (
            "regression (logistic if the outcome is binary, and otherwise linear)"
            if self.family == "auto"
            else f"{'log-linear' if self.family == 'log' else self.family} regression"
        )
        spline = f" as a natural spline with {self.share_df} degrees of freedom" if self.share_df > 1 else ""
        return (
            f"a {family} of the outcome on own treatment, the share of others treated{spline}, "
            f"their interaction and {terms(self.formula)}"
        )

    def _averaged_over(self, model: EstimatorModel | None) -> str:
        return model.outcome.averaged_over if isinstance(model, ModelledMean) else "the counterfactual"

    def outcome_model(self, sample: Sample, weights: Weights) -> OutcomeModel:
        form = self._form(sample, weights)
        on_the_share = LinearOutcome if form.family is LinearRegression else CurvedOutcome
        kind = on_the_share if weights.counterfactual.trial is None else ArmOutcome
        return kind(sample, sample.design(self.formula), weights, self._fit_weight(sample, weights), form)


class ModelledMean(EstimatorModel):
    """The outcome model's mean under the allocation."""

    def __init__(self, sample: Sample, weights: Weights, outcome: OutcomeModel) -> None:
        super().__init__(sample, weights)
        self.outcome = outcome
        self.coefficients = outcome.regression.coefficients
        self.adjusts_for = outcome.regression.design.covariate_terms

    def cluster_means(self, coefficients: Array) -> Array:
        return np.stack([self.weights.target_means(values) for values in self.outcome.unit_means(coefficients)], axis=1)

    @functools.cached_property
    def _fitted_means(self) -> Array:
        return self.cluster_means(self.coefficients)

    def correction(self, coefficients: Array, counts: Array, ratio: Array) -> Array:
        """What is added to the model's mean, (3, K)."""
        return np.zeros(self.weights.shape[1:])

    def estimate(self, counts: Array, ratio: Array) -> Array:
        if np.all(counts == 1):
            coefficients = self.coefficients
            means = self._fitted_means
        else:
            regression = self.outcome.regression
            coefficients = regression.fit(regression.weight * self.sample.clusters.expand(counts), self.coefficients)
            means = self.cluster_means(coefficients)
        return plain_mean(self.weights, means, counts) + self.correction(coefficients, counts, ratio)

    def cluster_estimates(self) -> Array:
        return self._fitted_means

    def implied_weights(self) -> Array | None:
        """Those of least squares on the same terms. A logistic fit's own vanish where no event was seen."""
        if (mean_terms := self.outcome.mean_terms(unit_shares(self.weights))) is None:
            return None
        regression = self.outcome.regression
        weighted = regression.matrix * regression.weight[:, None]
        spread, axes = np.linalg.eigh(weighted.T @ weighted)
        root = axes.T * np.sqrt(np.maximum(spread, 0))[:, None]
        return np.tensordot(root @ np.linalg.pinv(weighted.T @ regression.matrix, hermitian=True), mean_terms, 1)

    @functools.cached_property
    def _model_gradient(self) -> Array:
        """The derivative of the model's mean in the regression's coefficients, (P, 3, K)."""
        return self.outcome.gradient(self.coefficients, unit_shares(self.weights))

    @functools.cached_property
    def _gradient(self) -> Array:
        """That of the estimates."""
        return self._model_gradient

    def linearize(self) -> Linearization:
        through_coefficients = np.tensordot(self.outcome.regression.influence(), self._gradient, 1)
        by_count = plain_influence(self.weights, self._fitted_means) + through_coefficients
        return Linearization(by_count, np.zeros(by_count.shape), cluster_shares(self.weights)[:, None])

    def linearize_by_unit(self) -> Linearization:
        by_count = np.tensordot(self.outcome.regression.unit_influence(), self._gradient, 1)
        by_count += plain_unit_influence(self.weights, self.outcome.unit_means(self.coefficients))
        return Linearization(by_count, np.zeros((1, 1, 1)), unit_shares(self.weights)[:, None])

    def response_slopes(self, directions: Array) -> Array:
        return np.tensordot(directions.T @ self.outcome.regression.unit_influence(), self._gradient, 1)

    def refinement(self, left_out: LeftOut) -> Array:
        steps = self.outcome.regression.steps_without(left_out.groups)
        return self._changes(left_out, steps) - left_out.changes(self.linearize())

    def _changes(self, left_out: LeftOut, steps: Array) -> Array:
        """In the estimates, (G, 3, K), when leaving each group out moves the coefficients by its `steps` (G, P)."""
        groups, shares = left_out.groups, cluster_shares(self.weights)
        # A step moves the group's own predictions most, and those leave the mean with it.
        slopes, own_steps = self.weights.target_means(self.outcome.regression.covariate_slopes()), groups.expand(steps)
        unusual = np.sum(slopes * own_steps, axis=1, keepdims=True) - own_steps @ (slopes.T @ shares)
        influence = groups.sum(plain_influence(self.weights, self._fitted_means) + (shares * unusual)[:, None])
        remaining = np.maximum(1 - groups.sum(shares), 1e-12)
        return np.tensordot(steps, self._model_gradient, 1) - influence / remaining[:, None]

    def fit_leverage(self) -> Array:
        regression = self.outcome.regression  # whose derivatives say little at an infinite coefficient
        return np.maximum(regression.leverage(), regression.separated * super().fit_leverage())


class CorrectedMean(ModelledMean):
    """That, plus the hajek mean of its residuals."""

    def __init__(self, sample: Sample, weights: Weights, outcome: OutcomeModel) -> None:
        super().__init__(sample, weights, outcome)
        self._normalised = SelfNormalised(weights)

    def _residuals(self, coefficients: Array) -> Array:
        return self.outcome.weighted_residuals(coefficients, self.weights)

    def correction(self, coefficients: Array, counts: Array, ratio: Array) -> Array:
        return self._normalised.mean(self._residuals(coefficients), counts * ratio)

    @functools.cached_property
    def _gradient(self) -> Array:
        ones = np.ones(len(self.sample.clusters))
        slopes = [self._normalised.mean(slope, ones) for slope in self.outcome.residual_slopes(self.weights)]
        return self._model_gradient + slopes

    def _changes(self, left_out: LeftOut, steps: Array) -> Array:
        mass, residuals = self.weights.mass[:, None], self._residuals(self.coefficients)
        total = left_out.totals(mass * residuals)
        for step, slope in zip(steps.T, self.outcome.residual_slopes(self.weights), strict=True):
            total += step[:, None, None] * left_out.totals(mass * slope)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # where one group holds all the weight
            corrections = total / left_out.totals(mass * self.weights.totals)
        return super()._changes(left_out, steps) + corrections - self._normalised.mean(residuals, np.ones(len(mass)))

    def response_slopes(self, directions: Array) -> Array:
        slopes = self._normalised.slopes(self.outcome.regression.residuals(self.coefficients), directions)
        if (marginal := self.outcome.marginal_residuals(self.coefficients)) is not None:
            slopes[:, Mean.MARGINAL] = self._normalised.slopes(marginal, directions)[:, Mean.MARGINAL]
        return super().response_slopes(directions) + slopes

    def cluster_estimates(self) -> Array:
        return corrected_by_cluster(self.weights, self._fitted_means, self._residuals(self.coefficients))

    def linearize(self) -> Linearization:
        correction = self._normalised.linearize(self._residuals(self.coefficients))
        return correction._replace(by_count=super().linearize().by_count + correction.by_count)

    def linearize_by_unit(self) -> Linearization:
        correction = self._normalised.linearize_by_unit(self.outcome.regression.residuals(self.coefficients))
        return correction._replace(by_count=super().linearize_by_unit().by_count + correction.by_count)

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import logsumexp

from studyrunner.numerics import Clusters, expit, softplus
from studyrunner.plugin import (
    Array,
    BinaryColumn,
    Choices,
    Description,
    PropensityModel,
    PropensitySummary,
    Sample,
    StudyError,
    register,
    require,
)

from .._mixed_logit import COEFFICIENTS, SD
from ._mixed_logit_model import MixedLogitModel
from .mixed_logit import MixedLogit


@register("participation")
class Participation(MixedLogit):
    """A mixed logit for who takes part, with treatment randomised among them with a known probability."""

    column: BinaryColumn
    probability: float
    example: ClassVar = {"probability": 2 / 3}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.probability <= 1, "probability must be above 0 and at most 1.")

    def model(self, sample: Sample) -> PropensityModel:
        return _ParticipationModel(sample, self)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: PropensitySummary | None) -> Description:
        return Description(
            f"Those who took part ({self.column}) were treated at random with probability {self.probability:.3g}, "
            f"and we modelled taking part by {self._regression(model)}."
        )


class _Posterior(NamedTuple):
    log_f: Array  # (N,)
    mass: Array  # (N, Q)
    nodes: Array  # (Q,) values of u
    linear: Array  # (n, Q), the log odds of taking part at each node


class _ParticipationModel(PropensityModel):
    """The fit sees participation alone, and f sees treatment alone: P(treated | u) = probability · p(u)."""

    def __init__(self, sample: Sample, options: Participation) -> None:
        self._column, self._probability = options.column, options.probability
        taking_part = dataclasses.replace(sample, treatment=sample.columns[options.column])
        self._fitted = MixedLogitModel(taking_part, options.formula, options.penalty, options.quadrature_points)
        super().__init__(sample, self._fitted.start)

    def _posterior(self, clusters: Clusters, units: slice, parameters: Array) -> _Posterior:
        """The integrand need not have one peak, so the nodes are an even grid, fine enough for the narrowest."""
        sd = parameters[SD]
        spacing = 0.7 / np.sqrt(1 + sd**2 * (1 + clusters.sizes.max() / 4))
        nodes = spacing * np.arange(-(9 // spacing), 9 // spacing + 1)
        linear = (self._fitted.matrix[units] @ parameters[COEFFICIENTS])[:, None] + sd * nodes
        treated = self.sample.treatment[units, None] > 0
        declined = softplus(linear + self._log_placebo)
        log_unit = np.where(treated, np.log(self._probability) + linear, declined) - softplus(linear)
        terms = clusters.sum(log_unit) - nodes**2 / 2 + np.log(spacing / np.sqrt(2 * np.pi))
        log_f = logsumexp(terms, axis=1)
        return _Posterior(log_f, np.exp(terms - log_f[:, None]), nodes, linear)

    @property
    def _log_placebo(self) -> float:
        return np.log1p(-self._probability) if self._probability < 1 else -np.inf

    def log_propensity(self, parameters: Array) -> Array:
        blocks = self.sample.clusters.batches
        return np.concatenate([self._posterior(layout, units, parameters).log_f for _, units, layout in blocks])

    def gradient(self, parameters: Array) -> Array:
        gradient = np.empty((len(self.sample.clusters), len(parameters)))
        for clusters, units, layout in self.sample.clusters.batches:
            _, mass, nodes, linear = self._posterior(layout, units, parameters)
            took_part = np.maximum(self.sample.treatment[units, None], expit(linear + self._log_placebo))
            residual = (took_part - expit(linear)) * layout.expand(mass)
            gradient[clusters, COEFFICIENTS] = layout.sum(self._fitted.matrix[units] * residual.sum(axis=1)[:, None])
            gradient[clusters, SD] = layout.sum(residual @ nodes)
        return gradient

    def log_likelihood(self, parameters: Array) -> Array:
        return self._fitted.log_likelihood(parameters)

    def score(self, parameters: Array) -> Array:
        return self._fitted.score(parameters)

    def information(self, parameters: Array, counts: Array) -> Array:
        return self._fitted.information(parameters, counts)

    def fit(self) -> Array:
        took_part = self._fitted.sample.treatment
        if (outside := self.sample.treatment > took_part).any():
            raise StudyError(
                f"{outside.sum()} treated units did not take part according to {self._column!r}. "
                f"Check {self.sample.where(outside)}."
            )
        require(
            not took_part.all(),
            f"Everyone took part according to {self._column!r}, so there is nothing to fit. "
            "Replace this propensity and its options by "
            f"propensity=two_stage 'propensity.levels=[{self._probability:g}]'.",
        )
        try:
            return self._fitted.fit_among(np.ones(len(self.sample.clusters)))
        except StudyError as error:
            raise StudyError(f"In the model for {self._column!r}, where 'treated' means took part: {error}") from error

    def refit(self, parameters: Array, counts: Array) -> Array:
        return self._fitted.refit(parameters, counts)

    def choices(self, parameters: Array) -> Choices:
        return self._fitted.choices(parameters)

    def treatment_chances(self, parameters: Array) -> Array:
        return self._probability * self.choices(parameters).chances

    def anticipate(self, parameters: Array, counts: Array) -> None:
        self._fitted.anticipate(parameters, counts)

    def summary(self, parameters: Array) -> PropensitySummary:
        return self._fitted.summary(parameters)

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        took_part = self._fitted.redraw(parameters, rng).treatment
        treatment = took_part * (rng.random(len(took_part)) < self._probability)
        columns = {**self.sample.columns, self._column: took_part}
        return dataclasses.replace(self.sample, treatment=treatment, columns=columns)

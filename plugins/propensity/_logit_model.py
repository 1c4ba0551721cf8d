"""The logistic propensity model."""

import dataclasses

import numpy as np

from studyrunner.numerics import Basis, Optimum, expit
from studyrunner.plugin import (
    Array,
    Choices,
    MixtureLaw,
    NeighbourhoodLaw,
    Neighbourhoods,
    PropensityModel,
    PropensitySummary,
    Sample,
    StudyError,
    require,
    warn,
)

from .._mixed_logit.random_intercept import log_marginal
from .._regression.glm import LOGIT, fit_glm, logistic_information, separating_terms
from ._advice import pure_controls, separation_advice


def draw_treatment(sample: Sample, predictor: Array, sd: float, rng: np.random.Generator) -> Sample:
    """The sample with treatment drawn from a random-intercept logistic model."""
    linear = predictor + sample.clusters.expand(sd * rng.standard_normal(len(sample.clusters)))
    return dataclasses.replace(sample, treatment=(rng.random(len(linear)) < expit(linear)).astype(float))


class LogitModel(PropensityModel):
    """Independent treatments. The parameters are coefficients of the whitened columns."""

    noun = "units"

    def __init__(
        self, sample: Sample, formula: str | None, penalty: float, fitted_clusters: float | None = None
    ) -> None:
        """The penalty is shared among the `fitted_clusters`, by default all, as a part of each one's likelihood."""
        self.covariates = covariates = sample.design(formula)
        self.basis = Basis(covariates.values, covariates.terms, "propensity model")
        self.matrix = self.basis.matrix
        super().__init__(sample, np.zeros(self.matrix.shape[1]))
        self._prior = np.zeros((self.matrix.shape[1],) * 2)
        if penalty:
            standardised = self.basis.to_original[1:] * covariates.values.std(axis=0)[:, None]
            self._prior = penalty / (fitted_clusters or len(sample.clusters)) * standardised.T @ standardised

    def _precision(self, size: int) -> Array:
        """One cluster's share of the prior's precision, for so many parameters. Those past the slopes have no prior."""
        precision = np.zeros((size, size))
        precision[: len(self._prior), : len(self._prior)] = self._prior
        return precision

    def log_likelihood(self, parameters: Array) -> Array:
        return self.log_propensity(parameters) - parameters @ self._precision(len(parameters)) @ parameters / 2

    def score(self, parameters: Array) -> Array:
        return self.gradient(parameters) - self._precision(len(parameters)) @ parameters

    def selection(self, parameters: Array) -> Array:
        return self.choices(parameters).log_odds

    def choices(self, parameters: Array) -> Choices:
        return Choices(*self.split(parameters), self.sample.treatment)

    def neighbourhood_law(self, parameters: Array, hoods: Neighbourhoods) -> NeighbourhoodLaw:
        return MixtureLaw.logit_normal(*self.split(parameters), hoods.degree.max())

    def split(self, parameters: Array) -> tuple[Array, float]:
        """The linear predictor (n,) and the random intercept's sd."""
        return self.matrix @ parameters, 0.0

    def log_propensity(self, parameters: Array) -> Array:
        return log_marginal(self.sample.clusters, self.sample.treatment, *self.split(parameters))

    def gradient(self, parameters: Array) -> Array:
        residual = self.sample.treatment - expit(self.matrix @ parameters)
        return self.sample.clusters.sum(self.matrix * residual[:, None])

    def information(self, parameters: Array, counts: Array) -> Array:
        weight = self.sample.clusters.expand(counts)
        return logistic_information(self.matrix, expit(self.matrix @ parameters), weight) + counts.sum() * self._prior

    def fit(self) -> Array:
        parameters = self.fit_among(np.ones(len(self.sample.clusters)))
        if doubt := pure_controls(self.sample):
            warn(doubt)
        return parameters

    def fit_among(self, counts: Array) -> Array:
        """The fit, with its checks, to the clusters whose count (N,) is 1 and not 0."""
        start = np.zeros(self.matrix.shape[1])
        optimum = self._fit_logistic(start, counts, penalised=False)
        self._check_separation(optimum, counts)
        return self._converged(self._fit_logistic(start, counts) if self._prior.any() else optimum)

    def refit(self, parameters: Array, counts: Array) -> Array:
        return self._resampled(self._fit_logistic(parameters, counts), counts)

    def _fit_logistic(self, start: Array, counts: Array, penalised: bool = True) -> Optimum:
        precision = counts.sum() * self._prior if penalised else None
        return fit_glm(LOGIT, self.matrix, self.sample.treatment, self.sample.clusters.expand(counts), start, precision)

    def _check_separation(self, unpenalised: Optimum, counts: Array) -> None:
        present = self.sample.clusters.expand(counts > 0)
        if not (terms := separating_terms(self.basis, unpenalised, present)):
            return
        drift = (self.matrix @ unpenalised.last_step)[present]
        advice = self.separation_advice(terms, drift, counts)
        cause = (
            f"Separation in the propensity model: some {self.noun}' treatment follows exactly from {', '.join(terms)}, "
        )
        require(
            self._prior.any(),
            f"{cause}so they had no chance of the other. {advice} If it is chance, among many covariates or in a "
            "rare category, set propensity.penalty=1 or merge categories.",
        )
        warn(f"{cause}and only the penalty gives them a chance of the other. {advice}")

    def separation_advice(self, terms: list[str], drift: Array, counts: Array) -> str:
        covariates = self.covariates[self.sample.clusters.expand(counts > 0)]
        return separation_advice(self.sample.take(np.flatnonzero(counts)), covariates, terms, drift)

    def _converged(self, optimum: Optimum) -> Array:
        if not optimum.converged:
            moving = self.basis.terms_along(optimum.last_step[: self.matrix.shape[1], None])
            raise StudyError(
                f"The propensity fit did not converge (still moving: {', '.join(moving) or 'the intercept'}). "
                "Try fewer covariates."
            )
        return optimum.parameters

    def _resampled(self, optimum: Optimum, counts: Array) -> Array:
        """A resample's fit. Its propensities have a limit even where a coefficient has none."""
        parameters = self._converged(optimum)
        present = self.sample.clusters.expand(counts > 0)
        require(np.ptp(self.sample.treatment[present]) > 0, f"All {self.noun} have the same treatment.")
        if terms := separating_terms(self.basis, optimum, present):
            warn(f"were separated by {', '.join(terms)} and used the limiting propensities")
        slopes = optimum.flat[: self.matrix.shape[1]]
        if slopes.size and np.abs(slopes).max() > 1e-3:
            warn(f"lost the variation in {', '.join(self.basis.terms_along(slopes))} and were fitted without it")
        return parameters

    def summary(self, parameters: Array) -> PropensitySummary:
        return self.summary_among(parameters, np.ones(len(self.sample.clusters)))

    def summary_among(self, parameters: Array, counts: Array) -> PropensitySummary:
        size = self.matrix.shape[1]
        back = self.basis.to_original
        information = self.information(parameters, counts)
        covariance = np.linalg.pinv(information, hermitian=True)[:size, :size]
        errors = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", back, covariance, back)))
        terms = ("Intercept", *self.covariates.terms)
        return PropensitySummary(
            coefficients=dict(zip(terms, (back @ parameters[:size]).tolist(), strict=True)),
            standard_errors=dict(zip(terms, errors.tolist(), strict=True)),
            sd=self.choices(parameters).sd,
            covariates=self.covariates,
        )

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        return draw_treatment(self.sample, *self.split(parameters), rng)

"""Logistic propensity models, without and with a random intercept."""

import dataclasses

import numpy as np

from studyrunner.numerics import Basis, Optimum, expit, maximize, maximize_together
from studyrunner.plugin import Array, Choices, PropensityModel, PropensitySummary, Sample, StudyError, require, warn

from .._integrand import LARGEST_HERMITE_SD
from .._logistic_regression import fit_logistic, logistic_information, separating_terms
from .._random_intercept import Derivatives, RandomIntercept, log_marginal
from .._resampled_laplace import ResampledLaplace
from ._advice import OFFERED, TRIAL, pure_controls, separation_advice
from ._neighbours_check import check_cluster_means

_LARGEST_SD = 15.0
# Fitting resamples together pays for many of them, and for small data.
_FEWEST_TOGETHER, _MOST_CELLS_TOGETHER = 16, 3_000_000


def draw_treatment(sample: Sample, predictor: Array, sd: float, rng: np.random.Generator) -> Sample:
    """The sample with treatment drawn from a random-intercept logistic model."""
    linear = predictor + sample.clusters.expand(sd * rng.standard_normal(len(sample.clusters)))
    return dataclasses.replace(sample, treatment=(rng.random(len(linear)) < expit(linear)).astype(float))


class LogitModel(PropensityModel):
    """Independent treatments. The parameters are coefficients of the whitened columns."""

    def __init__(
        self, sample: Sample, formula: str | None, penalty: float, fitted_clusters: float | None = None
    ) -> None:
        """The penalty is shared among the `fitted_clusters`, by default all, as a part of each one's likelihood."""
        self._formula, self.covariates = formula, sample.design(formula)
        covariates = self.covariates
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
        return self.split(parameters)[0]

    def choices(self, parameters: Array) -> Choices:
        return Choices(*self.split(parameters), self.sample.treatment)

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
        self.check_neighbours(parameters, np.ones(len(self.sample.clusters)))
        return parameters

    def check_neighbours(self, parameters: Array, counts: Array) -> None:
        if self.covariates.terms:
            (linear, sd), chosen = self.split(parameters), counts > 0
            p = expit(linear)
            variance = 1 / (1 / np.maximum(self.sample.clusters.sum(p * (1 - p)), 1e-9) + sd**2)
            sample = self.sample if chosen.all() else self.sample.take(np.flatnonzero(chosen))
            check_cluster_means(
                sample,
                sample.design(self._formula),
                self._formula,
                self.gradient(parameters)[chosen, 0],
                variance[chosen],
            )

    def fit_among(self, counts: Array) -> Array:
        """The fit, with its checks, to the clusters whose count (N,) is 1 and not 0."""
        weight = self.sample.clusters.expand(counts)
        optimum = fit_logistic(self.matrix, self.sample.treatment, weight, np.zeros(self.matrix.shape[1]))
        if terms := separating_terms(self.basis, optimum, weight > 0):
            drift = (self.matrix @ optimum.last_step)[weight > 0]
            advice = separation_advice(
                self.sample.take(np.flatnonzero(counts)), self.covariates[weight > 0], terms, drift
            )
            cause = (
                f"Separation in the propensity model: some units' treatment follows exactly from {', '.join(terms)}, "
            )
            require(
                self._prior.any(),
                f"{cause}so they had no chance of the other. {advice} If it is chance, among many covariates or in a "
                "rare category, set propensity.penalty=1 or merge categories.",
            )
            warn(f"{cause}and only the penalty gives them a chance of the other. {advice}")
        if self._prior.any():
            optimum = fit_logistic(
                self.matrix, self.sample.treatment, weight, np.zeros(len(self._prior)), counts.sum() * self._prior
            )
        return self._converged(optimum)

    def refit(self, parameters: Array, counts: Array) -> Array:
        weight = self.sample.clusters.expand(counts)
        optimum = fit_logistic(self.matrix, self.sample.treatment, weight, parameters, counts.sum() * self._prior)
        return self._resampled(optimum, counts)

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
        parameters, present = self._converged(optimum), self.sample.clusters.expand(counts > 0)
        require(np.ptp(self.sample.treatment[present]) > 0, "All units have the same treatment.")
        if terms := separating_terms(self.basis, optimum, present):
            warn(f"were separated by {', '.join(terms)} and used the limiting propensities")
        slopes = optimum.flat[: self.matrix.shape[1]]
        if slopes.size and np.abs(slopes).max() > 1e-3:
            warn(f"lost the variation in {', '.join(self.basis.terms_along(slopes))} and were fitted without it")
        return parameters

    def summary(self, parameters: Array) -> PropensitySummary:
        return self.summary_among(parameters, np.ones(len(self.sample.clusters)))

    def summary_among(self, parameters: Array, counts: Array) -> PropensitySummary:
        size, back = self.matrix.shape[1], self.basis.to_original
        information = self.information(parameters, counts)
        covariance = np.linalg.pinv(information, hermitian=True)[:size, :size]
        errors = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", back, covariance, back)))
        terms = ("Intercept", *self.covariates.terms)
        return PropensitySummary(
            coefficients=dict(zip(terms, (back @ parameters[:size]).tolist(), strict=True)),
            standard_errors=dict(zip(terms, errors.tolist(), strict=True)),
            sd=self.split(parameters)[1],
            covariates=self.covariates,
        )

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        return draw_treatment(self.sample, *self.split(parameters), rng)


class MixedLogitModel(LogitModel):
    """Adds sd as the last parameter. `points` changes only the fit; everything else is integrated accurately."""

    def __init__(
        self,
        sample: Sample,
        formula: str | None,
        penalty: float,
        points: int | None,
        fitted_clusters: float | None = None,
    ) -> None:
        super().__init__(sample, formula, penalty, fitted_clusters)
        self.start = np.append(self.start, 0.5)
        self.points = points
        self._likelihood = RandomIntercept(sample.clusters, sample.treatment, self.matrix)
        self._fitted: Array | None = None
        self._latest: tuple[bytes, Derivatives] | None = None
        # What `anticipate` found: fits or starts by their counts, and log f by the parameters.
        self._optima: dict[bytes, Optimum] = {}
        self._starts: dict[bytes, Array] = {}
        self._log_propensities: dict[bytes, Array] = {}

    def split(self, parameters: Array) -> tuple[Array, float]:
        return self.matrix @ parameters[:-1], float(parameters[-1])

    def _accurate(self, parameters: Array, counts: Array) -> Derivatives:
        """Remembered, since the summary and the variance ask for the same thing."""
        key = parameters.tobytes() + counts.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._likelihood.derivatives(parameters, counts, None)
        return self._latest[1]

    def log_propensity(self, parameters: Array) -> Array:
        if self._fitted is not None and np.array_equal(
            parameters, self._fitted
        ):  # whose derivatives will be wanted too
            return self._accurate(parameters, np.ones(len(self.sample.clusters))).log_likelihood
        known = self._log_propensities.get(parameters.tobytes())
        return super().log_propensity(parameters) if known is None else known

    def gradient(self, parameters: Array) -> Array:
        score = self._accurate(parameters, np.ones(len(self.sample.clusters))).score.copy()
        if parameters[-1] == 0:
            score[:, -1] = 0  # exactly, so that the variance drops it and does not regress on rounding error
        return score

    def information(self, parameters: Array, counts: Array) -> Array:
        return self._accurate(parameters, counts).information + counts.sum() * self._precision(len(parameters))

    def fit_among(self, counts: Array) -> Array:
        coverage = self.sample.coverage[counts > 0]
        require(
            np.any((coverage > 0) & (coverage < 1)),
            "No cluster has both treated and untreated units, so the random intercept's sd cannot be estimated "
            "and spillover cannot be told from the direct effect. Check the clusters. "
            f"If each unit is its own cluster, use propensity=logit. "
            f"{OFFERED} {TRIAL}",
        )
        start = np.append(super().fit_among(counts), 0.5)
        if self.points != 1:  # the Laplace approximation gets close at a fraction of the cost
            rough = self._maximize(start, counts, 1, tolerance=1.0)
            start = rough.parameters if rough.converged and rough.parameters[-1] < 3 else start
        self._fitted = parameters = self._converged(self._maximize(start, counts, self.points))
        if parameters[-1] == 0:
            self.warn_of_no_sd()
        return parameters

    def warn_of_no_sd(self) -> None:
        warn(
            "The random intercept's sd is estimated as 0, so the fit equals propensity=logit "
            f"and the score for sd is dropped from the variance. {TRIAL}"
        )

    def refit(self, parameters: Array, counts: Array) -> Array:
        key = parameters.tobytes() + counts.tobytes()
        optimum = self._optima.get(key) or self._maximize(self._starts.get(key, parameters), counts, self.points)
        return self._resampled(optimum, counts)

    def anticipate(self, parameters: Array, counts: Array) -> None:
        """The Laplace fits are the answers if that is the model, and else say how far to move each start."""
        units, size = self.matrix.shape
        if len(counts) < _FEWEST_TOGETHER or units * max(size**2, 600) > _MOST_CELLS_TOGETHER:
            return
        keys, counts = [parameters.tobytes() + own.tobytes() for own in counts], np.vstack([counts, counts.any(axis=0)])
        likelihood = ResampledLaplace(self.sample.clusters, self.sample.treatment, self.matrix, counts)
        precision, totals = self._precision(len(parameters)), counts.sum(axis=1)

        def objective(which: Array, x: Array) -> tuple[Array, Array, Array]:
            inside = np.abs(x[:, -1]) <= 2 * _LARGEST_SD
            value, score, information = likelihood.derivatives(which, np.where(inside[:, None], x, parameters))
            if precision.any():
                pull = totals[which, None] * x @ precision
                value, score = value - (pull * x).sum(axis=1) / 2, score - pull
                information += totals[which, None, None] * precision
            return np.where(inside, value, -np.inf), score, information

        *optima, whole = map(
            _with_positive_sd, maximize_together(objective, np.tile(_off_zero(parameters), (len(counts), 1)))
        )
        found = np.array([own.parameters for own in optima])
        usable = np.flatnonzero([own.converged for own in optima] & (found[:, -1] < LARGEST_HERMITE_SD))
        if self.points == 1:
            usable = usable[np.argsort(found[usable, -1])]
            self._optima = {keys[k]: optima[k] for k in usable}
            self._log_propensities = dict(
                zip(
                    map(np.ndarray.tobytes, found[usable]), likelihood.log_marginals(usable, found[usable]), strict=True
                )
            )
        elif whole.converged:
            self._starts = {keys[k]: found[k] + (parameters - whole.parameters) for k in usable if found[k, -1] < 3}

    def _maximize(self, start: Array, counts: Array, points: int | None, tolerance: float = 1e-8) -> Optimum:
        precision = counts.sum() * self._precision(len(start))

        def objective(parameters: Array) -> tuple[float, Array, Array]:
            if abs(parameters[-1]) > 2 * _LARGEST_SD:
                return -np.inf, parameters, parameters
            values, scores, information = self._likelihood.derivatives(parameters, counts, points)
            pull = precision @ parameters
            return float(counts @ values - pull @ parameters / 2), counts @ scores - pull, information + precision

        return _with_positive_sd(maximize(objective, _off_zero(start), tolerance))

    def _converged(self, optimum: Optimum) -> Array:
        require(
            optimum.parameters[-1] < _LARGEST_SD,
            f"The random intercept's sd grows past {_LARGEST_SD:g}: treatment hardly varies within clusters, "
            f"or the covariates separate it there. Check the clusters, or use fewer covariates. "
            f"{OFFERED} {TRIAL}",
        )
        return super()._converged(optimum)


def _off_zero(start: Array) -> Array:
    """sd = 0 is always stationary, so a search must not start there."""
    return np.append(start[:-1], max(start[-1], 0.1))


def _with_positive_sd(optimum: Optimum) -> Optimum:
    sd = abs(optimum.parameters[-1])
    optimum.parameters[-1] = sd if sd > 1e-3 else 0.0
    return optimum

"""The Cox model of censoring among a target's units: its terms, its refits and its derivatives."""

import functools

import numpy as np

from studyrunner.numerics import independent_columns
from studyrunner.plugin import Array, Covariates, FollowUp, Sample

from .._regression.cox import Cox, CoxFit
from .._regression.exposure import named_columns
from .._regression.leverage import leverage

#: Derivatives follow the baselines in so many periods in all, and in no fewer than the second for each stratum.
_PERIODS, _FEWEST_PERIODS = 12, 4


def _exposure_terms(sample: Sample) -> dict[str, Array]:
    terms = {"own treatment": sample.treatment, "eligibility": 1.0 * sample.can_be_treated}
    if _arms_fix_the_share(sample):
        return terms
    share = sample.share_of_others
    return terms | {"the share of others treated": share, "its product with own treatment": share * sample.treatment}


def _arms_fix_the_share(sample: Sample) -> bool:
    """Whether an arm's clusters of one size all treat the same number, but for rounding."""
    if sample.arm is None or sample.follows_links:
        return False
    plans = np.column_stack([sample.arm[sample.clusters.starts], sample.eligible_sizes])
    plan, treated = np.unique(plans, axis=0, return_inverse=True)[1].ravel(), sample.clusters.sum(sample.treatment)
    fewest = np.full(plan.max() + 1, np.inf)
    np.minimum.at(fewest, plan, treated)
    return bool(np.all(treated <= fewest[plan] + 1))


class CensoringFit:
    """Of the m units of the target, up to the sample's horizon. Earlier horizons share it.

    Its derivatives are in the p coefficients, and in the logarithm of the baseline in each of B periods.
    """

    def __init__(self, sample: Sample, follow_up: FollowUp, covariates: Covariates, strata: Array) -> None:
        """`strata` (n,) numbers groups with their own baselines, which a trial divides further."""
        self._clusters, self.asked = sample.clusters, np.flatnonzero(sample.target_weight > 0)
        cell = np.zeros(len(sample.outcome)) if sample.arm is None else 2 * sample.arm + sample.treatment
        stratum = np.unique((cell * (strata.max() + 1) + strata)[self.asked], return_inverse=True)[1]
        self.is_stratified = bool(stratum.max())
        exposure = named_columns(len(cell), _exposure_terms(sample))
        values = np.hstack([exposure.values, covariates.values])[self.asked]
        scale = np.abs(values).max(axis=0)
        for members in (stratum == code for code in range(stratum.max() + 1)):
            values[members] -= values[members].mean(axis=0)
        kept = np.abs(values).max(axis=0) > 1e-11 * scale
        kept[kept] = independent_columns(values[:, kept])
        of_exposure, of_covariates = np.split(kept, [len(exposure.terms)])
        self.other_terms, self.covariate_terms = exposure.only(of_exposure).terms, covariates.only(of_covariates).terms
        matrix, follow_up = values[:, kept] / values[:, kept].std(axis=0), follow_up[self.asked]
        self.cox = Cox(matrix, stratum, np.minimum(follow_up.time, follow_up.horizon), follow_up.censored)
        self.fitted = self.cox.fit(np.ones(len(matrix)), np.zeros(matrix.shape[1]))
        self._last: tuple[Array, CoxFit] | None = None

    def refit(self, counts: Array) -> CoxFit:
        if self._last is None or not np.array_equal(self._last[0], counts):
            weight = self._clusters.expand(counts)[self.asked]
            self._last = counts.copy(), self.cox.fit(weight, self.fitted.coefficients)
        return self._last[1]

    def for_all(self, values: Array) -> Array:
        """From the target's units (m, ...) to all (n, ...), with 0 for the rest."""
        if len(values) == self._clusters.n_units:
            return values
        spread = np.zeros((self._clusters.n_units, *values.shape[1:]))
        spread[self.asked] = values
        return spread

    @functools.cached_property
    def _in_period(self) -> Array:
        """Booleans (S, B): each stratum's steps, in a few runs of equal length."""
        most = max(_FEWEST_PERIODS, _PERIODS // len(self.cox.spans))
        period = np.zeros(len(self.fitted.steps), dtype=np.intp)
        for number, span in enumerate(self.cox.spans):
            size = span.stop - span.start
            period[span] = number * most + np.arange(size) * most // max(size, 1)
        return period[:, None] == np.unique(period)

    def hazard_slopes(self, steps: Array, stop: Array) -> Array:
        """The derivatives (m, p + B) of each unit's cumulative hazard over the `steps` (S,) before its `stop`."""
        by_period = self.cox.accumulated(self._in_period * steps[:, None], stop)
        by_period *= self.cox.relative_hazard(self.fitted.coefficients)[:, None]
        return np.hstack([self.cox.matrix * by_period.sum(axis=1, keepdims=True), by_period])

    @functools.cached_property
    def _expected(self) -> Array:
        """The part (m, p + B) of each unit's score that the fit expects."""
        return self.hazard_slopes(self.cox.breslow(self.fitted.coefficients), self.cox.stop)

    @functools.cached_property
    def influence(self) -> Array:
        """Each cluster's, (N, p + B)."""
        cox, expected, size = self.cox, self._expected, len(self.fitted.coefficients)
        seen = np.hstack([cox.matrix, self._in_period[np.maximum(cox.stop - 1, 0)]]) * cox.censored[:, None]
        of_terms = cox.matrix.T @ expected
        of_periods = np.hstack([of_terms[:, size:].T, np.diag(expected[:, size:].sum(axis=0))])
        inverse = np.linalg.pinv(np.vstack([of_terms, of_periods]), 1e-12, hermitian=True)
        return self._clusters.sum(self.for_all(seen - expected)) @ inverse

    @functools.cached_property
    def leverage(self) -> Array:
        """Each cluster's in the coefficients, plus its largest share of those at risk in a period: (N,)."""
        by_period = self.for_all(self._expected[:, len(self.fitted.coefficients) :])
        share = (self._clusters.sum(by_period) / np.maximum(by_period.sum(axis=0), 1e-300)).max(axis=1)
        if not self.cox.matrix.size:
            return share
        expected = by_period.sum(axis=1)
        residual = self.for_all(1.0 * self.cox.censored) - expected
        return share + leverage(self._clusters, self.for_all(self.cox.matrix), expected, residual)

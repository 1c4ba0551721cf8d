"""The Cox model of censoring among a target's units: its terms, its refits and its derivatives."""

import functools
from collections.abc import Sequence

import numpy as np

from studyrunner.numerics import independent_columns
from studyrunner.plugin import Array, Covariates, FollowUp, ResponseDirections, Sample

from .._regression.cox import Cox, CoxFit
from .._regression.exposure import named_columns
from .._regression.glm import LOG
from .._regression.leverage import leverage
from .._terms.screen import Regression
from .._terms.term import Term, columns_by_name, factors_of

#: Derivatives follow the baselines between so many knots in all, and no fewer than the second for each stratum.
_KNOTS, _FEWEST_KNOTS = 12, 4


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
    """Of the m units of the target, up to the sample's horizon. Earlier horizons share it."""

    def __init__(
        self, sample: Sample, follow_up: FollowUp, covariates: Covariates, strata: Array, further: Sequence[Term] = ()
    ) -> None:
        """`strata` (n,) numbers groups with their own baselines, which a trial divides further."""
        self._clusters, self.asked = sample.clusters, np.flatnonzero(sample.target_weight > 0)
        cell = np.zeros(len(sample.outcome)) if sample.arm is None else 2 * sample.arm + sample.treatment
        stratum = np.unique((cell * (strata.max() + 1) + strata)[self.asked], return_inverse=True)[1]
        self._stratum, self.is_stratified = stratum, bool(stratum.max())
        exposure = named_columns(len(cell), _exposure_terms(sample) | columns_by_name(further, factors_of(sample)))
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

    def as_regression(self) -> Regression:
        """The Poisson regression that has the same scores, with each unit's fitted hazard as its time at risk."""
        cox = self.cox
        expected = self._hazards(self._breslow[:, None], cox.stop)[:, 0]
        rate = np.divide(cox.censored, expected, out=np.zeros(len(expected)), where=expected > 0)
        held = np.hstack([cox.matrix, self._stratum[:, None] == np.arange(1, self._stratum.max() + 1)])
        return Regression(self.for_all(rate), self.for_all(held), self.for_all(expected), LOG)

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

    def directions(self, horizon: float) -> ResponseDirections:
        """For each unit's cumulative hazard until its time or that horizon: the coefficients, then the baselines."""
        cox, coefficients = self.cox, self.fitted.coefficients
        stop, basis = cox.passed(horizon), self._basis(horizon)
        by_coefficient = self._centred_hazards(self.fitted.steps, stop)
        by_baseline = self._hazards(basis * cox.sensitivity(coefficients)[:, None], stop)
        expected = self._hazards(basis * self._breslow[:, None], cox.stop)
        residuals = self._clusters.sum(self.for_all(self._at_censoring(basis) - expected))
        of_baseline = residuals @ np.linalg.pinv((basis.T * cox.lost) @ basis, 1e-12, hermitian=True)
        return ResponseDirections(
            self.for_all(np.hstack([by_coefficient, by_baseline])), np.hstack([self._influence, of_baseline])
        )

    def _basis(self, horizon: float) -> Array:
        """Functions (S, B) of the steps before the horizon, each linear between knots and within one stratum."""
        most, blocks = max(_FEWEST_KNOTS, _KNOTS // len(self.cox.spans)), []
        for span, times in zip(self.cox.spans, self.cox.step_times, strict=True):
            count = int(np.searchsorted(times, horizon))
            knots = min(most, count)
            block = np.zeros((len(self._breslow), knots))
            distance = np.linspace(0, knots - 1, count)[:, None] - np.arange(knots)
            block[span.start : span.start + count] = np.maximum(1 - np.abs(distance), 0)
            blocks.append(block)
        return np.hstack(blocks)

    @functools.cached_property
    def _breslow(self) -> Array:
        return self.cox.breslow(self.fitted.coefficients)

    @functools.cached_property
    def _relative_hazard(self) -> Array:
        return self.cox.relative_hazard(self.fitted.coefficients)[:, None]

    @functools.cached_property
    def _means_at_risk(self) -> Array:
        return self.cox.means_at_risk(self.fitted.coefficients)

    def _hazards(self, steps: Array, stop: Array) -> Array:
        """Each unit's (m, Q), for Q baselines (S, Q), over the steps before its `stop`."""
        return self._relative_hazard * self.cox.accumulated(steps, stop)

    def _centred_hazards(self, steps: Array, stop: Array) -> Array:
        """The same for one baseline (S,), times the unit's terms less their means among those at risk: (m, p)."""
        own = self.cox.matrix * self._hazards(steps[:, None], stop)
        return own - self._hazards(self._means_at_risk * steps[:, None], stop)

    def _at_censoring(self, values: Array) -> Array:
        """For each unit (m, Q), the values (S, Q) at the step in which it was censored; or 0 if it was not."""
        return np.vstack([np.zeros(values.shape[1]), values])[self.cox.stop * self.cox.censored]

    @functools.cached_property
    def _influence(self) -> Array:
        """Each cluster's on the coefficients, (N, p)."""
        cox, expected = self.cox, self._centred_hazards(self._breslow, self.cox.stop)
        seen = cox.matrix * cox.censored[:, None] - self._at_censoring(self._means_at_risk)
        inverse = np.linalg.pinv(cox.matrix.T @ expected, 1e-12, hermitian=True)
        return self._clusters.sum(self.for_all(seen - expected)) @ inverse

    @functools.cached_property
    def leverage(self) -> Array:
        """Each cluster's in the coefficients, plus its largest share of those at risk around a knot: (N,)."""
        by_knot = self.for_all(self._hazards(self._basis(np.inf) * self._breslow[:, None], self.cox.stop))
        share = (self._clusters.sum(by_knot) / np.maximum(by_knot.sum(axis=0), 1e-300)).max(axis=1, initial=0)
        if not self.cox.matrix.size:
            return share
        expected = by_knot.sum(axis=1)
        residual = self.for_all(1.0 * self.cox.censored) - expected
        return share + leverage(self._clusters, self.for_all(self.cox.matrix), expected, residual)

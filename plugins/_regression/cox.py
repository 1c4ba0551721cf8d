"""Cox's regression of the time to censoring, with a baseline for each stratum and Breslow's treatment of ties."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from studyrunner.numerics import Array, maximize
from studyrunner.plugin import require


class CoxFit(NamedTuple):
    coefficients: Array  # (p,)
    steps: Array  # (S,): the baseline's cumulative hazard rises by so much at each time of censoring


class Cox:
    """For m units. A step is a distinct time of censoring within a stratum, and a stratum's steps are adjacent.

    At tied times the event comes first, so a unit whose event came at a step's time is not at risk in it.
    """

    def __init__(self, matrix: Array, stratum: Array, time: Array, censored: Array) -> None:
        """`matrix` (m, p) is centred and has no intercept. `stratum` (m,) numbers the strata from 0."""
        self.matrix, self.censored, self._stratum = matrix, censored, stratum
        members = [np.flatnonzero(stratum == code) for code in range(stratum.max() + 1)]
        self.step_times = [np.unique(time[units[censored[units]]]) for units in members]
        bounds = np.cumsum([0, *map(len, self.step_times)])
        #: Each stratum's steps among all S.
        self.spans = [slice(*ends) for ends in itertools.pairwise(bounds)]
        self._first = bounds[stratum]
        #: The step (m,) after the last in which each unit is at risk.
        self.stop = self._first + censored
        for units, times in zip(members, self.step_times, strict=True):
            self.stop[units] += np.searchsorted(times, time[units])
        units = np.flatnonzero(self.stop > self._first)
        self._leaving = sparse.csr_array((np.ones(len(units)), (self.stop[units] - 1, units)), (bounds[-1], len(time)))
        #: How many units were censored in each step, (S,).
        self.lost = self._leaving @ (1.0 * censored)

    def first_from(self, horizon: float) -> Array:
        """For each unit (m,), the first step of its stratum that is not before the horizon."""
        return self._first + np.array([np.searchsorted(times, horizon) for times in self.step_times])[self._stratum]

    def passed(self, horizon: float) -> Array:
        """For each unit (m,), the step after the last one that it stayed through before the horizon."""
        return np.minimum(self.stop - self.censored, self.first_from(horizon))

    def _at_risk(self, values: Array) -> Array:
        """The totals (S, ...) of values (m, ...) over the units at risk in each step."""
        totals = self._leaving @ values
        for span in self.spans:
            totals[span] = np.cumsum(totals[span][::-1], axis=0)[::-1]
        return totals

    def accumulated(self, steps: Array, stop: Array) -> Array:
        """For each unit, the total of its stratum's `steps` (S, ...) before `stop` (m,)."""
        totals = np.zeros((len(steps) + 1, *steps.shape[1:]))
        for span in self.spans:  # each on its own, since a stratum's last step may be vast
            totals[span.start + 1 : span.stop + 1] = np.cumsum(steps[span], axis=0)
        return totals[np.where(stop > self._first, stop, 0)]

    def relative_hazard(self, coefficients: Array) -> Array:
        return np.exp(np.clip(self.matrix @ coefficients, -300, 300))

    def fit(self, weight: Array, start: Array) -> CoxFit:
        """With a weight (m,) for each unit."""
        lost = self._leaving @ (weight * self.censored)
        of_the_lost = (weight * self.censored) @ self.matrix

        def objective(coefficients: Array) -> tuple[float, Array, Array]:
            risk = weight * self.relative_hazard(coefficients)
            total = np.maximum(self._at_risk(risk), 1e-300)
            means = self._at_risk(self.matrix * risk[:, None]) / total[:, None]
            expected = risk * self.accumulated(lost / total, self.stop)
            information = (self.matrix.T * expected) @ self.matrix - (means.T * lost) @ means
            return of_the_lost @ coefficients - lost @ np.log(total), of_the_lost - lost @ means, information

        coefficients = start
        if len(start) and lost.any():
            optimum = maximize(objective, start)
            require(optimum.converged, "The censoring model did not converge. Give it fewer terms in response.formula.")
            coefficients = optimum.parameters
        return CoxFit(coefficients, self._steps(weight, coefficients, lost))

    def breslow(self, coefficients: Array) -> Array:
        """The steps (S,) that maximise the likelihood, with every unit counted once."""
        return self.lost / self._at_risk(self.relative_hazard(coefficients))

    def sensitivity(self, coefficients: Array) -> Array:
        """The derivative of each fitted step (S,) in the logarithm of Breslow's. It is 0 where nobody stays."""
        staying = 1 - self.lost / self._at_risk(np.ones(len(self.stop)))
        return np.divide(self.breslow(coefficients), staying, out=np.zeros(len(staying)), where=staying > 0)

    def means_at_risk(self, coefficients: Array) -> Array:
        """Of the terms in each step, (S, p), weighted by the hazards."""
        hazard = self.relative_hazard(coefficients)[:, None]
        return self._at_risk(self.matrix * hazard) / self._at_risk(hazard)

    def _steps(self, weight: Array, coefficients: Array, lost: Array) -> Array:
        """Breslow's, with the share lost turned into a hazard. Without terms they give Kaplan and Meier's curve."""
        number, total = self._at_risk(np.column_stack([weight, weight * self.relative_hazard(coefficients)])).T
        share = np.minimum(lost / np.maximum(number, 1e-300), 1 - 1e-12)
        return -np.log1p(-share) * number / np.maximum(total, 1e-300)

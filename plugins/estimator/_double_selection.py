"""Which terms of a unit's context an outcome model needs: those that predict the outcome, or the treatment.

A term that predicts neither can do little harm, since the bias from leaving it out is the product of two small effects.
"""

import numpy as np
from scipy.special import chdtrc

from studyrunner.plugin import Array, Covariates, Sample, warn

from .. import _thresholds as thresholds
from .._wording.phrases import joined
from ._context import Term, in_words


class _Screen:
    """Score tests of further columns in a linear regression whose errors are equally correlated within a cluster."""

    def __init__(self, sample: Sample, rows: Array, held: Array, offered: Array, response: Array) -> None:
        """Among the `rows` (n,), of the response (n,) on the columns `held` (n, p) and any `offered` (n, c)."""
        columns = np.column_stack([offered, held, response])
        columns -= rows @ columns / rows.sum()
        columns *= rows[:, None]
        sums, sizes = sample.clusters.sum(columns), sample.clusters.sum(rows)
        products = columns.T @ columns
        scale = np.outer(*[np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1))] * 2)
        # Sums of products over units and over clusters' totals, of what the columns held so far leave unexplained.
        self._by_unit, self._by_cluster = products / scale, sums.T @ sums / scale
        self._units, self._pairs, self._clusters = sizes.sum(), sizes @ (sizes - 1), np.count_nonzero(sizes)
        self._spent = 1.0  # the degrees of freedom that the fit took from the clusters
        self.hold(np.arange(offered.shape[1], columns.shape[1] - 1))

    def hold(self, positions: Array) -> None:
        """Add these columns to the regression."""
        for k in positions:
            if (length := self._by_unit[k, k]) > 1e-9:
                self._spent += min(1, self._by_cluster[k, k] / length / (1 + self._pairs / self._units))
                slopes = self._by_unit[k] / length
                self._by_unit -= np.outer(slopes, slopes) * length
                self._by_cluster -= np.outer(slopes, self._by_cluster[k])
                self._by_cluster -= np.outer(self._by_cluster[:, k], slopes)

    def p_value(self, positions: Array) -> float:
        """Of these columns together. It is 1 if they add nothing, or if nothing is left to explain."""
        total, block = self._by_unit[-1, -1], np.ix_(positions, positions)
        lengths, axes = np.linalg.eigh(self._by_unit[block])
        if total < 1e-12 or not (axes := axes[:, lengths > 1e-9]).size:
            return 1.0
        of_totals = self._by_cluster[-1, -1] * self._clusters / max(self._clusters - self._spent, 1)
        shared = np.clip((of_totals - total) / self._pairs, 0, total / self._units) if self._pairs else 0
        variance = (total / self._units - shared) * self._by_unit[block] + shared * self._by_cluster[block]
        score = self._by_unit[-1, positions] @ axes
        return float(chdtrc(len(score), score @ np.linalg.pinv(axes.T @ variance @ axes, hermitian=True) @ score))


def _screens(sample: Sample, covariates: Covariates, offered: Array) -> list[_Screen]:
    share, treatment = sample.share_of_others, sample.treatment
    exposure = np.column_stack([treatment, share, treatment * share, sample.can_be_treated, covariates.values])
    return [
        _Screen(sample, 1.0 * rows, held, offered, response)
        for rows, held, response in (
            (sample.outcome_weight > 0, exposure, sample.outcome),
            (sample.can_be_treated, covariates.values, treatment),
        )
        if rows.any()
    ]


def _information(sample: Sample) -> float:
    """How many neighbourhoods have an outcome; or the events of a binary outcome, if those are fewer."""
    responded = 1.0 * (sample.outcome_weight > 0)
    neighbourhoods = np.sum(responded / (1 + sample.neighbours.sum(responded)))
    outcomes = sample.counted_outcomes
    if np.all((outcomes == 0) | (outcomes == 1)):
        return float(min(neighbourhoods, outcomes.sum(), len(outcomes) - outcomes.sum()))
    return float(neighbourhoods)


def select(sample: Sample, covariates: Covariates, terms: list[Term]) -> list[Term]:
    """The routine terms, if the study can bear them all; and then one at a time, the term with the most evidence."""
    if not terms:
        return []
    bounds = np.cumsum([0, *(term.values.shape[1] for term in terms)])
    positions = {term: np.arange(bounds[k], bounds[k + 1]) for k, term in enumerate(terms)}

    def columns_of(some: list[Term]) -> Array:
        return np.array([k for term in some for k in positions[term]], dtype=np.intp)

    screens = _screens(sample, covariates, np.hstack([term.values for term in terms]))
    information, routine = _information(sample), [term for term in terms if term.is_routine]
    chosen: set[Term] = set()
    entering = routine if len(routine) * thresholds.NEIGHBOURHOODS_PER_ROUTINE_MEAN <= information else []
    while True:
        chosen.update(entering)
        for screen in screens:
            screen.hold(columns_of(entering))
        steps = [[term] for term in terms if term not in chosen]
        if len(others := [term for term in routine if term not in chosen]) > 1:
            steps.append(others)  # many weak confounders show only together
        evidence = [
            min(screen.p_value(columns_of(step)) for screen in screens) / _level(step[0], len(covariates.terms))
            for step in steps
        ]
        if min(evidence, default=1) >= 1:
            break
        best = steps[int(np.argmin(evidence))]
        entering = [term for term in (*best[0].needs, *best) if term not in chosen]
        if len(columns_of([*chosen, *entering])) > max(1, information / thresholds.NEIGHBOURHOODS_PER_CONTEXT_TERM):
            _warn_of_no_room(best, min(evidence))
            break
    return [term for term in terms if term in chosen]


def _level(term: Term, n_covariates: int) -> float:
    """Lenient for a plain mean. The other terms are many, and most studies need none of them."""
    return thresholds.MEAN_LEVEL if term.is_routine else thresholds.CURVE_LEVEL / max(n_covariates, 1)


def _warn_of_no_room(terms: list[Term], evidence: float) -> None:
    if evidence < thresholds.LEFT_OUT_EVIDENCE:
        warn(
            f"The outcome model has no room for {joined(in_words(terms))}, though the data suggest it. The study has "
            "too few clusters or events for more terms, so the spillover may be confounded."
        )

"""The jackknife's real refits, and which groups need one. `changes` (G, 3, K) are what leaving each out does."""

import numpy as np

from studyrunner.plugin import Array, Estimation, Mean, progress

from ._one_step import DOMINANT_SHARE, OneStep

_LARGEST_FACTOR = 2.0
_FEWEST_REFITS = 3
_LEAST_PROBED = 1e-3


def refit(estimation: Estimation, changes: Array, groups: Array) -> None:
    """Overwrite the changes of the groups at these positions with exact ones."""
    counts = (1.0 * (estimation.groups.of_cluster != group) for group in groups)
    estimates = progress(estimation.resample_each(counts), "Jackknife", len(groups))
    for group, estimate in zip(groups, estimates, strict=True):
        changes[group] = estimate - estimation.estimate


def changes_within(tolerance: float, estimation: Estimation, refine: bool) -> Array:
    """Changes from derivatives, with refits until the relative error left in every variance is under the tolerance.

    A variance errs twice as much as its standard error, so that leaves a margin of two.
    """
    step = OneStep(estimation)
    doubtful = step.dominant | step.outlying | (step.reach > DOMINANT_SHARE)
    if _LARGEST_FACTOR * step.reach.mean() < tolerance and not doubtful.any():
        changes = step.first_order()
        if not _may_err(changes, step.reach, tolerance)[:, estimation.judged].any():
            return changes
    changes, information_held = step.second_order(refine)
    doubtful |= information_held > DOMINANT_SHARE
    refit(estimation, changes, np.flatnonzero(doubtful))  # which say little of how well the rest are predicted
    audit = _Audit(_squared_contrasts(changes, estimation.judged), step.reach + information_held, ~doubtful)
    while (batch := audit.next_batch(tolerance)) is not None:
        refit(estimation, changes, batch)
        audit.record(batch, _squared_contrasts(changes[batch], estimation.judged))
    return changes


def _may_err(changes: Array, reach: Array, tolerance: float) -> Array:
    """Whether each mean's variance, (3, K), could err by over the tolerance at the largest factor."""
    variance = np.einsum("itk,itk->tk", changes, changes)
    return _LARGEST_FACTOR * np.einsum("itk,itk,i->tk", changes, changes, reach) > tolerance * variance


def _squared_contrasts(changes: Array, judged: Array) -> Array:
    """Of the means, direct effects and steps between successive regimes, (G, C). Other contrasts err much alike."""
    means = changes[..., judged]
    direct = means[:, Mean.TREATED] - means[:, Mean.UNTREATED]
    return np.hstack([*means.swapaxes(0, 1), direct, *np.diff(means).swapaxes(0, 1)]) ** 2


class _Audit:
    """What the refits so far show of the error that the approximated groups leave in C variances.

    A group's error in a variance is taken to be its risk, which is its share of that variance times its reach, times
    an unknown factor. The refits give each variance's factor, and one that they hardly touch takes the largest.
    """

    def __init__(self, squares: Array, reach: Array, approximated: Array) -> None:
        """`squares` (G, C) are the groups' terms in the variances. The other two are (G,)."""
        self._squares = np.nan_to_num(squares)
        self._reach = reach
        self._approximated = approximated
        self._audited = np.zeros(len(reach), dtype=bool)
        self._error_found = np.zeros(squares.shape[1])

    def next_batch(self, tolerance: float) -> Array | None:
        """The positions of the riskiest groups still approximated, or None once no variance is in doubt."""
        if not self._approximated.any():
            return None
        variance = self._squares.sum(axis=0)
        variance[variance <= 1e-20 * variance.max()] = np.inf  # as for a gap, or a difference of equal regimes
        risk = self._squares / variance * self._reach[:, None]
        if self._audited.any():
            in_doubt = self._error_left(risk, variance) >= tolerance
            if not in_doubt.any():
                return None
            risk = risk[:, in_doubt]
        size = min(max(_FEWEST_REFITS, self._audited.sum() // 2), self._approximated.sum())
        return np.argsort(np.where(self._approximated, -risk.max(axis=1), np.inf), kind="stable")[:size]

    def _error_left(self, risk: Array, variance: Array) -> Array:
        """The relative error (C,) in each variance, for risk (G, C)."""
        seen, unseen = self._audited @ risk, self._approximated @ risk
        factor = self._error_found / variance / np.maximum(seen, 1e-300)
        probed = seen > _LEAST_PROBED * unseen
        factor[~probed] = factor[probed].max() if probed.any() else _LARGEST_FACTOR
        return factor * unseen

    def record(self, batch: Array, exact: Array) -> None:
        """Take in a batch's exact squares (b, C), which are NaN where a refit failed."""
        exact = np.where(np.isnan(exact), self._squares[batch], exact)
        self._error_found += np.abs(exact - self._squares[batch]).sum(axis=0)
        self._squares[batch] = exact
        self._approximated[batch] = False
        self._audited[batch] = True

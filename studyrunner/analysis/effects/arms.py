"""What is asked of a trial's arms together."""

from typing import NamedTuple

import numpy as np
from scipy import special

from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.analysis.effects.intervals import combination, degrees_of_freedom
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.regimes import Regimes
from studyrunner.numerics import Array
from studyrunner.plugin import BY_TREATMENT, Mean


class WaldTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


def _at_the_arms(estimates: Estimates) -> tuple[Array, Array]:
    """The positions (3, G) of the main target's means, and whether each is estimable."""
    layout = estimates.layout
    positions = layout.positions()[MAIN, :, layout.span(layout.main_kind)]
    return positions, ~np.isnan(estimates.mean.ravel()[positions])


def _direct_pairs(estimates: Estimates) -> Array:
    """The positions (2, arms) of the untreated and treated means, in the arms that have both."""
    positions, estimable = _at_the_arms(estimates)
    return positions[BY_TREATMENT][:, estimable[BY_TREATMENT].all(axis=0)]


def wald_tests(estimates: Estimates, regimes: Regimes) -> dict[str, WaldTest]:
    """That every estimable effect of a family is 0. A family is left out if it has none.

    The treated of two named arms may have had different treatments, so only the untreated show a spillover there.
    """
    positions, estimable = _at_the_arms(estimates)

    def between_arms(*means: Mean) -> Array:
        by_mean = (positions[mean, estimable[mean]] for mean in means)
        return np.hstack([np.stack([arms[:-1], arms[1:]]) for arms in by_mean])

    pairs = {"direct": _direct_pairs(estimates)}
    if not regimes.named_arms:
        pairs["indirect"] = between_arms(Mean.UNTREATED, Mean.TREATED)
    elif not regimes.are_whole_arms:
        pairs["indirect"] = between_arms(Mean.UNTREATED)
    if len(regimes.named_arms) > 2:
        pairs["overall"] = between_arms(Mean.MARGINAL)
    return {name: _wald(estimates, minus, plus) for name, (minus, plus) in pairs.items() if plus.size}


def _wald(estimates: Estimates, minus: Array, plus: Array) -> WaldTest:
    """With finite degrees of freedom the reference is Hotelling's T², on the contrasts' mean, and else χ²."""
    effects = Estimand((), plus, minus, "")
    value = effects.of(estimates.mean)
    covariance = effects.mapped(lambda at: at[:, None]).covariance(effects, estimates.covariance)
    typical = float(np.mean(degrees_of_freedom(estimates, np.diag(covariance), effects.terms)))
    df = len(plus)
    typical = min(max(typical, df + 1), estimates.degrees_of_freedom)
    freedom = typical - df + 1
    if np.linalg.matrix_rank(covariance, rtol=1e-10, hermitian=True) < df or freedom < 1:
        return WaldTest(np.nan, df, np.nan)
    statistic = float(value @ np.linalg.solve(covariance, value))
    if np.isinf(freedom):
        return WaldTest(statistic, df, float(special.chdtrc(df, statistic)))
    return WaldTest(statistic, df, float(special.fdtrc(df, freedom, statistic * freedom / df / typical)))


def average_direct(estimates: Estimates) -> Array | None:
    """The direct effect (4,) averaged equally over the arms that have one."""
    untreated, treated = _direct_pairs(estimates)
    if not treated.size:
        return None
    table = np.zeros(estimates.mean.shape)
    table.flat[untreated], table.flat[treated] = -1 / treated.size, 1 / treated.size
    average, _ = combination(estimates, table)
    return average

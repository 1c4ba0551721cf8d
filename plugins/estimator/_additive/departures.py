"""Score tests that the neighbours' effects add up, each for one further regressor that such effects leave out."""

import numpy as np
from scipy.special import stdtr

from studyrunner.plugin import Array

from .fit import Projection, SlopeFit
from .links import Links, combined

#: The regressors are a product of two neighbours' treatments; that of a unit's own and a neighbour's; the exposure
#: times the number of neighbours; and each of own treatment and the exposure times its chance. None of them follows
#: slopes that merely differ from link to link.
BEND, INTERACTION, CROWDING, CHANCES = "bend", "interaction", "crowding", "chances"
_OF_REGRESSORS = (BEND, INTERACTION, CROWDING, CHANCES, CHANCES)


def _one_exposure(fit: SlopeFit) -> Links:
    """In which each term counts by its slope, or by the sum of its slopes for the untreated and the treated."""
    slopes, terms = np.zeros(len(fit.varies)), list(fit.regressors.links.values())
    slopes[fit.varies] = fit.estimates
    return combined(terms, slopes[1:].reshape(-1, len(terms)).sum(axis=0))


def _above_average(values: Array, fit: SlopeFit) -> Array:
    """How far each of the values (n,) lies above their mean, as a share of that."""
    return values / (fit.weights @ values or 1) - 1


def _chance_around(fit: SlopeFit) -> Array:
    """The mean chance of treatment of each unit's neighbours, (n,). Without any, it is that of the others."""
    regressors = fit.regressors
    totals, expected = regressors.link_totals, regressors.weighted_totals(regressors.sources.chances)
    typical = np.full(len(totals), expected.sum() / totals.sum())
    return np.divide(expected, totals, out=typical, where=totals > 0)


def departures(fit: SlopeFit) -> dict[str, float]:
    """The p-value of each test that these data allow."""
    sources, links = fit.regressors.sources, _one_exposure(fit)
    crowding, around, own = (
        _above_average(values, fit) for values in (fit.regressors.link_totals, _chance_around(fit), sources.chances)
    )
    squared, surprise = links.squared(), sources.surprise
    exposure = links.exposure(surprise)

    def products(surprise: Array) -> Array:
        exposure = links.exposure(surprise)
        return np.array([exposure**2 - squared.exposure(surprise**2), surprise * exposure]).T

    # The products' expectations become controls too. Where they are 0, the fit's own residuals need nothing more.
    expected = sources.expected(products)
    further = Projection(fit.projection.residuals(expected), fit.weights).residuals if expected.any() else np.asarray
    unexplained = further(fit.unexplained)
    sizes = np.sqrt(np.diag(fit.information))[:, None]  # so that the links' unit of weight does not matter
    weighted_unexplained = unexplained.T * fit.weights / sizes
    to_slopes = (
        np.linalg.pinv(weighted_unexplained @ unexplained / sizes.T, hermitian=True) @ weighted_unexplained / sizes
    )

    def left_over(values: Array) -> Array:
        """Of values that the fit's controls do not explain, what the expectations and the regressors do not."""
        values = further(values)
        return values - unexplained @ (to_slopes @ values)

    residuals = left_over(fit.residuals)
    if fit.weights @ residuals**2 <= 1e-18 * (fit.weights @ fit.adjusted_outcome**2):
        return {}
    weighted = fit.weights * residuals
    regressors = np.array([*products(surprise).T, crowding * exposure, around * exposure, own * surprise]).T

    to_bend = 2 * (links.reach(exposure * weighted) - surprise * squared.reach(weighted))
    to_interaction = links.reach(surprise * weighted) + exposure * weighted
    to_the_rest = [links.reach(crowding * weighted), links.reach(around * weighted), own * weighted]
    shares = sources.shares(np.array([to_bend, to_interaction, *to_the_rest]).T)
    shares[:, :2] = sources.second_order * (shares[:, :2] - 2 * sources.sum(expected * weighted[:, None]))
    shares -= fit.shares(residuals) @ (to_slopes @ regressors)  # for the slopes' having been fitted

    variance = fit.weights @ exposure**2
    usual_sizes = np.array([variance**2, variance, variance, variance, 1])
    can_be_seen = fit.weights @ left_over(fit.projection.residuals(regressors)) ** 2 > 1e-9 * usual_sizes
    can_be_seen[_OF_REGRESSORS.index(INTERACTION)] &= not fit.regressors.interaction
    p_values: dict[str, list[float]] = {}
    for name, column, parts, is_seen in zip(_OF_REGRESSORS, regressors.T, shares.T, can_be_seen, strict=True):
        if is_seen and parts.any():
            t = abs(column @ weighted) / np.linalg.norm(parts)
            p_values.setdefault(name, []).append(float(2 * stdtr(len(parts) - 1, -t)))
    return {name: min(len(each) * min(each), 1.0) for name, each in p_values.items()}  # Bonferroni's, if it has two

"""Score tests that the neighbours' effects add up, each for one further regressor that such effects leave out."""

import numpy as np
from scipy.special import stdtr

from studyrunner.plugin import Array

from .fit import Projection, SlopeFit
from .links import Links, combined

#: A product of two neighbours' treatments; that of a unit's own and a neighbour's; and the exposure times the number
#: of neighbours. None of them follows slopes that merely differ from link to link.
BEND, INTERACTION, CROWDING = DEPARTURES = "bend", "interaction", "crowding"


def _one_exposure(fit: SlopeFit) -> Links:
    """In which each term counts by its slope, or by the sum of its slopes for the untreated and the treated."""
    slopes, terms = np.zeros(len(fit.varies)), list(fit.regressors.links.values())
    slopes[fit.varies] = fit.estimates
    return combined(terms, slopes[1:].reshape(-1, len(terms)).sum(axis=0))


def _crowding(fit: SlopeFit) -> Array:
    """How far each unit's total weight of links lies above the average, as a share of that, (n,)."""
    totals = fit.regressors.link_totals
    return totals / (fit.weights @ totals or 1) - 1


def departures(fit: SlopeFit) -> dict[str, float]:
    """The p-value of each test that these data allow."""
    sources, links, crowding = fit.regressors.sources, _one_exposure(fit), _crowding(fit)
    squared, surprise = links.squared(), sources.surprise
    exposure = links.exposure(surprise)

    def products(surprise: Array) -> Array:
        exposure = links.exposure(surprise)
        return np.column_stack([exposure**2 - squared.exposure(surprise**2), surprise * exposure])

    # The products' expectations become controls too. Where they are 0, the fit's own residuals need nothing more.
    expected = sources.expected(products)
    further = Projection(fit.projection.residuals(expected), fit.weights)
    unexplained = further.residuals(fit.unexplained)
    weighted_unexplained = unexplained.T * fit.weights
    to_slopes = np.linalg.pinv(weighted_unexplained @ unexplained, hermitian=True) @ weighted_unexplained

    def left_over(values: Array) -> Array:
        values = further.residuals(fit.projection.residuals(values))
        return values - unexplained @ (to_slopes @ values)

    residuals = left_over(fit.residuals)
    if fit.weights @ residuals**2 <= 1e-18 * (fit.weights @ fit.adjusted_outcome**2):
        return {}
    weighted = fit.weights * residuals
    regressors = np.column_stack([products(surprise), crowding * exposure])

    to_bend = 2 * (links.reach(exposure * weighted) - surprise * squared.reach(weighted))
    to_interaction = links.reach(surprise * weighted) + exposure * weighted
    shares = sources.shares(np.column_stack([to_bend, to_interaction, links.reach(crowding * weighted)]))
    shares[:, :2] = sources.second_order * (shares[:, :2] - 2 * sources.sum(expected * weighted[:, None]))
    shares -= fit.shares(residuals) @ (to_slopes @ regressors)  # for the slopes' having been fitted

    variance = fit.weights @ exposure**2
    can_be_seen = fit.weights @ left_over(regressors) ** 2 > 1e-9 * np.array([variance**2, variance, variance])
    can_be_seen[DEPARTURES.index(INTERACTION)] &= not fit.regressors.interaction
    return {
        name: float(2 * stdtr(len(parts) - 1, -abs(column @ weighted) / np.linalg.norm(parts)))
        for name, column, parts, is_seen in zip(DEPARTURES, regressors.T, shares.T, can_be_seen, strict=True)
        if is_seen and parts.any()
    }

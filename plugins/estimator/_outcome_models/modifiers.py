"""The features of a design with which an outcome regression lets effects vary. Each is (n,) or (n, q), by name."""

import numpy as np

from studyrunner.plugin import Array, Sample, Weights

from ..._terms.term import Factor, Term

#: Effects may vary with a feature of clusters if its spread rests on so many of them in effect, and the fit has so
#: many units, or events. With fewer, a handful of clusters would decide the slopes.
_FEWEST_CLUSTERS, _FEWEST_UNITS = 8, 50
#: Sizes whose logarithms have a smaller sd than this count as alike.
_LEAST_SPREAD = 0.2


def with_products(modifiers: dict[str, Array]) -> list[Term]:
    """Each feature, and its products with own treatment, the share of others treated, and both."""
    times = (Factor.OWN, Factor.SHARE, Factor.BOTH)
    return [
        term
        for name, values in modifiers.items()
        for term in (Term.named(name, values), Term.named(f"the interactions of treatments with {name}", values, times))
    ]


def design_modifiers(sample: Sample, weights: Weights, logistic: bool) -> dict[str, Array]:
    modifiers = {} if sample.eligible is None else {"eligibility": 1.0 * ~sample.eligible}
    if not _has_room(sample, logistic):
        return modifiers
    return modifiers | size_modifiers(sample, logistic) | _strata(sample, weights, _counted(sample))


def size_modifiers(sample: Sample, logistic: bool) -> dict[str, Array]:
    """Those of the `design_modifiers` that describe a cluster's size, or a unit's number of neighbours."""
    if not _has_room(sample, logistic):
        return {}
    return _sizes(sample, _counted(sample)) if sample.network is None else _degrees(sample)


def _has_room(sample: Sample, logistic: bool) -> bool:
    outcomes = sample.counted_outcomes
    return bool((min(outcomes.sum(), (1 - outcomes).sum()) if logistic else len(outcomes)) >= _FEWEST_UNITS)


def _counted(sample: Sample) -> Array:
    """Booleans (N,): the clusters with an outcome that counts."""
    return sample.clusters.sum(sample.outcome_weight) > 0


def chance_modifiers(log_odds: Array) -> dict[str, Array]:
    drawn = np.isfinite(log_odds)
    centred = np.where(drawn, log_odds - log_odds[drawn].mean(), 0)
    square = {"their square": centred**2} if len(np.unique(log_odds[drawn])) > 2 else {}
    return {"the known log odds of treatment": centred} | square


def _sizes(sample: Sample, counted: Array) -> dict[str, Array]:
    alone, log_size = _size_terms(sample.eligible_sizes <= 1, np.log(sample.clusters.sizes), counted)
    terms = {"being alone in a cluster": alone, "the cluster's log size": log_size}
    return {name: sample.clusters.expand(values) for name, values in terms.items() if values is not None}


def _degrees(sample: Sample) -> dict[str, Array]:
    """In a network, it is a unit's own neighbourhood whose size decides what shares it can have."""
    assert sample.network is not None
    sizes = 1 + sample.network.degrees
    alone, log_size = _size_terms(sample.eligible_others == 0, np.log(sizes), sample.outcome_weight > 0)
    terms = {"having no neighbour": alone, "the neighbourhood's log size": log_size}
    return {name: values for name, values in terms.items() if values is not None}


def _size_terms(alone: Array, log_size: Array, counted: Array) -> tuple[Array | None, Array | None]:
    """Being alone, and the centred log size; each None unless enough of those `counted` differ in it."""
    has_both = min(np.sum(counted & alone), np.sum(counted & ~alone)) >= _FEWEST_CLUSTERS
    if has_both:
        centred = np.where(alone, 0, log_size - log_size[counted & ~alone].mean())
    else:
        centred = log_size - log_size[counted].mean()
    squares = centred[counted] ** 2
    varies = squares.mean() >= _LEAST_SPREAD**2 and squares.sum() ** 2 >= _FEWEST_CLUSTERS * squares @ squares
    return 1.0 * alone if has_both else None, centred if varies else None


def _strata(sample: Sample, weights: Weights, counted: Array) -> dict[str, Array]:
    """A stratified policy gives each cluster a mass only in the regimes of its own stratum."""
    has_mass = weights.mass[counted] > 0
    if has_mass.all():
        return {}
    stratum = np.full(len(counted), -1)
    stratum[counted] = np.unique(has_mass, axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(stratum[counted])
    apart = [code for code in np.argsort(-sizes, kind="stable")[1:] if sizes[code] >= _FEWEST_CLUSTERS]
    return {"the policy's stratum": 1.0 * (sample.clusters.expand(stratum)[:, None] == apart)} if apart else {}

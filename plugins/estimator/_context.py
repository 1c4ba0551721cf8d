"""A unit's context: the terms in its neighbours' covariates that an outcome model could hold."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from studyrunner.plugin import Array, Covariates, Sample

from .._regression.spline import natural_bends
from .._wording.phrases import joined

_MOST_FOR_PRODUCTS = 6  # covariates; their pairs grow with the square
_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)  # quantiles, as Harrell advises for five


@dataclass(frozen=True, eq=False)
class Term:
    """One or more columns that enter a model together."""

    kind: str  # in words, with {} in place of the covariates that it is of
    of: str
    values: Array  # (n, q)
    #: The plain means that come in with it. A plain mean itself needs none.
    needs: tuple["Term", ...] = ()
    #: Whether it is the neighbours' mean of a covariate, which a large enough study holds without asking the data.
    is_routine: bool = False


@dataclass(frozen=True, eq=False)
class _Circle:
    """Some of the units around each unit."""

    sample: Sample
    whose: str
    members: Array  # (n,) booleans: who can belong to one
    is_cluster: bool  # the rest of the cluster, and not the neighbours

    def _sum(self, values: Array) -> Array:
        clusters, values = self.sample.clusters, values * self.members
        return clusters.expand(clusters.sum(values)) - values if self.is_cluster else self.sample.neighbours.sum(values)

    @property
    def sizes(self) -> Array:
        return self._sum(np.ones(len(self.members)))

    def means(self, values: Array) -> Array:
        """Of values (n, p) that are centred, so that a unit with nobody around it gets the overall mean."""
        sizes = np.maximum(self.sizes, 1)
        return np.array([self._sum(column) / sizes for column in values.T]).reshape(-1, len(values)).T


def _circles(sample: Sample) -> list[_Circle]:
    """The neighbours first. If only their number is known, the rest of the cluster stands for them."""
    everyone = np.ones(len(sample.outcome), dtype=bool)
    cluster = _Circle(sample, "the rest of the cluster's", everyone, is_cluster=True)
    is_counted = sample.network is not None and sample.network.stand_ins
    circles = [cluster if is_counted else _Circle(sample, "the neighbours'", everyone, is_cluster=False)]
    if sample.eligible is not None:
        circles.append(_Circle(sample, "the eligible neighbours'", sample.eligible, is_cluster=is_counted))
    if sample.follows_links and not sample.is_unclustered and not is_counted:
        circles.append(cluster)
    return circles


def plain_means(sample: Sample, covariates: Covariates) -> list[Term]:
    """The neighbours' mean of each covariate, unless all of a unit's neighbours share its own value."""
    return _means(_circles(sample)[0], covariates, _standardised(covariates.values), is_routine=True)


def candidates(sample: Sample, covariates: Covariates) -> list[Term]:
    """`plain_means`, and then what else about the neighbours might confound."""
    neighbours, *further = _circles(sample)
    values, means = _standardised(covariates.values), plain_means(sample, covariates)
    terms = [*means, *(term for circle in further for term in _means(circle, covariates, values, is_routine=False))]
    mean_of = {mean.of: mean for mean in means}
    for name, own, of_squares in zip(covariates.terms, values.T, neighbours.means(values**2 - 1).T, strict=True):
        if name not in mean_of:  # it is its own mean
            terms += _curves("{}", name, own, ())
            continue
        mean = mean_of[name]
        terms += _curves(mean.kind, name, mean.values[:, 0], (mean,))
        if np.any((own > own.min()) & (own < own.max())):
            terms.append(Term(f"{neighbours.whose} mean square of {{}}", name, of_squares[:, None], (mean,)))
    if len(means) <= _MOST_FOR_PRODUCTS:
        kind = f"the product of {neighbours.whose} means of {{}}"
        for one, other in itertools.combinations(means, 2):
            terms.append(Term(kind, f"{one.of} with {other.of}", one.values * other.values, (one, other)))
    if np.ptp(number := sample.neighbours.sum(np.ones(len(values)))) > 0:
        terms.append(Term("the logarithm of {}", "one more than the number of neighbours", np.log1p(number)[:, None]))
    return terms


def in_words(terms: Sequence[Term]) -> dict[str, Array]:
    """The terms' columns under one phrase for each kind."""
    kinds = {term.kind: [same for same in terms if same.kind == term.kind] for term in terms}
    return {
        kind.format(joined(term.of for term in same)): np.hstack([term.values for term in same])
        for kind, same in kinds.items()
    }


def _standardised(values: Array) -> Array:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1)


def _means(circle: _Circle, covariates: Covariates, values: Array, is_routine: bool) -> list[Term]:
    means, is_surrounded = circle.means(values), circle.sizes > 0
    differs = np.abs(means - values)[is_surrounded].max(axis=0, initial=0) > 1e-9
    return [
        Term(f"{circle.whose} mean of {{}}", covariates.terms[k], means[:, [k]], is_routine=is_routine)
        for k in np.flatnonzero(differs)
    ]


def _curves(kind: str, name: str, values: Array, needs: tuple[Term, ...]) -> list[Term]:
    """A square, which costs one coefficient, and a natural spline, which can follow a step or a wave."""
    knots = np.unique(np.quantile(values[:: 1 + len(values) // 5000], _KNOTS, method="nearest"))
    if len(knots) < 3:
        return []
    bends = natural_bends(values, knots)
    return [
        Term(f"the square of {kind}", name, values[:, None] ** 2, needs),
        Term(f"a natural spline in {kind}", name, bends, needs),
    ]

"""The terms that describe a unit and the units around it before any treatment."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from studyrunner.plugin import Array, Covariates, Sample

from .._regression.spline import natural_bends
from .term import Term

#: Among the terms whose means an estimator adjusts for, this stands for the number of neighbours.
SIZE = "cluster_size()"

_MOST_FOR_PRODUCTS = 6  # covariates; their pairs grow with the square
_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)  # quantiles, as Harrell advises for five
_STEPS = np.linspace(0.06, 0.94, 45)  # quantiles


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

    @cached_property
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


class UnitTerms:
    """For a sample and the covariates of one of its models."""

    def __init__(self, sample: Sample, covariates: Covariates) -> None:
        self._sample, self._names = sample, covariates.terms
        spread = covariates.values.std(axis=0)
        self._values = (covariates.values - covariates.values.mean(axis=0)) / np.where(spread > 0, spread, 1)
        self._neighbours, *self._further_circles = _circles(sample)

    @cached_property
    def covariates(self) -> list[Term]:
        """A model holds these already. They are here for other terms to be made of."""
        return [Term("{}", name, self._values[:, [k]]) for k, name in enumerate(self._names)]

    @cached_property
    def means(self) -> list[Term]:
        """The neighbours' mean of each covariate, unless all of a unit's neighbours share its own value."""
        return self._means(self._neighbours)

    def _means(self, circle: _Circle) -> list[Term]:
        means = circle.means(self._values)
        differs = np.abs(means - self._values)[circle.sizes > 0].max(axis=0, initial=0) > 1e-9
        return [Term(f"{circle.whose} mean of {{}}", self._names[k], means[:, [k]]) for k in np.flatnonzero(differs)]

    @cached_property
    def context(self) -> list[Term]:
        """What else about the neighbours' covariates might matter: other means, and curves in the means."""
        whose, mean_of = self._neighbours.whose, {mean.of: mean for mean in self.means}
        terms = [term for circle in self._further_circles for term in self._means(circle)]
        for own, of_squares in zip(self.covariates, self._neighbours.means(self._values**2 - 1).T, strict=True):
            if (mean := mean_of.get(own.of)) is None:  # it is its own mean
                terms += _curves(own, ())
                continue
            terms += _curves(mean, (mean,))
            if np.any((own.values > own.values.min()) & (own.values < own.values.max())):
                terms.append(Term(f"{whose} mean square of {{}}", own.of, of_squares[:, None], needs=(mean,)))
        return terms + _pairs(f"the product of {whose} means of {{}}", self.means, needs_both=True)

    @cached_property
    def own_curves(self) -> list[Term]:
        """In a unit's own covariates, other than those that `context` has."""
        has_mean = {mean.of for mean in self.means}
        curves = [curve for own in self.covariates if own.of in has_mean for curve in _curves(own, ())]
        return curves + _pairs("the product of {}", self.covariates, needs_both=False)

    @cached_property
    def _joint_means(self) -> dict[Term, Term]:
        """For each of `means`, that over a unit and its neighbours together: in a cluster, a trait of the whole."""
        own, number = {term.of: term.values for term in self.covariates}, self._neighbours.sizes[:, None]
        phrase = "the mean of {} over the unit and its neighbours"
        return {
            mean: Term(phrase, mean.of, (own[mean.of] + number * mean.values) / (1 + number)) for mean in self.means
        }

    @cached_property
    def joint_curves(self) -> list[Term]:
        return [curve for mean, joint in self._joint_means.items() for curve in _curves(joint, (mean,))]

    def steps(self, mean: Term) -> list[Term]:
        """For one of `means`: a step at each of many values of the joint mean, since a spline cannot follow a jump."""
        joint = self._joint_means[mean]
        cuts = np.unique(np.quantile(joint.values[:: 1 + len(joint.values) // 5000], _STEPS))
        return [Term(f"a step in {joint.phrase}", joint.of, 1.0 * (joint.values > cut), needs=(mean,)) for cut in cuts]

    @cached_property
    def size(self) -> list[Term]:
        """One term, unless all units have as many neighbours."""
        number = self._sample.neighbours.sum(np.ones(len(self._values)))
        return _varying(
            Term("the logarithm of {}", "one more than the number of neighbours", np.log1p(number)[:, None])
        )

    @cached_property
    def number(self) -> list[Term]:
        """Of the neighbours who can be treated. Times the share, it is the number treated."""
        can = "" if self._sample.eligible is None else "eligible "
        return _varying(Term.named(f"the number of {can}neighbours", 1.0 * self._sample.eligible_others))

    @cached_property
    def alone(self) -> list[Term]:
        return _varying(Term.named("having no neighbour who can be treated", 1.0 * (self._sample.eligible_others == 0)))

    @cached_property
    def sampling_weight(self) -> list[Term]:
        """Its logarithm, if it differs among the units that count."""
        weight = self._sample.target_weight
        if not weight.any() or not np.ptp(weight[weight > 0]):
            return []
        return [Term.named("the sampling weight", np.log(np.where(weight > 0, weight, 1)))]


def _varying(term: Term) -> list[Term]:
    return [term] if np.ptp(term.values) > 0 else []


def _pairs(phrase: str, terms: list[Term], needs_both: bool) -> list[Term]:
    pairs = itertools.combinations(terms if len(terms) <= _MOST_FOR_PRODUCTS else (), 2)
    return [
        Term(phrase, f"{one.of} with {other.of}", one.values * other.values, needs=(one, other) * needs_both)
        for one, other in pairs
    ]


def _curves(term: Term, needs: tuple[Term, ...]) -> list[Term]:
    """A square, which costs one coefficient, and a natural spline, which can follow a step or a wave."""
    values = term.values[:, 0]
    knots = np.unique(np.quantile(values[:: 1 + len(values) // 5000], _KNOTS, method="nearest"))
    if len(knots) < 3:
        return []
    return [
        Term(f"the square of {term.phrase}", term.of, term.values**2, needs=needs),
        Term(f"a natural spline in {term.phrase}", term.of, natural_bends(values, knots), needs=needs),
    ]

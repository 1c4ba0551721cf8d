"""The independent sources of chance in who was treated, by which the error of a slope is summed."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from studyrunner.numerics import differentiate
from studyrunner.plugin import Array, FittedPropensity, Sample, require

from ..._terms.term import Term

#: Draws of the treatments, for an expectation with no closed form. Their mean has 1/200 of the variance of one draw.
_DRAWS = 200


class Sources:
    """G sets of units whose treatments are independent, or were shuffled among the sets of a pool.

    Attributes:
        chances: Each unit's probability of treatment, (n,).
        surprise: Each unit's treatment less that probability, (n,).
        of_unit: The number of each unit's source, (n,).
        confounders: Terms that treatment may depend on, and that the propensity lacks.
        are_independent: Whether every unit's treatment is independent of all the others'.
        strata: The number (n,) of each unit's stratum or block, if treatments were shuffled within several.
        are_merged: Whether the study's independent groups are other than the design's own sets or pools.
    """

    def __init__(self, propensity: FittedPropensity, sample: Sample, confounders: Sequence[Term]) -> None:
        self._propensity, self._sample, self.confounders = propensity, sample, confounders
        chances = propensity.model.treatment_chances(propensity.parameters)
        require(
            chances is not None,
            "estimator=additive needs each unit's chance of treatment, and this propensity's model defines no "
            "treatment_chances. Use a built-in propensity, or see help(studyrunner.plugin.PropensityModel).",
        )
        self.chances = np.asarray(chances)
        self.surprise = sample.treatment - self.chances
        together, pool = dependence = propensity.model.dependence()
        eligible = sample.can_be_treated
        self.are_independent = pool is None and np.bincount(together[eligible]).max() == 1
        self.strata = pool if pool is not None and np.ptp(pool[eligible]) else None
        self.are_merged = False
        if sample.group is not None:
            groups = sample.clusters.expand(sample.groups.of_cluster)
            self.are_merged = not any(_are_same(groups, labels) for labels in (together, pool) if labels is not None)
            together = groups
        if pool is not None:
            together = _with_small_pools_whole(together, pool, sample)
        self.of_unit = _numbered(together)
        self._are_the_units = np.array_equal(self.of_unit, np.arange(len(together)))
        self._pool = None if pool is None else _Pools(self, dependence.together, pool, eligible)

    def __len__(self) -> int:
        return int(self.of_unit.max()) + 1

    @property
    def count_treatable(self) -> int:
        """Without those that only hold outcomes, such as the rows of a second table."""
        return len(np.unique(self.of_unit[self._sample.can_be_treated]))

    @cached_property
    def some_unit(self) -> Array:
        """The position of a unit in each source, (G,)."""
        unit = np.empty(len(self), dtype=np.intp)
        unit[self.of_unit] = np.arange(len(self.of_unit))
        return unit

    def sum(self, values: Array) -> Array:
        """Each source's total of its units' values, from (n, Q) to (G, Q)."""
        return values if self._are_the_units else _totals(self.of_unit, values)

    def shares(self, sensitivity: Array) -> Array:
        """Each source's part (G, Q) in Σ surprise · sensitivity, for the units' sensitivities (n, Q)."""
        shares = self.sum(self.surprise[:, None] * sensitivity)
        return shares if self._pool is None else self._pool.centred(shares, sensitivity)

    @cached_property
    def second_order(self) -> float:
        """The factor on a unit's part in a product of two surprises, with which the variance counts the product once.

        Two parts in one source add, and so are a half each. In two sources it is their squares that add.
        """
        network = self._sample.network
        if self._are_the_units:
            crossing = 1.0
        elif network is not None:
            crossing = network.share_crossing(self.of_unit)
        else:
            first = self._sample.clusters.expand(self.of_unit[self._sample.clusters.starts])
            crossing = float(np.any(self.of_unit != first))
        return float(np.sqrt(1 + crossing) / 2)

    @cached_property
    def fitted_directions(self) -> Array:
        """Values of the sources, (n, q), whose exposures a fit must control for if the chances were fitted.

        They are the propensity's covariates, and the derivatives of the chances in its parameters. The further
        confounders count as covariates whose coefficients were held at 0.
        """
        fitted, eligible = self._propensity, self._sample.can_be_treated
        if fitted.model.randomised or not len(fitted.parameters):
            return np.zeros((len(eligible), 0))
        covariates = np.zeros((len(eligible), 1 + len(fitted.covariates.terms)))
        covariates[eligible] = np.column_stack([np.ones(eligible.sum()), fitted.covariates.values])
        derivatives = differentiate(lambda x: np.asarray(fitted.model.treatment_chances(x)), fitted.parameters)
        further = np.hstack([covariates[:, :0], *(term.values for term in self.confounders)]) * eligible[:, None]
        return np.hstack([covariates, derivatives, further, (self.chances * (1 - self.chances))[:, None] * further])

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """The surprises (n,) of other treatments that the design could have given."""
        for _ in range(count):
            yield self._propensity.model.redraw(self._propensity.parameters, rng).treatment - self.chances

    def expected(self, products: Callable[[Array], Array]) -> Array:
        """The mean of sums of products of two different units' surprises. Without dependence that is exactly 0."""
        if self.are_independent:
            return products(0 * self.surprise)
        return np.asarray(sum(map(products, self.draws(_DRAWS, np.random.default_rng(0))))) / _DRAWS


def _numbered(labels: Array) -> Array:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def _are_same(labels: Array, others: Array) -> bool:
    """Whether both divide the units alike."""
    return len(np.unique(labels)) == len(np.unique(others)) == len(np.unique(labels * (others.max() + 1) + others))


def _totals(labels: Array, values: Array) -> Array:
    return np.array([np.bincount(labels, column) for column in values.T]).T


def _with_small_pools_whole(together: Array, pool: Array, sample: Sample) -> Array:
    """A pool of single units with one treated or one untreated has no variance on that side, so it is one source."""
    eligible = sample.can_be_treated
    size, treated = (np.bincount(pool, values) for values in (eligible, sample.treatment))
    is_shared = np.bincount(pool, np.bincount(together, eligible)[together] > 1) > 0
    is_small = (np.minimum(treated, size - treated) == 1) & ~is_shared
    return np.where(is_small[pool], together.max() + 1 + pool, together)


class _Pools:
    """Fixed treatments that are shuffled among sets cannot all rise at once, so only differences between sets count."""

    def __init__(self, sources: Sources, together: Array, pool: Array, eligible: Array) -> None:
        self._set, self._eligible = _numbered(together), eligible
        some = np.empty(self._set.max() + 1, dtype=np.intp)
        some[self._set] = np.arange(len(together))
        self._pool, self._source = _numbered(pool[some]), sources.of_unit[some]
        sizes = np.bincount(self._set, eligible)
        self._surprise = np.bincount(self._set, sources.surprise) / np.maximum(sizes, 1)
        self._sets = np.maximum(np.bincount(self._pool, sizes > 0), 1)
        # Centring costs a pool one degree of freedom, unless it lies whole in one source.
        pairs = np.unique((self._pool * len(sources) + self._source)[sizes > 0])
        pool_of_pair, source_of_pair = np.divmod(pairs, len(sources))
        spanned = np.bincount(pool_of_pair)[pool_of_pair]
        self._scale = np.ones(len(sources))
        self._scale[source_of_pair] = np.sqrt(spanned / np.maximum(spanned - 1, 1))

    def centred(self, shares: Array, sensitivity: Array) -> Array:
        by_set = _totals(self._set, sensitivity * self._eligible[:, None])
        typical = _totals(self._pool, by_set) / self._sets[:, None]
        common = _totals(self._source, self._surprise[:, None] * typical[self._pool])
        return (shares - common) * self._scale[:, None]

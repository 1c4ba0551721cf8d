"""A randomisation test of two arms within strata, and its interval. An element is whatever was randomised."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from studyrunner.numerics.clusters import Array, Clusters

#: So few assignments are all tried, since that takes about a second.
_FEW_ASSIGNMENTS = 300_000
_BATCH_CELLS = 200_000
_TIE = 1e-9


class Elements(NamedTuple):
    """Each is (E,)."""

    value: Array
    mass: Array  # its weight in an arm's mean, times the size of its stratum in the whole trial; 0 if it has no value
    stratum: Array
    second: Array  # booleans: whether it is in the second arm


class PermutationTest:
    """Of the studentised difference between the arms' weighted means, the second's less the first's.

    Had the second arm added τ to every value, each assignment's difference would be linear in τ, and its variance
    quadratic. So one pass over the assignments gives the test of every τ.
    """

    def __init__(self, elements: Elements, draws: int, rng: np.random.Generator, by_stratum: bool = False) -> None:
        """A stratum's variance is taken from its total if it has an arm of one, or always if `by_stratum`."""
        order = _canonical_order(elements)
        self._mass, self._second = elements.mass[order], elements.second[order]
        centred = elements.value - np.average(elements.value, weights=elements.mass)
        self._value = np.where(self._mass > 0, centred[order], 0)
        self._strata = Clusters(np.diff(np.flatnonzero(np.diff(elements.stratum[order], prepend=-1, append=-1))))
        seconds = self._strata.sum(self._second).astype(int)
        self._arm_sizes = self._strata.sizes - seconds, seconds
        self._is_small = (np.minimum(*self._arm_sizes) < 2) | by_stratum
        count = _count_assignments(self._strata.sizes, seconds)
        #: Whether every assignment was tried, and how many were.
        self.enumerated = count <= max(draws, _FEW_ASSIGNMENTS)
        self.assignments = int(count) if self.enumerated else draws
        batches = self._every_assignment() if self.enumerated else self._drawn_assignments(rng)
        self._others = np.hstack([self._coefficients(batch) for batch in batches])
        self._observed = self._coefficients(self._second[:, None])
        difference, _, variance, _, _ = self._observed.ravel()
        self.estimate, self._se = float(difference), math.sqrt(variance)

    def _batches(self) -> Iterator[Array]:
        size = max(1, _BATCH_CELLS // len(self._value))
        return (np.arange(first, min(first + size, self.assignments)) for first in range(0, self.assignments, size))

    def _every_assignment(self) -> Iterator[Array]:
        """In batches of booleans (E, B)."""
        _, seconds = self._arm_sizes
        choices = [_subsets(size, count) for size, count in zip(self._strata.sizes, seconds, strict=True)]
        for numbers in self._batches():
            parts = []
            for subsets in choices:
                numbers, digit = np.divmod(numbers, subsets.shape[1])
                parts.append(subsets[:, digit])
            yield np.vstack(parts)

    def _drawn_assignments(self, rng: np.random.Generator) -> Iterator[Array]:
        stratum = self._strata.of_unit
        labels = self._second[np.lexsort([self._second, stratum])]
        for numbers in self._batches():
            yield labels[np.argsort(stratum + rng.random((len(numbers), len(stratum))), axis=1).T]

    def _coefficients(self, second: Array) -> Array:
        """For assignments (E, B): a, b, c, d and e (5, B), with difference a − bτ and variance c − 2dτ + eτ²."""
        shares = []
        for members, sizes in zip((~second, second), self._arm_sizes, strict=True):
            weight = members * (self._mass / self._strata.expand(np.maximum(sizes, 1)))[:, None]
            shares.append(weight / np.maximum(weight.sum(axis=0), 1e-300))
        (a, of_value), (b, of_arm) = (self._contrast(values, second, *shares) for values in (self._value, self._second))
        products = ((of_value, of_value), (of_value, of_arm), (of_arm, of_arm))
        return np.array([a, b, *(np.einsum("rb,rb->b", one, other) for one, other in products)])

    def _contrast(self, values: Array, second: Array, first_share: Array, second_share: Array) -> tuple[Array, Array]:
        """The difference (B,) of the arms' means of values (E,), and terms (R, B) whose squares sum to its variance."""
        strata = self._strata
        first_mean, second_mean = values @ first_share, values @ second_share
        terms = second_share * (values[:, None] - second_mean) - first_share * (values[:, None] - first_mean)
        parts = [strata.sum(terms)[self._is_small]]
        if (in_large := strata.expand(~self._is_small)).any():
            for members, sizes in zip((~second, second), self._arm_sizes, strict=True):
                centre = strata.expand(strata.sum(terms * members) / np.maximum(sizes, 1)[:, None])
                scale = strata.expand(np.sqrt(sizes / np.maximum(sizes - 1, 1)))[:, None]
                parts.append((members * scale * (terms - centre))[in_large])
        return second_mean - first_mean, np.vstack(parts)

    def p_value(self, shift: float = 0.0) -> float:
        """Two-sided, for the hypothesis that the second arm adds `shift` to every value."""
        (square, variance), (observed_square, observed_variance) = (
            ((a - b * shift) ** 2, np.maximum(c - 2 * d * shift + e * shift**2, 0))
            for a, b, c, d, e in (self._others, self._observed)
        )
        rounding = 1e-14 * (self._value @ self._value + shift**2)  # so that exact zeros tie
        as_extreme = (square + rounding) * (observed_variance + rounding) >= (1 - _TIE) * observed_square * variance
        added = int(not self.enumerated)
        return float((added + np.count_nonzero(as_extreme)) / (added + self.assignments))

    def interval(self, level: float) -> tuple[float, float]:
        """The least and the greatest shift that the test accepts. Infinite if assignments are too few to reject."""
        return self._end(-1, level), self._end(1, level)

    def _end(self, side: int, level: float) -> float:
        scale = side * (self._se or float(np.abs(self._value).max()) or 1.0)

        def accepts(steps: float) -> bool:
            return self.p_value(self.estimate + scale * steps) > 1 - level + 1e-12

        grid = [0.0, *np.geomspace(0.5, 512, 21)]
        inner = max((position for position, steps in enumerate(grid) if accepts(steps)), default=0)
        if inner == len(grid) - 1:
            return side * math.inf
        near, far = grid[inner], grid[inner + 1]
        for _ in range(30):
            middle = (near + far) / 2
            near, far = (middle, far) if accepts(middle) else (near, middle)
        return self.estimate + scale * near


def _canonical_order(elements: Elements) -> Array:
    """By stratum. It depends on the values alone, so that a seed gives one answer however the rows were sorted."""
    by_value = np.lexsort([elements.mass.astype(np.float32), elements.value.astype(np.float32)])
    _, first, stratum = np.unique(elements.stratum[by_value], return_index=True, return_inverse=True)
    return by_value[np.argsort(first[stratum], kind="stable")]


def _count_assignments(sizes: Array, seconds: Array) -> float:
    """Infinite if they are far too many to try."""
    count = 1
    for size, chosen in zip(sizes.tolist(), seconds.tolist(), strict=True):
        if (count := count * math.comb(size, min(chosen, size - chosen, 64))) > 1e15:
            return math.inf
    return count


def _subsets(size: int, count: int) -> Array:
    """Booleans (size, ways): every way to choose so many."""
    chosen = np.array(list(itertools.combinations(range(size), count)), dtype=np.intp)
    subsets = np.zeros((size, len(chosen)), dtype=bool)
    subsets[chosen.T, np.arange(len(chosen))] = True
    return subsets

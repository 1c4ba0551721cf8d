"""The search for the size at which the power is a wanted one. It knows nothing of what is simulated."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import bdtr, bdtrc, boxcox, inv_boxcox, log_ndtr, ndtr, ndtri

from studyrunner.numerics import Array

#: Replicates at each size while the answer is being bracketed.
_FIRST_REPLICATES = 100
#: The power at a size is surely on one side of the wanted power if its replicates have a smaller chance than this.
_SURE = 0.01
#: The search goes no further than this factor from where it started.
_FURTHEST = 256
_MOST_ROUNDS = 12
#: Power has levelled off once a size 3 times as large raises the effect over its standard error by under this share.
_LEVELLED_OFF = 0.04
_Z = float(ndtri(0.975))


class Try(NamedTuple):
    """Some replicates at one size."""

    size: float
    replicates: int
    detections: int  # those whose interval excluded 0
    signal: float  # the true effect over the usual standard error, in size

    @property
    def power(self) -> float:
        return self.detections / self.replicates

    @property
    def probit(self) -> float:
        """Of its power, with half a replicate added each way so that it is finite."""
        return float(ndtri((self.detections + 0.5) / (self.replicates + 1)))


class Sizes(Protocol):
    """The positive values that can be tried."""

    is_count: bool  # if so the probit of power is about a line in the size's square root, and else in the size

    def nearest(self, wanted: float, known: float) -> float:
        """The allowed size nearest the wanted one, given one that is known to be allowed."""

    def at_least(self, wanted: float) -> float:
        """The smallest allowed size that is no less than the wanted one, if there is one."""


class Solution(NamedTuple):
    size: float
    se: float
    lower: float
    upper: float


class Answer(NamedTuple):
    solution: Solution | None
    limit: str  # "largest", "smallest" or "flat" if that ended the search, and else ""
    tries: list[Try]


class _Line(NamedTuple):
    """The probit of power, less that of the wanted power, as a line in a power of the size."""

    exponent: float
    unit: float  # the size at which the line's abscissa is 0
    coefficients: Array  # the height there, and the slope
    covariance: Array
    deviance: float

    @property
    def rises(self) -> bool:
        return bool(self.coefficients[1] > _Z * math.sqrt(self.covariance[1, 1]))

    def _size(self, place: float) -> float:
        """It is 0 or infinite past the end of the scale."""
        if self.exponent * place <= -1:
            return 0.0 if self.exponent > 0 else math.inf
        return self.unit * float(inv_boxcox(place, self.exponent))

    def size_at(self, height: float) -> float:
        return self._size((height - self.coefficients[0]) / self.coefficients[1])

    def error_at(self, size: float) -> float:
        """The standard error of the height there."""
        terms = np.array([1, boxcox(size / self.unit, self.exponent)])
        return math.sqrt(terms @ self.covariance @ terms)

    def slope_at(self, size: float) -> float:
        return float(self.coefficients[1] * (size / self.unit) ** self.exponent / size)

    def interval(self) -> list[float]:
        """The ends of the sizes at which the height may be 0, as in Fieller's method, if the line `rises`."""
        form = np.outer(self.coefficients, self.coefficients) - _Z**2 * self.covariance
        return [self._size(place) for place in np.sort(np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]]).real)]


def _fitted(tries: list[Try], wanted: float, exponent: float) -> _Line:
    """By Fisher scoring. Half a replicate each way keeps a power of 0 or 1 from having no fit."""
    sizes, counts = np.array([(one.size, one.replicates + 1) for one in tries]).T
    shares, unit = ndtr([one.probit for one in tries]), float(np.exp(np.average(np.log(sizes), weights=counts)))
    terms, heights = np.column_stack([np.ones(len(tries)), boxcox(sizes / unit, exponent)]), ndtri(shares)
    for _ in range(15):
        fitted, density = ndtr(heights), _density(heights)
        weights = counts * density**2 / (fitted * (1 - fitted))
        covariance = np.linalg.inv(terms.T @ (weights[:, None] * terms))
        coefficients = covariance @ terms.T @ (weights * (heights + (shares - fitted) / density))
        heights = np.clip(terms @ coefficients, -4, 4)
    deviance = -2 * counts @ (shares * log_ndtr(heights) + (1 - shares) * log_ndtr(-heights))
    return _Line(exponent, unit, coefficients - [ndtri(wanted), 0], covariance, float(deviance))


def _density(heights: Array | float) -> Array:
    return np.exp(-np.square(heights) / 2) / math.sqrt(2 * math.pi)


class Search:
    """It first finds sizes on both sides of the answer, and then spends replicates near it.

    `simulate` takes a size and a number of replicates, and each call's replicates are independent of all others.
    """

    def __init__(self, simulate: Callable[[float, int], Try], sizes: Sizes, power: float, error: float) -> None:
        self._simulate, self._sizes, self._power, self._error = simulate, sizes, power, error
        self._aim = float(ndtri(power))
        self._exponent = 0.5 if sizes.is_count else 1.0
        self._tries: list[Try] = []
        #: The replicates that give the wanted error at one size.
        self._enough = math.ceil(power * (1 - power) / error**2)
        # With fewer, not even a detection in every replicate would show that the power is over the wanted one.
        self._first = max(min(_FIRST_REPLICATES, self._enough), math.ceil(1.5 * math.log(_SURE) / math.log(power)))

    def answer(self, start: float) -> Answer:
        limit = self._bracket(start)
        solution = None if limit else self._refined()
        if limit == "smallest" and self._sizes.is_count:
            least = min(self._tries).size
            solution = Solution(least, 0.0, least, least)
        return Answer(solution, limit or "flat" * (solution is None), self._tries)

    def _try(self, size: float, replicates: int) -> None:
        self._tries.append(self._simulate(size, max(replicates, 10)))

    def _pooled(self) -> list[Try]:
        """One for each size, in order."""
        pooled = []
        for size, group in itertools.groupby(sorted(self._tries), lambda one: one.size):
            _, replicates, detections, signals = zip(*group, strict=True)
            pooled.append(Try(size, sum(replicates), sum(detections), float(np.mean(signals))))
        return pooled

    def _side(self, found: Try) -> int:
        """1 if its power is surely over the wanted one, −1 if it is surely under, and else 0."""
        is_over = bdtrc(found.detections - 1, found.replicates, self._power) < _SURE
        return int(is_over) - int(bdtr(found.detections, found.replicates, self._power) < _SURE)

    def _settled_side(self, size: float) -> int:
        """As `_side`, with more replicates until that is sure, or until there are enough to go by their power."""
        while True:
            found = next(one for one in self._pooled() if one.size == size)
            if self._side(found) or found.replicates >= self._enough:
                return 1 if found.power >= self._power else -1
            self._try(size, min(self._enough - found.replicates, found.replicates))

    def _bracket(self, start: float) -> str:
        """Go up until the power is surely over the wanted one, and down until it is under. Returns any limit met."""
        self._try(start, self._first)
        for direction, limit in ((1, "largest"), (-1, "smallest")):
            while direction not in map(self._side, pooled := self._pooled()):
                last = pooled[-1 if direction == 1 else 0]
                wanted = np.clip(last.size * self._step(last, direction), start / _FURTHEST, start * _FURTHEST)
                size = self._sizes.nearest(float(wanted), last.size)
                is_flat = direction == 1 and self._has_levelled_off(last)
                if is_flat or direction * (size - last.size) <= 1e-3 * last.size:
                    if self._settled_side(last.size) != direction:
                        return "flat" if is_flat else limit
                    break
                self._try(size, self._first)
        return ""

    def _step(self, last: Try, direction: int) -> float:
        """The factor that would take the power well past the wanted one, if it followed the usual line."""
        factor = (max(self._aim + _Z + 0.7 * direction, 0.3) / max(last.probit + _Z, 0.3)) ** (1 / self._exponent)
        return float(np.clip(factor**direction, 1.35, 4) ** direction)

    def _has_levelled_off(self, last: Try) -> bool:
        smaller = [one for one in self._tries if one.size <= last.size / 3 and math.isfinite(one.signal)]
        # An effect that falls as the size grows may pass through 0, and then grow.
        return bool(smaller) and abs(last.signal - max(smaller).signal) <= _LEVELLED_OFF * max(smaller).signal

    def _lines(self) -> list[_Line]:
        """Through the sizes from the last whose power is well under the wanted one to the first that is well over.

        Where power levels off, as it does in a cluster's size, a lower exponent than the usual one fits better.
        The best line comes first, and then those that fit about as well.
        """
        pooled = self._pooled()
        sides = [self._side(one) * (abs(one.probit - self._aim) > 0.3) for one in pooled]
        low = max((k for k, side in enumerate(sides[:-1]) if side < 0), default=0)
        high = next((k for k, side in enumerate(sides) if k > low and side > 0), len(pooled))
        usual, *others = (_fitted(pooled[low : high + 1], self._power, self._exponent - k / 2) for k in range(5))
        best, *rest = sorted([usual, *others], key=lambda line: line.deviance + (line is not usual))
        return [best, *(line for line in rest if line.rises and line.deviance < best.deviance + 2)]

    def _refined(self) -> Solution | None:
        least, most = min(self._tries).size, max(self._tries).size
        if least == most:
            return None

        def allowed(size: float) -> float:
            return self._sizes.nearest(float(np.clip(size, least, most)), least)

        # To one side and the other, which shows the slope; and then so near that a bend in the curve plays no part.
        for height in [-0.4, 0.4, *[-0.05, 0.05] * _MOST_ROUNDS]:
            line, *_ = self._lines()
            if not line.rises:
                self._try(most if height > 0 else least, self._enough // 5)
                continue
            low, root, high = (allowed(line.size_at(height)) for height in (-0.15, 0, 0.15))
            near = sum(one.replicates for one in self._tries if low <= one.size <= high)
            if near >= 0.7 * self._enough and _density(self._aim) * line.error_at(root) <= self._error:
                break
            self._try(allowed(line.size_at(height)), self._enough // 5)
        line, *others = self._lines()
        if not line.rises:
            return None
        root = float(np.clip(line.size_at(0), least, most))
        bounds = [bound for each in (line, *others) for bound in each.interval()]
        ends = (max(size, least * self._sizes.is_count) for size in (root, min(root, *bounds), max(root, *bounds)))
        size, lower, upper = (end if math.isinf(end) else self._sizes.at_least(end) for end in ends)
        return Solution(size, line.error_at(root) / line.slope_at(root), lower, upper)

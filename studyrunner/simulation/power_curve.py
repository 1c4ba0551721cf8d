"""The search for the size at which the power is a wanted one. It knows nothing of what is simulated."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from studyrunner.numerics import Array

#: Replicates at each size while the answer is being bracketed, and the most in one step after that.
_FIRST_REPLICATES, _MOST_REPLICATES = 100, 600
#: The search goes no further than this factor from where it started.
_FURTHEST = 256
_MOST_STEPS = 40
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
    """The probit of power less that of the wanted power, as a line in a transformed size about its `centre`."""

    centre: float
    coefficients: Array  # the height at the centre, and the slope
    covariance: Array

    @property
    def rises(self) -> bool:
        return bool(self.coefficients[1] > _Z * math.sqrt(self.covariance[1, 1]))

    def where(self, height: float) -> float:
        return self.centre + (height - self.coefficients[0]) / self.coefficients[1]

    def error_at(self, place: float) -> float:
        terms = np.array([1, place - self.centre])
        return math.sqrt(terms @ self.covariance @ terms)

    def interval(self) -> tuple[float, float]:
        """The places at which the height may be 0, as in Fieller's method. They are bounded if the line `rises`."""
        form = np.outer(self.coefficients, self.coefficients) - _Z**2 * self.covariance
        lower, upper = np.sort(np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]]).real) + self.centre
        return float(lower), float(upper)


def _fitted(places: Array, tries: list[Try], wanted: float) -> _Line:
    """By Fisher scoring. Half a replicate each way keeps a power of 0 or 1 from having no fit."""
    counts = np.array([one.replicates + 1.0 for one in tries])
    shares = np.array([one.detections + 0.5 for one in tries]) / counts
    centre = float(np.average(places, weights=counts))
    terms, heights = np.column_stack([np.ones(len(tries)), places - centre]), ndtri(shares)
    for _ in range(25):
        density = np.exp(-(heights**2) / 2) / math.sqrt(2 * math.pi)
        weights = counts * density**2 / np.exp(log_ndtr(heights) + log_ndtr(-heights))
        covariance = np.linalg.inv(terms.T @ (weights[:, None] * terms))
        coefficients = covariance @ terms.T @ (weights * (heights + (shares - ndtr(heights)) / density))
        heights = np.clip(terms @ coefficients, -4, 4)
    return _Line(centre, coefficients - [ndtri(wanted), 0], covariance)


class Search:
    """It first finds sizes on both sides of the answer, and then spends replicates near it.

    `simulate` takes a size and a number of replicates, and each call's replicates are independent of all others.
    """

    def __init__(self, simulate: Callable[[float, int], Try], sizes: Sizes, power: float, error: float) -> None:
        self._simulate, self._sizes, self._power, self._error = simulate, sizes, power, error
        self._exponent = 0.5 if sizes.is_count else 1.0
        self._tries: list[Try] = []
        #: The replicates that give the wanted error at one size.
        self._enough = math.ceil(power * (1 - power) / error**2)

    def answer(self, start: float) -> Answer:
        limit = self._bracket(start)
        solution = None if limit else self._refined()
        if limit == "smallest" and self._sizes.is_count:
            least = min(one.size for one in self._tries)
            solution = Solution(least, 0.0, least, least)
        return Answer(solution, limit or "flat" * (solution is None), self._tries)

    def _try(self, size: float, replicates: int) -> Try:
        self._tries.append(self._simulate(size, max(min(replicates, _MOST_REPLICATES), 10)))
        return self._tries[-1]

    def _pooled(self, size: float) -> Try:
        alike = [one for one in self._tries if one.size == size]
        replicates, detections = sum(one.replicates for one in alike), sum(one.detections for one in alike)
        return Try(size, replicates, detections, float(np.mean([one.signal for one in alike])))

    def _side(self, size: float, settled: bool = False) -> int:
        """1 if the power there is over the wanted one, and −1 if under. It is 0 if unsure, unless it is `settled`."""
        while True:
            found = self._pooled(size)
            gap = found.power - self._power
            is_clear = abs(gap) > 2.5 * math.sqrt(self._power * (1 - self._power) / found.replicates)
            if is_clear or not settled or found.replicates >= self._enough:
                return (1 if gap >= 0 else -1) * (is_clear or settled)
            self._try(size, self._enough - found.replicates)

    def _bracket(self, start: float) -> str:
        """Go up until the power is clearly over the wanted one, and down until it is under. Returns any limit met."""
        self._try(start, min(_FIRST_REPLICATES, self._enough))
        for direction, limit in ((1, "largest"), (-1, "smallest")):
            while not any(self._side(one.size) == direction for one in self._tries):
                last = max(self._tries, key=lambda one: direction * one.size)
                wanted = np.clip(last.size * self._step(last, direction), start / _FURTHEST, start * _FURTHEST)
                size = self._sizes.nearest(float(wanted), last.size)
                is_flat = direction == 1 and self._has_levelled_off(last)
                if is_flat or direction * (size - last.size) <= 1e-3 * last.size:
                    if self._side(last.size, settled=True) != direction:
                        return "flat" if is_flat else limit
                    break
                self._try(size, min(_FIRST_REPLICATES, self._enough))
        return ""

    def _step(self, last: Try, direction: int) -> float:
        """The factor that would take the power well past the wanted one, if it followed the usual line."""
        now = max(float(ndtri((last.detections + 0.5) / (last.replicates + 1))) + _Z, 0.3)
        factor = (max(float(ndtri(self._power)) + _Z + 0.7 * direction, 0.3) / now) ** (1 / self._exponent)
        return float(np.clip(factor**direction, 1.35, 4) ** direction)

    def _has_levelled_off(self, last: Try) -> bool:
        smaller = [one for one in self._tries if one.size <= last.size / 3 and math.isfinite(one.signal)]
        # An effect that falls as the size grows may pass through 0, and then grow.
        return bool(smaller) and abs(last.signal - max(smaller).signal) <= _LEVELLED_OFF * max(smaller).signal

    def _line(self) -> _Line:
        """Through the sizes near the answer, which always include the nearest with a power on each side of it."""
        pooled = [self._pooled(size) for size in sorted({one.size for one in self._tries})]
        under = [one for one in pooled if self._side(one.size) < 0]
        low = under[-1].size if under else pooled[0].size
        high = next((one.size for one in pooled if one.size > low and self._side(one.size) > 0), pooled[-1].size)
        near = [one for one in pooled if low <= one.size <= high or abs(one.power - self._power) < 0.12]
        near = near if len(near) > 1 else pooled
        return _fitted(np.array([one.size for one in near]) ** self._exponent, near, self._power)

    def _size_at(self, place: float) -> float:
        return max(place, 0.0) ** (1 / self._exponent)

    def _refined(self) -> Solution | None:
        least, most = min(self._tries).size, max(self._tries).size
        if least == most:
            return None
        density = math.exp(-(float(ndtri(self._power)) ** 2) / 2) / math.sqrt(2 * math.pi)
        # To one side and the other, which shows the slope; and then so near that a bend in the curve plays no part.
        offsets = [-0.4, 0.4, *[-0.1, 0.1] * _MOST_STEPS]
        for step, offset in enumerate(offsets):
            line = self._line()
            if step > 3 and line.rises and density * line.error_at(line.where(0)) <= self._error:
                break
            if sum(one.replicates for one in self._tries) > 6 * max(self._enough, _MOST_REPLICATES):
                break
            wanted = self._size_at(line.where(offset)) if line.rises else most if offset > 0 else least
            self._try(self._sizes.nearest(float(np.clip(wanted, least, most)), least), self._enough // 5)
        return self._solution(self._line(), least, most)

    def _solution(self, line: _Line, least: float, most: float) -> Solution | None:
        if not line.rises:
            return None
        root = float(np.clip(line.where(0), least**self._exponent, most**self._exponent))
        slope_in_size = line.coefficients[1] * self._exponent * root / self._size_at(root)
        lower, upper = line.interval()
        ends = (
            max(self._size_at(place), least * self._sizes.is_count)
            for place in (root, min(lower, root), max(upper, root))
        )
        size, lower, upper = (self._sizes.at_least(end) for end in ends)
        return Solution(size, line.error_at(root) / slope_in_size, lower, upper)

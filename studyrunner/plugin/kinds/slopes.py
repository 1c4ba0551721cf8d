"""What an estimator with intervals of its own returns: the errors of its means, and effects per treated neighbour."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from studyrunner.numerics import Array


class OwnError(NamedTuple):
    """The error of one target's means, as R independent parts that each move Q quantities.

    The means' covariance is the sum over the parts of the outer products of `deviations @ loadings`. Every target of
    a study must have the same parts, so that the targets' covariances follow too.

    Attributes:
        unit: The position of some unit in each part, (R,). Runs are paired by those units' independent groups.
        deviations: How each part moves each quantity, (R, Q).
        loadings: The derivative of each mean in each quantity, (Q, 3, K).
        freedom: The degrees of freedom for an interval of each quantity, (Q,). Where the parts' sizes are so uneven
            that they give fewer, as they do for any infinite value, those are used. With 0, whatever depends on the
            quantity has an interval without ends.
        support: How many of the parts in effect carry the estimates.
        largest_share: The largest share of that which one part has.
    """

    unit: Array
    deviations: Array
    loadings: Array
    freedom: Array
    support: float
    largest_share: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Slopes:
    """The effects on one target of own treatment and of one more unit of each term of the exposure: L in all.

    Attributes:
        names: "own", and then a name for each other slope.
        terms: For each, the term of the exposure that it belongs to, or "" for own treatment.
        intervals: Each one's estimate, standard error, lower bound and upper bound, (4, L). NaN if it has none.
        p_values: Of the tests that those intervals invert, that each is 0, (L,).
        covariance: Of the estimates, (L, L).
        sources: How many independent sources of treatment in effect carry each, (L,).
        departures: By its name, the p-value of each test that the effects add up as the estimator assumes.
        randomisation: If asked for, the p-values of randomisation tests of each slope, and last of all, (L + 1,).
    """

    names: tuple[str, ...]
    terms: tuple[str, ...]
    intervals: Array
    p_values: Array
    covariance: Array
    sources: Array
    departures: Mapping[str, float] = field(default_factory=dict)
    randomisation: Array | None = None

"""A term of a model: its columns, the treatments that they multiply, and its name in a report."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum

import numpy as np

from studyrunner.plugin import Array, Sample

from .._wording.phrases import joined


class Factor(Enum):
    """A part of a unit's exposure that a term can multiply, by its name in a report."""

    OWN = "own treatment"
    SHARE = "the share of others treated"
    BOTH = "both own treatment and the share"
    ARM = "the arm"


#: Each factor's columns, (n, r).
Factors = Mapping[Factor, Array]


def factors_of(sample: Sample) -> Factors:
    """As they were observed. Every arm but the first has a column."""
    own, share = sample.treatment[:, None], sample.share_of_others[:, None]
    arm = np.zeros(len(own), dtype=np.intp) if sample.arm is None else sample.arm
    in_arm = 1.0 * (arm[:, None] == np.arange(1, arm.max() + 1))
    return {Factor.OWN: own, Factor.SHARE: share, Factor.BOTH: own * share, Factor.ARM: in_arm}


@dataclass(frozen=True, eq=False)
class Term:
    """One or more columns that enter a model together."""

    phrase: str  # with {} in place of what it is `of`, so that terms of one kind share a phrase
    of: str
    values: Array  # (n, q)
    #: If there are any, the term is each column of its values times each column of these.
    times: tuple[Factor, ...] = ()
    #: The terms that come in with it.
    needs: tuple["Term", ...] = ()

    @classmethod
    def named(cls, name: str, values: Array, times: tuple[Factor, ...] = ()) -> "Term":
        """One that is the only one of its kind, from values (n,) or (n, q)."""
        return cls(name, "", values[:, None] if values.ndim == 1 else values, times)

    @property
    def name(self) -> str:
        return self.phrase.format(self.of)

    def width(self, factors: Factors) -> int:
        """How many `columns` it has."""
        return self.values.shape[1] * (sum(factors[factor].shape[1] for factor in self.times) if self.times else 1)

    def columns(self, factors: Factors) -> Array:
        if not self.times:
            return self.values
        multipliers = np.hstack([factors[factor] for factor in self.times])
        return (self.values[:, :, None] * multipliers[:, None]).reshape(len(multipliers), -1)


def by_name(terms: Iterable[Term]) -> dict[str, list[Term]]:
    """The terms of each kind under one name, such as "the neighbours' mean of age and income"."""
    kinds: dict[str, list[Term]] = {}
    for term in terms:
        kinds.setdefault(term.phrase, []).append(term)
    return {phrase.format(_subjects(same)): same for phrase, same in kinds.items()}


def _subjects(terms: list[Term]) -> str:
    """Bare names come first, since "the mean of age and income" would read as two means."""
    return joined(sorted(dict.fromkeys(term.of for term in terms), key=lambda subject: subject.startswith("the ")))


def columns_by_name(terms: Iterable[Term], factors: Factors) -> dict[str, Array]:
    """The columns of each kind of term. `factors` may be empty if no term multiplies any."""
    return {name: np.hstack([term.columns(factors) for term in same]) for name, same in by_name(terms).items()}

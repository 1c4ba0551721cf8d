"""The F_α interface: policies that give clusters a distribution of α."""

from abc import abstractmethod
from dataclasses import dataclass

from studyrunner.numerics import Array
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.sample import Sample


@dataclass(frozen=True, eq=False)
class Policy:
    """A distribution of α: its support or quadrature nodes (m,) and their mass (m,), which sums to 1.

    A policy that differs between strata is several of these with one name, whose `members` (N booleans)
    divide the clusters between them.
    """

    name: str
    alpha: Array
    mass: Array
    members: Array | None = None


class FAlpha(Plugin):
    """Yields named policies, under which α varies between clusters. The report compares the first with the second.

    Define `policies`. It is given the eligible units, whose `sample.coverage` is the observed share treated in each
    cluster. Each `Policy` must have mass 1 on values from 0 to 1 for every cluster, which `studyrunner plugins check`
    tests.
    """

    kind = "f_alpha"

    @abstractmethod
    def policies(self, sample: Sample) -> list[Policy]:
        """The policies, which define the estimand and are held fixed in every resample."""

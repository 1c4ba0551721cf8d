"""The distribution of treatment that an allocation gives some clusters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from studyrunner.numerics import Array, Clusters, expit, softplus
from studyrunner.numerics.neighbours import count_distributions, expected_share


class AllocationLaw(ABC):
    """The distribution of treatment in some clusters at K values of α.

    Pass the marginal log odds to this constructor, and define `log_probability` and `draw`. `log_probabilities` follows
    from the first. Outcome models and true values are averaged through `neighbour_shares` and `neighbour_counts`, which
    follow from `mixtures`, and that uses plain draws unless you override it. Define `selection` to allow weights by the
    number of others treated.

    Attributes:
        clusters: The layout of the n units in their N clusters.
        log_odds: Each unit's marginal log odds of treatment, (n, K).
        error: If `log_probability` is a numerical integral, its relative standard error in the last call, (N, K).
        has_exact_mixtures: Whether `mixtures` is exact, and not draws. A network needs that.
    """

    has_exact_mixtures: bool = False

    def __init__(self, clusters: Clusters, log_odds: Array) -> None:
        """`log_odds` (n, K) gives each unit's marginal probability of treatment."""
        self.clusters = clusters
        self.log_odds = log_odds
        self.error: Array | None = None

    @abstractmethod
    def log_probability(self, treatment: Array) -> Array:
        """log P(A = treatment) for each cluster, (N, K)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array:
        """Random treatments, as booleans (draws, n, K)."""

    def log_probabilities(self, treatment: Array) -> tuple[Array, Array]:
        """log P(A), (N, K), and log P(the others' treatments | own), (n, K)."""
        joint = self.log_probability(treatment)
        surprise = self._surprise(treatment)
        return joint, self.clusters.expand(joint) + np.where(np.isinf(surprise), 0, surprise)

    def mixtures(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """For each α, the law as a mixture of D independent ones: unit probabilities (n, D) and mass (D,).

        Outcome models and true values are averaged over this. By default the components are plain draws.
        """
        draws = self.draw(rng, 1024)
        for k in range(draws.shape[2]):
            yield draws[:, :, k].T.astype(float), np.full(len(draws), 1 / len(draws))

    def neighbour_shares(self, rng: np.random.Generator) -> Iterator[Array]:
        """For each α, E[share of the others treated | own treatment], (2, n). By default from `mixtures`."""
        return (expected_share(self.clusters, *mixture) for mixture in self.mixtures(rng))

    def neighbour_counts(self, rng: np.random.Generator) -> Iterator[tuple[int, Array, Array]]:
        """A regime k, the units (m,) of some clusters of s, and P(0, …, s − 1 others treated | own), (2, m, s)."""
        for k, mixture in enumerate(self.mixtures(rng)):
            for units, distribution in count_distributions(self.clusters, *mixture):
                yield k, units, distribution

    def selection(self) -> Array | None:
        """η (n, K), if among vectors with the same total, P is proportional to exp(A·η). Count weights need that."""
        return None

    def _surprise(self, treatment: Array) -> Array:
        """−log P(own treatment), (n, K)."""
        return softplus(self.log_odds * (1 - 2 * treatment)[:, None])


class IndependentLaw(AllocationLaw):
    """Units treated independently. Log odds of ±∞ mean always and never."""

    has_exact_mixtures = True

    def log_probability(self, treatment: Array) -> Array:
        return -self.clusters.sum(self._surprise(treatment))

    def log_probabilities(self, treatment: Array) -> tuple[Array, Array]:
        surprise = self._surprise(treatment)
        joint = -self.clusters.sum(surprise)
        if np.isfinite(joint).all():
            surprise += self.clusters.expand(joint)
            return joint, surprise
        # The others' treatments can be possible although the unit's own is not.
        impossible = np.isinf(surprise)
        surprise[impossible] = 0
        others = surprise - self.clusters.expand(self.clusters.sum(surprise))
        others[self.clusters.expand(self.clusters.sum(impossible)) > impossible] = -np.inf
        return joint, others

    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array:
        return rng.random((draws, len(self.log_odds), 1)) < expit(self.log_odds)

    def mixtures(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        for log_odds in self.log_odds.T:
            yield expit(log_odds)[:, None], np.ones(1)

    def selection(self) -> Array:
        return self.log_odds

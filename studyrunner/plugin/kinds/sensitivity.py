"""The sensitivity interface: what a confounder that nobody measured would do to the estimates."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from studyrunner.numerics import Array
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.sample import Covariates, Sample
from studyrunner.plugin.kinds.propensity import Choices


class Confounder(NamedTuple):
    """An unmeasured h, with mean 0 and sd 1, that adds κ·h to the log odds of treatment and λ·h to the outcome."""

    level: Literal["cluster", "unit"]  # whether a cluster's units share one h
    kappa: float


@dataclass(frozen=True, eq=False)
class Benchmarks:
    """How strong the measured covariates are, on a confounder's scales. If clusters chose together, units' are NaN."""

    terms: tuple[str, ...]
    kappa: Array  # (2, p): for a unit's own value and for its cluster's mean, each in its own sd
    strength: Array  # (2, p): their λ
    unexplained_sd: float  # of the outcome between clusters, given own treatment and the covariates


class Sensitivity(Plugin):
    """A model of hidden confounding. An estimate is biased by λ times the same estimate with E[h | data] for Y."""

    kind = "sensitivity"
    #: False only for a plugin that stands for no analysis at all, and so goes with every propensity.
    active: ClassVar[bool] = True
    #: Whether it allows for `Choices.together`.
    handles_whole_clusters: ClassVar[bool] = False

    @abstractmethod
    def confounders(self, choices: Choices) -> list[Confounder]:
        """At most one of clusters, and any number of units with different positive κ.

        If clusters chose together, all are of clusters, and there may be several.
        """

    @abstractmethod
    def expected(self, sample: Sample, choices: Choices, confounders: Sequence[Confounder]) -> Array:
        """ĥ = E[h | the cluster's choices and covariates] for each confounder, (C, n). It must be smooth in the fit."""

    def benchmarks(self, sample: Sample, choices: Choices, covariates: Covariates) -> Benchmarks | None:
        """The covariates' own κ and λ, in the target of `sample`. By default there are none."""
        return None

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
    """How strong p measured covariates are, on a confounder's scales.

    Attributes:
        terms: Their names.
        kappa: Their κ, (2, p): for a unit's own value and for its cluster's mean, each in its own sd. If clusters chose
            together, the first row is NaN.
        strength: Their λ, (2, p), likewise.
        unexplained_sd: Of the outcome between clusters, given own treatment and the covariates.
    """

    terms: tuple[str, ...]
    kappa: Array
    strength: Array
    unexplained_sd: float


class Sensitivity(Plugin):
    """A model of hidden confounding. An estimate is biased by λ times the same estimate with E[h | data] for Y.

    Define `confounders`, and their `expected` values given the propensity's `Choices`. The biases, their covariance
    with the estimates and the tipping points all follow. Define `benchmarks` to set the measured covariates beside
    them. A study whose clusters chose as one is refused unless `unsupported` accepts "whole_clusters".

    `studyrunner plugins check` enumerates every vector of treatments. It tests that the expected confounder has mean 0,
    is higher for the treated, and depends on a unit's own cluster only.

    Attributes:
        active: False only for a plugin that stands for no analysis at all, and so goes with every propensity.
        handles_whole_clusters: Short for handling "whole_clusters" in `unsupported`.
    """

    kind = "sensitivity"
    active: ClassVar[bool] = True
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

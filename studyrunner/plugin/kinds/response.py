"""The response interface: who among a target's units has an observed outcome."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from studyrunner.numerics import Array
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.sample import Sample
from studyrunner.plugin.kinds.estimator import unknown_leverage


class ResponseDirections(NamedTuple):
    """Q ways in which a resample moves the responders' weights 1 / ρ.

    Attributes:
        of_log_weight: The derivative of each unit's −log ρ along each, (n, Q).
        influence: How far along each a cluster's count moves the fit, (N, Q).
    """

    of_log_weight: Array
    influence: Array


class ResponseModel(ABC):
    """A response model for one target, which is fitted when it is built.

    Define `probability`. If it has parameters, pass their fit to this constructor and define `refit`, so that every
    resample fits them again. For speed, define `influence`, or `directions` if there are too many parameters, and
    `fit_leverage`. A model of censoring may share one fit between horizons, in `at_horizon`.

    `studyrunner plugins check` tests that the responders' weights add up to the target and take them no further from
    it, and that refits and derivatives are right.

    Attributes:
        sample: The units, of which those with a positive `target_weight` are the target.
        parameters: The fitted parameters, (P,).
    """

    def __init__(self, sample: Sample, parameters: Array | None = None) -> None:
        self.sample = sample
        self.parameters: Array = np.zeros(0) if parameters is None else parameters

    @abstractmethod
    def probability(self, parameters: Array) -> Array:
        """ρ, each unit's probability of being observed, (n,). It must be positive for those who were.

        A cluster in which it is 0 for the whole target is left out of the mean over clusters.
        """

    def refit(self, counts: Array) -> Array:
        """The parameters when cluster i enters counts[i] times. Raises StudyError if the fit fails."""
        return self.parameters

    def influence(self) -> Array:
        """The derivative of `refit` in each cluster's count, (N, P). By default from finite differences."""
        ones = np.ones(len(self.sample.clusters))
        steps = (1e-4 * (np.arange(len(ones)) == i) for i in range(len(ones)))
        return np.array([(self.refit(ones + step) - self.refit(ones - step)) / 2e-4 for step in steps])

    def directions(self) -> ResponseDirections | None:
        """For a model with too many parameters to differentiate in each: what takes the place of `influence`."""
        return None

    def at_horizon(self, sample: Sample) -> "ResponseModel | None":
        """The same fit, for the same target at an earlier horizon. With None, that gets a fit of its own."""
        return None

    def fit_leverage(self) -> Array:
        """Each cluster's leverage in the fit, (N,), as an estimator's `fit_leverage`."""
        return unknown_leverage(len(self.sample.clusters)) * bool(len(self.parameters))


class Response(Plugin):
    """Says how the units with an outcome stand for those without.

    Define `model`, which returns a `ResponseModel`. It is called once for each target that has missing outcomes. A
    model of censoring sets `models_censoring`, and another may name the one that takes its place in `for_censoring`.

    Attributes:
        is_fitted: False if the probabilities are given, and so hold for the outcome alone and not for uptake.
        models_censoring: Whether it models censoring, from `sample.follow_up`. It then serves no other study.
    """

    kind = "response"
    is_fitted: ClassVar[bool] = True
    models_censoring: ClassVar[bool] = False

    def for_censoring(self) -> "Response":
        """The model that takes its place in a study of times to an event. By default, itself."""
        return self

    @abstractmethod
    def model(self, sample: Sample) -> ResponseModel:
        """The model for the units with a positive `sample.target_weight`, some of which are not `sample.observed`."""

"""Binding the estimator, and where outcomes are missing a response model, to each target."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from studyrunner.analysis.targets import Target
from studyrunner.errors import StudyError, require
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.numerics.newton import differentiate
from studyrunner.plugin import Estimator, EstimatorModel, Linearization, Response, ResponseModel, Weights
from studyrunner.plugin.base import plugin_name


@dataclass(frozen=True, eq=False)
class TargetFit:
    """A target's estimator, or else why it has none."""

    target: Target
    weights: Weights
    model: EstimatorModel | None
    failure: str = ""


class _AmongResponders(EstimatorModel):
    """An estimator whose weights depend on a fitted response model, which every resample fits again."""

    def __init__(self, estimator: Estimator, model: EstimatorModel, response: ResponseModel) -> None:
        super().__init__(model.sample, model.weights)
        self._estimator, self._model, self._response = estimator, model, response

    def _under(self, parameters: Array, counts: Array) -> EstimatorModel:
        # A cluster that is left out may be impossible under the refit, and its weights do not matter.
        probability = np.where(self.sample.clusters.expand(counts > 0), self._response.probability(parameters), 1)
        weights = self.weights.for_target(self.sample, self.weights.mass, probability)
        return self._estimator.reweighted(self._model, weights)

    def estimate(self, counts: Array, ratio: Array) -> Array:
        model = self._model if np.all(counts == 1) else self._under(self._response.refit(counts), counts)
        return model.estimate(counts, ratio)

    def cluster_estimates(self) -> Array:
        return self._model.cluster_estimates()

    def linearize(self) -> Linearization:
        own, ones = self._model.linearize(), np.ones(len(self.sample.clusters))
        slopes = differentiate(lambda x: self._under(x, ones).estimate(ones, ones), self._response.parameters)
        return own._replace(by_count=own.by_count + np.einsum("ip,tkp->itk", self._response.influence(), slopes))


def fit_targets(targets: list[Target], weights: Weights, estimator: Estimator, response: Response) -> list[TargetFit]:
    """A fit for each target. A failure for the main one is an error, and for a subgroup spoils that one alone."""
    _check_supported(estimator, targets)
    fits = []
    for target in targets:
        failure = "it has no unit with an outcome"
        try:
            if target.sample.outcome_weight.any():
                with naming(target):
                    fits.append(_fit(target, weights, estimator, response))
                continue
        except StudyError as error:
            if target.is_main:
                raise
            failure = str(error)[0].lower() + str(error)[1:].rstrip(".")
        if target.sample.eligible is not None and not target.sample.target_weight.any():
            failure = "it has no unit that can be treated" if target.name != "ineligible" else "it has no unit"
        fits.append(TargetFit(target, weights.for_target(target.sample, target.column_mass), None, failure))
    return fits


@contextmanager
def naming(target: Target) -> Iterator[None]:
    """Make the warnings raised inside the block say which subgroup they concern."""
    with collect_warnings() as raised:
        yield
    for message in raised:
        warn(message if target.is_main else f"{message.rstrip('.')} (for {target.title}).")


def _check_supported(estimator: Estimator, targets: list[Target]) -> None:
    sample = targets[0].sample
    uses = {
        "ineligible units": sample.eligible is not None,
        "subgroups": bool(sample.subgroups),
        "missing outcomes": any(target.sample.observed is not None for target in targets),
        "a target or sampling weights": sample.weight is not None,
    }
    for what in (what for what, used in uses.items() if used and not estimator.handles_targets):
        raise StudyError(
            f"estimator={plugin_name(type(estimator))} does not declare handles_targets, so it cannot be used with "
            f"{what}. Use a built-in estimator, or see Targets in docs/plugins.md."
        )


def _fit(target: Target, weights: Weights, estimator: Estimator, response: Response) -> TargetFit:
    sample = target.sample
    if np.array_equal(sample.outcome_weight, sample.target_weight):
        weights = weights.for_target(sample, target.column_mass)
        return TargetFit(target, weights, estimator.model(sample, weights))
    responders = response.model(sample)
    probability = responders.probability(responders.parameters)
    require(
        np.all(probability[sample.outcome_weight > 0] > 0),
        f"response={plugin_name(type(response))} gives some observed outcomes no probability. Check its options.",
    )
    target = target.within(sample.clusters.sum(sample.target_weight * probability) > 0)
    weights = weights.for_target(sample, target.column_mass, probability)
    model = estimator.model(sample, weights)
    return TargetFit(
        target, weights, _AmongResponders(estimator, model, responders) if len(responders.parameters) else model
    )

"""Losing outcomes at random, given treatments and covariates."""

import dataclasses

import numpy as np

from studyrunner.numerics import Clusters, expit, solve_intercept
from studyrunner.plugin import Sample
from studyrunner.settings import AttritionSettings


class Attrition:
    """A logistic model of being lost, whose intercept gives the rate under the population's own treatments."""

    def __init__(self, settings: AttritionSettings, population: Sample) -> None:
        self._settings = settings
        self._slopes = population.covariates.arrange(settings.covariates or {}, "attrition.covariates")
        if settings.rate:
            predictor = self._predictor(population)
            self._intercept = solve_intercept(
                Clusters(np.array([len(predictor)])), predictor, np.array([settings.rate])
            )[0]

    def _predictor(self, sample: Sample) -> np.ndarray:
        exposure = self._settings.own * sample.treatment + self._settings.share * sample.share_of_others
        return exposure + sample.covariates.values @ self._slopes

    def apply(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """The sample without the lost outcomes, so that no method can use them."""
        if not self._settings.rate:
            return sample
        observed = rng.random(len(sample.outcome)) >= expit(self._intercept + self._predictor(sample))
        outcome = np.where(observed, sample.outcome, sample.outcome.min())
        return dataclasses.replace(sample, outcome=outcome, observed=observed)

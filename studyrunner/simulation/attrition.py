"""Losing outcomes at random, or censoring times to an event, given treatments and covariates."""

import dataclasses

import numpy as np

from studyrunner.numerics import Array, Clusters, expit, solve_intercept
from studyrunner.plugin import Population, Sample
from studyrunner.settings import AttritionSettings
from studyrunner.simulation.populations import potential_outcomes


def _predictor(settings: AttritionSettings, sample: Sample) -> Array:
    slopes = sample.covariates.arrange(settings.covariates or {}, "attrition.covariates")
    exposure = settings.own * sample.treatment + settings.share * sample.share_of_others
    return exposure + sample.covariates.values @ slopes


class Attrition:
    """A logistic model of being lost, whose intercept gives the rate under the population's own treatments."""

    def __init__(self, settings: AttritionSettings, population: Population) -> None:
        self._log_odds = population.loss
        if settings.rate:
            predictor = _predictor(settings, population.sample)
            everyone = Clusters(np.array([len(predictor)]))
            intercept = solve_intercept(everyone, predictor, np.array([settings.rate]))[0]
            self._log_odds = lambda sample: intercept + _predictor(settings, sample)

    def apply(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """The sample without the lost outcomes, so that no method can use them."""
        if self._log_odds is None:
            return sample
        observed = rng.random(len(sample.outcome)) >= expit(self._log_odds(sample))
        outcome = np.where(observed, sample.outcome, sample.outcome.min())
        return dataclasses.replace(sample, outcome=outcome, observed=observed)


class Censoring:
    """A constant hazard of leaving. Its level gives the rate of units that leave before their event and the horizon."""

    def __init__(self, settings: AttritionSettings, population: Population) -> None:
        from scipy.optimize import brentq

        self._log_hazard, sample = population.loss, population.sample
        assert sample.follow_up is not None
        self._follow_up = sample.follow_up
        if settings.rate:
            times = potential_outcomes(population, sample, np.arange(len(sample.outcome)))
            exposed = np.minimum(times, self._follow_up.horizon) * np.exp(_predictor(settings, sample))
            intercept = brentq(lambda b: np.mean(-np.expm1(-np.exp(b) * exposed)) - settings.rate, -200, 200)
            self._log_hazard = lambda sample: intercept + _predictor(settings, sample)

    def apply(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """For a sample whose `outcome` is each unit's time to the event."""
        leaves = np.full(len(sample.outcome), np.inf)
        if self._log_hazard is not None:
            leaves = rng.exponential(np.exp(-self._log_hazard(sample)))
        time, event = np.minimum(sample.outcome, leaves), sample.outcome <= leaves
        return sample.followed(dataclasses.replace(self._follow_up, time=time, event=event))

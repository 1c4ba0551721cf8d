import dataclasses
import functools
from typing import Literal, get_args

import numpy as np

from studyrunner.numerics import expit
from studyrunner.plugin import Array, Description, Design, Population, Propensity, Sample, StudyError, register, require

from .._wording.phrases import joined
from ..propensity.known import Known
from ..propensity.trial import Trial
from . import _random_settings as settings
from ._random_laws import LinearPredictor, Traits, loss_terms, treatment_terms

Complication = Literal[
    "mean_confounds",
    "size_confounds",
    "curve_confounds",
    "varies_with_covariate",
    "varies_with_mean",
    "varies_with_size",
    "bend",
    "by_number",
    "loss",
    "uneven_degrees",
    "blocks",
]
_ONLY_IN = {"uneven_degrees": "network", "blocks": "trial"}
_SETTINGS = {"clusters": settings.observed_clusters, "network": settings.network, "trial": settings.trial}
_CHANCE_OF_A_COMPLICATION = 0.3
_TRUTH, _LOSS = "the design's own terms", "the design's terms of loss"


@register("random")
class RandomPopulation(Design):
    """A whole population drawn by lot, in which no method's model need be right. Each `seed` gives another.

    The lot decides its size, its covariates, every coefficient, and its `complications` unless you list those. With
    `outcome=any` it also decides between a normal, a binary and a count outcome. `setting=network` needs
    study=network, `setting=trial` needs study=trial, and `outcome=time` needs data.horizons, at about 1.
    """

    setting: Literal["clusters", "network", "trial"] = "clusters"
    outcome: Literal["any", "normal", "binary", "count", "time"] = "any"
    complications: tuple[Complication, ...] | None = None
    handles_neighbours = True

    def __post_init__(self) -> None:
        for name in set(self.complications or ()) - set(self._possible):
            raise StudyError(f"the complication {name} needs design.setting={_ONLY_IN[name]}.")

    @property
    def _possible(self) -> list[str]:
        return [name for name in get_args(Complication) if _ONLY_IN.get(name, self.setting) == self.setting]

    def population(self, data: Sample | None, propensity: Propensity, rng: np.random.Generator) -> Population:
        by_lot = [name for name in self._possible if rng.random() < _CHANCE_OF_A_COMPLICATION]
        complications = by_lot if self.complications is None else list(self.complications)
        outcome = str(rng.choice(["normal", "binary", "count"])) if self.outcome == "any" else self.outcome
        setting = _SETTINGS[self.setting](complications, rng)
        traits = Traits(setting.units, complications, rng)
        terms, slopes = treatment_terms(traits)
        formulas = {_TRUTH: terms, _LOSS: loss_terms(traits, rng)}
        units = dataclasses.replace(setting.units, covariates=traits.covariates, formulas=formulas)
        truth, analysed_with = self._treatment(propensity, units, slopes, rng)
        predictor = LinearPredictor(traits, complications, rng)
        sample = truth.model(units).redraw(np.zeros(0), rng)
        population = Population(
            sample=sample,
            propensity=truth,
            analysed_with=analysed_with,
            outcome=predictor,
            linear="bend" not in complications,
            sample_size=setting.sample_size,
            choose=setting.choose and functools.partial(setting.choose, sample),
            loss=_loss if "loss" in complications or outcome == "time" else None,
            notes=(
                f"The lot gave {setting.words}. Outcome: {outcome}.",
                f"Complications: {joined(complications or ['none'])}.",
            ),
        )
        return _with_outcome(population, outcome, rng)

    def _treatment(
        self, study: Propensity, units: Sample, slopes: Array, rng: np.random.Generator
    ) -> tuple[Propensity, Propensity | None]:
        """The true propensity; and the study's, if it needs completing."""
        if self.setting != "trial":
            sd = rng.uniform(0.3, 0.9) if self.setting == "clusters" else 0.0
            return Known(coefficients=(rng.uniform(-0.6, 0), *slopes), sd=sd, formula=_TRUTH), None
        require(isinstance(study, Trial), "design.setting=trial randomises clusters to arms. Add study=trial.")
        levels = {str(coverage): coverage for coverage in np.unique(units.columns[settings.ARM]).tolist()}
        truth = Trial(arm=settings.ARM, levels=levels, blocks=settings.BLOCK)
        return truth, truth

    def description(self) -> Description:
        return Description("The population was drawn by lot, as the notes on the data describe.")


def _loss(sample: Sample) -> Array:
    level, own, share = sample.formulas[_LOSS].values.T
    return level + own * sample.treatment + share * sample.share_of_others


def _with_outcome(population: Population, outcome: str, rng: np.random.Generator) -> Population:
    """The population, whose `outcome` is so far a linear predictor, with an outcome of that type."""
    predictor = population.outcome
    if outcome == "normal":
        return dataclasses.replace(population, noise=lambda mean, rng: rng.normal(mean))
    curved = dataclasses.replace(population, linear=False)
    intercept = rng.uniform(-1, 0.5)
    if outcome == "binary":
        return dataclasses.replace(
            curved,
            outcome=lambda *exposure: expit(intercept + predictor(*exposure)),
            noise=lambda risk, rng: 1.0 * (rng.random(len(risk)) < risk),
        )
    if outcome == "count":
        shape = rng.uniform(2, 20)  # of a gamma factor, which makes the counts vary more than Poisson's
        return dataclasses.replace(
            curved,
            outcome=lambda *exposure: np.exp(1 + intercept + 0.4 * predictor(*exposure)),
            noise=lambda mean, rng: 1.0 * rng.poisson(rng.gamma(shape, mean / shape)),
        )
    waits, shape = rng.exponential(size=population.sample.clusters.n_units), rng.uniform(0.7, 1.5)

    def weibull_time(units: Array, treatment: Array, others: Array) -> Array:
        return (waits[units] * np.exp(0.5 - intercept / 2 - 0.6 * predictor(units, treatment, others))) ** (1 / shape)

    return dataclasses.replace(curved, outcome=weibull_time, is_timed=True)

import dataclasses
import functools
from typing import ClassVar

import numpy as np

from studyrunner.numerics import logit
from studyrunner.plugin import (
    Array,
    Choices,
    Covariates,
    Description,
    Formula,
    PropensityModel,
    PropensitySummary,
    Sample,
    StudyError,
    register,
    require,
    warn,
)

from .. import _thresholds as thresholds
from .._mixed_logit import SD
from .._regression.learners import Learner, check_options, cross_fit, learner_in_words
from .._wording.phrases import terms
from ._mixed_logit_model import MixedLogitModel
from ._with_formula import PropensityWithFormula

_LEARNT = "learnt log odds"


@register("learner")
class LearntPropensity(PropensityWithFormula):
    """Log odds from a cross-fitted learner, with an intercept, a slope and a random intercept fitted on top.

    `formula` replaces the covariates as its inputs. The analysis is repeated for `splits` draws of the `folds`.
    """

    learner: Learner = "ensemble"
    formula: Formula | None = None
    folds: int = 5
    splits: int = 3
    example: ClassVar = {"learner": "boosting", "folds": 2}

    def __post_init__(self) -> None:
        check_options(self.folds, self.splits)

    @property
    def cross_fits(self) -> int:
        return self.splits

    def model(self, sample: Sample) -> PropensityModel:
        learnt = (sample.columns[_LEARNT], None) if _LEARNT in sample.columns else self._learn(sample)
        return _LearntModel(sample, self.formula, *learnt)

    def example_sample(self, sample: Sample) -> Sample:
        """The checks vary the treatments and copy clusters, which must not retrain the learner."""
        return dataclasses.replace(sample, columns={_LEARNT: np.tanh(sample.covariates.values[:, 0])})

    def _learn(self, sample: Sample) -> tuple[Array, tuple[float, float]]:
        design = sample.design(self.formula)
        n = len(sample.treatment)
        require(design.terms, "propensity=learner needs covariates to learn from. Set data.covariates.")
        (p,), explained = cross_fit(self.learner, sample, self.folds, design.values, sample.treatment, np.ones(n, bool))
        require(
            p.min() >= -1e-9 and p.max() <= 1 + 1e-9,
            "The propensity's learner predicts values outside 0 to 1. Use a classifier with predict_proba.",
        )
        if certain := np.count_nonzero(np.minimum(p, 1 - p) < thresholds.LEARNER_FEWEST_EXPECTED / n):
            warn(
                f"The learner gives {certain:,} units all but no chance of one treatment, so positivity is in doubt. "
                "If some cannot be treated, set data.eligible. Otherwise use a smoother learner."
            )
        # Half a unit of each treatment keeps the log odds finite.
        return logit((n * p + 0.5) / (n + 1)), explained

    def description(self) -> Description:
        return Description(
            f"We predicted treatment from {terms(self.formula)} by "
            f"{learner_in_words(self.learner, self.folds, self.splits)}, and fitted a "
            f"logistic regression on the predicted log odds with a normal random intercept "
            f"for each cluster."
        )


class _LearntModel(MixedLogitModel):
    """A mixed logit whose one covariate is the learnt log odds. A resample fits that again, and not the learner."""

    def __init__(
        self, sample: Sample, formula: str | None, log_odds: Array, explained: tuple[float, float] | None
    ) -> None:
        learnt = Covariates(log_odds[:, None], (_LEARNT,))
        super().__init__(dataclasses.replace(sample, covariates=learnt), formula=None, penalty=0.0, points=None)
        self.sample = sample
        self._inputs = formula
        self._explained = explained

    def fit(self) -> Array:
        return self.fit_among(np.ones(len(self.sample.clusters)))

    def warn_of_no_sd(self) -> None:
        """It is then simply the learner's."""

    def choices(self, parameters: Array) -> Choices:
        return dataclasses.replace(super().choices(parameters), learnt=True)

    @functools.cached_property
    def _linear(self) -> tuple[MixedLogitModel, Array]:
        """mixed_logit on the learner's inputs, and its fit."""
        linear = _Slopes(self.sample, self._inputs, penalty=0.0, points=None)
        try:
            return linear, linear.fit()
        except StudyError:
            warn(
                "The linear model beside the learner has no finite fit, so its slopes are penalised. That model is a "
                "mixed logistic regression of treatment on the same covariates, and gives the slopes that the "
                "allocation uses by default. To choose those yourself, set allocation.coefficients."
            )
            linear = _Slopes(self.sample, self._inputs, penalty=1.0, points=None)
            return linear, linear.fit()

    def summary(self, parameters: Array) -> PropensitySummary:
        """With the slopes of mixed_logit, so that an allocation, and so the estimand, is the same as under that."""
        linear, slopes = self._linear
        return dataclasses.replace(linear.summary(slopes), sd=float(parameters[SD]), out_of_fold=self._explained)


class _Slopes(MixedLogitModel):
    def warn_of_no_sd(self) -> None:
        """Its sd is not used."""

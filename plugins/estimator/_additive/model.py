"""One target's slopes, means and tests, as the core asks for them."""

from typing import NamedTuple

import numpy as np

from studyrunner.plugin import Array, EstimatorModel, OwnError, Sample, Slopes, Weights, require, warn

from .allocated import Allocated
from .departures import departures
from .doubts import warn_of_departures, warn_of_few_sources
from .fit import SlopeFit
from .means import FittedMeans
from .randomisation import randomisation_p_values
from .regressors import Regressors


class Study(NamedTuple):
    """What all the targets of a study share."""

    regressors: Regressors
    allocated: Allocated


class AdditiveModel(EstimatorModel):
    """Units that cannot be treated may answer quite differently to their neighbours, so they get slopes apart."""

    def __init__(self, sample: Sample, weights: Weights, study: Study) -> None:
        super().__init__(sample, weights)
        self.adjusts_for = sample.covariates.terms
        self.fit = SlopeFit(study.regressors, sample.outcome, weights.population)
        sides = [sample.can_be_treated, ~sample.can_be_treated]
        if all(weights.population[side].any() for side in sides):
            fits = [SlopeFit(study.regressors, sample.outcome, weights.population * side) for side in sides]
        else:
            sides, fits = [np.ones_like(sides[0])], [self.fit]
        self._parts = [
            FittedMeans(fit, study.allocated, sample, weights, side) for fit, side in zip(fits, sides, strict=True)
        ]
        self._departures = departures(self.fit) if sample.parent is None else {}
        warn_of_departures(self._departures, sample)
        warn_of_few_sources(self.fit)

    @property
    def source_words(self) -> str:
        count = len(self.fit.regressors.sources)
        if count == len(self.sample.outcome):
            return "unit"
        return "cluster" if count == len(self.sample.clusters) else "independent group of units"

    def estimate(self, counts: Array, ratio: Array) -> Array:
        require(np.all(counts == 1), "estimator=additive has its own intervals, and cannot be resampled.")
        return np.sum([part.means for part in self._parts], axis=0)

    def own_error(self) -> OwnError:
        errors = [part.error() for part in self._parts]
        return errors[0]._replace(
            deviations=np.hstack([error.deviations for error in errors]),
            loadings=np.concatenate([error.loadings for error in errors]),
            freedom=np.concatenate([error.freedom for error in errors]),
            support=min(error.support for error in errors),
            largest_share=max(error.largest_share for error in errors),
        )

    def slopes(self, level: float, permutations: int, rng: np.random.Generator) -> Slopes:
        fit, regressors = self.fit, self.fit.regressors

        def for_all(values: Array) -> Array:
            every = np.full((*values.shape[:-1], len(fit.varies)), np.nan)
            every[..., fit.varies] = values
            return every

        covariance = fit.deviations.T @ fit.deviations
        randomisation = None
        if permutations:
            require(
                not regressors.sources.are_merged,
                "permutations draws the treatments as the propensity says, and inference.groups says that they were "
                "more dependent than that. Describe the design with propensity=trial, or set permutations=0.",
            )
            if self.sample.observed is not None and not self.sample.observed.all():
                warn(
                    "Some outcomes are missing, and the randomisation tests hold fixed which units responded. If "
                    "treatment affects who responds, their p-values may be too small. The intervals allow for that, "
                    "so rely on those."
                )
            *each, together = randomisation_p_values(fit, permutations, rng)
            randomisation = np.append(for_all(np.array(each)), together)
        return Slopes(
            names=regressors.names,
            terms=("", *(exposure.term for exposure in regressors.exposures)),
            intervals=for_all(np.vstack([fit.estimates, np.sqrt(np.diag(covariance)), fit.bounds(level)])),
            p_values=for_all(fit.p_values),
            covariance=for_all(for_all(covariance).T),
            sources=for_all(fit.sources),
            departures=self._departures,
            randomisation=randomisation,
        )

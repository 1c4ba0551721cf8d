import dataclasses

import numpy as np

from studyrunner.numerics import Clusters, independent_columns
from studyrunner.plugin import (
    Array,
    Choices,
    Covariates,
    Description,
    FittedPropensity,
    PropensityModel,
    PropensitySummary,
    Sample,
    StudyError,
    register,
)

from .._wording.phrases import joined, terms
from ..allocation.as_assigned import AsAssigned
from ._logit_model import LogitModel
from .logit import Logit

#: The terms that count a cluster's units, each with its name in a sentence.
_SIZES = {"cluster size": "its size", "eligible units": "its number of eligible units"}


@register("cluster_logit")
class ClusterLogit(Logit):
    """Whole clusters were treated, and not at random: a logistic regression on their covariates' means and their size.

    `penalty` is the precision of a normal prior on each standardised slope.
    """

    def model(self, sample: Sample) -> PropensityModel:
        return self.model_of_eligible(sample, sample)

    def model_of_eligible(self, eligible: Sample, whole: Sample) -> PropensityModel:
        return _ClusterLogitModel(eligible, _cluster_terms(whole, self.formula), self.penalty)

    def with_terms(self, sample: Sample, terms: Covariates) -> Sample | None:
        """Only those whose means add something, since the neighbours' mean of a covariate averages to its own."""
        means = sample.clusters.mean(terms.values)
        every = np.hstack([_cluster_terms(sample, self.formula).values, means])[sample.eligible_sizes > 0]
        is_new = independent_columns(every)[-means.shape[1] :]
        return super().with_terms(sample, terms.only(is_new)) if is_new.any() else None

    def check_terms(self, fitted: FittedPropensity, adjusted: tuple[str, ...]) -> None:
        """It holds the clusters' means and sizes already."""

    def example_sample(self, sample: Sample) -> Sample:
        return dataclasses.replace(sample, treatment=sample.clusters.expand(sample.treatment[sample.clusters.starts]))

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: PropensitySummary | None) -> Description:
        inputs = [f"its means of {terms(self.formula)}", "its size"]
        if model is not None and model.covariates is not None:
            means = [term for term in model.covariates.terms if term not in _SIZES]
            inputs = [f"its mean{'s' * (len(means) > 1)} of {joined(means)}"] if means else []
            inputs += [_SIZES[term] for term in model.covariates.terms if term in _SIZES]
        return Description(
            "Clusters were treated whole. We modelled a cluster's treatment by logistic regression on "
            f"{' and '.join(inputs) or 'a constant alone'}{self._prior_in_words()}."
        )


def _cluster_terms(sample: Sample, formula: str | None) -> Covariates:
    """(N, p). A mean that is the same in every cluster, as a share of women may be by design, confounds nothing."""
    design = sample.design(formula)
    means = sample.clusters.mean(design.values)
    varies = np.ptp(means, axis=0) > 1e-9 * np.ptp(design.values, axis=0)
    sizes = np.column_stack([sample.clusters.sizes, sample.eligible_sizes])
    kept = np.append(varies, independent_columns(np.hstack([means[:, varies], sizes]))[-len(_SIZES) :])
    return Covariates(np.hstack([means, sizes]), (*design.terms, *_SIZES)).only(kept)


class _OfClusters(LogitModel):
    """For a sample in which each cluster is one unit."""

    noun = "clusters"

    def separation_advice(self, terms: list[str], drift: Array, counts: Array) -> str:
        return "If those could not have had it, leave them out with data.where."


class _ClusterLogitModel(PropensityModel):
    def __init__(self, sample: Sample, covariates: Covariates, penalty: float) -> None:
        size = len(sample.clusters)
        self._treated = sample.treatment[sample.clusters.starts]
        as_units = Sample(
            clusters=Clusters(np.ones(size, dtype=np.intp)),
            treatment=self._treated,
            outcome=np.zeros(size),
            covariates=covariates,
        )
        self._model = _OfClusters(as_units, None, penalty)
        super().__init__(sample, self._model.start)

    def log_propensity(self, parameters: Array) -> Array:
        return self._model.log_propensity(parameters)

    def log_likelihood(self, parameters: Array) -> Array:
        return self._model.log_likelihood(parameters)

    def gradient(self, parameters: Array) -> Array:
        return self._model.gradient(parameters)

    def score(self, parameters: Array) -> Array:
        return self._model.score(parameters)

    def information(self, parameters: Array, counts: Array) -> Array:
        return self._model.information(parameters, counts)

    def fit(self) -> Array:
        sample = self.sample
        if (mixed := ~np.isin(sample.coverage, (0, 1))).any():
            raise StudyError(
                f"propensity=cluster_logit is for clusters that were treated whole, and {mixed.sum():,} were not: see "
                f"{sample.where(sample.clusters.expand(mixed))}. If data.treatment is the treatment taken, give it as "
                "data.received, and the cluster's as data.treatment. If some units could not be treated, set "
                "data.eligible. If units chose for themselves, use propensity=mixed_logit."
            )
        return self._model.fit_among(np.ones(len(sample.clusters)))

    def refit(self, parameters: Array, counts: Array) -> Array:
        return self._model.refit(parameters, counts)

    def selection(self, parameters: Array) -> Array:
        return np.zeros(self.sample.clusters.n_units)

    def choices(self, parameters: Array) -> Choices:
        log_odds = self.sample.clusters.expand(self._model.choices(parameters).log_odds)
        return Choices(log_odds, 0.0, self.sample.treatment, together=True)

    def summary(self, parameters: Array) -> PropensitySummary:
        return dataclasses.replace(
            self._model.summary(parameters),
            covariates=self._model.covariates[self.sample.clusters.of_unit],
            arms=self._treated,
            arm_names=np.where(self._treated > 0, "treated", "untreated").astype(object),
            allocation=AsAssigned(),
        )

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        treated = self._model.redraw(parameters, rng).treatment
        return dataclasses.replace(self.sample, treatment=self.sample.clusters.expand(treated))

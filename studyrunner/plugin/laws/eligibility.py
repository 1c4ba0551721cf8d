"""The part of a sample that can be treated.

An ineligible unit is untreated for certain, so it adds no factor to a propensity or an allocation. Those plugins, and
the policies, are given this part alone and need not know that there are other units.
"""

import dataclasses

import numpy as np

from studyrunner.numerics import Array, Clusters, independent_columns
from studyrunner.plugin.data.neighbourhoods import Neighbourhoods
from studyrunner.plugin.data.sample import Covariates, Sample
from studyrunner.plugin.kinds.propensity import Choices, Dependence, Propensity, PropensityModel, PropensitySummary
from studyrunner.plugin.laws.neighbourhood_law import NeighbourhoodLaw


class EligiblePart:
    """The eligible units as a sample of their own, and where its `units` and `clusters` lie in the whole."""

    def __init__(self, whole: Sample) -> None:
        self.whole = whole
        self.units = np.flatnonzero(whole.can_be_treated)
        self.clusters = np.flatnonzero(whole.eligible_sizes)
        self.sample = whole
        if whole.eligible is not None:
            part = whole.arranged(self.units, Clusters(whole.eligible_sizes[self.clusters]))
            formulas = {text: _varying(design) for text, design in part.formulas.items()}
            self.sample = dataclasses.replace(
                part,
                is_unclustered=whole.is_unclustered,
                eligible=None,
                covariates=_varying(part.covariates),
                formulas=formulas,
            )

    def by_cluster(self, values: Array) -> Array:
        """Values for the part's clusters as values for all, (N, ...), with zeros for the rest."""
        return _scattered(values, self.clusters, len(self.whole.clusters))

    def by_unit(self, values: Array) -> Array:
        """Values for the eligible units as values for all, (n, ...), with zeros for the rest."""
        return _scattered(values, self.units, len(self.whole.outcome))

    def propensity_model(self, propensity: Propensity) -> PropensityModel:
        """The propensity of the eligible units, as a model of the whole sample."""
        if self.sample is self.whole:
            return propensity.model(self.sample)
        return _AmongEligible(self, propensity.model_of_eligible(self.sample, self.whole.take(self.clusters)))


def _varying(covariates: Covariates) -> Covariates:
    """Without the terms that only tell the eligible from the rest, such as the column that defines them."""
    return covariates.only(independent_columns(covariates.values))


def _scattered(values: Array, positions: Array, size: int) -> Array:
    if len(positions) == size:
        return values
    full = np.zeros((size, *values.shape[1:]), dtype=values.dtype)
    full[positions] = values
    return full


class _AmongEligible(PropensityModel):
    """A cluster with nobody eligible has f = 1, whatever the parameters are."""

    def __init__(self, part: EligiblePart, model: PropensityModel) -> None:
        super().__init__(part.whole, model.start)
        self._part, self._model, self.randomised = part, model, model.randomised

    def log_propensity(self, parameters: Array) -> Array:
        return self._part.by_cluster(self._model.log_propensity(parameters))

    def log_likelihood(self, parameters: Array) -> Array:
        return self._part.by_cluster(self._model.log_likelihood(parameters))

    def gradient(self, parameters: Array) -> Array:
        return self._part.by_cluster(self._model.gradient(parameters))

    def score(self, parameters: Array) -> Array:
        return self._part.by_cluster(self._model.score(parameters))

    def information(self, parameters: Array, counts: Array) -> Array:
        return self._model.information(parameters, counts[self._part.clusters])

    def selection(self, parameters: Array) -> Array | None:
        selection = self._model.selection(parameters)
        return None if selection is None else self._part.by_unit(selection)

    def choices(self, parameters: Array) -> Choices | None:
        if (choices := self._model.choices(parameters)) is None:
            return None
        log_odds = np.full(len(self.sample.outcome), -np.inf)
        log_odds[self._part.units] = choices.log_odds
        return dataclasses.replace(choices, log_odds=log_odds, chosen=self._part.by_unit(choices.chosen))

    def treatment_chances(self, parameters: Array) -> Array | None:
        chances = self._model.treatment_chances(parameters)
        return None if chances is None else self._part.by_unit(chances)

    def dependence(self) -> Dependence:
        """An ineligible unit goes with its cluster's eligible units if those go together, and else stands alone."""
        inner, clusters = self._model.dependence(), self._part.sample.clusters
        is_one_set = clusters.sum(inner.together != clusters.expand(inner.together[clusters.starts])) == 0

        def for_all(labels: Array) -> Array:
            of_cluster = self._part.by_cluster(is_one_set * (1 + labels[clusters.starts]))
            every = self.sample.clusters.expand(of_cluster) - 1
            every[self._part.units] = labels
            every[every < 0] = labels.max() + 1 + np.arange(np.sum(every < 0))
            return every

        return Dependence(for_all(inner.together), None if inner.pool is None else for_all(inner.pool))

    def neighbourhood_law(self, parameters: Array, hoods: Neighbourhoods) -> NeighbourhoodLaw | None:
        return self._model.neighbourhood_law(parameters, hoods)

    def fit(self) -> Array:
        return self._model.fit()

    def check_means(self, parameters: Array, adjusted: tuple[str, ...]) -> None:
        self._model.check_means(parameters, adjusted)

    def refit(self, parameters: Array, counts: Array) -> Array:
        return self._model.refit(parameters, counts[self._part.clusters])

    def anticipate(self, parameters: Array, counts: Array) -> None:
        self._model.anticipate(parameters, counts[:, self._part.clusters])

    def summary(self, parameters: Array) -> PropensitySummary:
        summary = self._model.summary(parameters)
        return dataclasses.replace(summary, covariates=summary.covariates or self._part.sample.covariates)

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        drawn = self._model.redraw(parameters, rng)
        columns = {name: values.copy() for name, values in self.sample.columns.items()}
        for name, values in columns.items():
            values[self._part.units] = drawn.columns[name]
        return dataclasses.replace(self.sample, treatment=self._part.by_unit(drawn.treatment), columns=columns)

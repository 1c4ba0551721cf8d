"""What every outcome regression can do: give its mean under an allocation."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.plugin import Array, Mean, Weights

from ..._terms.term import Term, columns_by_name
from .regressions import Regression


class Form(NamedTuple):
    """What an outcome regression holds beside exposure and the covariates, and how it is fitted."""

    family: type[Regression]
    share_df: int
    terms: Sequence[Term] = ()

    @property
    def main_effects(self) -> dict[str, Array]:
        """The columns, by name, of the terms that multiply no treatment."""
        return columns_by_name((term for term in self.terms if not term.times), {})


def possible_shares(size: int) -> Array:
    """The shares of others treated that a unit can have in a cluster of that size, (size,)."""
    return np.arange(size) / max(size - 1, 1)


def with_marginal(untreated: Array, treated: Array, probability: Array) -> list[Array]:
    """The three means in the order of `Mean`, given each unit's probability of treatment. All are (n, K)."""
    return [untreated, treated, untreated + probability * (treated - untreated)]


class OutcomeModel(ABC):
    regression: Regression

    @property
    def exposure_in_words(self) -> list[str]:
        """The terms that were fitted, other than the covariates."""
        return list(self.regression.design.other_terms)

    @property
    def averaged_over(self) -> str:
        """In words."""
        return "the counterfactual"

    @abstractmethod
    def unit_means(self, coefficients: Array) -> list[Array]:
        """Each unit's mean outcome under the allocation, (n, K): untreated, treated and marginal."""

    def gradient(self, coefficients: Array, weight: Array) -> Array:
        """The derivative in the coefficients, (P, 3, K), of the sum of `unit_means` times weight (n, K)."""
        step = self.regression.difference_step(coefficients)
        changes = (
            np.subtract(self.unit_means(coefficients + h), self.unit_means(coefficients - h))
            for h in step * np.eye(len(coefficients))
        )
        return np.array([np.einsum("tnk,nk->tk", change, weight) for change in changes]) / (2 * step)

    def mean_terms(self, weight: Array) -> Array | None:
        """The regression's columns, averaged over the allocation and summed with weight (n, K): (P, 3, K)."""
        return None

    def under(self, weights: Weights) -> "OutcomeModel":
        """The same fit, averaged over the counterfactual of these weights."""
        other = copy.copy(self)
        other._bind(weights)
        return other

    @abstractmethod
    def _bind(self, weights: Weights) -> None:
        """Work out what depends on the counterfactual."""

    def marginal_residuals(self, coefficients: Array) -> Array | None:
        """Those (n,) that correct the marginal mean, if they are not the regression's."""
        return None

    def weighted_residuals(self, coefficients: Array, weights: Weights) -> Array:
        """(N, 3, K)"""
        residuals = weights.cluster_means(self.regression.residuals(coefficients))
        if (marginal := self.marginal_residuals(coefficients)) is not None:
            residuals[:, Mean.MARGINAL] = weights.cluster_means(marginal)[:, Mean.MARGINAL]
        return residuals

    def residual_slopes(self, weights: Weights) -> Iterator[Array]:
        """The derivative of `weighted_residuals` in each coefficient in turn, (N, 3, K), at the fit."""
        fitted = self.regression.coefficients
        step = self.regression.difference_step(fitted)
        for h in step * np.eye(len(fitted)):
            yield (self.weighted_residuals(fitted + h, weights) - self.weighted_residuals(fitted - h, weights)) / (
                2 * step
            )

    def with_regression(self, regression: Regression) -> "OutcomeModel":
        """Another fit of the same terms, averaged over the same counterfactual."""
        other = copy.copy(self)
        other.regression = regression
        return other

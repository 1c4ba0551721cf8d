"""The warning that neighbours' treatments are alike, under a propensity that takes them to be independent."""

import numpy as np

from studyrunner import thresholds
from studyrunner.messages import warn
from studyrunner.numerics import Array, expit
from studyrunner.plugin import FittedPropensity, Sample


def warn_of_correlated_uptake(propensity: FittedPropensity, has_outcome_model: bool) -> None:
    """By Moran's statistic of the residuals, over the links or over the pairs of units within a cluster."""
    model = propensity.model
    if model.randomised or (choices := model.choices(propensity.parameters)) is None or choices.sd or choices.together:
        return
    sample, residual = model.sample, choices.chosen - expit(choices.log_odds)
    total, variance, pairs = _over_pairs(sample, residual, had_choice=1.0 * np.isfinite(choices.log_odds))
    # How much more the number treated around a unit varies than it would if treatments were independent.
    excess = total / (residual @ residual)
    if total <= thresholds.CORRELATED_ERRORS * np.sqrt(variance) or excess < thresholds.LEAST_EXCESS_VARIANCE:
        return
    correlation = total / pairs / np.mean(residual[np.isfinite(choices.log_odds)] ** 2)
    harm = "cannot correct the outcome model" if has_outcome_model else "are wrong, and the effects may be biased"
    advice = "Use propensity=mixed_logit, whose random intercept allows for that within clusters."
    if sample.is_unclustered or (sample.network is not None and sample.network.share_crossing(sample.clusters.of_unit)):
        advice = (
            "If you know the areas within which uptake is alike, make those the clusters of propensity=mixed_logit."
        )
        advice += "" if has_outcome_model else " Otherwise use estimator=contextual."
    warn(
        f"Neighbours' treatments are correlated ({correlation:.2f}, given the covariates), and the propensity takes "
        f"them to be independent. So the weights {harm}. {advice}"
    )


def _over_pairs(sample: Sample, residual: Array, had_choice: Array) -> tuple[float, float, float]:
    """The sum of the products of neighbours' residuals, its variance under independence, and the number of pairs."""
    squares = residual**2
    if sample.network is None or sample.network.stand_ins:
        total, of_squares, pairs = (
            np.sum(sample.clusters.sum(values) ** 2) - values @ values for values in (residual, squares, had_choice)
        )
        return total, 2 * max(of_squares, 0), pairs
    links = sample.network.matrix
    variance = squares @ (links.multiply(links + links.T) @ squares)
    return residual @ (links @ residual), variance, had_choice @ (links @ had_choice)

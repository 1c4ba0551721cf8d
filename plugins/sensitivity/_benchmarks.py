"""The measured covariates on a hidden confounder's scales: slopes for one sd, in the log odds and in the outcome."""

from typing import NamedTuple

import numpy as np

from studyrunner.numerics import independent_columns
from studyrunner.plugin import Array, Benchmarks, Choices, Covariates, Sample

from .._mixed_logit.random_intercept import RandomIntercept


class _Slopes(NamedTuple):
    direct: Array  # (p,), of a unit's own value
    context: Array  # (p,), what the cluster's mean adds to that


class _LeastSquares(NamedTuple):
    slopes: Array
    residual_squares: float
    rank: int
    inverse: Array  # (XᵀX)⁻¹


def benchmarks(sample: Sample, choices: Choices, covariates: Covariates) -> Benchmarks:
    """A cluster's mean acts through its units' own values and in its own right, and its slopes count both.

    The means join the models one at a time, since few clusters cannot tell many of them apart.
    """
    values = covariates.values
    counted = sample.outcome_weight > 0
    asked = np.isfinite(choices.log_odds)
    # A term that the others span among a model's units has no slope there, and so is no benchmark.
    in_outcome, in_treatment = independent_columns(values[counted]), independent_columns(values[asked])
    scaled = (values - values[counted].mean(axis=0)) / np.where(in_outcome, values[counted].std(axis=0), np.inf)
    in_everyone = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    controls = np.where(in_outcome, scaled, in_everyone) * in_treatment
    cluster_means = sample.clusters.mean(scaled)
    spread = cluster_means[sample.clusters.sum(counted) > 0].std(axis=0)
    means = sample.clusters.expand(cluster_means)
    slopes = _in_treatment(sample, choices, controls, means), _in_outcome(sample, scaled, means)
    kept = in_outcome & in_treatment
    kappa, strength = (np.stack([direct, (direct + context) * spread])[:, kept] for direct, context in slopes)
    return Benchmarks(covariates.only(kept).terms, kappa, strength, _unexplained_sd(sample, scaled))


def whole_cluster_benchmarks(sample: Sample, choices: Choices, covariates: Covariates) -> Benchmarks:
    """Where clusters chose together: the slopes of their means, in regressions with one row for each cluster."""
    clusters, first = sample.clusters, sample.clusters.starts
    weight = clusters.sum(sample.outcome_weight)
    log_odds = np.maximum.reduceat(choices.log_odds, first)  # that of its eligible units
    used = (weight > 0) & np.isfinite(log_odds)
    asked = np.isfinite(choices.log_odds)
    means = clusters.sum(covariates.values * asked[:, None])[used] / clusters.sum(asked)[used, None]
    kept = independent_columns(means)
    scaled = (means[:, kept] - means[:, kept].mean(axis=0)) / means[:, kept].std(axis=0)
    known = np.column_stack([scaled, np.ones(len(scaled)), sample.eligible_sizes[used]])
    outcome = clusters.sum(sample.outcome * sample.outcome_weight)[used] / weight[used]
    slopes = (
        np.linalg.lstsq(known, log_odds[used])[0],
        np.linalg.lstsq(np.column_stack([known, sample.coverage[used]]), outcome)[0],
    )
    kappa, strength = (np.stack([np.full(kept.sum(), np.nan), found[: kept.sum()]]) for found in slopes)
    return Benchmarks(covariates.only(kept).terms, kappa, strength, np.nan)


def _in_treatment(sample: Sample, choices: Choices, scaled: Array, means: Array) -> _Slopes:
    """The fit's slopes (p,), and those that one Newton step from it gives each mean (p,)."""
    asked = np.isfinite(choices.log_odds)
    known = np.column_stack([np.ones(len(scaled)), scaled])
    coefficients, *_ = np.linalg.lstsq(known[asked], choices.log_odds[asked])
    matrix = np.column_stack([known, means, np.maximum(choices.log_odds, -700)])
    at_the_fit = np.append(np.zeros(matrix.shape[1] - 1), [1, choices.sd])
    likelihood = RandomIntercept(sample.clusters, choices.chosen, matrix)
    _, score, information = likelihood.derivatives(at_the_fit, np.ones(len(sample.clusters)), None)
    free = slice(matrix.shape[1] - 1)  # the fitted log odds keep their slope of 1, and the sd its value
    steps, context = _one_more(information[free, free], score.sum(axis=0)[free][known.shape[1] :])
    return _Slopes(coefficients[1:], context * (1 - np.diag(steps[1:])))


def _in_outcome(sample: Sample, scaled: Array, means: Array) -> _Slopes:
    """The slopes (p,) in a linear regression on exposure and the covariates, and what each mean adds to its own."""
    share = sample.share_of_others
    weight = sample.outcome_weight
    known = np.column_stack([scaled, np.ones(len(scaled)), sample.treatment, share, sample.treatment * share])
    size = known.shape[1]
    matrix = np.column_stack([known, means])
    gram = (matrix.T * weight) @ matrix
    outcome = sample.outcome - sample.counted_outcomes.mean()
    slopes = np.linalg.pinv(gram[:size, :size], 1e-10, hermitian=True) @ ((weight * outcome) @ known)
    steps, context = _one_more(gram, (weight * (outcome - known @ slopes)) @ means)
    return _Slopes(slopes[: scaled.shape[1]], context * (1 - np.diag(steps)))


def _one_more(information: Array, score: Array) -> tuple[Array, Array]:
    """For each of the last p columns, added alone to a fit of the first q.

    Returns how far the others' slopes fall for each unit of its slope, (q, p), and that slope, (p,): 0 if the
    others span it.
    """
    size = len(information) - len(score)
    cross = information[:size, size:]
    alone = np.diag(information)[size:]
    steps = np.linalg.pinv(information[:size, :size], 1e-10, hermitian=True) @ cross
    left = alone - (cross * steps).sum(axis=0)
    return steps, np.divide(score, left, out=np.zeros(len(score)), where=left > 1e-8 * alone + 1e-12)


def _unexplained_sd(sample: Sample, scaled: Array) -> float:
    """By Henderson's method 3. The neighbours' treatment is left out, since its effect is what is in doubt.

    Own treatment goes with the confounder between clusters, so its slope is taken from within them alone.
    """
    counted = sample.outcome_weight > 0
    outcome = sample.outcome - sample.counted_outcomes.mean()
    columns = np.column_stack([sample.treatment, np.ones(len(scaled)), scaled, outcome]) * counted[:, None]
    terms = slice(1, -1)  # between the treatment and the outcome
    sizes = sample.clusters.sum(counted)
    n = counted.sum()
    centres = sample.clusters.expand(sample.clusters.sum(columns) / np.maximum(sizes, 1)[:, None])
    within = _last_on_the_rest(columns - centres * counted[:, None], n)
    treatment_slope, *_ = within.slopes
    adjusted = (outcome - treatment_slope * sample.treatment) * counted
    pooled = _last_on_the_rest(np.column_stack([columns[:, terms], adjusted]), n)
    sums = sample.clusters.sum(columns[:, terms])
    freedom = n - np.count_nonzero(sizes) - within.rank
    between = n - np.vdot(sums @ pooled.inverse, sums)
    if freedom < 1 or between < 1e-6:
        return np.nan
    excess = pooled.residual_squares - (n - pooled.rank) * within.residual_squares / freedom
    return float(np.sqrt(max(excess, 0) / between))


def _last_on_the_rest(columns: Array, n_units: int) -> _LeastSquares:
    gram = columns.T @ columns
    cross = gram[-1, :-1]
    variance, axes = np.linalg.eigh(gram[:-1, :-1])
    kept = variance > 1e-10 * n_units
    inverse = axes[:, kept] / variance[kept] @ axes[:, kept].T
    slopes = inverse @ cross
    return _LeastSquares(slopes, gram[-1, -1] - cross @ slopes, int(kept.sum()), inverse)

"""A score test of whether treatment depends on the neighbours' covariates, given a unit's own."""

import itertools
import re

import numpy as np
from scipy.special import stdtr

from studyrunner.numerics import Clusters, independent_columns
from studyrunner.plugin import Array, Covariates, Sample, column_code, warn

from .. import _thresholds as thresholds

_TRANSFORMED = re.compile(r"(log\w*|exp|sqrt|abs)\(\w+\)")


def check_cluster_means(
    sample: Sample, design: Covariates, score: Array, variance: Array, adjusted: tuple[str, ...]
) -> None:
    """Warn if the clusters' scores for the intercept (N,), with about that `variance` (N,), follow a covariate's mean.

    A cluster's score for a term that is constant within it is the term times its score for the intercept.
    """
    names, values = _candidates(sample, design)
    if not names:
        return
    p = _p_values(sample.clusters, values, _cluster_level(sample.clusters, design), score, variance)
    p[np.isin(names, _stems(adjusted))] = 1
    if needed := list(dict.fromkeys(itertools.compress(names, p < thresholds.NEIGHBOURS_LEVEL))):
        warn(
            f"Treatment depends on the cluster's mean of {', '.join(needed)} (p = {p.min():.1g}), "
            "and not only on a unit's own. "
            f"If that mean affects outcomes too, the spillover is confounded. {_advice(sample, needed, bool(adjusted))}"
        )


def _stems(terms: tuple[str, ...]) -> list[str]:
    """With a category's name for each of its columns."""
    return [re.sub(r"\[.*\]$", "", term) for term in terms]


def _cluster_level(clusters: Clusters, design: Covariates) -> Array:
    """The intercept and the model's independent terms that are constant within clusters, (N, q)."""
    firsts = design.values[clusters.starts]
    constant = [
        np.abs(column - clusters.expand(first)).max() <= 1e-9 * np.abs(first).max()
        for column, first in zip(design.values.T, firsts.T, strict=True)
    ]
    terms = firsts[:, constant]
    return np.column_stack([np.ones(len(terms)), terms[:, independent_columns(terms)]])


def _p_values(clusters: Clusters, values: Array, known: Array, score: Array, variance: Array) -> Array:
    """Bonferroni's, (p,), for the score's partial correlation with each mean of values (n, p), given known (N, q)."""
    root = np.sqrt(variance)
    values = values - values.mean(axis=0)
    means = root[:, None] * np.column_stack([clusters.mean(column) for column in values.T])
    axes = np.linalg.qr(root[:, None] * known).Q
    score, means = (weighted - axes @ (axes.T @ weighted) for weighted in (score / root, means))
    score_length, lengths = np.linalg.norm(score), np.linalg.norm(means, axis=0)
    usable = lengths > 1e-7 * np.linalg.norm(root) * np.sqrt(np.einsum("jp,jp->p", values, values) / len(values))
    freedom = len(score) - axes.shape[1] - 1
    if freedom < thresholds.FEWEST_DEGREES_TO_TEST or not usable.any() or not score_length:
        return np.ones(len(usable))
    correlation = np.where(usable, score @ means / np.maximum(score_length * lengths, 1e-300), 0)
    t = np.abs(correlation) * np.sqrt(freedom / np.maximum(1 - correlation**2, 1e-300))
    return 2 * stdtr(freedom, -t) * usable.sum()


def _advice(sample: Sample, needed: list[str], adjusts_for_others: bool) -> str:
    """No formula to paste, which could replace one that the study has and drop its confounders."""
    terms = " + ".join(name if _TRANSFORMED.fullmatch(name) else column_code(name) for name in needed)
    ending = f"+ {terms} at the end of estimator.formula. If that is not set, start it with all of your confounders."
    if adjusts_for_others:
        return f"Put {ending}"
    if set(needed) <= set(_stems(sample.covariates.terms)):
        return "Use estimator=contextual, which adjusts for it."
    return f"Use estimator=contextual, and put {ending}"


def _candidates(sample: Sample, design: Covariates) -> tuple[list[str], Array]:
    """The model's columns whose mean it lacks, and for each its name, or that of the category that it comes from."""
    candidates = {}
    used = " ".join(design.terms)
    untransformed = " ".join(term for term in design.terms if not _TRANSFORMED.fullmatch(term))
    for source in dict.fromkeys([sample.covariates, design]):
        for term, name, values in zip(source.terms, _stems(source.terms), source.values.T, strict=True):
            can_be_named = source is sample.covariates or _TRANSFORMED.fullmatch(name) or not re.search(r"[():]", name)
            mentioned = source is design or re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", untransformed)
            has_mean = "_mean(" in used and re.search(rf"_mean\(([\w]+\()?{re.escape(name)}(?!\w)", used)
            if can_be_named and mentioned and not has_mean and not term.endswith("[missing]"):
                candidates[term] = name, values
    return [name for name, _ in candidates.values()], np.array([values for _, values in candidates.values()]).T

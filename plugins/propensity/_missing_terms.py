"""The warning that treatment depends on the neighbours' covariates or their number, given a unit's own."""

import re

import numpy as np

from studyrunner.plugin import Array, Covariates, FittedPropensity, Sample, column_code, warn

from .. import _thresholds as thresholds
from .._terms.of_the_units import SIZE, UnitTerms
from .._terms.of_treatment import treatment_regression
from .._terms.selection import Selection
from .._terms.term import Term

_TRANSFORMED = re.compile(r"(log\w*|exp|sqrt|abs)\(\w+\)")


def warn_of_missing_terms(propensity: FittedPropensity, design: Covariates, adjusted: tuple[str, ...]) -> None:
    """For a propensity that holds the terms of `design`, and an estimator that has `adjusted` for some means."""
    sample = propensity.model.sample
    terms = UnitTerms(sample, _lacking_means(sample, design))
    means = [mean for mean in terms.means if mean.of not in _stems(adjusted)]
    if not means and (SIZE in adjusted or not terms.size):
        return
    squares = [Term("the square of {}", mean.of, mean.values**2) for mean in means]
    levels = {term: thresholds.NEIGHBOURS_LEVEL / len(terms.means + terms.size) for term in [*terms.size, *means]}
    levels |= {square: thresholds.SQUARES_LEVEL / len(squares) for square in squares}
    tests = Selection(sample, [treatment_regression(propensity, design.values)], levels)
    found: dict[Term, float] = {}
    for in_turn in (terms.size, means, squares):  # a square would otherwise stand in for the size or for its mean
        found |= {term: p for term in in_turn if (p := tests.p_value([term])) < levels[term]}
        tests.take([term for term in in_turn if term in found and term not in squares])
    if needed := list(dict.fromkeys(term.of for term in found if term not in terms.size)):
        whose = "neighbours'" if sample.follows_links else "cluster's"
        least = min(p for term, p in found.items() if term not in terms.size)
        warn(
            f"Treatment depends on the {whose} mean of {', '.join(needed)} (p = {least:.1g}), and not only on a unit's "
            "own. If that mean affects outcomes too, the spillover is confounded. "
            + _advice(sample, needed, bool(set(adjusted) - {SIZE}))
        )
    for term in found.keys() & terms.size if SIZE not in adjusted else ():
        number = "the number of neighbours" if sample.follows_links else "the cluster's size"
        warn(
            f"Treatment depends on {number} (p = {found[term]:.1g}). If that affects outcomes too, the effects are "
            "confounded. Use estimator=contextual, which adjusts for it."
        )


def _stems(terms: tuple[str, ...]) -> list[str]:
    """With a category's name for each of its columns."""
    return [re.sub(r"\[.*\]$", "", term) for term in terms]


def _advice(sample: Sample, needed: list[str], adjusts_for_others: bool) -> str:
    """No formula to paste, which could replace one that the study has and drop its confounders."""
    terms = " + ".join(name if _TRANSFORMED.fullmatch(name) else column_code(name) for name in needed)
    ending = f"+ {terms} at the end of estimator.formula. If that is not set, start it with all of your confounders."
    if adjusts_for_others:
        return f"Put {ending}"
    if set(needed) <= set(_stems(sample.covariates.terms)):
        return "Use estimator=contextual, which adjusts for it."
    return f"Use estimator=contextual, and put {ending}"


def _lacking_means(sample: Sample, design: Covariates) -> Covariates:
    """The model's columns whose mean it lacks. Each has its own name, or that of the category that it comes from."""
    candidates: dict[str, tuple[str, Array]] = {}
    used = " ".join(design.terms)
    untransformed = " ".join(term for term in design.terms if not _TRANSFORMED.fullmatch(term))
    for source in dict.fromkeys([sample.covariates, design]):
        for term, name, values in zip(source.terms, _stems(source.terms), source.values.T, strict=True):
            can_be_named = source is sample.covariates or _TRANSFORMED.fullmatch(name) or not re.search(r"[():]", name)
            mentioned = source is design or re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", untransformed)
            has_mean = "_mean(" in used and re.search(rf"_mean\(([\w]+\()?{re.escape(name)}(?!\w)", used)
            if can_be_named and mentioned and not has_mean and not term.endswith("[missing]"):
                candidates[term] = name, values
    columns = np.reshape([values for _, values in candidates.values()], (-1, len(sample.outcome))).T
    return Covariates(columns, tuple(name for name, _ in candidates.values()))

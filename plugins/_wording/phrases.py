"""Pieces of the built-in methods' descriptions."""

import re
from collections.abc import Iterable, Sequence


def numbers(values: Iterable[float]) -> str:
    """'1, 1.5 and 2'."""
    return joined(f"{value:g}" for value in values)


def joined(words: Iterable[str]) -> str:
    """'a, b and c'."""
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def fitted_terms(others: Sequence[str], covariate_terms: Sequence[str]) -> str:
    """A fitted regression's terms in words, with each categorical covariate once."""
    stems = [re.sub(r"\[[^\]]*\]$", "", term) for term in covariate_terms]
    pairs = zip(stems, covariate_terms, strict=True)
    names = list(dict.fromkeys(stem if stems.count(stem) > 1 else term for stem, term in pairs))
    covariates = [f"the covariate{'s' * (len(names) > 1)} {joined(names)}"] if names else []
    words = [*others, *covariates] or ["a constant alone"]
    # Some of the terms hold an "and" of their own, and some a whole list.
    mark = ";" if any(", " in word or " and " in word for word in words[:-1]) else ","
    return f"{mark} ".join(words[:-1]) + f"{mark} and " + words[-1] if len(words) > 2 else joined(words)


def terms(formula: str | None) -> str:
    if formula is None:
        return "the covariates"
    if formula.strip() == "1":
        return "no covariates"
    return (
        f"the covariates and {formula.strip()[1:].lstrip(' +')}"
        if formula.replace(" ", "").startswith(".+")
        else f"the terms {formula}"
    )


def effects(
    direct: float, spillover: float, interaction: float, exposure: str = "the share of neighbours treated"
) -> str:
    """What a simulation's design adds to an outcome."""
    more = f", plus {interaction:g} times the product of the two" if interaction else ""
    return f"{direct:g} for own treatment and {spillover:g} times {exposure}{more}".replace("-", "−")


def sizes(smallest: int, largest: int) -> str:
    return f"{smallest:,} units" if smallest == largest else f"{smallest:,} to {largest:,} units"

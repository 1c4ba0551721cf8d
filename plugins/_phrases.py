"""Pieces of the built-in methods' descriptions."""

from collections.abc import Iterable


def numbers(values: Iterable[float]) -> str:
    """'1, 1.5 and 2'."""
    *first, last = (f"{value:g}" for value in values)
    return f"{', '.join(first)} and {last}" if first else last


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

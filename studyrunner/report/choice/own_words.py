"""Names in the words of `data.labels`. Each function gives None, or the name itself, where the user has no words."""

import json
import re
from collections.abc import Iterable, Mapping

import xarray as xr

from studyrunner.results.stored.user_labels import user_labels

_BEFORE_COVARIATES = r"\b(?:covariates?|covariates and|terms|with|(?:means?|square|product) of|(?:spline|step) in)"


def _distinct(labels: Mapping[str, str], name: str, rivals: Iterable[str]) -> str:
    """If a rival shares its words, it keeps its name too, so that the two are never taken for one."""
    is_shared = any(labels[other] == labels[name] and other != name for other in rivals)
    return f"{labels[name]} ({name})" if is_shared else labels[name]


def words_for(results: xr.Dataset, name: str) -> str | None:
    """For a column, an arm or a scenario."""
    labels = user_labels(results)
    return _distinct(labels, name, labels) if name in labels else None


def words_for_value(results: xr.Dataset, column: str, value: object) -> str | None:
    """For one value of a column, or of a swept key."""
    labels, starts = user_labels(results), (f"{column}=", f"{column}.")
    name = next((f"{start}{value}" for start in starts if f"{start}{value}" in labels), None)
    return name and _distinct(labels, name, (other for other in labels if other.startswith(starts)))


def worded_term(results: xr.Dataset, term: str) -> str:
    """A model's term, such as `region[north]` or `cluster_mean(age)`, with its columns and values in words."""
    if not (labels := user_labels(results)):
        return term
    if whole := words_for(results, term):
        return whole
    names = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    pattern = rf"(?<![\w.])(?P<column>{names}|[^\W\d][\w.]*)(?![\w.(])(\[(?P<value>[^\]]*)\])?"

    def worded(match: re.Match[str]) -> str:
        column, value = match["column"], match["value"]
        name = column if column[0].isdigit() else words_for(results, column) or column  # 1 may be an arm's name
        if value is None:
            return name
        of_value = words_for_value(results, column, value)
        return match[0] if name == column and not of_value else f"{name} ({of_value or value})"

    return re.sub(pattern, worded, term)


def worded_terms(results: xr.Dataset, dimension: str) -> list[str]:
    """The labels along a dimension of terms."""
    return [worded_term(results, str(term)) for term in results[dimension].values]


def worded_sentence(results: xr.Dataset, sentence: str, covariates: Iterable[str]) -> str:
    """A method's own sentence. A name may also be an everyday word, so it is changed only where it must be a column.

    That is alone in parentheses, or in a list of covariates.
    """
    if not user_labels(results):
        return sentence
    names = "|".join(map(re.escape, sorted(covariates, key=len, reverse=True))) or "(?!)"
    term = rf"(?:\w+\()*(?:{names})(?:\[[^\]]*\])?\)*(?![\w-])"
    listed = rf"(?P<lead>{_BEFORE_COVARIATES} )(?P<terms>{term}(?:(?:, | and | with | ?[+*:] ?){term})*)"

    def each_worded(match: re.Match[str]) -> str:
        return match["lead"] + re.sub(rf"(?<!\w){term}", lambda one: worded_term(results, one[0]), match["terms"])

    in_parentheses = re.sub(
        r"(?<= \()[^\W\d][^()]*(?=\))", lambda name: words_for(results, name[0]) or name[0], sentence
    )
    return re.sub(listed, each_worded, in_parentheses)


def worded_key(results: xr.Dataset, key: str) -> str:
    """A swept key."""
    return words_for(results, key) or key


def worded_choice(results: xr.Dataset, key: str, value: str) -> str:
    """What a run chose for one swept key."""
    if words := words_for_value(results, key, value):
        return words
    if key == "scenario":  # which may share its name with a column that it adds or drops
        return (value not in _columns(results) and words_for(results, value)) or value
    if key in ("data.outcome", "data.treatment") and (words := words_for(results, value)):
        return words
    return f"{worded_key(results, key)}={value}"


def _columns(results: xr.Dataset) -> set[str]:
    """Those that a run, or any run of a sweep, names under `data`."""
    if not user_labels(results):
        return set()
    configs = results["config"].values.tolist() if "config" in results.variables else [results.attrs["config"]]
    values = [value for config in filter(None, configs) for value in json.loads(config)["data"].values()]
    return {str(name) for value in values for name in (value if isinstance(value, list) else [value])}

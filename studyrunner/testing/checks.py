"""Running the checks that belong to a plugin's kind."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from studyrunner.analysis.pipeline import single_threaded
from studyrunner.errors import describe, listing, require
from studyrunner.messages import collect_warnings
from studyrunner.plugin import Plugin
from studyrunner.plugin.base import option_types
from studyrunner.registry.names import current_registry
from studyrunner.registry.options import coerce, option_defaults, role_of
from studyrunner.testing import (
    allocation,
    arms,
    design,
    estimator,
    inference,
    neighbours,
    population,
    program,
    propensity,
    response,
    sensitivity,
    together,
)
from studyrunner.testing.verdicts import Checks, DoesNotApply, Verdict, is_refusal

CHECKS: dict[str, Checks] = {
    "clustering": population.CLUSTERING,
    "neighbours": neighbours.CHECKS,
    "propensity": propensity.CHECKS,
    "allocation": allocation.CHECKS,
    "f_alpha": population.F_ALPHA,
    "program": program.CHECKS,
    "response": response.CHECKS,
    "estimator": estimator.CHECKS | together.QUICK,
    "inference": inference.CHECKS,
    "sensitivity": sensitivity.CHECKS,
    "design": design.CHECKS,
}


def _example_of(kind: str, name: str, options: Mapping[str, Any]) -> Plugin:
    registry = current_registry()
    cls = registry.find(kind, name)
    required = option_types(cls).keys() - option_defaults(cls).keys()
    columns = {option: option for option in required if role_of(option_types(cls)[option])}  # made up by the checks
    return coerce(cls, {"name": name, **columns, **cls.example, **options}, kind, registry.find)


def run_checks(kind: str, plugin: str | Plugin, options: Mapping[str, Any], pairs: bool = False) -> Iterator[Verdict]:
    """The verdict on each claim about the plugin, as soon as it is known. `pairs` adds an estimator's slow checks."""
    require(kind == "estimator" or not pairs, "Only an estimator has checks of pairs of features. Leave out --pairs.")
    plugin = _example_of(kind, plugin, options) if isinstance(plugin, str) else plugin
    checks = CHECKS[plugin.kind]
    with collect_warnings():
        if arms.is_for_arms(plugin):
            checks = arms.CHECKS[plugin.kind] | (propensity.FIT_CHECKS if plugin.kind == "propensity" else {})
    statuses = set()
    for claim, check in (checks | (together.PAIRS if pairs else {})).items():
        for verdict in _verdicts(claim, check, plugin):
            statuses.add(verdict.status)
            yield verdict
    if "refused" in statuses and not statuses & {"ok", "FAILED"}:
        yield Verdict("FAILED", "it takes some study", "It refused every one, so nothing about it could be checked.")


def _verdicts(claim: str, check: Callable[[Any], Iterable[str] | None], plugin: Plugin) -> list[Verdict]:
    try:
        with collect_warnings(), single_threaded():
            refused = list(check(plugin) or ())
    except DoesNotApply as reason:
        return [Verdict("skipped", claim, f"{reason}.")]
    except Exception as error:
        if is_refusal(error, plugin.kind):
            return [Verdict("refused", claim, str(error).partition(" Use ")[0])]  # the advice is for its users
        return [Verdict("FAILED", claim, describe(error))]
    return [
        Verdict("ok", claim),
        *[Verdict("refused", f"the studies of the check above that have {listing(refused, 40)}")] * bool(refused),
    ]

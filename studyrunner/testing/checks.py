"""Running the checks that belong to a plugin's kind."""

from collections.abc import Mapping
from typing import Any

from studyrunner.errors import describe, require
from studyrunner.messages import collect_warnings
from studyrunner.plugin import Plugin
from studyrunner.plugin.base import option_types
from studyrunner.registry.names import current_registry
from studyrunner.registry.options import coerce, option_defaults, role_of
from studyrunner.testing import (
    allocation,
    arms,
    estimation,
    neighbours,
    population,
    program,
    propensity,
    response,
    sensitivity,
    together,
)

CHECKS = {
    "clustering": population.CLUSTERING,
    "neighbours": neighbours.CHECKS,
    "propensity": propensity.CHECKS,
    "allocation": allocation.CHECKS,
    "f_alpha": population.F_ALPHA,
    "program": program.CHECKS,
    "response": response.CHECKS,
    "estimator": estimation.ESTIMATOR | together.QUICK,
    "inference": estimation.INFERENCE,
    "sensitivity": sensitivity.CHECKS,
    "design": population.DESIGN,
}


def run_checks(kind: str, plugin: str | Plugin, options: Mapping[str, Any], pairs: bool = False) -> dict[str, str]:
    """Each claim about the plugin, with why it fails, or "" if it holds. `pairs` adds an estimator's slow checks."""
    require(kind == "estimator" or not pairs, "Only an estimator has checks of pairs of features. Leave out --pairs.")
    if isinstance(plugin, str):
        registry = current_registry()
        cls = registry.find(kind, plugin)
        required = option_types(cls).keys() - option_defaults(cls).keys()
        columns = {name: name for name in required if role_of(option_types(cls)[name])}  # made up by the checks
        plugin = coerce(cls, {"name": plugin, **columns, **cls.example, **options}, kind, registry.find)
    assert isinstance(plugin, Plugin)
    outcomes = {}
    checks = CHECKS[plugin.kind]
    with collect_warnings():
        if arms.is_for_arms(plugin):
            checks = arms.CHECKS[plugin.kind] | (propensity.FIT_CHECKS if plugin.kind == "propensity" else {})
    for claim, check in (checks | (together.PAIRS if pairs else {})).items():
        try:
            with collect_warnings():
                check(plugin)
            outcomes[claim] = ""
        except Exception as error:
            outcomes[claim] = describe(error)
    return outcomes

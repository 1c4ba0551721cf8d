"""Whether two runs of a sweep ask the same question by different methods, or ask different questions."""

import numpy as np

from studyrunner.analysis.population.layout import EXPOSURES, POLICIES, PROGRAMS, PlaceKind
from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.specifications import Specification
from studyrunner.results.stored.design import design_of

_DATA_KEYS = {
    "treatment": ("treatment", "treated", "eligible"),
    "outcome": ("outcome", "event", "competing", "time", "outcome_path", "outcome_key"),
    "target": ("target", "weight"),
}
#: Options of the neighbours that choose a model of their effects, and leave who is a neighbour as it is.
SHAPE_OF_EXPOSURE = ("share", "rings", "decay", "by", "length")
ARM_KEYS = ("arm", "control")


def changed_parts(first: Specification, second: Specification) -> list[str]:
    """The parts of the estimand in which their headline effects differ, in words."""
    one, other = (stored(spec.results, "config") for spec in (first, second))

    def differs(section: str, *ignored: str) -> bool:
        options = (config.get(section) or {} for config in (one, other))
        ours, theirs = ({key: value for key, value in given.items() if key not in ignored} for given in options)
        if section == "neighbours":  # a run of an earlier release lacks the options that were added since
            ours, theirs = ({key: value for key, value in given.items() if value} for given in (ours, theirs))
        return ours != theirs

    def follows(*kinds: PlaceKind) -> bool:
        return all(spec.effect.kind in kinds for spec in (first, second))

    changed = {
        part: any(one["data"].get(key) != other["data"].get(key) for key in keys) for part, keys in _DATA_KEYS.items()
    }
    same_rows = np.array_equal(first.results["unit"], second.results["unit"])
    changed["target"] |= not same_rows or one["cluster_weights"] != other["cluster_weights"]
    changed["target"] |= one["clustering"].get("margin", 0) != other["clustering"].get("margin", 0)
    changed["treatment"] |= any(one["propensity"].get(key) != other["propensity"].get(key) for key in ARM_KEYS) and all(
        "arm" in config["propensity"] for config in (one, other)
    )
    hashes = {spec.results.attrs["data_sha256"] for spec in (first, second)}
    changed |= {
        "table": len(hashes) > 1 and any(one["data"].get(key) != other["data"].get(key) for key in ("path", "sheet")),
        "clustering": differs("clustering", "margin") or one["data"]["cluster"] != other["data"]["cluster"],
        "neighbours": differs("neighbours", *SHAPE_OF_EXPOSURE, *["levels"] * (not follows(EXPOSURES))),
        "allocation": differs("allocation") and not follows(PROGRAMS, EXPOSURES),
        "policy": differs("f_alpha") and follows(POLICIES),
        "programme": differs("program", "values") and follows(PROGRAMS),
        "comparison": first.effect.name != second.effect.name or first.effect.at != second.effect.at,
    }
    return [part for part, is_changed in changed.items() if is_changed]


def follow_one_effect(first: Specification, second: Specification) -> bool:
    """Whether one headline can confirm the other. Other values of α can, and other arms cannot."""
    one, other = first.effect, second.effect
    if design_of(first.results).goes_by_arm or design_of(second.results).goes_by_arm:
        return one.heading == other.heading
    return (one.words, one.family, one.subgroup) == (other.words, other.family, other.subgroup)


def method_changed(first: Specification, second: Specification) -> bool:
    """Whether they differ in a choice of method that can move the estimate, and not only its interval."""

    def method(spec: Specification) -> list[object]:
        config = stored(spec.results, "config")
        propensity = {key: value for key, value in config["propensity"].items() if key not in ARM_KEYS}
        shape = [config.get("neighbours", {}).get(key) or None for key in SHAPE_OF_EXPOSURE]
        return [propensity, shape, config["estimator"], config.get("response"), config["data"]["covariates"]]

    return method(first) != method(second)


def policy_coverages(spec: Specification) -> list[float]:
    """The mean coverage under each policy of the headline effect. Those built from the data follow the clusters."""
    if spec.effect.kind is not POLICIES or spec.effect.lacking:
        return []
    names, mass, support = (spec.results.variables[key].values for key in ("policy", "policy_mass", "policy_support"))
    return [float(mass[names.tolist().index(name)] @ support) for name in spec.effect.places]


def slopes_moved(first: Specification, second: Specification) -> bool:
    """Whether the allocation takes its slopes from the propensity, and the two runs' fits differ."""
    allocation = stored(first.results, "config")["allocation"]
    if allocation.get("coefficients", "none") is not None or first.effect.kind in (PROGRAMS, EXPOSURES):
        return False
    one, other = (np.asarray(spec.results.get("propensity_coefficient", ())) for spec in (first, second))
    return one.shape != other.shape or not np.allclose(one, other, rtol=0.01)

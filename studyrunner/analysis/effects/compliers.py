"""An effect of assignment on the outcome, over the same effect on the treatment received.

That is the effect for each further unit that takes the treatment. The results call it `complier_`, which it is only
under `COMPLIER_ASSUMPTION`.
"""

import numpy as np

from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.analysis.effects.intervals import degrees_of_freedom, intervals
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.errors import listing
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.numerics.bands import critical_value
from studyrunner.thresholds import WEAK_UPTAKE

NO_COMPLIERS = "assignment does not change uptake there"
COMPLIER_ASSUMPTION = (
    "assignment never makes a unit less likely to take the treatment, "
    "and does nothing to the outcome of a unit whose own uptake it does not change"
)
_NO_CHANGE = 1e-7


def complier_estimands(estimands: dict[str, Estimand]) -> dict[str, tuple[Estimand, Estimand]]:
    """By name: the effect on the outcome and that on uptake."""
    return {
        name.replace("uptake_", "complier_"): (estimands[name.replace("uptake_", "")], estimand)
        for name, estimand in estimands.items()
        if "uptake_" in name and name.endswith(("direct", "total"))
    }


def per_taker(on_outcome: Array, on_uptake: Array) -> Array:
    """NaN where uptake does not change."""
    return on_outcome / np.where(np.abs(on_uptake) > _NO_CHANGE, on_uptake, np.nan)


def fieller(estimates: Estimates, outcome: Estimand, uptake: Estimand) -> Array:
    """Their ratio, (4, ...), with the delta method's standard error and Fieller's interval.

    That is every ratio θ for which the interval of outcome − θ·uptake holds 0. Unless uptake's own interval
    excludes 0 it is unbounded, and is given as the whole line.
    """
    y, y_se, _, _ = intervals(estimates, outcome)
    d, d_se, _, _ = intervals(estimates, uptake)
    both = outcome.covariance(uptake, estimates.covariance)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = per_taker(y, d)
        variance = np.maximum(y_se**2 - 2 * ratio * both + ratio**2 * d_se**2, 0)  # of outcome − ratio·uptake
        freedom = degrees_of_freedom(estimates, variance, outcome.terms_less(ratio, uptake))
        se = np.sqrt(variance) / np.abs(d)
        squared = critical_value(estimates.level, freedom) ** 2
        # The interval's ends are the roots of a·θ² − 2b·θ + c.
        a, b, c = d**2 - squared * d_se**2, y * d - squared * both, y**2 - squared * y_se**2
        centre = np.where(a > 0, b / a, 0)
        reach = np.where(a > 0, np.sqrt(np.maximum(b**2 - a * c, 0)) / a, np.inf)
    return np.where(np.isnan(ratio), np.nan, np.stack([ratio, se, centre - reach, centre + reach]))


def warn_of_weak_uptake(estimates: Estimates, estimands: dict[str, Estimand]) -> None:
    weak = []
    of_uptake = f"uptake_{estimates.layout.main_kind.prefix}"
    effects = {"direct": "direct effect", "indirect": "spillover"}
    direct = estimands.get(f"{of_uptake}direct")
    if direct is not None and np.isnan(intervals(estimates, direct)[0]).all():  # whole clusters were treated
        effects["total"] = "total effect"
    for name, words in effects.items():
        for prefix, scope in (("", ""), ("subgroup_", " in some subgroups")):
            if (estimand := estimands.get(f"{prefix}{of_uptake}{name}")) is not None:
                d, se, _, _ = intervals(estimates, estimand)
                changed = (np.abs(d) > _NO_CHANGE) & (se > 0)
                if (t := np.min(np.abs(d[changed]) / se[changed], initial=np.inf)) ** 2 < WEAK_UPTAKE:
                    weak.append(f"the {words} on uptake{scope} has t as low as {t:.1f}")
                    break
    if weak:
        warn(
            f"Assignment moves uptake only weakly: {listing(weak)}. Effects divided by those are poorly determined, so "
            "read their intervals, which may be unbounded, and not their estimates or standard errors."
        )

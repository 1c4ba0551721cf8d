"""Whether a run's own diagnostics discredit its headline effect. No estimate's size or sign plays a part."""

import xarray as xr

from studyrunner.report.choice.effect import Row, stored
from studyrunner.results.stored.earlier_faults import earlier_faults

#: What follows the label of such a run, wherever it is shown.
MARK = "†"
KEY = f"{MARK} Unreliable here, for the reason that the findings give."

#: Each reason, by the words of the warning that gives it. Stored results keep their warnings as text alone.
_WARNED_OF = {
    "even for a constant outcome": "the estimator would find an effect even on a constant outcome",
    "should average 1": "the weights stray from an average of 1, which casts doubt on the propensity",
    "intervals are likely to be too narrow": "the intervals are likely to be too narrow",
    "more alike than the propensity allows": "neighbours were treated more alike than the intervals allow for",
}


def doubt_about(results: xr.Dataset, headline: Row) -> str:
    """The first reason not to rely on the run, as a clause; or "" if it is sound or has no estimate."""
    if headline.reason:
        return ""
    if any(earlier_faults(results)):
        return "the results come from a version with a fault that may have changed them"
    warnings = " ".join(stored(results, "warnings"))
    reasons = [reason for words, reason in _WARNED_OF.items() if words in warnings]
    reasons += ["too few clusters or events carry the estimate"] * (headline.support == "weak")
    return next(iter(reasons), "")

"""The methods section of a sweep of analyses."""

import xarray as xr

from studyrunner.report.choice.differences import Difference
from studyrunner.report.choice.names import joined
from studyrunner.report.prose.methods import Methods, run_methods


def sweep_methods(
    results: xr.Dataset, label: str, outcomes: list[str], keys: list[str], runs: int, paired: list[Difference]
) -> Methods:
    """Those of the run `label`, and what the others change. `paired` has the differences between runs."""
    paragraphs, references = run_methods(results)
    changes = [f"the outcome ({joined(outcomes)})"] if len(outcomes) > 1 else []
    changes += [key for key in keys if key not in ("data.outcome", "scenario")]
    varied = joined(changes) or "nothing else"
    if runs > 1:
        paragraphs.append(f"That describes the analysis “{label}”. We ran {runs} in all, varying {varied}.")
    if paired:
        paragraphs[-1] += (
            " We compared analyses in pairs: each estimate kept its standard error, and their correlation came from "
            "the independent units' influences on both."
        )
    if any("clustering" in difference.changed for difference in paired):
        paragraphs[-1] += " Where the clusterings differed, we matched clusters that overlap."
    return Methods(paragraphs, references)

"""How well a simulation's intervals covered the truth, in plain sentences."""

import pandas as pd
import xarray as xr

from studyrunner.report.tables.simulations import families, range_text
from studyrunner.results.tables.simulation_summary import summary_table
from studyrunner.thresholds import SHORTFALL_ERRORS


def simulation_findings(simulation: xr.Dataset) -> list[str]:
    """For each method, how its intervals did against their level."""
    table = summary_table(simulation)
    summary = pd.concat([table[:0], *families(table).values()])
    methods, levels = (simulation[name].values.tolist() for name in ("method_name", "level"))
    sentences = []
    for method, level in zip(methods, levels, strict=True):
        if not len(rows := summary[summary["method"] == method]):
            continue
        short = rows["coverage"] < level - SHORTFALL_ERRORS * (level * (1 - level) / rows["replicates"]) ** 0.5
        verdict = f"{short.sum()} of the {len(rows)} estimands" if short.any() else "no estimand"
        sentences.append(
            f"With {method}, the {100 * level:g}% intervals held the truth {range_text(100 * rows['coverage'])}% of "
            f"the time. For {verdict} they fell short by more than chance explains."
        )
    return sentences

"""Each run's headline effect as one line of text, to set beside that of the same run made again."""

import json

import xarray as xr

from studyrunner.report.choice.chosen_effect import followed_effects
from studyrunner.report.choice.effect import Row
from studyrunner.report.choice.specifications import by_outcome
from studyrunner.report.choice.sweep_runs import finished_runs, stored_labels

#: The attribute in which a bundle keeps the lines, since its results may lack what it takes to choose them.
KEPT = "headline_lines"


def headline_lines(results: xr.Dataset) -> dict[str, str]:
    """By the runs' labels, which is "" for a single run. Simulations have none."""
    if KEPT in results.attrs:
        return json.loads(results.attrs[KEPT])
    if results.attrs["kind"] == "run":
        effects = followed_effects(results)
        return {"": _line(effects[0].row(results))} if effects else {}
    if results.attrs["kind"] != "sweep":
        return {}
    labels, sections = stored_labels(results), by_outcome(results, finished_runs(results))
    return {labels[spec.number]: _line(spec.headline) for specs in sections.values() for spec in specs}


def _line(row: Row) -> str:
    return f"{', '.join(row.heading)}: {' '.join(row.cells()).strip()}"

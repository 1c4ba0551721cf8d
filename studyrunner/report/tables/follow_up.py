"""The main effects at each horizon."""

import xarray as xr

from studyrunner.report.choice.effect import Footnotes, level_text
from studyrunner.report.choice.follow_up import by_horizon, time_unit
from studyrunner.report.choice.headline import choices_for
from studyrunner.report.tables.markup import TextTable
from studyrunner.results.stored.design import design_of


def horizon_table(results: xr.Dataset) -> TextTable | None:
    if results.sizes.get("horizon", 0) < 2:
        return None
    choices = choices_for(results)
    told, _ = choices.told_effects(results)
    effects = [effect for effect in told if effect.at] or choices.usual_effects(results)[:1]
    has_ratios = any(str(name).endswith("_effectiveness") for name in results.data_vars)
    notes, rows = Footnotes(), []
    for effect in (effect for effect in effects if not effect.row(results).reason):
        for horizon in results["horizon"].values.tolist():
            then = by_horizon(effect, horizon)
            row = then.row(results)
            share = notes.cells(then._replace(scale="effectiveness").row(results)) if has_ratios else ()
            rows.append([*row.heading, f"{horizon:g}", *notes.cells(row), *share, row.support])
    interval = f"{level_text(results)} interval"
    header = [
        "Effect",
        "Arm" if design_of(results).goes_by_arm else "At",
        f"By {time_unit(results)}",
        "Difference",
        interval,
    ]
    header += ["1 − ratio", interval] * has_ratios + ["Support"]
    key = "Each interval holds for its own horizon."
    return TextTable(header, rows, 2, (*notes.lines, key)) if rows else None

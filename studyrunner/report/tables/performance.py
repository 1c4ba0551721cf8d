"""The tables of a simulation study, with a row for each cell and method."""

import math
from collections.abc import Sequence

import numpy as np

from studyrunner.report.choice.cells import Cell
from studyrunner.report.choice.performance import Performance, Study, effect_phrase, effect_scale, effect_title
from studyrunner.report.choice.shortcomings import precision
from studyrunner.report.choice.solutions import solutions
from studyrunner.report.tables.markup import TextTable, table_of

#: The heading of each measure that has a Monte Carlo error.
MEASURES = {
    "bias": "Bias",
    "sd": "SD",
    "model_se": "Reported SE",
    "rmse": "RMSE",
    "coverage": "Coverage (%)",
    "power": "Power (%)",
}
SHARES = ("coverage", "power")
_KEY = (
    "Monte Carlo standard errors are in parentheses. SD is the standard deviation of the estimates, reported SE the "
    "root mean square of their standard errors, and RMSE their root mean squared error. Coverage and power are the "
    "shares of intervals that held the truth and that excluded 0. Failed counts the replicates without an estimate, "
    "which the other columns leave out."
)


def cell_columns(cells: Sequence[Cell]) -> dict[str, list[str]]:
    """A column for each key that sets cells apart."""
    headings = {key: cell.called(key) for cell in cells for key in cell.parts} | {"scenario": "Scenario"}
    keys = dict.fromkeys(key for cell in cells for key in cell.parts)
    return {headings[key]: [cell.values.get(key, "") for cell in cells] for key in keys}


def _decimals(errors: list[float]) -> int:
    """Enough for two digits of the usual error, and one of the least that is not rounding."""
    if not (positive := [error for error in errors if 1e-12 < error < math.inf]):
        return 3
    usual, least = (-math.floor(math.log10(error)) for error in (np.median(positive), min(positive)))
    return max(min(max(usual + 1, least), usual + 2), 0)


def _with_errors(rows: list[Performance], measure: str) -> list[str]:
    scale = 100 if measure in SHARES else 1
    decimals = 1 if measure in SHARES else _decimals([row[f"{measure}_se"] for row in rows])
    return [
        f"{scale * row[measure]:z.{decimals}f} ({scale * row[f'{measure}_se']:.{decimals}f})" if row.measures else "–"
        for row in rows
    ]


def _naming_columns(rows: list[Performance]) -> dict[str, list[str]]:
    effects = {"Effect": [row.words for row in rows], "At": [row.where for row in rows]}
    varied = {heading: cells for heading, cells in effects.items() if len(set(cells)) > 1}
    return varied | cell_columns([row.cell for row in rows]) | {"Method": [row.method for row in rows]}


def performance_table(rows: list[Performance]) -> TextTable:
    names = _naming_columns(rows)
    decimals = _decimals([row["bias_se"] for row in rows])
    truths = [float(row.cell.run[f"{row.effect.variable}_truth"].sel(row.effect.at)) for row in rows]
    columns = names | {"Truth": [f"{truth:z.{decimals}f}" for truth in truths]}
    columns |= {heading: _with_errors(rows, measure) for measure, heading in MEASURES.items()}
    columns["Failed"] = [f"{row.failed:,}" for row in rows]
    counts, levels = {row.attempted for row in rows}, {row.analysed.level for row in rows}
    if len(counts) > 1:
        columns["Replicates"] = [f"{row.attempted:,}" for row in rows]
    if len(levels) > 1:
        columns["Level (%)"] = [f"{100 * row.analysed.level:g}" for row in rows]
    facts = [f"Each row has {min(counts):,} replicates."] * (len(counts) == 1)
    facts += [f"Intervals are {100 * min(levels):g}%."] * (len(levels) == 1)
    return table_of(columns, len(names), " ".join([*effect_scale(rows), *facts, _KEY]))


def performance_caption(rows: list[Performance]) -> str:
    return f"How each method did in estimating {effect_phrase(rows)}."


def precision_table(rows: list[Performance]) -> TextTable | None:
    """Each method against the most precise one in its cell."""
    if not (pairs := [pair for of_cell in precision(rows).values() for pair in of_cell]):
        return None
    names = cell_columns([pair.row.cell for pair in pairs])
    names |= {"Method": [pair.row.method for pair in pairs], "Against": [pair.best.method for pair in pairs]}
    measures = {
        "Ratio of RMSEs": [f"{pair.ratio:.3f} ({pair.se:.3f})" for pair in pairs],
        "Replicates": [f"{pair.replicates:,}" for pair in pairs],
        "Clear": ["same estimates" if pair.is_same else "yes" if pair.is_worse else "no" for pair in pairs],
    }
    note = (
        "Each method is set against the one with the least RMSE, on the replicates in which both had an estimate. "
        "Monte Carlo standard errors are in parentheses, and allow for that pairing. Clear: its RMSE is larger by more "
        "than chance, allowing for the number of comparisons."
    )
    return table_of(names | measures, len(names), note)


def power_table(study: Study) -> TextTable | None:
    """In per cent, with a column for each effect."""
    by_words: dict[str, list[Performance]] = {}
    for row in study.every:
        by_words.setdefault(row.words, []).append(row)
    if not by_words:
        return None
    lines = [(cell, analysed) for cell in study.cells for analysed in cell.methods]
    names = cell_columns([cell for cell, _ in lines]) | {"Method": [analysed.method for _, analysed in lines]}
    columns = dict(names)
    for rows in by_words.values():
        rows = [row for row in reversed(rows) if row.measures]  # so that a headline outlasts another of its name
        cells = dict(zip((row.analysed for row in rows), _with_errors(rows, "power"), strict=True))
        columns[effect_title(rows)] = [cells.get(analysed, "not estimable") for _, analysed in lines]
    note = (
        "The share of intervals that excluded 0, with its Monte Carlo standard error in parentheses. Where the true "
        "effect is 0, that is the rate of false positives."
    )
    return table_of(columns, len(names), note)


def solution_table(study: Study) -> TextTable | None:
    if not (found := solutions(study.cells)):
        return None
    names = cell_columns([one.cell for one in found]) | {"Method": [one.analysed.method for one in found]}
    digits = [one.figures() if one.has_answer else None for one in found]
    columns = {
        "Key": [one.key_words for one in found],
        "Power (%)": [f"{100 * one.power:g}" for one in found],
        "Value": [figures.estimate if figures else "none" for figures in digits],
        "95% interval": [f"({figures.lower}, {figures.upper})" if figures else "" for figures in digits],
    }
    return table_of(names | columns, len(names) + 1, "The interval is for the Monte Carlo error of the search alone.")


def tried_table(study: Study) -> TextTable | None:
    """The power at each value that `solve` tried."""
    tries = [
        (one, *at) for one in solutions(study.cells) for at in zip(one.values, one.powers, one.replicates, strict=True)
    ]
    if not tries:
        return None
    names = cell_columns([one.cell for one, *_ in tries]) | {"Method": [one.analysed.method for one, *_ in tries]}
    columns = {
        "Value tried": [one.spelled(value) for one, value, *_ in tries],
        "Power (%)": [
            f"{100 * power:.1f} ({100 * math.sqrt(power * (1 - power) / count):.1f})" for *_, power, count in tries
        ],
        "Replicates": [f"{count:,.0f}" for *_, count in tries],
    }
    note = (
        "Monte Carlo standard errors are in parentheses. A replicate without an estimate counts as detecting nothing."
    )
    return table_of(names | columns, len(names), note)

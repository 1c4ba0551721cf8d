"""A simulation study's coverage over all its estimands, in one short table."""

import pandas as pd

from studyrunner.report.choice.cells import Cell
from studyrunner.report.tables.markup import TextTable
from studyrunner.report.tables.performance import cell_columns, table_of
from studyrunner.results.stored.design import design_of


def places_in_words(cells: list[Cell]) -> str:
    return " or ".join({"the arms" if design_of(cell.run).has_named_arms else "α": None for cell in cells})


def families(summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of the summary for each kind of estimand that the paper tabulates, and for other kinds of place."""
    name = summary["estimand"]
    untreated = summary["treatment"].fillna(1) == 0
    estimated = summary["replicates"] > 1
    has_direct = bool((name.isin(["direct", "arm_direct"]) & estimated).any())
    chosen = {
        "Mean, untreated": (name == "mean_outcome") & untreated,
        "Mean, treated": (name == "mean_outcome") & ~untreated,
        "Mean of an arm": name == "arm_marginal_outcome",
        "Direct": name.isin(["direct", "arm_direct"]),
        "Indirect, untreated": name.isin(["indirect", "arm_indirect"]) & untreated,
        "Overall": (name == "arm_overall") | ((name == "overall") & (not has_direct)),
        "Indirect, policies": (name == "policy_indirect") & untreated,
        "Direct, programmes": name == "program_direct",
        "Overall, programmes": name == "program_overall",
        "Indirect, levels": (name == "exposure_indirect") & untreated,
        "Risks, every horizon": name == "horizon_mean_outcome",
        "Indirect, subgroups": name.isin(["subgroup_indirect", "subgroup_arm_indirect"]) & untreated,
        "Per taker": name.str.fullmatch(f"complier_(arm_)?{'direct' if has_direct else 'total'}"),
    }
    return {family: summary[rows & estimated] for family, rows in chosen.items() if (rows & estimated).any()}


def range_text(values: pd.Series) -> str:
    return "–".join(dict.fromkeys((f"{values.min():.1f}", f"{values.max():.1f}")))


def coverage_table(cells: list[Cell]) -> TextTable:
    """For each cell and method, the range of its coverage over all the estimands of each family, in per cent."""
    lines = [(cell, analysed, families(analysed.summary)) for cell in cells for analysed in cell.methods]
    names = cell_columns([cell for cell, *_ in lines]) | {"Method": [analysed.method for _, analysed, _ in lines]}
    columns = dict(names)
    for family in dict.fromkeys(family for cell in cells for family in families(cell.summary)):
        columns[family] = [
            range_text(100 * own[family]["coverage"]) if family in own else "not estimable" for *_, own in lines
        ]
    failures = (one.run["failure"].sel(method_name=one.stored_name).values for _, one, _ in lines)
    columns["Failed"] = [str((causes != "").sum()) for causes in failures]
    return table_of(columns, len(names))

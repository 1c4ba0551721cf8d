"""A simulation's coverage in one short table, for the terminal and the report."""

import pandas as pd
import xarray as xr

from studyrunner.report.tables.markup import TextTable
from studyrunner.results.stored.design import design_of
from studyrunner.results.tables.simulation_summary import summary_table


def places_in_words(simulation: xr.Dataset) -> str:
    return "the arms" if design_of(simulation).has_named_arms else "α"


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


def coverage_table(simulation: xr.Dataset) -> TextTable:
    """For each method the range of its coverage over α, in per cent."""
    by_family = families(summary_table(simulation))
    rows = []
    for method, failures in zip(simulation["method_name"].to_numpy(), simulation["failure"].to_numpy(), strict=True):
        coverages = (100 * family["coverage"][family["method"] == method] for family in by_family.values())
        ranges = (range_text(values) if len(values) else "not estimable" for values in coverages)
        rows.append([str(method), *ranges, str((failures != "").sum())])
    return TextTable(["Method", *by_family, "Failed"], rows)


def accuracy_table(simulation: xr.Dataset) -> TextTable:
    rows = []
    for family, summary in families(summary_table(simulation)).items():
        for method, part in summary.groupby("method", sort=False):
            measures = part["bias"].abs().max(), part["rmse"].mean(), (part["mean_se"] / part["sd"]).mean()
            rows.append([str(method), family, *(f"{measure:.3g}" for measure in measures)])
    return TextTable(["Method", "Estimand", "Largest |bias|", "Mean RMSE", "Mean se ÷ sd"], rows, 2)

"""The power of a simulation's main effects, alone or across a sweep."""

import pandas as pd
import xarray as xr

from studyrunner.report.choice.sweep_runs import choices_of, run_labels
from studyrunner.report.tables.markup import TextTable
from studyrunner.results.stored.design import design_of
from studyrunner.results.tables.simulation_summary import summary_table
from studyrunner.thresholds import LEAST_ESTIMABLE_SHARE


def main_power(simulation: xr.Dataset) -> pd.DataFrame:
    """The summary's rows, named in `effect`, for the direct effect at a middle α and the widest changes of α."""
    summary = summary_table(simulation)
    summary = summary[summary["replicates"] >= LEAST_ESTIMABLE_SHARE * simulation.sizes["replicate"]]
    if design_of(simulation).has_named_arms:
        return _against_control(summary, str(simulation["arm"].values[0]))
    direct = summary[summary["estimand"] == "direct"]
    parts = [direct[direct["alpha"] == direct["alpha"].quantile(0.5, interpolation="lower")].assign(effect="Direct")]
    for words, name in (("Indirect, untreated", "indirect"), ("Overall", "overall")):
        rows = summary[(summary["estimand"] == name) & (summary["treatment"].fillna(0) == 0)]
        width = rows["alpha_to"] - rows["alpha_from"]
        parts.append(rows[width == width.max()].assign(effect=words))
    table = pd.concat(parts)
    places = zip(table["alpha"], table["alpha_from"], table["alpha_to"], strict=True)
    return table.assign(
        where=[f"α {at:.3g}" if at == at else f"α {start:.3g} → {end:.3g}" for at, start, end in places]
    )


def _against_control(summary: pd.DataFrame, control: str) -> pd.DataFrame:
    """For named arms, each is an effect of its own."""
    parts = []
    for words, name in (("Direct", "direct"), ("Indirect, untreated", "indirect"), ("Overall", "overall")):
        rows = summary[(summary["estimand"] == f"arm_{name}") & (summary["treatment"].fillna(0) == 0)]
        if name != "direct":
            rows = rows[rows["arm_from"] == control]
        arms = rows["arm" if name == "direct" else "arm_to"]
        parts.append(rows.assign(effect=[f"{words}: {arm}" for arm in arms], where=""))
    return pd.concat(parts)


def sweep_power(sweep: xr.Dataset, runs: dict[int, xr.Dataset]) -> pd.DataFrame:
    """`main_power` of each finished simulation, with its `label` and its `choices`."""
    labels = run_labels(sweep)
    parts = [(number, main_power(run)) for number, run in runs.items()]
    return pd.concat(
        part.assign(label=labels[number], choices=[choices_of(sweep, number)] * len(part)) for number, part in parts
    )


def effect_titles(power: pd.DataFrame) -> dict[str, str]:
    """Each effect, with its values of α if every row has the same."""
    by_effect = power.groupby("effect", sort=False)["where"].unique()
    return {
        effect: f"{effect}, {places[0]}" if len(places) == 1 and places[0] else effect
        for effect, places in by_effect.items()
    }


def power_table(power: pd.DataFrame) -> TextTable | None:
    """In per cent, with a row for each method of each run."""
    headings = {"label": "Run", "method": "Method"} if "label" in power else {"method": "Method"}
    titles = effect_titles(power)
    rows = []
    for key, group in power.groupby(list(headings), sort=False):
        cells = {effect: f"{100 * share:.1f}" for effect, share in zip(group["effect"], group["power"], strict=True)}
        rows.append([*key, *(cells.get(effect, "not estimable") for effect in titles)])
    return TextTable([*headings.values(), *titles.values()], rows, len(headings)) if rows else None

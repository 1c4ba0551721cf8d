"""The effect that a user chose, with the key `headline`, for the summaries to follow."""

from typing import Any

import xarray as xr

from studyrunner.errors import listing
from studyrunner.report.choice.arms import arm_name, goes_by_arm
from studyrunner.report.choice.effect import Effect, stored
from studyrunner.report.choice.headline import choices_for, headline_effects
from studyrunner.report.choice.network import exposure_where
from studyrunner.results.stored.headline_choice import HEADLINE_EFFECTS, headline_keys


def _where(results: xr.Dataset, dim: str, places: list[Any]) -> str:
    if dim in ("alpha", "arm") and goes_by_arm(results):
        return " vs ".join(arm_name(results, place) for place in reversed(places))
    if dim == "exposure":
        return exposure_where(results, *places)
    if dim == "program":
        places = [results["program_label"].sel(program=value).item() for value in places]
    return "α " + " → ".join(f"{value:.3g}" for value in places) if dim == "alpha" else " → ".join(places)


def _lacking(results: xr.Dataset, key: str, value: Any) -> str:
    dim = key.partition("_")[0]
    if key not in results.dims:
        return f"the run has no {dim}"
    held = listing(f"{label:.3g}" if isinstance(label, float) else label for label in results[key].values.tolist())
    advice = "; add it to alpha.values if that is set, and else to alpha.include" if dim == "alpha" else ""
    return f"the run has no {dim} = {value} (it has {held}){advice}"


def _matches(label: Any, wanted: Any) -> bool:
    return label == wanted or (isinstance(label, float) and abs(label - wanted) < 1e-9)


def chosen_effect(results: xr.Dataset) -> Effect | None:
    """What the choice leaves open is as in the main table. If the results do not hold it, it says so in `lacking`."""
    choice = stored(results, "headline") if "headline" in results.attrs else None
    if choice is None:
        return None
    name = choice.pop("effect")
    if "arm" in results.dims and HEADLINE_EFFECTS[name] == "alpha" and choice.keys() <= {"treatment", "subgroup"}:
        name = f"arm_{name}"
    words = name.rpartition("_")[2].capitalize()
    usual = choices_for(results).usual_effects(results)
    usual_at = next((effect.at for effect in usual if effect.name == name), {"treatment": 0})
    if "treatment" in headline_keys(name):
        words += f", on the {'treated' if choice.get('treatment') else 'untreated'}"
    at = {}
    for key in [*headline_keys(name), *choice.keys() & {"subgroup"}]:
        labels = results[key].values.tolist() if key in results.dims else []
        if key in choice:
            labels = [label for label in labels if _matches(label, choice[key])]
        elif key in usual_at:
            labels = [usual_at[key]]
        if not labels:
            return Effect(words, "as chosen", name, {}, lacking=_lacking(results, key, choice.get(key)))
        at[key] = labels[-1 if key.endswith("_to") else 0]
    subgroup = at.pop("subgroup", None)
    where = _where(results, HEADLINE_EFFECTS[name], [at[key] for key in at if key != "treatment"])
    if alike := [effect.words for effect in usual if (effect.name, effect.at) == (name, at)]:
        words = alike[0]
    return Effect(words, where if subgroup is None else f"{where}, in {subgroup}", name, at, subgroup)


def followed_effects(results: xr.Dataset) -> list[Effect]:
    """The chosen effect alone, or else those that can stand for the run, best first."""
    return [chosen] if (chosen := chosen_effect(results)) else headline_effects(results)

"""The effect that a user chose, with the key `headline`, for the summaries to follow."""

from typing import Any

import xarray as xr

from studyrunner.analysis.population.layout import ARMS, EXPOSURES, GRID, PROGRAMS, PlaceKind
from studyrunner.errors import listing
from studyrunner.report.choice.arms import arm_name
from studyrunner.report.choice.effect import Effect, stored
from studyrunner.report.choice.headline import choices_for, headline_effects
from studyrunner.report.choice.network import exposure_where
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.headline_choice import HEADLINE_EFFECTS, Choosable


def _where(results: xr.Dataset, kind: PlaceKind, places: list[Any]) -> str:
    if kind in (GRID, ARMS) and design_of(results).goes_by_arm:
        return " vs ".join(arm_name(results, place) for place in reversed(places))
    if kind is EXPOSURES:
        return exposure_where(results, *places)
    if kind is PROGRAMS:
        places = [results["program_label"].sel(program=value).item() for value in places]
    return "α " + " → ".join(f"{value:.3g}" for value in places) if kind is GRID else " → ".join(places)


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
    kind, family = HEADLINE_EFFECTS[choice.pop("effect")]
    if design_of(results).has_named_arms and kind is GRID and choice.keys() <= {"treatment", "subgroup"}:
        kind = ARMS
    words, keys = family.capitalize(), Choosable(kind, family).keys
    usual = [one for one in choices_for(results).usual_effects(results) if (one.kind, one.family) == (kind, family)]
    usual_at = usual[0].at if usual else {"treatment": 0}
    if "treatment" in keys:
        words += f", on the {'treated' if choice.get('treatment') else 'untreated'}"
    at = {}
    for key in [*keys, *choice.keys() & {"subgroup"}]:
        labels = results[key].values.tolist() if key in results.dims else []
        if key in choice:
            labels = [label for label in labels if _matches(label, choice[key])]
        elif key in usual_at:
            labels = [usual_at[key]]
        if not labels:
            return Effect(words, "as chosen", family, {}, kind, lacking=_lacking(results, key, choice.get(key)))
        at[key] = labels[-1 if key.endswith("_to") else 0]
    subgroup = at.pop("subgroup", None)
    where = _where(results, kind, [at[key] for key in at if key != "treatment"])
    if alike := [effect.words for effect in usual if effect.at == at]:
        words = alike[0]
    return Effect(words, where if subgroup is None else f"{where}, in {subgroup}", family, at, kind, subgroup)


def followed_effects(results: xr.Dataset) -> list[Effect]:
    """The chosen effect alone, or else those that can stand for the run, best first."""
    return [chosen] if (chosen := chosen_effect(results)) else headline_effects(results)

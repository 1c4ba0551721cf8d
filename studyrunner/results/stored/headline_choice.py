"""The key `headline`, checked and spelled as results store it."""

import json
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

from studyrunner.analysis.population.layout import ARMS, PLACE_KINDS, PlaceKind
from studyrunner.errors import require, unknown

Headline = str | Mapping[str, Any] | None

_FAMILIES = ("direct", "indirect", "total", "overall")


class Choosable(NamedTuple):
    kind: PlaceKind
    family: str

    @property
    def keys(self) -> list[str]:
        """The coordinates that place it."""
        dim = self.kind.dim
        if self.family == "direct":
            return [dim]
        return [*["treatment"] * (self.family == "indirect"), f"{dim}_from", f"{dim}_to"]


#: The effects that can be chosen, by their names.
HEADLINE_EFFECTS = {
    kind.prefix + family: Choosable(kind, family)
    for kind in PLACE_KINDS
    for family in _FAMILIES
    if kind.has_marginal or family != "overall"
}


def headline_attribute(headline: Headline) -> str:
    """The checked choice, as results store it."""
    if headline is None:
        return "null"
    require(
        isinstance(headline, str | Mapping), "headline must be an effect's name, or a mapping with the key 'effect'."
    )
    choice: dict[str, Any] = {"effect": headline} if isinstance(headline, str) else dict(headline)
    require("effect" in choice, "headline needs the key 'effect', as in 'headline={effect:direct,alpha:0.4}'.")
    if (name := str(choice["effect"])) not in HEADLINE_EFFECTS:
        raise unknown("effect for headline:", name, HEADLINE_EFFECTS)
    if name in _FAMILIES and any(key.startswith(ARMS.dim) for key in choice):
        name = choice["effect"] = ARMS.prefix + name
    for key, value in choice.items():
        if key not in (allowed := ["effect", *HEADLINE_EFFECTS[name].keys, "subgroup"]):
            raise unknown(f"key of headline={name}:", key, allowed)
        if key.startswith(("alpha", "program", "exposure", "treatment")):
            require(isinstance(value, numbers.Real), f"headline's {key} must be a number, not {value!r}.")
            choice[key] = float(value)
        elif key.startswith("arm"):
            choice[key] = str(value)
    return json.dumps(choice, ensure_ascii=False, default=str)


def with_solved_effect(config: dict[str, Any], headline: Headline) -> dict[str, Any]:
    """`solve` follows the headline unless it names its own effect. The headline then changes a number after all."""
    if not isinstance(solve := config.get("solve"), Mapping):
        return config
    return config | {"solve": {**solve, "effect": json.loads(headline_attribute(solve.get("effect") or headline))}}

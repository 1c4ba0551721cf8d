"""The key `headline`, checked and spelled as results store it."""

import json
import numbers
from collections.abc import Mapping
from typing import Any

from studyrunner.analysis.population.layout import PLACE_KINDS
from studyrunner.errors import require, unknown

Headline = str | Mapping[str, Any] | None

_FAMILIES = ("direct", "indirect", "total", "overall")
#: The effects that can be chosen, each with the dimension along which it is found.
HEADLINE_EFFECTS = {
    kind.prefix + family: kind.dim
    for kind in PLACE_KINDS
    for family in _FAMILIES
    if kind.has_marginal or family != "overall"
}


def headline_keys(name: str) -> list[str]:
    """The coordinates that place the effect of that name."""
    dim, family = HEADLINE_EFFECTS[name], name.rpartition("_")[2]
    return [dim] if family == "direct" else [*["treatment"] * (family == "indirect"), f"{dim}_from", f"{dim}_to"]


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
    for key, value in choice.items():
        if key not in (allowed := ["effect", *headline_keys(name), "subgroup"]):
            raise unknown(f"key of headline={name}:", key, allowed)
        if key.startswith(("alpha", "program", "exposure", "treatment")):
            require(isinstance(value, numbers.Real), f"headline's {key} must be a number, not {value!r}.")
            choice[key] = float(value)
        elif key.startswith("arm"):
            choice[key] = str(value)
    return json.dumps(choice, ensure_ascii=False, default=str)

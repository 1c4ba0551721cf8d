"""What the families of policies share."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from studyrunner.plugin import Array, Description, Policy, require

T = TypeVar("T")


def named(baseline: T, counterfactual: T, others: Mapping[str, T] | None) -> dict[str, T]:
    """The setting of each policy by name."""
    settings = {"baseline": baseline, "counterfactual": counterfactual}
    require(not settings.keys() & (others or {}), "others may not be called baseline or counterfactual.")
    return settings | dict(others or {})


def empirical(name: str, values: Array) -> Policy:
    """The policy that gives each of the values the same mass."""
    support, counts = np.unique(values, return_counts=True)
    return Policy(name, support, counts / counts.sum())


def described(what: str, settings: Mapping[str, T], spell: Callable[[T], str]) -> Description:
    """A sentence on what the policies are, and each one's setting."""
    each = "; ".join(f"{name}: {spell(setting)}" for name, setting in settings.items())
    return Description(f"We also compared policies under which α varies between clusters, {what} ({each}).")

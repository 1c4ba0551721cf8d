"""What the families of policies share."""

from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

import numpy as np

from studyrunner.plugin import Array, Description, FAlpha, Policy, require

T = TypeVar("T")


class NamedPolicies(FAlpha, Generic[T]):
    # Each family declares these three options again, with its own type of setting and its own defaults.
    baseline: T
    counterfactual: T
    others: Mapping[str, T] | None

    def _settings(self) -> dict[str, T]:
        """The setting of each policy by name."""
        settings = {"baseline": self.baseline, "counterfactual": self.counterfactual}
        require(
            not settings.keys() & (self.others or {}),
            "others may not be called baseline or counterfactual, which are the names of the two main policies. "
            "Rename that entry of others.",
        )
        return settings | dict(self.others or {})

    def _described(self, what: str, spell: Callable[[T], str]) -> Description:
        """A sentence on what the policies are, and each one's setting."""
        each = "; ".join(f"{name}: {spell(setting)}" for name, setting in self._settings().items())
        return Description(f"We also compared policies under which α varies from place to place, {what} ({each}).")


def empirical(name: str, values: Array) -> Policy:
    """The policy that gives each of the values the same mass."""
    support, counts = np.unique(values, return_counts=True)
    return Policy(name, support, counts / counts.sum())

"""What a study asks of a plugin, beyond what every study does."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, get_args

from studyrunner.errors import unknown
from studyrunner.plugin.data.sample import Sample

Feature = Literal["targets", "neighbours", "weighted_links", "censoring", "groups", "links", "whole_clusters"]


@dataclass(frozen=True, eq=False)
class Demands:
    """What a study asks of a plugin, as `Plugin.unsupported` is given it.

    These are the features that a study can ask a plugin to handle. The docstring of each kind says what that takes.

    - Of an estimator: "targets", "neighbours", "weighted_links" and "censoring".
    - Of an inference method: "groups" and "links".
    - Of a sensitivity: "whole_clusters".
    - Of a design: "neighbours" and "weighted_links".

    Attributes:
        sample: All the study's units.
        features: The features that are now being asked about, each with the part of the study that needs it, in words.
    """

    sample: Sample
    features: Mapping[Feature, str]

    def beyond(self, *handled: Feature) -> str | None:
        """Why a plugin that handles only these features cannot take the study, or None if it can."""
        for feature in set(handled) - set(get_args(Feature)):
            raise unknown("feature", feature, get_args(Feature))
        needs = (words for feature, words in self.features.items() if feature not in handled)
        return next((f"It does not handle {words}." for words in needs), None)

"""Which of a sweep's choices move its headline effect most."""

import itertools
import json
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.questions import ARM_KEYS, SHAPE_OF_EXPOSURE
from studyrunner.report.choice.specifications import Specification, grid_keys

_MOVE_NO_ESTIMATE = ("inference", "sensitivity", "permutations", "ratios")
_WORDS = {
    "estimator": "the estimator",
    "propensity": "the propensity model",
    "clustering": "the clustering",
    "clustering.margin": "the margin between clusters",
    "neighbours": "who counts as a neighbour",
    "exposure": "how the neighbours' effects are modelled",
    "allocation": "the allocation",
    "f_alpha": "the policy",
    "program": "the programme",
    "response": "the response model",
    "alpha": "the values of α",
    "arms": "what the arms are",
    "seed": "the seed",
    "cluster_weights": "how clusters are weighted",
    "data.covariates": "the covariates",
    "data.cluster": "the clustering",
}
_MOST_KEYS = 8  # every subset of which is fitted


class Swing(NamedTuple):
    """Two runs that differ in one choice alone."""

    choice: str  # in words
    sound: Specification
    other: Specification

    @property
    def size(self) -> float:
        return abs(self.other.headline.estimate - self.sound.headline.estimate)


def _choices(spec: Specification) -> dict[str, str]:
    """A plugin with its options is one choice, and so is each key of the data."""
    config = stored(spec.results, "config")
    config |= {f"data.{key}": value for key, value in config.pop("data").items()}
    config["clustering.margin"] = config["clustering"].pop("margin", 0)
    config["exposure"] = [config.get("neighbours", {}).pop(key, None) or None for key in SHAPE_OF_EXPOSURE]
    config["arms"] = [config["propensity"].pop(key, None) for key in ARM_KEYS]
    return {key: json.dumps(value) for key, value in config.items() if key not in _MOVE_NO_ESTIMATE}


def largest_swing(specs: list[Specification]) -> Swing | None:
    """Among runs with estimates, the largest change that one choice makes to that of a sound run."""
    choices = {spec: _choices(spec) for spec in specs}
    keys = dict.fromkeys(key for chosen in choices.values() for key in chosen)
    varied = [key for key in keys if len({chosen.get(key) for chosen in choices.values()}) > 1]
    swings = []
    for key in varied:
        alike = defaultdict(list)
        for spec in sorted(specs, key=lambda spec: spec.headline.estimate):
            alike[tuple(choices[spec].get(other) for other in varied if other != key)].append(spec)
        for runs in alike.values():
            sound = [spec for spec in runs if spec.is_sound]
            for ends in itertools.product(sound[:1] + sound[-1:], (runs[0], runs[-1])):
                swings.append(Swing(_WORDS.get(key, key), *sorted(ends, key=lambda s: (not s.is_sound, s.number))))
    real = (swing for swing in swings if swing.size > 1e-6 * swing.sound.headline.se)
    return max(real, key=lambda swing: swing.size, default=None)


def shares_of_spread(specs: list[Specification]) -> dict[str, float]:
    """For a grid, the share of the variance of the estimates that each key explains, the largest first.

    It is the gain in R² from adding the key, averaged over the orders of the keys, which matter only in an incomplete
    grid. What the shares leave of 1 lies in the keys' combinations.
    """
    table = pd.DataFrame([spec.choices for spec in specs]).fillna("")
    keys = [key for key in ("scenario", *grid_keys(specs)) if key in table and table[key].nunique() > 1]
    estimates = np.array([spec.headline.estimate for spec in specs])
    if not 1 < len(keys) <= _MOST_KEYS or np.ptp(estimates) <= 1e-6 * specs[0].headline.se:
        return {}
    centred = (estimates - estimates.mean()) / np.linalg.norm(estimates - estimates.mean())
    columns = {key: pd.get_dummies(table[key]).to_numpy(float) for key in keys}
    explained: dict[frozenset[str], float] = {frozenset(): 0.0}
    for size in range(1, len(keys) + 1):
        for subset in itertools.combinations(keys, size):
            terms = np.hstack([columns[key] for key in subset])
            explained[frozenset(subset)] = float(np.sum((terms @ np.linalg.lstsq(terms, centred)[0]) ** 2))
    shares = {
        key: sum(
            (explained[before | {key}] - share) / (len(keys) * math.comb(len(keys) - 1, len(before)))
            for before, share in explained.items()
            if key not in before
        )
        for key in keys
    }
    return dict(sorted(shares.items(), key=lambda item: -item[1]))

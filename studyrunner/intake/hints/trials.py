"""What a file's columns suggest of a trial's arms, its blocks and any level above its clusters."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtr

from studyrunner.errors import counted
from studyrunner.intake.hints.survey import Described, likely_control
from studyrunner.numerics import Array

#: Counts vary as coin flips would if their variance, over that of flips, lies between these.
_FLIPS = (0.55, 1.5)
_BLOCKS_LEVEL = 0.01
_FEWEST_GROUPS = 6
_YES = ("1", "true", "yes")
TRIAL = {"propensity": "trial", "allocation": "as_assigned"}

#: The columns that are constant within clusters, each with its code (N,) in every cluster.
ByCluster = dict[Described, Array]


class Hint(NamedTuple):
    """What was seen, and the keys that would follow if the user knows it to be so."""

    text: str
    plugins: dict[str, str]
    options: dict[str, dict[str, Any]]

    def adding(self, sentence: str, kind: str = "", **options: Any) -> "Hint":
        more = {kind: self.options.get(kind, {}) | options} if options else {}
        return Hint(f"{self.text} {sentence}", self.plugins, self.options | more)


class Arms(NamedTuple):
    """A column that may hold a trial's arms."""

    column: Described
    codes: Array  # (L,) positions among the column's values
    of_cluster: Array  # (N,) positions in `codes`
    level: Array  # (L,) the share treated in each
    spread: float  # the variance of the numbers treated within an arm, over that of coin flips

    @property
    def values(self) -> list[str]:
        return [self.column.values[code] for code in self.codes]

    @property
    def control(self) -> str:
        """The likeliest, among those that treat fewest."""
        names = [self.column.names[code] for code in self.codes[self.level < self.level.min() + 0.03]]
        return likely_control(names) or names[0]


def whole_arms_hint(column: Described, control: str) -> Hint:
    text = (
        f"{column.name} is constant within clusters. If clusters were randomised to its values, this is a "
        f"cluster-randomised trial that compares each with the control, which may be {control!r}."
    )
    return Hint(text, TRIAL, {"propensity": {"arm": column.name, "control": control}})


def _planned(arms: Arms) -> Array:
    """The column's own values if they are coverages, and else the shares treated. Near ones are taken to be equal."""
    if arms.column.is_in_digits and set(arms.values) != {"0", "1"}:
        values = np.array(arms.values, float)
        if np.all(np.abs(values - arms.level) < 0.25) and values.max() <= 1:
            return values
    return np.array([arms.level[np.abs(arms.level - share) < 0.03].mean() for share in arms.level]).round(2)


def mixed_arms_hint(arms: Arms) -> Hint:
    name = arms.column.name
    planned = _planned(arms)
    fewest_flips, most_flips = _FLIPS
    plugins = TRIAL
    options: dict[str, Any] = {"arm": name, "levels": dict(zip(arms.values, planned.tolist(), strict=True))}
    design = "a trial that fixed the numbers treated, whose planned shares belong in levels"
    if len(set(planned)) < len(planned):
        options = {"arm": name, "control": arms.control}
        design = f"a trial of different treatments, each to be compared with the control, which may be {arms.control!r}"
    elif arms.spread > fewest_flips and len(arms.level) == 2 and arms.level.min() < 0.005:
        plugins, options = {"propensity": "offered"}, {"column": name}
        design = "an offer, after which units chose for themselves"
        if arms.values[arms.level.argmax()].lower() not in _YES:
            plugins, options = {}, {}
            design += f". Recode {name} as 1 for an offer and 0 for none, and use propensity=offered"
    elif fewest_flips < arms.spread < most_flips and np.abs(planned - arms.level).max() < 0.1:
        plugins = {"propensity": "two_stage", "allocation": "bernoulli"}
        chances = np.bincount(arms.of_cluster) / len(arms.of_cluster)
        options = {"levels": planned.tolist(), "probabilities": chances.round(4).tolist()}
        design = "a trial that flipped a coin for each unit, whose planned shares and chances belong in its options"
    elif arms.spread > fewest_flips:
        design = "a trial of which this file is a sample, or in which some units were not eligible"
    shown = ", ".join(f"{share:.0%} where it is {value}" for value, share in zip(arms.values, arms.level, strict=True))
    text = (
        f"{name} is constant within clusters, and coverage is {shown}. If it was assigned at random, the "
        f"counts suggest {design}. If it records uptake or contact, or was not assigned at all, ignore this."
    )
    return Hint(text, plugins, {"propensity": options} if options else {})


def with_structure(hint: Hint, arm: Array, columns: ByCluster) -> Hint:
    """With any blocks and groups that the columns suggest, for the clusters' arms (N,)."""
    if not hint.plugins:
        return hint
    tables = {column: pd.crosstab(codes, arm).to_numpy() for column, codes in columns.items()}
    finest_first = dict(sorted(tables.items(), key=lambda item: -len(item[1])))
    return _with_groups(_with_blocks(hint, finest_first), finest_first)


def _with_blocks(hint: Hint, tables: dict[Described, Array]) -> Hint:
    """A column's values are blocks if the arms' shares of them differ, or agree, by more than chance explains."""
    for column, cells in tables.items():
        complete = cells.all(axis=1)
        if len(cells) < 2 or complete.mean() < 0.75:
            continue
        expected = np.outer(cells.sum(axis=1), cells.sum(axis=0)) / cells.sum()
        below = chdtr((cells.shape[0] - 1) * (cells.shape[1] - 1), np.sum((cells - expected) ** 2 / expected))
        if _BLOCKS_LEVEL < below < 1 - _BLOCKS_LEVEL:
            continue
        seen = "differ by" if below > 0.5 else "are more alike than chance would leave them in the values of"
        text = f"The arms' shares {seen} {column.name}, as if they were randomised within it."
        if hint.plugins != TRIAL:
            if below < 0.5:  # ignoring blocks with equal chances only widens the intervals
                return hint
            return Hint(f"{hint.text} {text} Only propensity=trial can allow for that, with propensity.blocks.", {}, {})
        if complete.all():
            return hint.adding(text, "propensity", blocks=column.name)
        return hint.adding(
            f"{text} To give it as propensity.blocks, first merge or leave out its "
            f"{counted(int(np.sum(~complete)), 'value')} in which an arm is missing."
        )
    return hint


def _with_groups(hint: Hint, tables: dict[Described, Array]) -> Hint:
    """The coarsest column, if any, whose values each hold several clusters and a single arm."""
    for column, cells in reversed(tables.items()):
        has_one_arm = np.all(np.count_nonzero(cells, axis=1) == 1)
        enough = len(cells) >= _FEWEST_GROUPS and np.count_nonzero(cells, axis=0).min() > 1
        if has_one_arm and enough and cells.sum() >= 1.5 * len(cells):
            text = f"Each value of {column.name} lies in a single arm, as if those were assigned, and not the clusters."
            return hint.adding(text, "inference", groups=column.name)
    return hint

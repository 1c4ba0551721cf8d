"""What the pattern of treatment over clusters says about how it came about. It only ever suggests."""

from typing import Any, NamedTuple

import numpy as np

from studyrunner.errors import counted
from studyrunner.intake.survey import Described
from studyrunner.numerics import Array
from studyrunner.plugin import column_code

_TRIAL = {"propensity": "trial", "allocation": "as_assigned"}


class Hint(NamedTuple):
    """What was seen, and the keys that would follow if the user knows it to be so."""

    text: str
    plugins: dict[str, str]
    options: dict[str, dict[str, Any]]


class Pattern:
    """The rows that have both a treatment and a cluster."""

    def __init__(self, treatment: Array, cluster: Array, columns: list[Described]) -> None:
        """`treatment` and `cluster` (n,) are NaN where missing. The `columns` may explain the treatment."""
        self._kept = np.isfinite(treatment) & np.isfinite(cluster)
        self._treatment, self._cluster = treatment[self._kept], np.unique(cluster[self._kept], return_inverse=True)[1]
        self._sizes = np.bincount(self._cluster)
        self._coverage = np.bincount(self._cluster, self._treatment) / self._sizes
        self._columns = [own for own in columns if 2 <= len(own.values) <= 8 and np.all(own.codes[self._kept] >= 0)]

    def facts(self) -> list[str]:
        sizes, coverage = self._sizes, self._coverage
        low, middle, high = np.quantile(coverage, [0.2, 0.5, 0.8])
        return [
            f"{sizes.sum():,} units in {counted(len(sizes), 'cluster')} of {sizes.min():,} to {sizes.max():,} (median "
            f"{np.median(sizes):g}).",
            f"{self._treatment.mean():.0%} are treated. A cluster's coverage has median {middle:.0%}, and 20% and 80% "
            f"quantiles of {low:.0%} and {high:.0%}. {np.sum(coverage == 0):,} have nobody treated, "
            f"and {np.sum(coverage == 1):,} everybody.",
        ]

    def _by_cluster(self, column: Described) -> Array | None:
        """Each cluster's code, if the column is constant within them."""
        codes, own = column.codes[self._kept], np.zeros(len(self._sizes), dtype=int)
        own[self._cluster] = codes
        return own if np.array_equal(own[self._cluster], codes) else None

    def design(self, treatment: str) -> Hint:
        if self._sizes.max() > 1 and np.all((self._coverage == 0) | (self._coverage == 1)):
            text = (
                "Clusters are treated whole or not at all. If that was at random, this is a cluster-randomised trial."
            )
            return Hint(text, _TRIAL, {"propensity": {"arm": treatment}})
        hints = [
            hint
            for column in self._columns
            if (arms := self._by_cluster(column)) is not None and (hint := self._of_arms(column, arms))
        ]
        if hints:
            return min(hints, key=lambda hint: hint[0])[1]
        text = (
            "No column of arms explains the clusters' coverage, which suggests an observational "
            "study. List every confounder under covariates."
        )
        return Hint(text, {}, {})

    def _of_arms(self, column: Described, arms: Array) -> tuple[float, Hint] | None:
        """How far counts stray from their arm's share, against coin flips; and what that suggests."""
        present, arm = np.unique(arms, return_inverse=True)
        level = np.bincount(arm, self._coverage * self._sizes) / np.bincount(arm, self._sizes)
        if np.bincount(arm).min() < 3 or np.ptp(level) < 0.15:
            return None
        share, names = level[arm], [column.values[k] for k in present]
        mixed = (share > 0) & (share < 1)
        deviation = (self._coverage - share)[mixed] ** 2 * self._sizes[mixed] / (share * (1 - share))[mixed]
        spread = float(deviation.mean()) if mixed.any() else 0.0
        shown = ", ".join(f"{own:.0%} where it is {name}" for name, own in zip(names, level, strict=True))
        seen, rounded = f"{column.name} is constant within clusters, and coverage is {shown}.", level.round(2).tolist()
        if (
            column.numbers is not None
            and np.all(np.abs(np.array(names, dtype=float) - level) < 0.25)
            and set(names) != {"0", "1"}
        ):
            rounded = [float(name) for name in names]  # the column holds the planned coverages
        if spread < 0.7:
            text = (
                f"{seen} Counts vary less than coin flips would, as in a trial that fixed "
                f"them. Correct the levels to the planned ones."
            )
            return spread, Hint(
                text, _TRIAL, {"propensity": {"arm": column.name, "levels": dict(zip(names, rounded, strict=True))}}
            )
        if len(level) == 2 and level.min() < 0.005 and names[level.argmax()].lower() in ("1", "true", "yes"):
            text = f"{seen} If clusters were offered treatment at random and units then chose, use propensity=offered."
            return spread, Hint(text, {"propensity": "offered"}, {"propensity": {"column": column.name}})
        if spread < 1.3:
            text = (
                f"{seen} Counts vary as coin flips would, as in a trial that randomised each "
                f"unit. Correct the levels and chances to the planned ones."
            )
            options = {"levels": rounded, "probabilities": (np.bincount(arm) / len(arm)).round(4).tolist()}
            return spread, Hint(text, {"propensity": "two_stage", "allocation": "bernoulli"}, {"propensity": options})
        text = (
            f"{seen} Counts vary more than coin flips would. If these are a trial's arms, "
            f"and the file is a sample of those assigned or some were not eligible, it "
            f"is still a trial. Otherwise it is a covariate."
        )
        return spread, Hint(
            text, _TRIAL, {"propensity": {"arm": column.name, "levels": dict(zip(names, rounded, strict=True))}}
        )

    def ineligibility(self) -> list[Hint]:
        """Groups within clusters in which nobody is treated, where chance would have treated many."""
        hints = []
        for column in self._columns:
            codes = column.codes[self._kept]
            treated, expected = np.bincount(codes, self._treatment), np.bincount(codes, self._coverage[self._cluster])
            for k in np.flatnonzero((treated == 0) & (expected > 10))[:1]:
                value = column.values[k] if column.numbers is not None else repr(column.values[k])
                text = (
                    f"Nobody with {column.name} = {column.values[k]} is treated. If that was fixed beforehand, "
                    "they are ineligible; "
                    "if it records taking part or the treatment received, "
                    "see propensity=participation and data.received."
                )
                hints.append(Hint(text, {}, {"data": {"eligible": f"{column_code(column.name)} != {value}"}}))
        return hints

"""What the pattern of treatment over clusters says about how it came about. It only ever suggests."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr

from studyrunner.errors import counted, listing
from studyrunner.intake.hints.lotteries import covariate_columns, lottery_hint
from studyrunner.intake.hints.survey import MOST_ARMS, Described, likely_control, looks_like_arms
from studyrunner.intake.hints.trials import TRIAL, Arms, Hint, mixed_arms_hint, whole_arms_hint, with_structure
from studyrunner.numerics import Array
from studyrunner.plugin import column_code

_IMBALANCE_LEVEL = 0.001


class Clustered:
    """The rows that have a cluster, and the other columns in them."""

    def __init__(self, cluster: Array, columns: list[Described]) -> None:
        """`cluster` (n,) is NaN where it is missing."""
        self.rows = np.isfinite(cluster)
        self.of_row = np.unique(cluster[self.rows], return_inverse=True)[1]
        self.sizes = np.bincount(self.of_row)
        self.columns = columns
        filled = [
            column.with_blank_as_a_value() if column.missing and 0 < len(column.values) < MOST_ARMS else column
            for column in columns
        ]
        codes = {column: column.within(self.of_row, self.rows) for column in filled if len(column.values) > 1}
        #: Those that are constant within clusters, with each cluster's code.
        self.constant = {column: found for column, found in codes.items() if found is not None}

    def arms_hint(self, named: str | None) -> Hint | None:
        """For a study without a treatment. The arms are the column `named`, or else one that looks like them."""
        for column, codes in self.constant.items():
            if (column.name == named if named else looks_like_arms(column)) and len(column.values) <= MOST_ARMS:
                hint = whole_arms_hint(column, likely_control(column.names) or column.names[0])
                return with_structure(hint, codes, self.constant)
        return None


class Pattern:
    """The rows that have both a treatment and a cluster."""

    def __init__(self, treatment: Array, cluster: Array, columns: list[Described]) -> None:
        """`treatment` and `cluster` (n,) are NaN where missing. The `columns` may explain the treatment."""
        self._clustered = clustered = Clustered(np.where(np.isfinite(treatment), cluster, np.nan), columns)
        self._treatment, self._sizes = treatment[clustered.rows], clustered.sizes
        self._coverage = np.bincount(clustered.of_row, self._treatment) / self._sizes
        self._few = {column: codes for column, codes in clustered.constant.items() if len(column.values) <= MOST_ARMS}

    @property
    def is_whole(self) -> bool:
        """Whether clusters of several units were treated whole or not at all."""
        return bool(self._sizes.max() > 1 and np.isin(self._coverage, (0, 1)).all())

    def facts(self) -> list[str]:
        sizes, coverage = self._sizes, self._coverage
        low, middle, high = np.quantile(coverage, [0.2, 0.5, 0.8])
        return [
            f"{sizes.sum():,} units in {counted(len(sizes), 'cluster')} of "
            f"{' to '.join(dict.fromkeys(f'{size:,}' for size in (sizes.min(), sizes.max())))} (median "
            f"{np.median(sizes):g}).",
            f"{self._treatment.mean():.0%} are treated. A cluster's coverage has median {middle:.0%}, and 20% and 80% "
            f"quantiles of {low:.0%} and {high:.0%}. {np.sum(coverage == 0):,} have nobody treated, "
            f"and {np.sum(coverage == 1):,} everybody.",
        ]

    def design(self, treatment: str | None, covariates: tuple[str, ...], has_links: bool) -> Hint:
        """`treatment` is its column, or None if it is a condition."""
        if self.is_whole:
            return self._whole_clusters(treatment, covariates)
        candidates = [arms for column, codes in self._few.items() if (arms := self._as_arms(column, codes))]
        if candidates:
            best = min(candidates, key=lambda arms: (round(arms.spread, 1), not looks_like_arms(arms.column)))
            hint = with_structure(mixed_arms_hint(best), best.of_cluster, self._clustered.constant)
            return hint._replace(text=hint.text + self._also_constant(best.column))
        measured = covariate_columns(self._clustered.columns, covariates, self._clustered.rows)
        if lottery := lottery_hint(self._treatment, self._clustered.of_row, measured, has_links):
            return lottery
        text = (
            "No column of arms explains the clusters' coverage, which suggests an observational study. "
            "List every confounder under covariates."
        )
        return Hint(text + self._also_constant(None), {}, {})

    def _whole_clusters(self, treatment: str | None, covariates: tuple[str, ...]) -> Hint:
        unequal = self._unequal_means()
        seen = "Clusters are treated whole or not at all."
        if listed := [name for name in unequal if name in covariates]:
            text = f"They differ in {listing(listed)} by more than chance explains, so they were not randomised."
            return Hint(f"{seen} {text} List every confounder under covariates.", {}, {})
        hint, arm = self._whole_trial(treatment)
        hint = with_structure(hint._replace(text=f"{seen} {hint.text}"), arm, self._clustered.constant)
        if unequal:
            hint = hint.adding(
                f"They differ in {listing(unequal)} by more than chance explains. What was measured beforehand and "
                "differs shows that they were not randomised, and belongs under covariates."
            )
        return hint

    def _whole_trial(self, treatment: str | None) -> tuple[Hint, Array]:
        """The hint, and each cluster's arm. A column that says more than the treatment does keeps its arms apart."""
        treated = self._coverage.astype(int)
        deciding = [self._as_arms(column, codes, fewest=2) for column, codes in self._few.items()]
        columns = [arms for arms in deciding if arms and np.isin(arms.level, (0, 1)).all()]
        columns.sort(key=lambda arms: (not looks_like_arms(arms.column), -len(arms.level)))
        for arms in columns:
            has_one_control = np.count_nonzero(arms.level == 0) == 1
            if len(arms.level) > 2 and (looks_like_arms(arms.column) or has_one_control):
                return whole_arms_hint(arms.column, arms.control), arms.of_cluster
        text = "If that was at random, this is a cluster-randomised trial."
        same = [arms.column.name for arms in columns if len(arms.level) == 2]
        if column := treatment or next(iter(same), None):
            return Hint(text, TRIAL, {"propensity": {"arm": column}}), treated
        return Hint(f"{text} Add a column of its two arms, to give as propensity.arm.", {}, {}), treated

    def _unequal_means(self) -> list[str]:
        """The columns of measurements whose cluster means differ between the treated clusters and the rest."""
        clustered, p_values = self._clustered, {}
        for column in clustered.columns:
            is_code = column.is_whole and column in clustered.constant
            if column.numbers is None or is_code or not np.isfinite(values := column.numbers[clustered.rows]).all():
                continue
            means = np.bincount(clustered.of_row, values) / self._sizes
            if (freedom := len(means) - 2) > 0 and np.ptp(means) > 0 and np.ptp(self._coverage) > 0:
                square = min(np.corrcoef(means, self._coverage)[0, 1] ** 2, 1 - 1e-12)
                p_values[column.name] = 2 * stdtr(freedom, -np.sqrt(freedom * square / (1 - square)))
        return [name for name, p in p_values.items() if p * len(p_values) < _IMBALANCE_LEVEL]

    def _also_constant(self, named: Described | None) -> str:
        others = [column.name for column in self._few if column is not named]
        return f" Also constant within clusters: {listing(others)}." if others else ""

    def _as_arms(self, column: Described, codes: Array, fewest: int = 3) -> Arms | None:
        """None if the column does not explain the clusters' coverage, or has an arm of under `fewest` clusters."""
        present, arm = np.unique(codes, return_inverse=True)
        level = np.bincount(arm, self._coverage * self._sizes) / np.bincount(arm, self._sizes)
        if np.bincount(arm).min() < fewest or np.ptp(level) < 0.15:
            return None
        share = level[arm]
        mixed = (share > 0) & (share < 1)
        deviation = (self._coverage - share)[mixed] ** 2 * self._sizes[mixed] / (share * (1 - share))[mixed]
        return Arms(column, present, arm, level, float(deviation.mean()) if mixed.any() else 0.0)

    def ineligibility(self, defining: Sequence[str]) -> list[Hint]:
        """One hint for all groups within clusters in which nobody is treated, where chance would have treated many.

        The columns `defining` the treatment are no such groups.
        """
        clustered, groups, conditions = self._clustered, [], []
        for column in (column for column in clustered.columns if column.name not in defining):
            if len(column.values) > MOST_ARMS or (codes := column.codes[clustered.rows]).min() < 0:
                continue
            treated, expected = (
                np.bincount(codes, self._treatment),
                np.bincount(codes, self._coverage[clustered.of_row]),
            )
            for value in itertools.compress(column.values, (treated == 0) & (expected > 10)):
                groups.append(f"{column.name} = {value}")
                conditions.append(f"{column_code(column.name)} != {value if column.is_in_digits else repr(value)}")
        text = (
            f"Nobody with {' or '.join(groups)} is treated. If that was fixed beforehand, they are ineligible; "
            "if it records taking part or the treatment received, see propensity=participation and data.received."
        )
        return [Hint(text, {}, {"data": {"eligible": " and ".join(conditions)}})] if groups else []

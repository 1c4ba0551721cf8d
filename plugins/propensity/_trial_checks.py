"""Whether the arms, the blocks and the numbers treated are as a trial would have left them."""

import numpy as np

from studyrunner.plugin import Array, Sample, StudyError, column_code, warn

from .. import _thresholds as thresholds
from ._trial_arms import Arms


def _without(sample: Sample, column: str | None, clusters: Array) -> str:
    """The setting that leaves out the column's values in the clusters that the booleans choose."""
    values = np.unique(sample.cluster_values(str(column))[clusters]).tolist()
    return sample.narrowing("where", f"{column_code(str(column))} not in {values}")


def require_two_in_each_arm(sample: Sample, arms: Arms, column: str | None) -> None:
    sizes = np.bincount(arms.of_cluster)
    if sizes.min() <= 1:
        lone = int(sizes.argmin())
        raise StudyError(
            f"The {arms.in_words(lone)} has one cluster, which gives no variance. Check {column!r}, or take that arm "
            f"from any propensity.levels and leave it out with {_without(sample, column, arms.of_cluster == lone)}."
        )


def require_each_arm_in_each_block(sample: Sample, arms: Arms, column: str | None, block: Array, cells: Array) -> None:
    """`block` (N,) has positions along the first axis of `cells`, the clusters by block and arm."""
    for lacking, arm in np.argwhere(cells == 0):
        label = sample.cluster_values(str(column))[block == lacking][0]
        raise StudyError(
            f"The block {str(label)!r} of {column!r} has no cluster in the {arms.in_words(arm)}, or none with an "
            "eligible unit, so the arms would stand for different populations. Merge it with one that had the same "
            f"chances, or leave out all such blocks with {_without(sample, column, cells.min(axis=1)[block] == 0)}."
        )


def _from_a_set_number(sizes: Array, treated: Array, arm: Array) -> Array:
    """How far each cluster is from a plan to treat the same number in all of an arm's, or to leave the same untreated.

    A cluster that is too small for the plan would treat all of its units, or none.
    """
    distance = np.empty(len(sizes))
    for members in (arm == each for each in np.unique(arm)):
        plans = [
            np.abs(counts - np.minimum(np.bincount(counts).argmax(), sizes[members]))
            for counts in np.round([treated[members], (sizes - treated)[members]]).astype(np.intp)
        ]
        distance[members] = min(plans, key=np.count_nonzero)
    return distance


class CountChecks:
    """Warnings about the numbers treated."""

    def __init__(self, sample: Sample, arms: Arms, cells: Array) -> None:
        self._sample, self._arms, self._cells = sample, arms, cells
        self._nominal = arms.coverage[arms.of_cluster]
        self._mixed = (self._nominal > 0) & (self._nominal < 1)
        self._observed = np.bincount(arms.of_cluster, sample.coverage) / np.bincount(arms.of_cluster)

    def run(self) -> None:
        self._warn_of_falling_shares()
        self._warn_of_strays()
        self._warn_of_lopsided()
        if self._mixed.sum() >= thresholds.FLIPS_FEWEST_CLUSTERS:
            self._warn_of_spread()

    def _warn_of_falling_shares(self) -> None:
        order = np.lexsort([self._observed, self._arms.coverage])
        levels, observed = self._arms.coverage[order], self._observed[order]
        if np.any(np.diff(observed) < -thresholds.COVERAGE_GAP):
            pairs = (f"{mean:.0%} at {level:g}" for level, mean in zip(levels, observed, strict=True))
            warn(f"The share treated falls as the nominal coverage rises: {', '.join(pairs)}. Check propensity.levels.")

    def _warn_of_strays(self) -> None:
        sample = self._sample
        stray = sample.clusters.expand(~self._mixed) & (sample.treatment != sample.clusters.expand(self._nominal))
        if stray.any():
            warn(
                f"Some units in an arm with coverage 0 or 1 have the other treatment: {sample.where(stray)}. "
                "data.treatment should be the treatment assigned, and data.received the one taken."
            )

    def _warn_of_lopsided(self) -> None:
        """A cut by size compares like with like, but only if it is small clusters that could not be mixed."""
        sample = self._sample
        lopsided = self._mixed & np.isin(sample.coverage, (0, 1)) & (sample.clusters.sum(sample.target_weight) > 0)
        if not lopsided.any():
            return
        size = int(sample.clusters.sizes[lopsided].max())
        advice = f"Check the treatments in {sample.where(sample.clusters.expand(lopsided))}."
        if np.mean(sample.clusters.sizes > size) >= 0.5:
            advice = f"To compare like with like, set {sample.narrowing('target', sample.larger_than(size))}."
        warn(
            f"Of the clusters in mixed arms, {lopsided.sum():,} had only treated or only untreated units, so the "
            f"means rest on different clusters, and every effect is biased if those differ from the rest. {advice}"
        )

    def _warn_of_spread(self) -> None:
        """If the numbers treated in mixed arms vary by more than rounding explains."""
        sizes, coverage = self._sample.clusters.sizes[self._mixed], self._sample.coverage[self._mixed]
        arm = self._arms.of_cluster[self._mixed]
        share = self._observed[arm]
        excess = sizes * np.abs(coverage - share)
        off_plan = min(np.mean(excess > 1), np.mean(_from_a_set_number(sizes, sizes * coverage, arm) > 0.5))
        if off_plan <= thresholds.FLIPS_LEAST_OFF_PLAN:
            return
        dispersion = np.mean(excess**2 / np.maximum(sizes * share * (1 - share), 1e-12))
        low, high = thresholds.FLIPS_DISPERSION
        if low < dispersion < high:
            warn(
                "The numbers treated vary within an arm as coin flips would. Taking the numbers as fixed shifts the "
                f"direct effect by about -spillover / (cluster size - 1). {self._advice_on_flips()}".strip()
            )
        elif len(self._arms.names) == 1:
            warn(
                f"The shares treated range from {coverage.min():.0%} to {coverage.max():.0%}, and are all pooled into "
                "one arm, so the direct effect is an average over them. If clusters were randomised to those shares, "
                "set propensity.arm to their column."
            )

    def _advice_on_flips(self) -> str:
        levels = self._arms.coverage
        if np.abs(self._observed - levels).max() > thresholds.COVERAGE_GAP:  # then they were not, at these levels
            return "The shares treated are far from the nominal ones, as when the file is a sample of the units."
        shares = self._cells / self._cells.sum(axis=1, keepdims=True)
        if np.ptp(shares, axis=0).max() > 0.05 or self._arms.known_by_name:  # two_stage has no blocks, and no names
            return ""
        listed, chances = (",".join(f"{x:.4g}" for x in values) for values in (levels, shares.mean(axis=0)))
        return (
            "If they were flips, replace the trial's propensity and its options, in the study file if they are set "
            "there, by allocation=bernoulli "
            f"propensity=two_stage 'propensity.levels=[{listed}]' 'propensity.probabilities=[{chances}]'."
        )

import dataclasses

import numpy as np
from scipy.special import log_softmax

from studyrunner.plugin import (
    Array,
    Description,
    LabelColumn,
    Propensity,
    PropensityModel,
    PropensitySummary,
    Sample,
    StudyError,
    column_code,
    register,
    require,
    warn,
)

from .. import _thresholds as thresholds
from .._fixed_counts import log_arrangements, planned_counts
from ._advice import check_randomised
from ._arm_levels import nominal_coverage


@register("trial")
class Trial(Propensity):
    """A randomised trial: clusters are assigned to arms, and a fixed number of each one's units to treatment.

    `levels` gives each value of `arm` its nominal coverage, by value or in order, unless the values are those
    coverages. `blocks` is a column within whose values the arms were randomised.
    """

    arm: LabelColumn
    levels: dict[str, float] | tuple[float, ...] | None = None
    blocks: LabelColumn | None = None

    def __post_init__(self) -> None:
        levels = list(self.levels.values() if isinstance(self.levels, dict) else self.levels or ())
        require(all(0 <= level <= 1 for level in levels), "levels are shares treated, from 0 to 1.")

    def model(self, sample: Sample) -> PropensityModel:
        return _TrialModel(sample, self)

    def example_sample(self, sample: Sample) -> Sample:
        cluster = sample.clusters.of_unit
        columns = {**sample.columns, self.arm: np.array([0.3, 0.6, 0.6, 0.3, 0.6])[cluster % 5]}
        return dataclasses.replace(sample, columns=columns)

    def description(self) -> Description:
        blocks = "" if self.blocks is None else f" within blocks ({self.blocks})"
        return Description(
            f"Clusters were randomised to arms ({self.arm}){blocks}, "
            "and a fixed number of each cluster's units to treatment."
        )


class _TrialModel(PropensityModel):
    """f = π(arm | block) / (ways to choose the treated), with π the observed share.

    The parameters are each block's log odds of its later arms against its first. A block with one cluster in some
    arm has none: its shares count as known, since estimating them would leave that cluster no variance.
    """

    randomised = True

    def __init__(self, sample: Sample, options: Trial) -> None:
        self._options = options
        values, value_of = np.unique(sample.cluster_values(options.arm), return_inverse=True)
        require(
            len(values) <= thresholds.MOST_ARMS,
            f"{options.arm!r} has {len(values):,} values, too many to be a trial's arms.",
        )
        observed = [sample.coverage[value_of == k] for k in range(len(values))]
        nominal = np.round(nominal_coverage(sample, options.arm, options.levels, values, observed), 12)
        self._levels, self._arm = np.unique(nominal[value_of], return_inverse=True)
        self._observed_means = np.bincount(self._arm, sample.coverage) / np.bincount(self._arm)
        blocks = np.zeros(len(self._arm)) if options.blocks is None else sample.cluster_values(options.blocks)
        self._blocks, self._block = np.unique(blocks, return_inverse=True)
        self._cells = self._count(np.ones(len(self._arm)))
        self._free = self._cells.min(axis=1) > 1
        self._ways = log_arrangements(sample.clusters.sizes, sample.clusters.sum(sample.treatment))
        super().__init__(sample, np.zeros(self._free.sum() * (len(self._levels) - 1)))

    def _count(self, counts: Array) -> Array:
        """Clusters by block and arm."""
        blocks, arms = len(self._blocks), len(self._levels)
        return np.bincount(self._block * arms + self._arm, counts, blocks * arms).reshape(blocks, arms)

    def _log_shares(self, parameters: Array) -> Array:
        odds = np.log(np.maximum(self._cells, 1e-100))
        odds[self._free] = np.pad(parameters.reshape(self._free.sum(), len(self._levels) - 1), ((0, 0), (1, 0)))
        return log_softmax(odds, axis=1)

    def log_propensity(self, parameters: Array) -> Array:
        return self._log_shares(parameters)[self._block, self._arm] - self._ways

    def selection(self, parameters: Array) -> Array:
        return np.zeros(self.sample.clusters.n_units)

    def gradient(self, parameters: Array) -> Array:
        residual = np.eye(len(self._levels))[self._arm] - np.exp(self._log_shares(parameters))[self._block]
        inside = self._block[:, None] == np.flatnonzero(self._free)
        return (inside[:, :, None] * residual[:, None, 1:]).reshape(len(residual), -1)

    def information(self, parameters: Array, counts: Array) -> Array:
        shares = np.exp(self._log_shares(parameters))[self._free, 1:]
        sizes = self._count(counts).sum(axis=1)[self._free]
        within = sizes[:, None, None] * shares[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None])
        return np.einsum("bc,bjk->bjck", np.eye(len(sizes)), within).reshape(len(parameters), len(parameters))

    def refit(self, parameters: Array, counts: Array) -> Array:
        cells = self._count(counts)[self._free]
        if np.any(cells.any(axis=1) & ~cells.all(axis=1)):
            warn("lost an arm of a block, which shifts the intervals, most for ipw. Use inference=jackknife")
        odds = np.log(np.maximum(cells, 1e-100))
        return (odds[:, 1:] - odds[:, :1]).ravel()

    def fit(self) -> Array:
        self._check_arms()
        self._check_counts()
        check_randomised(self.sample, self.sample.covariates, self._arm, self._block)
        return self.refit(self.start, np.ones(len(self._arm)))

    def _check_arms(self) -> None:
        options = self._options
        sizes = self._cells.sum(axis=0)
        if sizes.min() <= 1:
            raise StudyError(
                f"The arm with coverage {self._levels[sizes.argmin()]:g} has one cluster, which gives no variance. "
                f"Check {options.arm!r}, or take that arm from any propensity.levels and leave it out with "
                f"{self._without(options.arm, self._arm == sizes.argmin())}."
            )
        for block, arm in np.argwhere(self._cells == 0):
            raise StudyError(
                f"The block {str(self._blocks[block])!r} of {options.blocks!r} has no cluster in the arm with coverage "
                f"{self._levels[arm]:g}, or none with an eligible unit, so the arms would stand for different "
                "populations. Merge it with one that had the same chances, or leave out all such blocks with "
                f"{self._without(str(options.blocks), self._cells.min(axis=1)[self._block] == 0)}."
            )
        if np.any(np.diff(self._observed_means) < -thresholds.COVERAGE_GAP):
            pairs = (f"{mean:.0%} at {level:g}" for level, mean in zip(self._levels, self._observed_means, strict=True))
            warn(f"The share treated falls as the nominal coverage rises: {', '.join(pairs)}. Check propensity.levels.")

    def _without(self, column: str, clusters: Array) -> str:
        """The setting that leaves out the column's values in the clusters that the booleans choose."""
        values = np.unique(self.sample.cluster_values(column)[clusters]).tolist()
        return self.sample.narrowing("where", f"{column_code(column)} not in {values}")

    def _check_counts(self) -> None:
        sample = self.sample
        nominal = self._levels[self._arm]
        of_unit = sample.clusters.expand(nominal)
        stray = np.isin(of_unit, (0, 1)) & (sample.treatment != of_unit)
        if stray.any():
            warn(
                f"Some units in an arm with coverage 0 or 1 have the other treatment: {sample.where(stray)}. "
                "data.treatment should be the treatment assigned, and data.received the one taken."
            )
        mixed = (nominal > 0) & (nominal < 1)
        lopsided = mixed & np.isin(sample.coverage, (0, 1)) & (sample.clusters.sum(sample.target_weight) > 0)
        if lopsided.any():
            warn(
                f"Of the clusters in mixed arms, {lopsided.sum():,} had only treated or only untreated units, so the "
                "means rest on different clusters, and every effect is biased if those differ from the rest. "
                + self._advice_on_lopsided(lopsided)
            )
        if mixed.sum() >= thresholds.FLIPS_FEWEST_CLUSTERS and self._vary_like_flips(mixed):
            warn(
                "The numbers treated vary within an arm as coin flips would. Taking the numbers as fixed shifts the "
                f"direct effect by about -spillover / (cluster size - 1). {self._advice_on_flips()}".strip()
            )

    def _vary_like_flips(self, mixed: Array) -> bool:
        """Whether the numbers treated in the `mixed` clusters (N,) have about a binomial variance."""
        sizes = self.sample.clusters.sizes[mixed]
        share = self._observed_means[self._arm][mixed]
        excess = sizes * np.abs(self.sample.coverage[mixed] - share)
        dispersion = np.mean(excess**2 / np.maximum(sizes * share * (1 - share), 1e-12))
        low, high = thresholds.FLIPS_DISPERSION
        return bool(np.mean(excess > 1) > thresholds.FLIPS_LEAST_OFF_PLAN and low < dispersion < high)

    def _advice_on_lopsided(self, lopsided: Array) -> str:
        """A cut by size compares like with like, but only if it is small clusters that could not be mixed."""
        sample = self.sample
        sizes = sample.clusters.sizes
        size = int(sizes[lopsided].max())
        if np.mean(sizes > size) >= 0.5:
            return f"To compare like with like, set {sample.narrowing('target', sample.larger_than(size))}."
        return f"Check the treatments in {sample.where(sample.clusters.expand(lopsided))}."

    def _advice_on_flips(self) -> str:
        if (
            np.abs(self._observed_means - self._levels).max() > thresholds.COVERAGE_GAP
        ):  # then they were not, at these levels
            return "The shares treated are far from the nominal ones, as when the file is a sample of the units."
        shares = self._cells / self._cells.sum(axis=1, keepdims=True)
        if np.ptp(shares, axis=0).max() > 0.05:  # two_stage has no blocks
            return ""
        levels, chances = (",".join(f"{x:.4g}" for x in values) for values in (self._levels, shares.mean(axis=0)))
        return (
            "If they were flips, replace the trial's propensity and its options, in the study file if they are set "
            "there, by allocation=bernoulli "
            f"propensity=two_stage 'propensity.levels=[{levels}]' 'propensity.probabilities=[{chances}]'."
        )

    def summary(self, parameters: Array) -> PropensitySummary:
        return PropensitySummary(arms=self._levels[self._arm], blocks=self._block if len(self._blocks) > 1 else None)

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        """The arms are shuffled within blocks, and each cluster treats the number nearest its nominal share."""
        clusters = self.sample.clusters
        source = np.empty(len(clusters), dtype=np.intp)  # the cluster whose arm each one takes
        source[np.argsort(self._block, kind="stable")] = np.lexsort([rng.random(len(source)), self._block])
        shuffled = np.lexsort([rng.random(clusters.n_units), clusters.of_unit])
        rank = np.empty(clusters.n_units, dtype=np.intp)
        rank[shuffled] = np.arange(len(rank)) - clusters.expand(clusters.starts)
        treatment = 1.0 * (rank < clusters.expand(planned_counts(clusters.sizes, self._levels[self._arm[source]])))
        arm = clusters.expand(self.sample.cluster_values(self._options.arm)[source])
        columns = {**self.sample.columns, self._options.arm: arm}
        return dataclasses.replace(self.sample, treatment=treatment, columns=columns)

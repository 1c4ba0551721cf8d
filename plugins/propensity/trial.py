import dataclasses
from typing import ClassVar

import numpy as np
from scipy.special import log_softmax

from studyrunner.plugin import (
    Array,
    Dependence,
    Description,
    LabelColumn,
    NeighbourhoodLaw,
    Neighbourhoods,
    Propensity,
    PropensityModel,
    PropensitySummary,
    Sample,
    register,
    require,
    warn,
)

from .._fixed_count_law import ArmDraw, FixedCountLaw
from .._fixed_counts import chosen_at_random, counts_by_arm, log_arrangements, planned_counts
from ..allocation.as_assigned import AsAssigned
from ._advice import check_randomised
from ._set_number import SetNumberModel
from ._trial_arms import find_arms
from ._trial_checks import CountChecks, require_each_arm_in_each_block, require_two_in_each_arm

#: What the arm is called whose cells are blank.
_BLANK = "NA"
_IN_STRATA = "If single units were randomised within strata, use propensity=lottery with propensity.strata."


@register("trial")
class Trial(Propensity):
    """A randomised trial: clusters are assigned to arms, and a fixed number of each one's units to treatment.

    `levels` gives each value of `arm` its nominal coverage, by value or in order, unless the values are those
    coverages. With a `control`, arms are known by name, and need no levels. Without `arm` there is a single one.
    If `arm` is several columns, each combination of their values is an arm, with a name such as cash/high.
    `blocks` is a column within whose values the arms were randomised.
    """

    arm: LabelColumn | tuple[str, ...] | None = None
    levels: dict[str, float] | tuple[float, ...] | None = None
    blocks: LabelColumn | None = None
    control: str | None = None
    example: ClassVar = {"arm": "arm"}

    def __post_init__(self) -> None:
        levels = list(self.levels.values() if isinstance(self.levels, dict) else self.levels or ())
        if self.control == "":
            object.__setattr__(self, "control", _BLANK)
        require(self.arm != (), "arm is an empty list. Name a column, or set it to null for a single arm.")
        require(all(0 <= level <= 1 for level in levels), "levels are shares treated, from 0 to 1.")
        require(
            self.arm is not None or (self.blocks is None and self.control is None),
            "blocks and control concern the clusters' arms. Set propensity.arm to the column that holds those. "
            + _IN_STRATA,
        )

    @property
    def arm_column(self) -> str | None:
        """The name under which the sample holds the arms."""
        return self.arm if self.arm is None or isinstance(self.arm, str) else "/".join(self.arm)

    @property
    def control_arm(self) -> tuple[str, str] | None:
        return None if self.arm_column is None or self.control is None else (self.arm_column, self.control)

    @property
    def labels_named(self) -> dict[str, list[str]]:
        named = [*(self.levels if isinstance(self.levels, dict) else ()), *filter(None, [self.control])]
        return {} if self.arm_column is None else {self.arm_column: named}

    def model(self, sample: Sample) -> PropensityModel:
        if not sample.is_unclustered:
            return _TrialModel(sample, self)
        require(self.arm is None, f"propensity.arm is the arm of a cluster, and there are no clusters. {_IN_STRATA}")
        return SetNumberModel(sample)

    def example_sample(self, sample: Sample) -> Sample:
        arm = np.array([0.3, 0.6, 0.6, 0.3, 0.6])[sample.clusters.of_unit % 5]
        return dataclasses.replace(sample, columns={**sample.columns, str(self.arm_column): arm})

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: PropensitySummary | None) -> Description:
        if model is not None and model.arm_names is None:
            return Description("A fixed number of all the units were randomised to treatment.")
        if self.arm is None:
            return Description("A fixed number of each cluster's units were randomised to treatment.")
        blocks = "" if self.blocks is None else f" within blocks ({self.blocks})"
        are_whole = model is not None and model.allocation is not None
        units = "" if are_whole else ", and a fixed number of each cluster's units to treatment"
        return Description(
            f"Clusters were randomised to arms ({self.arm_column}){blocks}{units}. We took the probability of an arm "
            f"to be its share of the clusters{' in the block' if blocks else ''}."
        )


class _TrialModel(PropensityModel):
    """f = π(arm | block) / (ways to choose the treated), with π the observed share.

    The parameters are each block's log odds of its later arms against its first. A block with one cluster in some
    arm has none: its shares count as known, since estimating them would leave that cluster no variance.
    """

    randomised = True

    def __init__(self, sample: Sample, options: Trial) -> None:
        self._options = options
        self._arms = find_arms(sample, options.arm_column, options.levels, options.control)
        self._arm = self._arms.of_cluster
        blocks = np.zeros(len(self._arm)) if options.blocks is None else sample.cluster_values(options.blocks)
        _, self._block = np.unique(blocks, return_inverse=True)
        self._n_blocks, self._n_arms = self._block.max() + 1, len(self._arms.names)
        self._cells = self._count(np.ones(len(self._arm)))
        #: The clusters that were randomised together: the study's groups, if each lies in one arm of one block.
        self._lots = sample.randomised_together(self._block * self._n_arms + self._arm)
        self._free = self._cells.min(axis=1) > 1
        self._ways = log_arrangements(sample.clusters.sizes, sample.clusters.sum(sample.treatment))
        super().__init__(sample, np.zeros(self._free.sum() * (self._n_arms - 1)))

    def _count(self, counts: Array) -> Array:
        """Clusters by block and arm."""
        cells = np.bincount(self._block * self._n_arms + self._arm, counts, self._n_blocks * self._n_arms)
        return cells.reshape(self._n_blocks, self._n_arms)

    def _log_shares(self, parameters: Array) -> Array:
        odds = np.log(np.maximum(self._cells, 1e-100))
        odds[self._free] = np.pad(parameters.reshape(self._free.sum(), self._n_arms - 1), ((0, 0), (1, 0)))
        return log_softmax(odds, axis=1)

    def log_propensity(self, parameters: Array) -> Array:
        return self._log_shares(parameters)[self._block, self._arm] - self._ways

    def selection(self, parameters: Array) -> Array:
        return np.zeros(self.sample.clusters.n_units)

    def _treated_by_arm(self) -> Array:
        """How many each cluster would treat in each arm, (N, L)."""
        return counts_by_arm(self.sample, self._arms.coverage, self._arm[:, None] == np.arange(self._n_arms))

    def treatment_chances(self, parameters: Array) -> Array:
        shares, clusters = np.exp(self._log_shares(parameters))[self._block], self.sample.clusters
        return clusters.expand(np.sum(shares * self._treated_by_arm(), axis=1) / clusters.sizes)

    def dependence(self) -> Dependence:
        clusters = self.sample.clusters
        if self._n_arms == 1:
            return Dependence(np.arange(clusters.n_units), clusters.of_unit)
        return Dependence(clusters.expand(self._lots.of_cluster), clusters.expand(self._block))

    def neighbourhood_law(self, parameters: Array, hoods: Neighbourhoods) -> NeighbourhoodLaw:
        require(
            not self._arms.known_by_name,
            "Named arms may be different treatments, so treated neighbours cannot be counted across them. With "
            "neighbours or their levels, remove propensity.control and give data.treatment.",
        )
        cells = self._count(1 / self._lots.expand(self._lots.sum(np.ones(len(self._arm))))).round()
        draw = ArmDraw(self._lots.of_cluster, self._block, cells, np.exp(self._log_shares(parameters)))
        return FixedCountLaw(self.sample.clusters.sizes, self._treated_by_arm(), draw)

    def gradient(self, parameters: Array) -> Array:
        residual = np.eye(self._n_arms)[self._arm] - np.exp(self._log_shares(parameters))[self._block]
        inside = self._block[:, None] == np.flatnonzero(self._free)
        return (inside[:, :, None] * residual[:, None, 1:]).reshape(len(residual), len(parameters))

    def information(self, parameters: Array, counts: Array) -> Array:
        shares = np.exp(self._log_shares(parameters))[self._free, 1:]
        sizes = self._count(counts).sum(axis=1)[self._free]
        within = sizes[:, None, None] * shares[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None])
        return np.einsum("bc,bjk->bjck", np.eye(len(sizes)), within).reshape(len(parameters), len(parameters))

    def refit(self, parameters: Array, counts: Array) -> Array:
        cells = self._count(counts)[self._free]
        if np.any(cells.any(axis=1) & ~cells.all(axis=1)):
            warn("lost an arm of a block, which shifts the intervals, most for ipw")
        odds = np.log(np.maximum(cells, 1e-100))
        return (odds[:, 1:] - odds[:, :1]).ravel()

    def fit(self) -> Array:
        require_two_in_each_arm(self.sample, self._arms, self._options.arm_column)
        require_each_arm_in_each_block(self.sample, self._arms, self._options.blocks, self._block, self._cells)
        CountChecks(self.sample, self._arms, self._cells).run()
        check_randomised(self.sample, self.sample.covariates, self._arm, self._block)
        return self.refit(self.start, np.ones(len(self._arm)))

    def summary(self, parameters: Array) -> PropensitySummary:
        arms = self._arms
        return PropensitySummary(
            arms=arms.coverage[self._arm],
            arm_names=np.array(arms.names, dtype=object)[self._arm],
            named_arms=arms.names if arms.known_by_name else (),
            allocation=AsAssigned() if arms.are_whole else None,
            blocks=self._block if self._n_blocks > 1 else None,
        )

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        """The arms are shuffled within blocks, and each cluster treats the number nearest its nominal share.

        Groups of clusters that were randomised whole are shuffled whole.
        """
        clusters, drawn = self.sample.clusters, self._lots
        _, first = np.unique(drawn.of_cluster, return_index=True)
        block, source = self._block[first], np.empty(len(drawn), dtype=np.intp)
        source[np.argsort(block, kind="stable")] = first[np.lexsort([rng.random(len(source)), block])]
        source = drawn.expand(source)  # the cluster whose arm each one takes
        counts = planned_counts(clusters.sizes, self._arms.coverage[self._arm[source]])
        columns = dict(self.sample.columns)
        if (column := self._options.arm_column) is not None:
            columns[column] = clusters.expand(self.sample.cluster_values(column)[source])
        treatment = 1.0 * chosen_at_random(clusters.of_unit, counts, rng)
        return dataclasses.replace(self.sample, treatment=treatment, columns=columns)

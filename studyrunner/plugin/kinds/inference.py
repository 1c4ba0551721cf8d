"""The inference interface."""

import itertools
import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from studyrunner.errors import StudyError, require
from studyrunner.messages import collect_warnings
from studyrunner.numerics import Array, DependentPairs
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.kinds.estimator import EstimatorModel, LeftOut, Linearization
from studyrunner.plugin.kinds.propensity import FittedPropensity
from studyrunner.plugin.options import LabelColumn

_BATCH_CELLS = 100_000


class UnitInfluence(NamedTuple):
    """Each unit's part in the estimates. Both are (n, 3, K).

    Attributes:
        influence: On the estimates, through every fitted model too.
        share: Of each mean's weights.
    """

    influence: Array
    share: Array


class Estimation:
    """Point estimates, with the means to resample or differentiate them. δ and the policies stay fixed.

    Attributes:
        estimate: The mean outcomes, (3, K).
        sample: The units.
        n_clusters: How many clusters there are, N.
        groups: What a method leaves out or draws. They are the clusters, unless it handles "groups". `groups.expand`
            turns a count for each group into one for each cluster, and `groups.sum` totals the clusters' rows.
        propensity: The `FittedPropensity` that each resample fits again.
        judged: Booleans (K,) for the regimes that an approximation should be judged by. The rest only adjust those.
        resamples: How many resamples have been run.
        failures: How many of them failed.
        troubles: In how many of them each warning or error arose. These are reported for you.
    """

    def __init__(self, propensity: FittedPropensity, estimator: EstimatorModel, judged: Array | None = None) -> None:
        self.propensity = propensity
        self.n_clusters = len(propensity.log_propensity)
        self._estimator = estimator
        self.sample = estimator.sample
        self.groups = estimator.sample.groups
        self.estimate: Array = estimator.estimate(np.ones(self.n_clusters), np.ones(self.n_clusters))
        self.judged: Array = np.ones(self.estimate.shape[1], dtype=bool) if judged is None else judged
        self.resamples, self.failures = 0, 0
        self.troubles: Counter[str] = Counter()

    @cached_property
    def order(self) -> Array:
        """The clusters in an order that depends on their data alone, not on labels or the order of rows."""
        sample = self.sample
        keys = [sample.clusters.sum(values) for values in (sample.outcome, sample.treatment)]
        return np.lexsort([*keys, self.propensity.log_propensity.astype(np.float32), sample.clusters.sizes])

    def resample(self, counts: Array) -> Array:
        """The estimates (3, K) with cluster i taken counts[i] times and the propensity refitted.

        All NaN if a fit fails. Failures and warnings are counted here and reported with the results.
        """
        self.resamples += 1
        with collect_warnings() as troubles:
            try:
                estimate = self._estimator.estimate(counts, self._weight_ratio(counts))
            except (StudyError, np.linalg.LinAlgError) as error:
                self.failures += 1
                troubles.append(f"failed: {error}")
                estimate = np.full(self.estimate.shape, np.nan)
        self.troubles.update(troubles)
        return estimate

    def resample_each(self, resamples: Iterable[Array]) -> Iterator[Array]:
        """`resample` for each in turn. It is quicker, since the propensity may fit many of them together."""
        fitted, resamples = self.propensity, iter(resamples)
        while batch := list(itertools.islice(resamples, max(1, _BATCH_CELLS // self.n_clusters))):
            if len(fitted.parameters):
                fitted.model.anticipate(fitted.parameters, np.array(batch))
            yield from map(self.resample, batch)

    def _weight_ratio(self, counts: Array) -> Array:
        fitted = self.propensity
        if not len(fitted.parameters):
            return np.ones(self.n_clusters)
        refitted = fitted.model.log_propensity(fitted.refit(counts))
        log_ratio = np.where(counts > 0, fitted.log_propensity - refitted, 0)
        require(log_ratio.max() < 300, "The refitted propensity makes a cluster impossible.")
        return np.exp(log_ratio)

    def linearize(self) -> Linearization:
        """How the estimates respond to each cluster when the propensity is held fixed."""
        return self._estimator.linearize()

    def refinement(self, left_out: LeftOut) -> Array:
        """What the estimator adds to a prediction from `linearize` of leaving each group out."""
        return self._estimator.refinement(left_out)

    def _by_cluster(self) -> UnitInfluence:
        """(N, 3, K)"""
        fitted, linear = self.propensity, self.linearize()
        influence = linear.by_count
        if len(fitted.parameters):
            slopes = np.tensordot(fitted.model.gradient(fitted.parameters).T, linear.by_ratio, 1)
            through_the_fit = np.tensordot(fitted.influence, -slopes, 1)
            influence = np.add(influence, through_the_fit, out=through_the_fit)
        return UnitInfluence(influence, np.broadcast_to(linear.leverage, influence.shape))

    def by_group(self) -> Array:
        """Each group's first-order influence, (G, 3, K), raised by its leverage up to a half."""
        influence, share = map(self.groups.sum, self._by_cluster())
        return influence / (1 - np.minimum(share, 0.5))

    def by_unit(self) -> UnitInfluence:
        """Each cluster's first-order influence, divided among its units. What belongs to none is shared evenly."""
        clusters, totals = self.sample.clusters, self._by_cluster()
        if len(clusters) == clusters.n_units:
            return totals

        def shared_out(total: Array, own: Array) -> Array:
            flat = own.reshape(len(own), -1)
            rest = (total.reshape(len(total), -1) - clusters.sum(flat)) / clusters.sizes[:, None]
            return (flat + clusters.expand(rest)).reshape(own.shape)

        return UnitInfluence(*map(shared_out, totals, self._own_parts()))

    def _own_parts(self) -> UnitInfluence:
        fitted, shape = self.propensity, (self.sample.clusters.n_units, *self.estimate.shape)
        linear = self._estimator.linearize_by_unit() or Linearization(*np.zeros((3, 1, 1, 1)))
        by_count, by_ratio, share = (np.broadcast_to(part, shape) for part in linear)
        if len(fitted.parameters) and (derivatives := fitted.model.unit_derivatives(fitted.parameters)):
            gradient, score = derivatives
            by_count = by_count - np.tensordot(score @ fitted.covariance, np.tensordot(gradient.T, by_ratio, 1), 1)
        return UnitInfluence(by_count, share)

    def fit_leverage(self) -> Array:
        """Each cluster's largest leverage, (N,), in the models other than the propensity that a resample fits again."""
        return self._estimator.fit_leverage()


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The sampling error of the estimates.

    Attributes:
        deviations: (R, 3, K). The joint covariance is the sum of the outer products of the R rows.
        degrees_of_freedom: Of the t distribution for intervals; infinite for the normal.
        replicates: Resampled estimates, (B, 3, K). If given, intervals are their percentiles.
        by_cluster: Whether each row is one group's, so that a contrast that rests on few of them gets fewer degrees of
            freedom.
        dependent: If the rows are units and not independent, the pairs K that are dependent. The covariance is then
            dᵀKd.
        effective: With those, how many independent neighbourhoods in effect carry each mean, (3, K).
        direction: If the rows are the groups in order, or with `dependent` the units: 1 if a row is its influence, and
            −1 if it is what leaving it out does. With 0, `studyrunner.compare` pairs runs by first-order influences
            instead.
    """

    deviations: Array
    degrees_of_freedom: float = math.inf
    replicates: Array | None = None
    by_cluster: bool = False
    dependent: DependentPairs | None = None
    effective: Array | None = None
    direction: Literal[-1, 0, 1] = 0


@dataclass(frozen=True, kw_only=True)
class Inference(Plugin):
    """Measures sampling error.

    Define `uncertainty`, which returns an `Uncertainty` for all the means together. Get it from the `Estimation`: by
    `resample` or `resample_each`, which fit every model again, or from derivatives. Subgroups, policies and further
    outcomes arrive as more regimes, and means without an estimate are hidden, so a method need know nothing of those.

    Clusters are not always independent. Accept these features in `unsupported`, as in `return study.beyond("groups")`,
    if it allows for them:

    - "groups": it leaves out or draws `estimation.groups`, and not the clusters. Otherwise it is refused
      `inference.groups`, and in a paired trial it gets the clusters, with a warning.
    - "links": it allows for dependence along links that leave a group, starting from `Estimation.by_unit`. Otherwise it
      is refused a network without clusters, and gets a warning where many links cross them.

    `studyrunner plugins check` compares its standard errors of means and of their differences with the textbook ones,
    also over groups and with a fitted propensity. It does the same for any replicates, and tests that the same `rng`
    gives the same answer.

    Attributes:
        level: An option of every inference method, as are the next three: the confidence level of intervals and bands.
        proportions: How the intervals of a binary outcome's means keep within 0 and 1: by being formed on the `logit`
            scale, or by a `clip`. With `plain` they may stray.
        groups: A column of the groups of clusters that are independent.
        use_blocks: Whether, without that column, each small block of a trial is a group.
        handles_groups: Short for handling "groups" in `unsupported`.
        handles_links: Short for handling "links".
    """

    kind = "inference"
    level: float = 0.95
    proportions: Literal["logit", "clip", "plain"] = "clip"
    groups: LabelColumn | None = None
    use_blocks: bool = True
    earlier: ClassVar[dict[str, Any]] = {"proportions": "plain", "use_blocks": False}
    handles_groups: ClassVar[bool] = False
    handles_links: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require(0 < self.level < 1, "level must lie between 0 and 1, such as 0.95.")

    @abstractmethod
    def uncertainty(self, estimation: Estimation, rng: np.random.Generator) -> Uncertainty:
        """The joint sampling error of every estimate."""

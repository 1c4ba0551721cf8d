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
    """Both are (n, 3, K)."""

    influence: Array  # on the estimates, through every fitted model too
    share: Array  # of each mean's weights


class Estimation:
    """Point estimates, with the means to resample or differentiate them. δ and the policies stay fixed."""

    def __init__(self, propensity: FittedPropensity, estimator: EstimatorModel, judged: Array | None = None) -> None:
        self.propensity = propensity
        self.n_clusters = len(propensity.log_propensity)
        self._estimator = estimator
        self.sample = estimator.sample
        #: What a method leaves out or draws. They are the clusters, unless it declares `handles_groups`.
        self.groups = estimator.sample.groups
        #: The mean outcomes, (3, K).
        self.estimate: Array = estimator.estimate(np.ones(self.n_clusters), np.ones(self.n_clusters))
        #: The columns (K,) that an approximation should be judged by. The rest only serve to adjust them.
        self.judged: Array = np.ones(self.estimate.shape[1], dtype=bool) if judged is None else judged
        #: How many resamples were run, how many failed, and in how many each trouble arose.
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
    """The sampling error of the estimates."""

    #: (R, 3, K). The joint covariance is the sum of the outer products of the R rows.
    deviations: Array
    #: Of the t distribution for intervals; infinite for the normal.
    degrees_of_freedom: float = math.inf
    #: Resampled estimates (B, 3, K). If given, intervals are their percentiles.
    replicates: Array | None = None
    #: Whether each row is one group's, so that a contrast that rests on few of them gets fewer degrees of freedom.
    by_cluster: bool = False
    #: If the rows are units and not independent: the pairs K that are dependent. The covariance is then dᵀKd.
    dependent: DependentPairs | None = None
    #: With those, how many independent neighbourhoods in effect carry each mean, (3, K).
    effective: Array | None = None
    #: If the rows are the groups, or with `dependent` the units, in order: 1 if a row is its influence, and −1 if it is
    #: what leaving it out does. With 0, `studyrunner.compare` pairs runs by first-order influences instead.
    direction: Literal[-1, 0, 1] = 0


@dataclass(frozen=True, kw_only=True)
class Inference(Plugin):
    """Measures sampling error. `level` is the confidence level of intervals and bands.

    `proportions` keeps the intervals of a binary outcome's means within 0 and 1: by forming them on the logit
    scale, or by cutting them off. `plain` lets them stray.

    `groups` is a column of the groups of clusters that are independent. Without one, and with `use_blocks`, each
    small block of a trial is a group.
    """

    kind = "inference"
    level: float = 0.95
    proportions: Literal["logit", "clip", "plain"] = "clip"
    groups: LabelColumn | None = None
    use_blocks: bool = True
    earlier: ClassVar[dict[str, Any]] = {"proportions": "plain", "use_blocks": False}
    #: Whether it takes `Estimation.groups`, and not the clusters, to be what is independent.
    handles_groups: ClassVar[bool] = False
    #: Whether it allows for dependence along links that leave a cluster or group.
    handles_links: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require(0 < self.level < 1, "level must lie between 0 and 1, such as 0.95.")

    @abstractmethod
    def uncertainty(self, estimation: Estimation, rng: np.random.Generator) -> Uncertainty:
        """The joint sampling error of every estimate."""

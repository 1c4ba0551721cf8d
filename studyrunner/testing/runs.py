"""Made-up samples analysed as a run would analyse them, so that the checks see the models that a run builds."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from studyrunner.analysis.estimation.fitting import TargetFit
from studyrunner.analysis.pipeline import run_analysis
from studyrunner.analysis.population.partition import Partition
from studyrunner.numerics import Array
from studyrunner.plugin import Estimation, Estimator, Inference, Sample, Uncertainty
from studyrunner.registry.names import current_registry
from studyrunner.settings import AnalysisSettings, build_settings

ALPHA = np.array([0.3, 0.6])
COIN_FLIPS = {"name": "known", "coefficients": {"Intercept": 0.0}}


@dataclasses.dataclass(frozen=True, kw_only=True)
class NoIntervals(Inference):
    """It only keeps what it is given, since an estimator's numerical derivatives would be slow for many clusters."""

    given: list[Estimation] = dataclasses.field(default_factory=list, init=False, compare=False)
    handles_groups = True

    def uncertainty(self, estimation: Estimation, rng: np.random.Generator) -> Uncertainty:
        self.given.append(estimation)
        # With a direction, the run takes these for the groups' influences, and so works out no derivative for those.
        return Uncertainty(np.zeros((len(estimation.groups), *estimation.estimate.shape)), direction=1)


class Run(NamedTuple):
    means: Array  # (3, K)
    estimator: Estimator  # as `for_design` gave it
    fit: TargetFit
    estimation: Estimation | None  # unless the estimator has its own intervals
    covariance: Array  # of the means, (3K, 3K), if it has


def as_run(estimator: Estimator, sample: Sample, **changes: Any) -> Run:
    """By default treatment is known to be by coin flips, and clusters count by their size."""
    inference = NoIntervals()
    config = {
        "data": {},
        "clustering": "column",
        "propensity": COIN_FLIPS,
        "allocation": "bernoulli",
        "f_alpha": "none",
        "estimator": estimator,
        "inference": inference,
        "alpha": {"values": ALPHA},
        "cluster_weights": "size",
    }
    settings = build_settings(AnalysisSettings, config | changes, current_registry())
    clusters = sample.clusters
    found = run_analysis(Partition(sample, sample, np.arange(len(clusters)), clusters.of_unit), settings).findings
    estimation = inference.given[0] if inference.given else None
    return Run(found.estimates.main, found.estimator, found.fits.main, estimation, found.estimates.covariance)

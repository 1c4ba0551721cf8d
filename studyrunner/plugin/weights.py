"""Inverse probability weights."""

import numpy as np
from scipy import sparse

from studyrunner.errors import StudyError, listing
from studyrunner.numerics import Array
from studyrunner.plugin.counterfactual import Counterfactual
from studyrunner.plugin.sample import Sample

_LARGEST_LOG_WEIGHT = 300.0  # its square must still be a float


class Weights:
    """The weights of one sample at K values of α.

    Arrays shaped (..., 3, K) hold three targets at each α: untreated units, treated units, and all units.
    """

    def __init__(self, sample: Sample, counterfactual: Counterfactual, log_propensity: Array, mass: Array) -> None:
        self.counterfactual = counterfactual
        #: How much each cluster counts in the mean over clusters, (N, K). Zero outside a policy's stratum.
        self.mass = mass
        joint, others, error = counterfactual.log_probabilities(sample.treatment)
        joint -= log_propensity[:, None]
        others -= sample.clusters.expand(log_propensity)[:, None]
        if not others.max() <= _LARGEST_LOG_WEIGHT:
            bad = counterfactual.alpha[~(others.max(axis=0) <= _LARGEST_LOG_WEIGHT)]
            raise StudyError(
                f"Weights overflow at alpha = {listing(bad.round(3), 4)}: the propensity finds some cluster's "
                "treatments all but impossible. Use propensity=mixed_logit, or smaller clusters."
            )
        #: P(A) / f, (N, K).
        self.cluster: Array = np.exp(joint, out=joint)
        #: P(the others' treatments | own) / f, (n, K).
        self.unit: Array = np.exp(others, out=others)
        #: The relative standard error that numerical integration leaves in each cluster's weights, (N, K).
        self.error = error
        self._clusters = sample.clusters
        self._rows = 3 * sample.clusters.of_unit + sample.treatment.astype(np.intp)
        self._unit_share = sample.clusters.expand(1 / sample.clusters.sizes)
        #: Ŵ, (N, 3, K): `cluster_means` of ones, which has expectation 1.
        self.totals: Array = self.cluster_means(np.ones(len(others)))

    def cluster_means(self, values: Array) -> Array:
        """Each cluster's weighted mean of `values` (n,), shaped (N, 3, K). For the outcome this is Ŷ."""
        n, size = len(values), len(self._clusters)
        spread = sparse.csc_array((values * self._unit_share, self._rows, np.arange(n + 1)), shape=(3 * size, n))
        means = (spread @ self.unit).reshape(size, 3, -1)
        np.multiply(self.cluster, self._clusters.mean(values)[:, None], out=means[:, 2])
        return means

from typing import ClassVar, Literal

import numpy as np

from studyrunner.plugin import Array, Description, Estimation, Inference, Uncertainty, progress, register, warn

from ._propensity_effect import propensity_effect


@register("jackknife")
class Jackknife(Inference):
    """Leave out one cluster at a time and refit the propensity, with t intervals.

    Past `exact_up_to` clusters one Newton step stands in for each refit, so the cost is linear in the data.
    A cluster with over half of an estimate's weight, or over 5% of the units, is still refitted.
    Each contrast has its own `degrees_of_freedom`, or with `clusters` all have one fewer than there are clusters.
    """

    proportions: Literal["logit", "clip", "plain"] = "logit"
    exact_up_to: int = 300
    degrees_of_freedom: Literal["contrast", "clusters"] = "contrast"
    earlier: ClassVar = Inference.earlier | {"degrees_of_freedom": "clusters"}

    def uncertainty(self, estimation: Estimation, rng: np.random.Generator) -> Uncertainty:
        n, parameters = estimation.n_clusters, len(estimation.propensity.parameters)
        if n <= self.exact_up_to:
            changes, exact = np.empty((n, *estimation.estimate.shape)), np.arange(n)
        else:
            changes, dominant = _one_step(estimation)
            exact = np.flatnonzero(dominant)
            if n < 20 * parameters:
                warn(
                    f"The one-step jackknife has {n} clusters for {parameters} propensity parameters, so its "
                    f"intervals may be too narrow or too wide. Set inference.exact_up_to={n}."
                )
        for i in progress(exact, "Jackknife", len(exact)):
            changes[i] = estimation.resample(1.0 * (np.arange(n) != i)) - estimation.estimate
        if np.isnan(changes[exact]).any():
            changes = np.where(np.isnan(changes), _one_step(estimation)[0], changes)
            warn("Where a jackknife refit failed, one Newton step from the full fit took its place.")
        changes -= changes.mean(axis=0)
        changes *= np.sqrt((n - 1) / n)
        return Uncertainty(changes, n - 1, by_cluster=self.degrees_of_freedom == "contrast")

    def description(self) -> Description:
        degrees = "its own effective" if self.degrees_of_freedom == "contrast" else "the clusters' N − 1"
        return Description(
            "Standard errors came from the jackknife over clusters, in which the fitted models were updated, and each "
            f"{100 * self.level:g}% interval from a t distribution with {degrees} degrees of freedom."
        )


def _one_step(estimation: Estimation) -> tuple[Array, Array]:
    """The change (N, 3, K) from leaving each cluster out; and which clusters (N,) carry too much for it."""
    linear = estimation.linearize()
    if len(estimation.propensity.parameters):
        change, own = propensity_effect(estimation, linear, outer_product=False)
        change += linear.by_ratio * own[:, None, None]  # once it is left out, its own weights no longer matter
        change += linear.by_count
    else:
        change = linear.by_count.copy()
    change /= np.minimum(linear.leverage - 1, -1e-12)
    sizes = estimation.propensity.model.sample.clusters.sizes
    return change, (linear.leverage.max(axis=(1, 2)) > 0.5) | (sizes > 0.05 * sizes.sum())

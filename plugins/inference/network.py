from typing import Literal

import numpy as np

from studyrunner.numerics import DependentPairs
from studyrunner.plugin import Description, Estimation, Inference, Sample, Uncertainty, register, require, warn

from .._thresholds import DENSE_SHARE
from ._groups import groups_in_words
from ._pairs import dependent_pairs

_MOST_LEVERAGE = 0.5


@register("network")
class NetworkInference(Inference):
    """Sum the units' influences over the pairs within `steps` links of each other or in one cluster, with t intervals.

    `leverage` scales each influence up by the share of the weights that depend on that unit, as a jackknife would.
    """

    proportions: Literal["logit", "clip", "plain"] = "logit"
    steps: int = 2
    leverage: bool = True
    handles_groups = True
    handles_links = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(1 <= self.steps <= 10, "steps must be from 1 to 10.")

    def uncertainty(self, estimation: Estimation, rng: np.random.Generator) -> Uncertainty:
        network = estimation.sample.network
        require(
            network is None or not network.stand_ins,
            "inference=network needs the links themselves, and neighbours=counts has none. Use inference=jackknife.",
        )
        pairs = dependent_pairs(estimation.sample, self.steps)
        influence, share = estimation.by_unit()
        influence, overlap = np.require(influence, requirements=["W", "O"]), np.empty(estimation.estimate.shape)
        for mean in range(len(overlap)):  # one at a time, to save memory
            dependent_share = pairs.sum(share[:, mean])
            overlap[mean] = np.einsum("jk,jk->k", share[:, mean], dependent_share)
            if self.leverage:
                influence[:, mean] /= 1 - np.minimum(dependent_share, _MOST_LEVERAGE)
        self._warn_of_density(pairs, len(share))
        effective = np.divide(1, overlap, out=np.zeros(overlap.shape), where=overlap > 0)
        return Uncertainty(influence, len(estimation.groups) - 1, dependent=pairs, effective=effective, direction=1)

    def _warn_of_density(self, pairs: DependentPairs, n_units: int) -> None:
        if self.steps < 2 and pairs.paths is not None:  # without paths, no link leaves its group
            warn(
                "Units that share a neighbour share its treatment, and inference.steps=1 takes them to be independent, "
                "so the intervals are likely to be too narrow. Use inference.steps=2."
            )
        if (share := pairs.sum(np.ones((n_units, 1))).mean() / n_units) > DENSE_SHARE:
            warn(
                f"A typical unit depends on {share:.1%} of all units, so the data hold few independent "
                "neighbourhoods, and the intervals may be too narrow. If you have covariates and no outcome model "
                "yet, use estimator=doubly_robust. See Coverage in docs/networks.md."
            )

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Sample | None) -> Description:
        pairs = [f"within {self.steps} link{'s' * (self.steps > 1)} of each other"]
        if model is not None and model.network is None:
            pairs = []
        if model is None or len(model.groups) < model.clusters.n_units:
            pairs.append(f"in the same one of the {groups_in_words(self, model)}")
        return Description(
            "Standard errors came from each unit's influence, through any fitted models too"
            f"{' and corrected for leverage' * self.leverage}, with the units {' or '.join(pairs)} taken as dependent "
            f"and all others as independent. Each {100 * self.level:g}% interval came from a t distribution with "
            "effective degrees of freedom."
        )

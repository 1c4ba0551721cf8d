import itertools
from collections.abc import Iterator

import numpy as np

from studyrunner.plugin import (
    Array,
    Description,
    Estimation,
    Inference,
    Sample,
    Uncertainty,
    progress,
    register,
    require,
    warn,
)

from .. import _thresholds as thresholds
from ._groups import count_in_words, groups_in_words
from ._resamples import of_clusters, strata_of, within_strata


@register("bootstrap")
class Bootstrap(Inference):
    """Resample whole clusters, or groups of them, and refit the propensity, with percentile intervals."""

    replicates: int = 1000
    handles_groups = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(2 <= self.replicates <= 100_000, "replicates must be from 2 to 100,000.")

    def uncertainty(self, estimation: Estimation, rng: np.random.Generator) -> Uncertainty:
        size = self.replicates
        counts = itertools.islice(self._resamples(estimation, rng), size)
        draws = np.array(list(progress(estimation.resample_each(counts), "Bootstrap", size)))
        draws = draws[~np.isnan(draws).all(axis=(1, 2))]
        usable = np.count_nonzero(~np.isnan(draws), axis=0)
        causes = "".join(f" {count} {trouble}" for trouble, count in estimation.troubles.most_common(1))
        require(
            len(draws) >= max(2, thresholds.BOOTSTRAP_LEAST_SUCCESS * size),
            f"Only {len(draws)} of {size} bootstrap resamples gave an estimate.{causes} "
            "Use fewer covariates, or inference=jackknife without the bootstrap's options.",
        )
        if usable.min() < len(draws):
            warn(
                f"Up to {len(draws) - usable.min()} of {size} bootstrap resamples held no cluster that informs "
                "some mean, and are left out there. Keep alpha nearer the observed coverage."
            )
        if usable.min() * (1 - self.level) < thresholds.BOOTSTRAP_FEWEST_IN_TAILS:
            warn(
                f"{usable.min()} resamples are too few for percentiles at level {self.level:g}. "
                f"Raise inference.replicates to over {thresholds.BOOTSTRAP_FEWEST_IN_TAILS / (1 - self.level):.0f}."
            )
        centre = np.nansum(draws, axis=0) / np.maximum(usable, 1)
        deviations = np.nan_to_num(draws - centre) / np.sqrt(np.maximum(usable - 1, 1))
        return Uncertainty(deviations, replicates=draws)

    def _strata(self, sample: Sample) -> Array:
        return strata_of(sample) if self.use_blocks else np.full(len(sample.groups), -1)

    def _resamples(self, estimation: Estimation, rng: np.random.Generator) -> Iterator[Array]:
        strata = self._strata(estimation.sample)
        if estimation.groups.are_clusters and strata.max() < 0:
            return of_clusters(estimation, rng)
        if (freedom := len(strata) - len(np.unique(strata))) < thresholds.BOOTSTRAP_FEWEST_DEGREES:
            warn(
                f"The bootstrap draws from {count_in_words(estimation)}, with {freedom} degrees of freedom, so its "
                "percentile intervals are likely to be too narrow. Use inference=jackknife without the bootstrap's "
                "options."
            )
        return within_strata(estimation, strata, rng)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Sample | None) -> Description:
        within = ""
        if model is not None and (strata := self._strata(model)).max() >= 0:
            within = f", drawn within each arm of each {'large ' * bool(strata.min() < 0)}block"
        return Description(
            f"Standard errors and {100 * self.level:g}% percentile intervals came from {self.replicates:,} bootstrap "
            f"resamples of whole {groups_in_words(self, model)}{within}, in which any models were fitted again."
        )

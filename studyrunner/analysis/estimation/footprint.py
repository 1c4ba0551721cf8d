"""How much memory estimating will take. Each figure is a little under the least that was measured, in bytes."""

from collections.abc import Sequence

from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.targets import Target
from studyrunner.errors import counted
from studyrunner.memory import require_memory
from studyrunner.plugin import Inference, Mean
from studyrunner.plugin.base import handles

_FOR_A_WEIGHT = 16  # of a unit, at one value of α
_FOR_AN_INFLUENCE = 150  # of a cluster, or in a network of a unit, on one target's means at one value of α
_FOR_A_COVARIANCE = 20  # of two means


def check_footprint(targets: Sequence[Target], inference: Inference) -> None:
    clusters, regimes = targets[MAIN].sample.clusters, targets[MAIN].regimes
    rows = clusters.n_units if handles(inference, targets[MAIN].sample, "links") else len(clusters)
    by_regime = _FOR_A_WEIGHT * clusters.n_units + _FOR_AN_INFLUENCE * rows * len(targets)
    means = len(Mean) * regimes.n_places * len(targets)
    each = f", for each of {len(targets):,} subgroups and outcomes," * (len(targets) > 1)
    require_memory(
        by_regime * len(regimes.alpha) + _FOR_A_COVARIANCE * means**2,
        f"{clusters.n_units:,} units at {counted(len(regimes.alpha), 'value')} of alpha{each}",
        f"Use fewer values of alpha{', subgroups or horizons' * (len(targets) > 1)}, or a policy with fewer points.",
    )

"""How much memory estimating will take. Each figure is a little under the least that was measured, in bytes."""

from collections.abc import Sequence

from studyrunner.analysis.population.layout import MAIN
from studyrunner.analysis.population.targets import Target
from studyrunner.errors import counted
from studyrunner.memory import require_memory
from studyrunner.plugin import Mean
from studyrunner.plugin.base import handles
from studyrunner.settings import Settings

_FOR_A_WEIGHT = 16  # of a unit, at one value of α
_FOR_AN_INFLUENCE = 150  # of a cluster, or in a network of a unit, on one target's means at one value of α
_FOR_AN_OWN_INFLUENCE = 24  # the same, from an estimator with intervals of its own
_FOR_A_COVARIANCE = 20  # of two means


def check_footprint(targets: Sequence[Target], settings: Settings) -> None:
    clusters, regimes = targets[MAIN].sample.clusters, targets[MAIN].regimes
    rows = clusters.n_units if handles(settings.inference, targets[MAIN].sample, "links") else len(clusters)
    for_an_influence = _FOR_AN_OWN_INFLUENCE if settings.estimator.has_own_intervals else _FOR_AN_INFLUENCE
    by_regime = _FOR_A_WEIGHT * clusters.n_units + for_an_influence * rows * len(targets)
    means = len(Mean) * regimes.n_places * len(targets)
    each = f", for each of {len(targets):,} subgroups and outcomes," * (len(targets) > 1)
    require_memory(
        by_regime * len(regimes.alpha) + _FOR_A_COVARIANCE * means**2,
        f"{clusters.n_units:,} units at {counted(len(regimes.alpha), 'value')} of alpha{each}",
        f"Use fewer values of alpha{', subgroups or horizons' * (len(targets) > 1)}, or a policy with fewer points.",
    )

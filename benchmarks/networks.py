"""Coverage of intervals on maps and graphs. Run: python benchmarks/networks.py [REPLICATES] [POPULATION ...]"""

import sys

import pandas as pd
from workloads import study_config

import studyrunner
from studyrunner.registry.names import current_registry
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.replicates import Simulator

_VILLAGES = ["design.graph=villages", "design.village_sd=0.3", "propensity=mixed_logit"]
POPULATIONS = {
    "1,500 on a map, 5 neighbours": [],
    "500 on a map, 5 neighbours": ["design.n_units=500"],
    "1,500 on a map, 15 neighbours": ["design.degree=15"],
    "500 on a map, 15 neighbours": ["design.n_units=500", "design.degree=15"],
    "1,500 in a small world": ["design.graph=small_world"],
    "1,500 in a random graph": ["design.graph=random"],
    "400 in a random graph": ["design.graph=random", "design.n_units=400"],
    "400 in a random graph, 12 neighbours": ["design.graph=random", "design.n_units=400", "design.degree=12"],
    "50 villages of 30, friends within": _VILLAGES,
    "The same, 10% of links led anywhere": [*_VILLAGES, "design.crossing=0.1"],
    "The same, 50% of links led anywhere": [*_VILLAGES, "design.crossing=0.5"],
}
_BY_COUNT = {
    "hajek": {"name": "hajek", "exposure": "count"},
    "doubly_robust": {"name": "doubly_robust", "exposure": "count"},
}
#: Two means, two direct effects, the spillover on the untreated, and the overall effect.
_ESTIMANDS = (
    "(estimand == 'mean_outcome' and treatment == 0) or estimand == 'direct' "
    "or (estimand in ['indirect', 'overall'] and alpha_from < alpha_to and treatment != 1)"
)


def row(name: str, replicates: int) -> str:
    """Each method's range of coverage, and how often the first one warned."""
    methods: dict[str, dict[str, object]] = {label: {"estimator": options} for label, options in _BY_COUNT.items()}
    if "design.graph=villages" in POPULATIONS[name]:
        methods["jackknife"] = methods["hajek"] | {"inference": "jackknife"}
    study = ["study=network", "design=network", "alpha.values=[0.35,0.55]", f"replicates={replicates}"]
    config, registry = study_config("simulate", *study, *POPULATIONS[name]) | {"methods": methods}, current_registry()
    results = Simulator(registry).run(build_settings(SimulationSettings, config, registry))
    summary: pd.DataFrame = studyrunner.tidy(results).astype({"treatment": float})
    coverage = 100 * summary.query(_ESTIMANDS).groupby("method", sort=False)["coverage"].agg(["min", "max"])
    ranges = (f"{low:.1f}–{high:.1f}" for low, high in coverage.to_numpy())
    return " | ".join([name, f"{results['warned'][0].mean():.0%}", *ranges])


def main(replicates: str = "1000", *chosen: str) -> None:
    print("Population | Warned | hajek | doubly_robust | hajek with the jackknife")
    for name in [list(POPULATIONS)[int(position)] for position in chosen] or POPULATIONS:
        print(row(name, int(replicates)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

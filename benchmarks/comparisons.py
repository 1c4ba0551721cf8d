"""Coverage of paired intervals, and how often the test of targeting rejects: the tables in docs/validation.md.

Usage: python benchmarks/comparisons.py [REPLICATES] [FOLDER OF insurance_households.csv]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import xarray as xr

import studyrunner
from studyrunner.numerics import Array, Clusters, expit

ROLES = {"outcome": "Y", "treatment": "A", "covariates": ["x1"], "alpha": [0.3, 0.5]}
NETWORK = {"clustering": "none", "propensity": "logit", "allocation": "bernoulli", "inference": "network"}
SLOPES = (-0.7, -0.3, -0.1, 0, 0.1, 0.3, 0.7)
#: The second outcome's direct effect is this much above the first's. Their spillovers are the same.
GAP = 0.5


def with_outcomes(frame: pd.DataFrame, share: Array, shared: Array, rng: np.random.Generator) -> pd.DataFrame:
    """Treatment does the same for everybody, so no allocation is better than another."""
    outcome = frame.x1 - frame.A - 2 * share + shared + rng.normal(size=len(frame))
    return frame.assign(Y=outcome, Z=outcome + GAP * frame.A + rng.normal(0, 0.5, len(frame)))


def villages(n_clusters: int, rng: np.random.Generator, is_trial: bool = False) -> pd.DataFrame:
    clusters = Clusters(np.full(n_clusters, 10) if is_trial else rng.integers(8, 26, n_clusters))
    x1, arm = rng.normal(size=clusters.n_units), np.array([0.3, 0.5])[clusters.of_unit % 2]
    chance = expit(-0.4 + 0.4 * x1 + clusters.expand(rng.normal(0, 0.7, n_clusters)))
    treated = 1 * (np.arange(len(x1)) % 10 < 10 * arm if is_trial else rng.random(len(x1)) < chance)
    frame = pd.DataFrame({"g": clusters.of_unit, "x1": x1, "A": treated, "arm": arm})
    return with_outcomes(frame, clusters.share_of_others(treated), clusters.expand(rng.normal(0, 0.4, n_clusters)), rng)


def ring(rng: np.random.Generator, size: int = 1000) -> pd.DataFrame:
    """Each unit's neighbours are the two on either side."""
    x1, angle = rng.normal(size=size), 2 * np.pi * np.arange(size) / size
    treated = 1 * (rng.random(size) < expit(-0.4 + 0.4 * x1))
    share = np.mean([np.roll(treated, step) for step in (-2, -1, 1, 2)], axis=0)
    frame = pd.DataFrame({"east": np.cos(angle), "north": np.sin(angle), "x1": x1, "A": treated})
    return with_outcomes(frame, share, np.zeros(size), rng)


def covered(first: xr.Dataset, second: xr.Dataset, direct: float = 0) -> Array:
    """Whether the intervals hold the true differences: of two direct effects, and the spillover on the untreated."""
    spillover = studyrunner.compare(first, second, "indirect").values[:, 0, 0, 1]
    *_, lower, upper = np.column_stack([studyrunner.compare(first, second, "direct").values - direct, spillover])
    return (lower <= 0) & (upper >= 0)


def paired(rng: np.random.Generator) -> dict[str, Array]:
    in_clusters = partial(studyrunner.analyze, cluster="g", **ROLES)
    as_trial = {"propensity": {"name": "trial", "arm": "arm"}, "allocation": "as_assigned", "alpha": None}
    on_a_ring = {"x": "east", "y": "north", "neighbours": {"name": "nearest", "k": 4}} | NETWORK
    studies = {
        "60 clusters": partial(in_clusters, villages(60, rng)),
        "300 clusters, sandwich": partial(in_clusters, villages(300, rng), inference="sandwich"),
        "Trial of 40 clusters": partial(in_clusters, villages(40, rng, is_trial=True), **as_trial),
        "Network of 1,000": partial(studyrunner.analyze, ring(rng), **ROLES, **on_a_ring),
    }
    found = {}
    for name, analyze in studies.items():
        base = analyze()
        found[f"{name} | hajek and contextual"] = covered(base, analyze(estimator="contextual"))
        found[f"{name} | Two outcomes"] = covered(base, analyze(outcome="Z"), GAP)
        if name == "60 clusters":
            found[f"{name} | Two allocations"] = covered(base, analyze(allocation="bernoulli"))
            by_count = partial(analyze, estimator={"name": "contextual", "exposure": "count"})
            found[f"{name} | Two allocations, contextual by count"] = covered(
                by_count(), by_count(allocation="bernoulli")
            )
    return found


def rejects(frame: pd.DataFrame, **options: object) -> Array:
    """Whether the sweep over slopes rejects at 5%, and how many rules it tested."""
    rules = {str(slope): {"allocation": {"name": "independent_logit", "coefficients": [slope]}} for slope in SLOPES}
    p_value = studyrunner.sweep(frame, scenarios=rules, **ROLES | options).get("targeting_p_value", xr.DataArray([]))
    return np.array([(p_value < 0.05).any(), p_value.notnull().sum()])


def targeting(households: pd.DataFrame | None, rng: np.random.Generator) -> dict[str, Array]:
    found = {"60 clusters": rejects(villages(60, rng), cluster="g", propensity="mixed_logit")}
    if households is not None:
        frame = households.assign(A=1 * (rng.random(len(households)) < 0.25))
        found["The insurance villages"] = rejects(frame, cluster="village", propensity="logit", alpha=[0.24, 0.25])
    return found


def insurance(folder: Path) -> pd.DataFrame | None:
    """The rules favour households by how many friends they named."""
    if not (path := folder / "insurance_households.csv").is_file():
        return None
    table = pd.read_csv(path)
    friends = table["n.peers"]
    return pd.DataFrame(
        {"village": table.village, "Y": table.takeup_survey, "x1": (friends - friends.mean()) / friends.std()}
    )


def averaged(measure: Callable[[np.random.Generator], dict[str, Array]], replicates: int) -> dict[str, Array]:
    def one(replicate: int) -> dict[str, Array]:
        with warnings.catch_warnings(action="ignore", category=studyrunner.StudyWarning):
            return measure(np.random.default_rng([28, replicate]))

    every = joblib.Parallel(-1)(map(joblib.delayed(one), range(replicates)))
    return {name: np.mean([found[name] for found in every], axis=0) for name in every[0]}


def main(replicates: str = "1000", folder: str = str(Path(__file__).resolve().parents[2] / "shared/data")) -> None:
    for name, coverage in averaged(paired, int(replicates)).items():
        print(name, *(f"{100 * share:.1f}" for share in coverage), sep=" | ", flush=True)
    for name, (rejected, rules) in averaged(partial(targeting, insurance(Path(folder))), int(replicates)).items():
        print(f"{name} | {100 * rejected:.1f}% rejected | {rules:.1f} rules tested")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Coverage in trials that were randomised in pairs and blocks: the table in docs/validation.md.

Usage: python benchmarks/blocked_trials.py [REPLICATES] [INFERENCE]
"""

import itertools
import sys
import warnings

import joblib
import numpy as np
import pandas as pd

import studyrunner

#: Each block's clusters, by arm.
BLOCKS = {
    "10 pairs": [[0, 1]] * 10,
    "30 pairs": [[0, 1]] * 30,
    "10 triples of three arms": [[0, 1, 2]] * 10,
    "15 triples of two arms": [[0, 0, 1], [0, 1, 1], [0, 0, 1]] * 5,
    "6 pairs, 2 triples, 2 blocks of 12": [[0, 1]] * 6 + [[0, 0, 1]] * 2 + [[0, 1] * 6, [0, 0, 1] * 4],
}
COVERAGE = {"whole clusters": [0, 1, 1], "two-stage": [0.25, 0.75, 0.5]}
DIRECT, SPILLOVER = 0.5, np.array([0, 0.3, 0.6])


def draw(blocks: list[list[int]], coverage: list[float], rng: np.random.Generator) -> pd.DataFrame:
    """Clusters of 8 to 16. Blocks differ most, and each cluster has a level, a direct effect and a mean of x."""
    arm = np.concatenate([rng.permutation(arms) for arms in blocks])
    block = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    size = rng.choice([8, 12, 16], len(arm))
    cluster = np.repeat(np.arange(len(arm)), size)
    rank = pd.Series(rng.random(len(cluster))).groupby(cluster).rank()
    treated = 1 * (rank <= (np.array(coverage)[arm] * size)[cluster])
    level, effect, context = rng.normal(0, [[0.3], [0.2], [0.5]], (3, len(arm)))
    level += rng.normal(size=len(blocks))[block] + SPILLOVER[arm]
    x = context[cluster] + rng.normal(size=len(cluster))
    y = level[cluster] + (DIRECT + effect[cluster]) * treated + 0.7 * x + rng.normal(size=len(cluster))
    return pd.DataFrame({"y": y, "a": treated, "x": x, "g": cluster, "arm": arm[cluster], "block": block[cluster]})


def errors(blocks: str, stages: str, estimator: str, inference: str, replicate: int) -> np.ndarray:
    """(4, effects): each arm's effects against the control, less their true values. The standard error stays."""
    coverage = np.array(COVERAGE[stages])
    frame = draw(BLOCKS[blocks], COVERAGE[stages], np.random.default_rng([list(BLOCKS).index(blocks), replicate]))
    design = {"name": "trial", "arm": "arm", "blocks": "block", "control": "0"}
    roles = {"outcome": "y", "treatment": "a", "cluster": "g", "covariates": ["x"], "allocation": "as_assigned"}
    with warnings.catch_warnings(action="ignore"):
        found = studyrunner.analyze(frame, propensity=design, estimator=estimator, inference=inference, **roles)
    arms = slice(1, found.sizes["arm"])
    stats, truth = [found.arm_overall[:, 0, arms]], [(SPILLOVER + DIRECT * (coverage - coverage[0]))[arms]]
    if stages == "two-stage":
        stats += [found.arm_indirect[:, 0, 0, arms], found.arm_direct]
        truth += [SPILLOVER[arms], np.full(found.sizes["arm"], DIRECT)]
    return np.hstack(stats) - np.outer([1, 0, 1, 1], np.concatenate(truth))


def measure(blocks: str, stages: str, estimator: str, inference: str, replicates: int) -> tuple[np.ndarray, np.ndarray]:
    """For each effect, the coverage and the mean standard error over the true sd."""
    every = [errors(blocks, stages, estimator, inference, replicate) for replicate in range(replicates)]
    error, se, lower, upper = np.swapaxes(every, 0, 1)
    return np.mean((lower <= 0) & (upper >= 0), axis=0), se.mean(axis=0) / error.std(axis=0, ddof=1)


def main(replicates: str = "1000", inference: str = "jackknife") -> None:
    cases = list(itertools.product(BLOCKS, COVERAGE, ("hajek", "doubly_robust")))
    tasks = (joblib.delayed(measure)(*case, inference, int(replicates)) for case in cases)
    for case, (coverage, ratio) in zip(cases, joblib.Parallel(-1, return_as="generator")(tasks), strict=True):
        ranges = f"{100 * coverage.min():.1f}–{100 * coverage.max():.1f}", f"{ratio.min():.2f}–{ratio.max():.2f}"
        print(*case, *ranges, sep=" | ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

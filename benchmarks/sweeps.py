"""Coverage of intervals paired across clusterings, and the size of the test of agreement, for docs/validation.md.

Usage: python benchmarks/sweeps.py [REPLICATES]
"""

import sys
import warnings
from collections.abc import Callable

import joblib
import numpy as np
import pandas as pd
from scipy.cluster import hierarchy, vq
from scipy.spatial.distance import cdist

import studyrunner
from studyrunner.numerics import Array, expit

ROLES = {"outcome": "Y", "treatment": "A", "covariates": ["x1"], "alpha": [0.3, 0.5], "allocation": "bernoulli"}
PAIRS = [("ward_50", "ward_70"), ("ward_50", "complete_50"), ("ward_50", "kmeans_30"), ("ward_70", "squares_64")]

PLACES = np.random.default_rng(0).random((700, 2))
DISTANCES = cdist(PLACES, PLACES)


def clusterings() -> dict[str, Array]:
    """From nested ones to a grid that cuts across nearly every other cluster."""
    ward, complete = (hierarchy.linkage(PLACES, method) for method in ("ward", "complete"))
    return {
        "ward_50": hierarchy.fcluster(ward, 50, "maxclust"),
        "ward_70": hierarchy.fcluster(ward, 70, "maxclust"),
        "complete_50": hierarchy.fcluster(complete, 50, "maxclust"),
        "kmeans_30": vq.kmeans2(PLACES, 30, minit="++", seed=0)[1],
        "squares_64": (8 * PLACES).astype(int) @ [8, 1],
    }


CLUSTERINGS = clusterings()


def on_the_map(rng: np.random.Generator) -> pd.DataFrame:
    """Spillover comes from the units within a radius, so no clustering is right."""
    x1, near = rng.normal(size=len(PLACES)), (DISTANCES > 0) & (DISTANCES < 0.06)
    treated = 1 * (rng.random(len(x1)) < expit(-0.4 + 0.4 * x1))
    outcome = x1 - treated - 2 * near @ treated / np.maximum(near.sum(axis=1), 1) + rng.normal(size=len(x1))
    return pd.DataFrame({"x1": x1, "A": treated, "Y": outcome, **CLUSTERINGS})


def paired(rng: np.random.Generator) -> Array:
    """For each pair, the stats of the difference in a direct effect and in the spillover: (pairs, 2, 4)."""
    frame = on_the_map(rng)
    runs = {name: studyrunner.analyze(frame, cluster=name, propensity="logit", **ROLES) for name in CLUSTERINGS}
    return np.array(
        [
            [
                studyrunner.compare(runs[first], runs[second], "direct").values[:, 0],
                studyrunner.compare(runs[first], runs[second], "indirect").values[:, 0, 0, 1],
            ]
            for first, second in PAIRS
        ]
    )


def agreement(rng: np.random.Generator) -> Array:
    """The p-value among four estimators that are all right here, and whether their mean's interval holds the truth."""
    from comparisons import villages

    estimators = {"estimator": ["hajek", "doubly_robust", "contextual", "regression"]}
    sweep = studyrunner.sweep(villages(60, rng), estimators, cluster="g", **ROLES | {"allocation": "independent_logit"})
    if "agreement_p_value" not in sweep:
        return np.full(2, np.nan)
    *_, lower, upper = sweep["pooled_effect"].dropna("run").values[0]
    return np.array([sweep["agreement_p_value"].max(), lower <= -2 * (0.5 - 0.3) <= upper])


def repeated(measure: Callable[[np.random.Generator], Array], replicates: int) -> Array:
    def one(replicate: int) -> Array:
        with warnings.catch_warnings(action="ignore", category=studyrunner.StudyWarning):
            return measure(np.random.default_rng([37, replicate]))

    return np.array(joblib.Parallel(-1)(map(joblib.delayed(one), range(replicates))))


def print_pairs(replicates: int) -> None:
    """Each clustering has its own estimand, so the true difference is the mean over the samples."""
    estimate, se, lower, upper = np.moveaxis(repeated(paired, replicates), -1, 0)
    truth, ratio = np.nanmean(estimate, axis=0), np.nanmean(se, axis=0) / np.nanstd(estimate, axis=0)
    coverage = np.mean((lower <= truth) & (truth <= upper), axis=0, where=~np.isnan(estimate))
    print(f"At most {np.isnan(estimate).sum(axis=0).max()} samples lack an estimate.")
    for pair, shares, ratios in zip(PAIRS, coverage, ratio, strict=True):
        cells = (f"{100 * share:.1f} (se over sd {times:.2f})" for share, times in zip(shares, ratios, strict=True))
        print(" and ".join(pair), *cells, sep=" | ", flush=True)


def print_agreement(replicates: int) -> None:
    found = repeated(agreement, replicates)
    p_value, covered = found[~np.isnan(found[:, 0])].T
    print(
        f"Agreement, tested in {len(p_value)} | {np.mean(p_value < 0.05):.1%} rejected | {covered.mean():.1%} covered"
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print_pairs(count)
    print_agreement(count)

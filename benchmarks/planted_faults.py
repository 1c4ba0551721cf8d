"""Two tables of docs/validation.md, on the tests' own populations: predicted refits, and hidden confounders.

Usage: python benchmarks/planted_faults.py
"""

import runpy
import sys
import warnings
from pathlib import Path

import numpy as np

import studyrunner

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.append(str(TESTS))
#: The true λ of each confounder, and the true direct and indirect effects.
CONFOUNDERS, TRUTH = ({"cluster": 0.7}, {"unit": 1.2}), np.array([-1, -1, -0.4, -0.4])


def predicted_refits(samples: int = 20) -> None:
    tests = runpy.run_path(str(TESTS / "plugins/inference/test_shortcuts.py"))
    for name, study in tests["STUDIES"].items():
        pairs = [tests["both"](frame, **options) for frame, options in map(study, range(samples))]
        refits = [int(quick["resamples"]) for quick, _ in pairs]
        gaps = [100 * np.nanmax(tests["gaps"](*pair)) for pair in pairs]
        print(f"{name} | {min(refits)}–{max(refits)} | {np.median(gaps):.1f} | {max(gaps):.1f}", flush=True)


def hidden_confounders(samples: int = 1000) -> None:
    tests = runpy.run_path(str(TESTS / "analysis/estimation/test_confounders.py"))
    options = {"sensitivity": tests["HIDDEN"], "allocation": "bernoulli", "inference": "jackknife"}
    for strengths in CONFOUNDERS:
        found = {"Unadjusted": [], "Adjusted": []}
        for seed in range(samples):
            results = tests["analyze"](tests["planted"](100, **strengths, seed=seed), **options)
            for label, given in (("Unadjusted", dict.fromkeys(strengths, 0)), ("Adjusted", strengths)):
                direct, indirect = (studyrunner.adjusted(results, name, **given) for name in ("direct", "indirect"))
                found[label].append(np.hstack([direct, indirect.sel(alpha_from=0.3, alpha_to=0.5)]))
        for label, values in found.items():
            estimate, _, lower, upper = np.moveaxis(values, 1, 0)
            coverage = 100 * np.mean((lower < TRUTH) & (upper > TRUTH), axis=0)
            print(strengths, label, "bias", (estimate - TRUTH).mean(axis=0).round(2), "coverage", coverage, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", studyrunner.StudyWarning)
    predicted_refits()
    hidden_confounders()

"""Coverage over populations drawn by lot. Run: python benchmarks/random_populations.py [POPULATIONS] [FIRST SEED]"""

import re
import sys
from collections.abc import Iterable
from typing import Any

import joblib
import numpy as np
import pandas as pd

from studyrunner.analysis.pipeline import single_threaded
from studyrunner.messages import collect_warnings
from studyrunner.registry.names import current_registry
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.experiment import Experiment

_ALPHA = {"values": [0.3, 0.55]}
#: Each setting's study. Its first method is the one that the manual recommends.
STUDIES: dict[str, dict[str, Any]] = {
    "clusters": {
        "clustering": "column",
        "propensity": "mixed_logit",
        "allocation": "independent_logit",
        "inference": "jackknife",
        "alpha": _ALPHA,
        "methods": {"recommended": {"estimator": "contextual"}, "other": {"estimator": "hajek"}},
    },
    "network": {
        "clustering": "none",
        "propensity": "logit",
        "allocation": "bernoulli",
        "inference": "network",
        "alpha": _ALPHA,
        "methods": {"recommended": {"estimator": "contextual"}, "other": {"estimator": "hajek"}},
    },
    "trial": {
        "clustering": "column",
        "propensity": "trial",
        "allocation": "as_assigned",
        "inference": "jackknife",
        "alpha": {},
        "methods": {"recommended": {"estimator": "hajek"}, "other": {"estimator": "doubly_robust"}},
    },
}
#: Every setting can also be analysed by slopes, although in most populations one slope does not hold for all units.
_BY_SLOPES = {"additive": {"estimator": {"name": "additive", "interaction": True}}}
_SETTINGS = ("clusters", "network", "clusters", "trial", "clusters", "network", "trial")
_OUTCOMES = ("normal", "binary", "count", "time")
_FAR_OUT = 3.5  # standard errors
#: The warnings that say that an estimate, and not only its interval, may be wrong.
_OF_BIAS = re.compile("bias|confound")


def study(seed: int, methods: Iterable[str]) -> SimulationSettings:
    """The settings and the outcomes take turns."""
    setting, outcome = _SETTINGS[seed % len(_SETTINGS)], _OUTCOMES[seed % len(_OUTCOMES)]
    config = STUDIES[setting] | {
        "design": {"name": "random", "setting": setting, "outcome": outcome},
        "data": {"horizons": [1]} if outcome == "time" else {},
        "methods": {name: (STUDIES[setting]["methods"] | _BY_SLOPES)[name] for name in methods},
        "neighbours": {"name": "cluster", "share": True},  # which only slopes follow
        "estimator": "hajek",
        "f_alpha": "none",
        "seed": seed,
    }
    return build_settings(SimulationSettings, config, current_registry())


def _six_estimands(experiment: Experiment) -> dict[str, int]:
    """Their positions among all that a replicate estimates. A change of α runs from the lowest to the highest."""
    sizes = {name: measure.size for name, measure in experiment.measures.items()}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
    wanted = {
        "mean, low": ("marginal_outcome", (0,)),
        "mean, high": ("marginal_outcome", (-1,)),
        "direct, low": ("direct", (0,)),
        "direct, high": ("direct", (-1,)),
        "spillover": ("indirect", (0, 0, -1)),
        "overall": ("overall", (0, -1)),
    }
    return {
        label: starts[name] + np.ravel_multi_index(at, experiment.measures[name].shape, mode="wrap")
        for label, (name, at) in wanted.items()
    }


def one_population(seed: int, methods: Iterable[str]) -> list[dict[str, Any]]:
    """A row for each method and estimand, from one sample of the population."""
    with collect_warnings(), single_threaded():
        experiment = Experiment(study(seed, methods), None)
        (means,) = experiment.true_means()
        attempts = list(experiment.attempts(0))
    truth = np.concatenate([measure.truth(means).ravel() for measure in experiment.measures.values()])
    design, listed = experiment.settings.design, experiment.population.notes[-1]
    rows = []
    for method, attempt in zip(experiment.methods, attempts, strict=True):
        about = {"seed": seed, "setting": design.setting, "outcome": design.outcome, "method": method}
        about |= {"complications": listed, "warnings": " ".join(attempt.warnings), "failure": attempt.failure}
        for label, position in _six_estimands(experiment).items():
            estimate, se, lower, upper = attempt.values[:, position]
            covers = lower <= truth[position] <= upper if np.isfinite(estimate) else np.nan
            rows.append(about | {"estimand": label, "error": estimate - truth[position], "se": se, "covers": covers})
    return rows


def populations(seeds: Iterable[int], methods: Iterable[str] = ("recommended",), workers: int = 1) -> pd.DataFrame:
    """A row for each population, method and estimand. An estimand that a design rules out has NaN."""
    tasks = (joblib.delayed(one_population)(seed, tuple(methods)) for seed in seeds)
    rows = pd.DataFrame([row for some in joblib.Parallel(workers)(tasks) for row in some])
    return rows.astype({"covers": float})


def without_times(seeds: Iterable[int]) -> list[int]:
    """Those whose outcome is no censored time, which estimator=additive refuses."""
    return [seed for seed in seeds if _OUTCOMES[seed % len(_OUTCOMES)] != "time"]


def summary(rows: pd.DataFrame) -> dict[str, float]:
    """Of one method, in per cent. A sound analysis is one whose every estimate is within 3.5 standard errors."""
    by_population = rows.assign(far=rows.error.abs() > _FAR_OUT * rows.se).groupby("seed")
    is_far, warnings = by_population.far.any(), by_population.warnings.first()
    return {
        "populations": len(is_far),
        "failed": int((by_population.failure.first() != "").sum()),
        "coverage": 100 * rows.covers.mean(),
        "far out": 100 * is_far.mean(),
        "and not warned": 100 * (is_far & (warnings == "")).mean(),
        "sound, but told of bias": 100 * warnings[~is_far].str.contains(_OF_BIAS).mean(),
    }


def summaries(rows: pd.DataFrame) -> pd.DataFrame:
    """For all populations, and for those with each setting, outcome and complication."""
    parts = {"all": rows} | {name: part for key in ("setting", "outcome") for name, part in rows.groupby(key)}
    names = sorted(set(re.findall(r"\w+", " ".join(rows.complications))) - {"Complications", "and"})
    parts |= {name: rows[rows.complications.str.contains(rf"\b{name}\b")] for name in names}
    return pd.DataFrame({name: summary(part) for name, part in parts.items()}).T


def main(count: str = "1000", first: str = "0") -> None:
    seeds = range(int(first), int(first) + int(count))
    rows = populations(seeds, ("recommended", "other"), joblib.cpu_count())
    rows = pd.concat([rows, populations(without_times(seeds), _BY_SLOPES, joblib.cpu_count())])
    for method, part in rows.groupby("method", sort=False):
        print(f"\nThe {method} method\n{summaries(part).round(1).to_string()}")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A methods paragraph, worded from the stored config and each plugin's own description."""

import json
import math
from typing import Any

import xarray as xr

from studyrunner.report.headline import level_text, stored

_STEPS = {
    "design": "Design",
    "clustering": "Clusters",
    "propensity": "Propensity",
    "allocation": "Counterfactual allocation",
    "f_alpha": "Policies",
    "estimator": "Estimator",
    "inference": "Inference",
}


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _steps(results: xr.Dataset, kinds: list[str]) -> list[str]:
    config, plugins, sentences = stored(results, "config"), stored(results, "plugins"), []
    for kind in kinds:
        name = config[kind]["name"]
        options = [
            f"{key} = {_spelled(value)}" for key, value in config[kind].items() if key != "name" and value is not None
        ]
        chosen = ", ".join([name, *options])
        sentences.append(f"{_STEPS[kind]} ({chosen}): {plugins[f'{kind}={name}']['purpose']}")
    return sentences


def method_names(results: xr.Dataset) -> str:
    """The plugins of a run, as one would type them."""
    config = stored(results, "config")
    return " ".join(f"{kind}={config[kind]['name']}" for kind in _STEPS if kind in config)


def run_methods(results: xr.Dataset) -> str:
    config, alpha, freedom = (
        stored(results, "config"),
        results["alpha"].to_numpy(),
        results.attrs["degrees_of_freedom"],
    )
    data = config["data"]
    intervals = "normal" if math.isinf(freedom) else f"based on t with {freedom:g} degrees of freedom"
    return " ".join(
        [
            f"We estimated the effects of {data['treatment']} on {data['outcome']} in {results.sizes['unit']:,} units "
            f"and {results.sizes['cluster']:,} clusters, with the estimands of Papadogeorgou, Mealli and Zigler "
            "(arXiv:1711.01280). We assume that units affect each other only within clusters, and that there is "
            "no unmeasured confounding.",
            f"The study's covariates are {', '.join(data['covariates'])}." if data["covariates"] else "",
            *_steps(results, [kind for kind in _STEPS if kind in config]),
            f"Effects were computed at {len(alpha)} values of the cluster's mean treatment probability α, from "
            f"{alpha.min():.3g} to {alpha.max():.3g}, with clusters weighted "
            f"{'equally' if config['cluster_weights'] == 'equal' else 'by size'}.",
            f"Intervals are {level_text(results)} and "
            f"{'from percentiles' if 'resampled_outcome' in results else intervals}, and hold the allocation's "
            f"slopes and the policies fixed.",
            f"The software was studyrunner {stored(results, 'versions')['studyrunner']}, with seed {config['seed']}.",
        ]
    )


def simulation_methods(simulation: xr.Dataset) -> str:
    config = stored(simulation, "config")
    return " ".join(
        [
            f"Treatment was drawn {simulation.sizes['replicate']:,} times for a population of "
            f"{int(simulation['n_units']):,} units in {int(simulation['n_clusters']):,} clusters with fixed potential "
            f"outcomes (seed {config['seed']}), and every method was applied to the same draws.",
            *_steps(simulation, ["design", "allocation", "f_alpha"]),
        ]
    )

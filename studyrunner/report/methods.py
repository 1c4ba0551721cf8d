"""A methods paragraph, worded from the stored config and each plugin's own description."""

import json
import math
from typing import Any

import xarray as xr

from studyrunner.report.headline import is_trial, level_text, stored
from studyrunner.report.tables import has_missing_outcomes

_STEPS = {
    "design": "Design",
    "clustering": "Clusters",
    "propensity": "Propensity",
    "allocation": "Counterfactual allocation",
    "f_alpha": "Policies",
    "program": "Programme",
    "response": "Missing outcomes",
    "estimator": "Estimator",
    "inference": "Inference",
    "sensitivity": "Hidden confounding",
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


def _kinds(results: xr.Dataset) -> list[str]:
    """The kinds of plugin that played a part."""
    config = stored(results, "config")
    played = {
        "response": has_missing_outcomes(results),
        "sensitivity": "confounder" in results.dims,
        "program": "program" in results.dims,
    }
    return [kind for kind in _STEPS if kind in config and played.get(kind, True)]


def _roles(data: dict[str, Any]) -> list[str]:
    """Results from before a key existed lack it."""
    sentences = {
        "where": "The study is the rows with {}.",
        "eligible": "Only units with {} could be treated. α counts those alone, and the main results concern them.",
        "target": "Outcomes count for units with {}, and the rest are only neighbours.",
        "weight": "Units are weighted by {}.",
        "received": "The treatment received is {}. Complier effects have Fieller's intervals, and assume monotonicity "
        "and that assignment acts only through the treatments received.",
        "event": "The outcome is whether its value is {}.",
        "outcome_key": "Outcomes come from a second table, each given to the unit that its {} names.",
    }
    return [sentence.format(data[key]) for key, sentence in sentences.items() if data.get(key)]


def method_names(results: xr.Dataset) -> str:
    """The plugins of a run, as one would type them."""
    config = stored(results, "config")
    return " ".join(f"{kind}={config[kind]['name']}" for kind in _kinds(results))


def run_methods(results: xr.Dataset) -> str:
    config, alpha, freedom = (
        stored(results, "config"),
        results["alpha"].to_numpy(),
        results.attrs["degrees_of_freedom"],
    )
    data = config["data"]
    degrees = "each contrast's own" if "largest_deviations" in results else f"{freedom:g}"
    intervals = "normal" if math.isinf(freedom) else f"based on t with {degrees} degrees of freedom"
    return " ".join(
        [
            f"We estimated the effects of {data['treatment']} on {data['outcome']} in {results.sizes['unit']:,} units "
            f"and {results.sizes['cluster']:,} clusters, with the estimands of Papadogeorgou, Mealli and Zigler "
            "(arXiv:1711.01280). We assume that units affect each other only within clusters, and that "
            + (
                "treatment was randomised as described." if is_trial(results) else "there is no unmeasured confounding."
            ),
            f"The study's covariates are {', '.join(data['covariates'])}." if data["covariates"] else "",
            *_roles(data),
            *_steps(results, _kinds(results)),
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
            *(
                [f"Each draw was a sample of {int(simulation['sample_size']):,} of those clusters."]
                if "sample_size" in simulation
                else []
            ),
            *_roles(config["data"]),
            *(
                [f"A share {rate:g} of the outcomes was lost."]
                if (rate := config.get("attrition", {}).get("rate"))
                else []
            ),
            *_steps(simulation, ["design", "allocation", "f_alpha"]),
        ]
    )

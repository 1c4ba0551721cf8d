"""The faults of earlier versions that a stored result shows by itself, without being run again.

This is history, so unlike the rest of the core it names plugins.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

_SHARE_TERMS = re.compile(r"own treatment, the share of others treated[^,]*, their interaction and")


def made_by(results: xr.Dataset) -> str:
    """The version of studyrunner that made one run or one simulation."""
    return json.loads(results.attrs["versions"])["studyrunner"]


def earlier_faults(results: xr.Dataset) -> Iterator[str]:
    """A sentence for each fault that may have changed its numbers."""
    faults = {"0.2.0": _of_the_second_release, "0.3.0": _of_the_third_release}.get(made_by(results))
    if faults is not None:
        yield from faults(results, json.loads(results.attrs["config"]))


def narrower_models(results: xr.Dataset) -> Iterator[str]:
    """A sentence for each model that chose among fewer terms than it would today, and reproduces as it was."""
    version, config = made_by(results), json.loads(results.attrs["config"])
    if version not in ("0.2.0", "0.3.0"):
        return
    if "contextual" in _chosen(config, "estimator"):
        yield (
            f"In studyrunner {version}, estimator=contextual added no term to the propensity, let no effect vary, and "
            "had no log link. It could be biased if the neighbours' covariates or their number confound strongly."
        )
    is_censored = "censoring" in _chosen(config, "response")
    if is_censored or ("logit" in _chosen(config, "response") and _lacks_outcomes(results, config)):
        lacked = ", blocks or sampling weights" * is_censored
        yield (
            f"In studyrunner {version}, the model of {'censoring' if is_censored else 'response'} could not hold a "
            f"covariate's product with treatment{lacked}. It could be biased if loss depends on such a term."
        )


def _of_the_third_release(results: xr.Dataset, config: dict[str, Any]) -> Iterator[str]:
    propensity, neighbours = config["propensity"], config["neighbours"]
    has_arms = propensity["name"] == "trial" and propensity["arm"] is not None
    has_outcome_model = _chosen(config, "estimator") & {"regression", "doubly_robust", "contextual"}
    if neighbours["levels"] and neighbours["name"] == "cluster" and has_arms and has_outcome_model:
        yield "With neighbours.levels, studyrunner 0.3.0 left a trial's arms out of the outcome model."
    if neighbours["levels"] and (has_arms or float(results.get("propensity_sd", 0))):
        yield (
            "Within an exposure level, studyrunner 0.3.0 compared treated with untreated units that had different "
            "numbers of treated neighbours, so the level's direct effect held some spillover."
        )
    if "cluster_logit" in _chosen(config, "propensity") and config["data"]["eligible"]:
        yield "propensity=cluster_logit of studyrunner 0.3.0 did not adjust for a cluster's number of eligible units."


def _of_the_second_release(results: xr.Dataset, config: dict[str, Any]) -> Iterator[str]:
    lacks_outcomes = _lacks_outcomes(results, config)
    if lacks_outcomes and "logit" in _chosen(config, "response"):
        yield (
            "The response model of studyrunner 0.2.0 lacked the product of treatment and share, and the design's "
            "arms and blocks, which could bias overall effects."
        )
    if "regression" in _chosen(config, "estimator") and (lacks_outcomes or _has_a_design(results, config)):
        yield (
            "The regression estimator of studyrunner 0.2.0 ignored the design: unequal chances, the clusters' masses "
            "and the response weights."
        )
    if "program_coverage" in results and _clusters_count_unequally(results, config):
        yield "studyrunner 0.2.0 gave a programme's mean coverage over all clusters alike, and not over the target."


def corrected_sentence(results: xr.Dataset, sentence: str) -> str:
    """A plugin's stored sentence. Those of 0.2.0 gave a trial the outcome model of an observational study.

    They also spoke of fixed numbers where clusters were treated whole.
    """
    if made_by(results) == "0.2.0" and "cluster_arm" in results:
        if np.isin(np.nan_to_num(results["cluster_arm"]), (0, 1)).all():
            sentence = sentence.replace(", and a fixed number of each cluster's units to treatment", "")
        return _SHARE_TERMS.sub("a level for each treatment in each arm and", sentence)
    return sentence


def _chosen(config: dict[str, Any], kind: str) -> set[str]:
    """The plugins of a kind that a run, or any method of a simulation, used."""
    methods = (config.get("methods") or {"": {}}).values()
    return {(method.get(kind) or config[kind])["name"] for method in methods}


def _lacks_outcomes(results: xr.Dataset, config: dict[str, Any]) -> bool:
    if results.attrs["kind"] == "simulation":
        return bool(config["attrition"]["rate"])
    return any("which still count as neighbours" in note for note in json.loads(results.attrs["data_notes"])) or (
        config["data"]["missing"] != "error" and bool(config["data"]["received"] or config["data"]["outcome_key"])
    )


def _has_a_design(results: xr.Dataset, config: dict[str, Any]) -> bool:
    """Whether units of a run may have had unequal chances, or unequal shares of their cluster's mass."""
    if results.attrs["kind"] == "simulation" or config["propensity"]["name"] in ("trial", "known"):
        return True
    sizes = results["cluster_size"].to_numpy()
    return config["cluster_weights"] == "equal" and ("cluster_targets" in results or bool(np.ptp(sizes)))


def _clusters_count_unequally(results: xr.Dataset, config: dict[str, Any]) -> bool:
    if config["cluster_weights"] == "size":
        return True
    if "cluster_responders" not in results:
        return False
    can_be_treated = results.get("cluster_eligible", results["cluster_size"]) > 0
    return bool((can_be_treated & (results["cluster_responders"].sum("treatment") == 0)).any())

"""What --cfg job prints is what runs."""

import pytest
import yaml

from studyrunner.config.composer import Composer
from studyrunner.config.expansion import Planner
from studyrunner.registry.names import current_registry

#: A plugin of each kind that is not the demo's, and a mapping of its options.
CHOICES = {
    "clustering": ("ward", "{n_clusters:40}"),
    "neighbours": ("nearest", "{levels:[0,1]}"),
    "propensity": ("logit", "{penalty:1.0}"),
    "allocation": ("cluster_effect", "{scale:0.5}"),
    "f_alpha": ("odds_shift", "{counterfactual:3.0}"),
    "program": ("odds_multiplier", "{values:[1.0,3.0]}"),
    "response": ("known", "{column:age}"),
    "estimator": ("ipw", "{exposure:count}"),
    "inference": ("sandwich", "{level:0.9}"),
    "sensitivity": ("hidden_confounder", "{kappa:[1.0]}"),
}


def running(*overrides):
    composer = Composer("run", current_registry(), [], None)
    return Planner("run", composer, ["study=demo", *overrides], multirun=False).plan().jobs[0].inputs.config


def assert_shown_runs(cli, *overrides):
    shown, config = yaml.safe_load(cli("run", "study=demo", *overrides, "--cfg", "job").out), running(*overrides)
    shown["data"].pop("labels", None)  # which no analysis sees
    assert {key: shown[key] for key in config} == config
    return config


@pytest.mark.parametrize("order", [1, -1], ids=["name first", "mapping first"])
def test_a_plugin_of_every_kind_can_be_chosen_and_given_a_mapping(cli, order):
    config = assert_shown_runs(cli, *(f"{kind}={text}" for kind, pair in CHOICES.items() for text in pair[::order]))
    assert {kind: config[kind]["name"] for kind in CHOICES} == {kind: name for kind, (name, _) in CHOICES.items()}
    assert config["inference"]["level"] == 0.9


@pytest.mark.parametrize(
    "overrides",
    [
        ["inference={level:0.9}", "inference={exact_up_to:50}"],
        ["alpha={points:3}", "alpha.points=4", "alpha={points:5}"],
        ["alpha.points=4", "alpha={points:5}", "alpha.points=6"],
        ["~data.covariates", "seed=3", "~alpha"],
        ["data.time=income", "data.horizons=[20.0]", "response.formula=age"],
    ],
    ids=["two mappings", "the mapping last", "the key last", "resets", "censoring"],
)
def test_so_it_is_however_the_keys_are_given(cli, overrides):
    assert_shown_runs(cli, *overrides)


def test_a_scenario_that_chooses_a_plugin_keeps_a_mapping_that_was_typed():
    config = running("+scenarios={plain:{inference:sandwich}}", "inference={level:0.9}")
    assert (config["inference"]["name"], config["inference"]["level"]) == ("sandwich", 0.9)

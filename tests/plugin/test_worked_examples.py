"""The worked examples of docs/plugins.md give right answers, and true reports."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import studyrunner
from studyrunner import figures
from support import EXACT, ROOT, analyze, assert_matches, errors_from, field_study, trial, with_missing, words_of

BLOCKS = re.findall(
    r"^```python\n(# (plugins/\S+)\n.*?)^```", (ROOT / "docs/plugins.md").read_text("utf-8"), re.S | re.M
)


@pytest.fixture(autouse=True)
def examples(study_folder):
    for code, path in BLOCKS:
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text(code, encoding="utf-8")


def test_balancing_is_weighted_least_squares_predicted_at_the_population_s_means():
    frame = trial(50, sizes=(4, 4)).assign(p=0.4)
    found = analyze(frame, estimator="balancing", propensity={"name": "known", "column": "p"}, allocation="bernoulli")
    others = frame.groupby("g").A.transform("sum") - frame.A
    root = np.sqrt((0.3 / 0.4) ** others * (0.7 / 0.6) ** (3 - others) * frame.A).to_numpy()
    terms = np.column_stack([np.ones(len(frame)), frame[["x1", "x2"]] - frame[["x1", "x2"]].mean()])
    level, *_ = np.linalg.lstsq(root[:, None] * terms, root * frame.Y)[0]
    assert found["mean_outcome"].sel(stat="estimate", treatment=1, alpha=0.3) == pytest.approx(level)


def test_its_jackknife_equals_analyses_without_each_cluster_also_in_subgroups():
    frame = field_study(16, sizes=(8, 12))
    options = {"estimator": "balancing", "propensity": "logit", "allocation": "bernoulli", "subgroups": "sex"}
    found = analyze(frame, inference=EXACT, **options)
    without = [analyze(frame[frame.g != cluster], **options) for cluster in range(16)]
    for name in ("direct", "subgroup_direct"):
        estimates = np.array([results[name].sel(stat="estimate") for results in without])
        assert_matches(found[name].sel(stat="se"), np.sqrt(15 * estimates.var(axis=0)), 1e-5)


def test_its_report_is_about_its_own_weights():
    frame = with_missing(field_study())
    found, hajek = (analyze(frame, estimator=name, eligible="poor", missing="drop") for name in ("balancing", "hajek"))
    for name in ("balance_after", "balance_by_alpha"):
        assert np.abs(found[name]).max() < 1e-9 < 0.01 < np.abs(hajek[name]).max()
    assert_matches(found["mean_weight"], np.ones((2, 2)), 1e-9)
    rounded = found.assign(mean_weight=found["mean_weight"] + [0, 1e-11])
    assert figures.mean_weight(rounded).axes[0].get_ylim() == (0.95, 1.05)
    assert json.loads(found.attrs["study"])["adjusted_for"] == ["x1", "x2"]
    page = words_of(found)
    assert "We calibrated inverse probability weights" in page and "weights that the estimator made for itself" in page
    assert "outcome model" not in page


def test_a_sweep_pairs_it_with_hajek():
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ["x1", "x2"], "alpha": [0.3, 0.5]}
    runs = studyrunner.sweep(trial(60), {"estimator": ["hajek", "balancing"]}, **roles)
    hajek, balancing = (studyrunner.select_run(runs, number) for number in (0, 1))
    difference = studyrunner.compare(hajek, balancing, "direct")
    assert errors_from(balancing["direct"].sel(alpha=0.5), -1) < 3
    assert (balancing["direct"].sel(stat="se") < hajek["direct"].sel(stat="se")).all()
    assert (difference.sel(stat="se") < hajek["direct"].sel(stat="se")).all()
    assert "estimator=balancing" in str(studyrunner.summary(runs))


@pytest.mark.monte_carlo
def test_decaying_links_cover_their_simulated_truth(cli):
    choices = ["design=decaying_effects", "neighbours=decay", "estimator=linear_exposure", "propensity=logit"]
    others = ["f_alpha=none", "sensitivity=none", "alpha.values=[0.3,0.5]", "inference.exact_up_to=200", "report=false"]
    cli(
        "simulate",
        "study=example",
        *choices,
        *others,
        "data.where=village <= 50",
        "replicates=200",
        "workers=1",
        "output=out",
    )
    results = studyrunner.load("out")
    for name, at in {
        "direct": {"alpha": 0.3},
        "indirect": {"treatment": 0, "alpha_from": 0.3, "alpha_to": 0.5},
    }.items():
        estimate, _, lower, upper = results[name].sel(at).squeeze("method_name").transpose("stat", ...).values
        truth = results[f"{name}_truth"].sel(at).item()
        assert abs(estimate.mean() - truth) < 4 * estimate.std() / np.sqrt(200)
        assert np.mean((lower < truth) & (truth < upper)) > 0.9


@pytest.mark.parametrize("inner", ["hajek", "regression", "doubly_robust", "contextual"])
def test_the_wrapper_passes_on_all_that_an_estimator_is_asked(inner):
    frame = with_missing(field_study())
    plain = analyze(frame, estimator=inner, missing="drop")
    wrapped = analyze(frame, estimator={"name": "in_percent", "inner": {"name": inner}}, missing="drop")
    chosen = {"stat": ["estimate", "se"]}
    assert_matches(wrapped["direct"].sel(chosen), 100 * plain["direct"].sel(chosen), 1e-5)


def test_a_design_with_another_propensity_is_named_when_the_allocation_cannot_follow_it(cli):
    as_a_trial = ["propensity=trial", "propensity.arm=region", "allocation=as_assigned"]
    shown = cli("simulate", "study=example", "design=decaying_effects", *as_a_trial, "replicates=2", status=2).err
    assert "design=decaying_effects draws treatments from propensity=logit, which allocation=as_assigned" in shown


def test_the_built_in_estimator_that_is_advised_takes_a_plugins_links_with_weights(cli):
    choices = ["neighbours=decay", "data.subgroups=region", "sensitivity=none", "report=false"]
    assert "Use estimator=additive" in cli("run", "study=example", *choices, status=2).err
    assert "Each neighbour: One more unit of weight" in cli("run", "study=example", *choices, "estimator=additive").out

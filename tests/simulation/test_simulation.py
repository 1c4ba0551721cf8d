import numpy as np
import pandas as pd
import pytest
import xarray as xr

import studyrunner
from studyrunner.registry.names import current_registry
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.experiment import Experiment
from studyrunner.simulation.truth import true_means
from studyrunner.single_run import read_data
from support import assert_matches, enumerated, field_study, plugin, trial, vectors, with_missing

SMALL = ["study=paper_simulation", "design.n_clusters=60", "replicates=8", "alpha.values=[0.3,0.5]", "report=false"]
TABLE = {"path": "trial.csv", "outcome": "Y", "treatment": "A", "cluster": "g", "x": "east", "y": "north"}


@pytest.mark.parametrize("allocation", ["independent_logit", "cluster_effect", "spatial"])
@pytest.mark.parametrize("design", ["paper", "table"])
def test_true_values_against_enumeration(design, allocation):
    trial(8, sizes=(1, 5)).to_csv("trial.csv")
    options = {
        "paper": {"n_clusters": 5, "cluster_size": [1, 5]},
        "table": {"direct": -1, "spillover": 3, "interaction": 2},
    }
    slopes = [0.5, 0, 0, 0] if design == "paper" else [0.5]
    config = {
        "design": {"name": design, **options[design]},
        "data": TABLE | {"covariates": ["x1"]},
        "allocation": {"name": allocation, "coefficients": slopes},
        "f_alpha": {"name": "discrete", "values": [0.2, 0.6], "baseline": [0.25, 0.75], "counterfactual": [1, 0]},
        "alpha": {"values": [0.2, 0.6]},
        "cluster_weights": "size",
    } | {"clustering": "column", "propensity": "logit", "estimator": "ipw", "inference": "sandwich"}
    settings = build_settings(SimulationSettings, config, current_registry())
    experiment = Experiment(settings, read_data(settings)[0] if design == "table" else None)
    population, totals = experiment.population, 0
    precise = plugin("allocation", allocation, **({"tolerance": 2e-4} if allocation == "spatial" else {}))
    for i, part in enumerate(population.sample.clusters):
        cluster, units = population.sample.take(np.array([i])), np.arange(part.start, part.stop)
        every = vectors(len(units)).astype(int)
        mass = enumerated(precise, cluster, 0.5 * cluster.covariates.values[:, 0], [0.2, 0.6])[0]
        outcomes = population.outcome(units, every, every.sum(axis=1, keepdims=True) - every)
        given = [(((every == a) * outcomes).T @ mass / ((every == a).T @ mass)).sum(axis=0) for a in (0, 1)]
        totals += np.array([*given, outcomes.sum(axis=1) @ mass])
    expected = totals / population.sample.clusters.n_units
    found = true_means(population, experiment.counterfactual, experiment.targets)
    assert len(found) == (16 if allocation == "spatial" else 1)
    expected = np.column_stack([expected, expected @ [0.25, 0.75], expected[:, 0]])
    assert_matches(found.mean(axis=0)[0], expected, 1e-3 if allocation == "spatial" else 1e-7)


@pytest.mark.monte_carlo
def test_the_papers_simulation_at_a_reduced_size(cli):
    cli(
        "simulate",
        *SMALL,
        "design.n_clusters=400",
        "design.cluster_size=[4,8]",
        "replicates=200",
        "workers=1",
        "output=out",
    )
    summary, simulation = pd.read_csv("out/summary.csv"), xr.load_dataset("out/simulation.nc")
    assert simulation.direct.dims == ("method_name", "replicate", "stat", "alpha")
    assert len(summary) == 2 * (4 + 2 + 2 + 4 + 4 + 2)
    known = summary[summary.method == "true_propensity"]
    assert (known.bias.abs() < 4 * known.bias_se).all()
    assert summary.coverage.between(0.9, 1).all() and (summary.truth_se == 0).all()
    row = summary.query("estimand == 'direct' and alpha == 0.3").iloc[1]
    estimate, se, lower, upper = simulation.direct.sel(method_name="estimated_propensity", alpha=0.3).values.T
    covered = np.mean((lower <= row.truth) & (row.truth <= upper))
    expected = [
        estimate.mean() - row.truth,
        estimate.std(ddof=1),
        se.mean(),
        covered,
        np.sqrt(covered * (1 - covered) / 200),
    ]
    np.testing.assert_allclose(row[["bias", "sd", "mean_se", "coverage", "coverage_se"]].astype(float), expected)


@pytest.mark.end_to_end
def test_the_number_of_workers_changes_nothing(cli):
    for workers in (1, 2):
        cli("simulate", *SMALL, f"workers={workers}", f"output=w{workers}")
    xr.testing.assert_identical(studyrunner.load("w1"), studyrunner.load("w2"))


@pytest.mark.parametrize("resample", ["true", "false"])
@pytest.mark.monte_carlo
def test_a_users_table_gives_unbiased_ipw_under_the_true_propensity(cli, resample):
    trial(60, sizes=(2, 4)).to_csv("trial.csv")
    data = [f"data.{key}={value}" for key, value in TABLE.items()]
    design = ["design.direct=-1", "design.spillover=-2", f"design.resample_clusters={resample}", "allocation=bernoulli"]
    method = ["methods={true:{true_propensity:true}}", "estimator=ipw", "inference=sandwich", "alpha.values=[0.3,0.5]"]
    cli(
        "simulate",
        *data,
        "data.covariates=[x1]",
        *design,
        *method,
        "replicates=400",
        "workers=1",
        "report=false",
        "output=out",
    )
    summary = pd.read_csv("out/summary.csv")
    assert summary.query("estimand == 'direct'").truth.tolist() == pytest.approx([-1, -1])
    assert summary.query("estimand == 'indirect' and alpha_to == 0.5").truth.tolist() == pytest.approx([-0.4, -0.4])
    assert (summary.bias.abs() < 4 * summary.bias_se).all()


def test_failed_replicates_are_counted(cli):
    tiny = ["design.n_clusters=8", "design.cluster_size=[2,3]", "replicates=30", "workers=1", "output=out"]
    outcome = cli("simulate", *SMALL, *tiny)
    summary, simulation = pd.read_csv("out/summary.csv"), studyrunner.load("out")
    failed = int((simulation.failure.sel(method_name="estimated_propensity") != "").sum())
    assert failed > 0 and f"{failed} of 30 replicates failed for estimated_propensity" in outcome.err
    assert not (simulation.failure.sel(method_name="true_propensity") != "").any()
    lacking = simulation.mean_outcome.sel(stat="estimate", treatment=0, alpha=0.3).isnull().sum("replicate").to_series()
    assert summary.groupby("method").failed.first().to_dict() == lacking.to_dict()  # with what is not estimable
    assert lacking["estimated_propensity"] >= failed


@pytest.mark.end_to_end
def test_simulations_sweep_resume_and_reproduce(cli, tmp_path):
    command = ["simulate", "-m", *SMALL, "allocation=bernoulli,spatial", "design.n_clusters=12", "replicates=3"]
    command += ["workers=1", "output=out", "report=true"]
    cli(*command)
    assert "0 to run, 2 already done" in cli(*command).out
    errors = pd.read_csv("out/summary.csv").groupby("allocation").truth_se.max()
    assert errors["bernoulli"] == 0 < errors["spatial"] < 1e-3
    assert "allocation=spatial" in (tmp_path / "out/report.html").read_text()
    assert "agree exactly" in cli("reproduce", "out").out


@pytest.mark.monte_carlo
def test_the_calibration_study_at_a_reduced_size(cli, shared):
    data = f"data.path={shared}/data/power_plants.csv"
    only = ["~methods.ipw_jackknife", "~methods.doubly_robust_jackknife"]
    cli("simulate", "study=ozone_calibration", data, *only, "replicates=60", "report=false", "output=out")
    summary = pd.read_csv("out/summary.csv")
    effects = summary[summary.estimand.isin(["direct", "indirect"])].groupby("method")
    assert effects.coverage.mean()["hajek_jackknife"] > 0.92 and effects.coverage.mean()["ipw_sandwich"] < 0.85
    rmse = summary.query("estimand == 'indirect' and treatment == 0 and alpha_from == 0.1 and alpha_to == 0.4")
    assert rmse.set_index("method").rmse.pipe(lambda r: r["hajek_jackknife"] < r["ipw_sandwich"] / 3)


@pytest.mark.parametrize("rate", [0.3, 0.7])
@pytest.mark.monte_carlo
def test_intervals_cover_when_attrition_depends_on_treatment(cli, rate):
    trial(200, sizes=(6, 10)).to_csv("trial.csv")
    study = [*(f"data.{key}={value}" for key, value in TABLE.items()), "data.covariates=[x1]", "design.spillover=5"]
    study += ["design.direct=2", "design.resample_clusters=true", "propensity=two_stage", "propensity.levels=[0.3,0.7]"]
    study += [f"attrition.rate={rate}", "attrition.own=-0.7", "attrition.share=0.7", "attrition.covariates={x1:0.5}"]
    study += ["methods={right:{},wrong:{response:by_cluster}}", "inference.exact_up_to=0", "alpha.values=[0.3,0.7]"]
    cli("simulate", *study, "replicates=200", "workers=1", "report=false", "output=out")
    summary = pd.read_csv("out/summary.csv").set_index("method")
    assert summary.coverage["right"].mean() > 0.92 > summary.coverage["wrong"].mean()
    assert (summary.bias.abs() < 4 * summary.bias_se)["right"].all()


@pytest.mark.parametrize("resample", ["true", "false"])
@pytest.mark.monte_carlo
def test_a_simulation_follows_every_role(cli, resample):
    frame = with_missing(field_study(60, sizes=(3, 5)))
    frame.to_csv("trial.csv")
    study = [*(f"data.{key}={value}" for key, value in TABLE.items()), "data.eligible=poor", "data.weight=s"]
    study += ["data.subgroups=sex", "data.missing=drop", "design.spillover=-2", f"design.resample_clusters={resample}"]
    study += ["methods={true:{true_propensity:true}}", "estimator=ipw", "inference=sandwich", "alpha.values=[0.3,0.5]"]
    assert "only neighbours" in cli("simulate", *study, "replicates=200", "workers=1", "output=out").err
    summary = pd.read_csv("out/summary.csv")
    assert (summary.bias.abs() < 4 * summary.bias_se).all()
    reached = frame.query("poor == 0").dropna().g.drop_duplicates().map(frame.groupby("g").poor.any()).mean()
    rows = summary.query("estimand == 'subgroup_indirect' and subgroup == 'ineligible' and alpha_to == 0.5")
    assert rows.truth.tolist() == pytest.approx([-0.4 * reached])


def test_a_design_with_its_own_units_refuses_the_roles_of_a_table(cli):
    assert "design=paper makes its own units" in cli("simulate", *SMALL, "data.eligible=poor", status=2).err

"""The studies in ../shared that have missing outcomes, ineligible units, pure controls or two tables."""

import pandas as pd
import pytest

import studyrunner
from support import assert_matches, warnings_of

CASE = ["data.outcome=y", "data.treatment=a", "data.cluster=g"]


@pytest.fixture
def run(cli, shared):
    def run(file, *options, status=0):
        outcome = cli(
            "run", f"data.path={shared / file}", *options, "report=false", "output=out", "overwrite=true", status=status
        )
        return outcome.err if status else studyrunner.load("out")

    return run


def covers(effect, truth):
    return bool(effect.sel(stat="lower") < truth < effect.sel(stat="upper"))


def test_missing_outcomes(run):
    design = ["propensity=two_stage", "propensity.levels=[0.3,0.7]", "alpha.values=[0.3,0.7]"]
    results = run("cases/missing_outcomes.csv", *CASE, *design, "data.missing=drop")
    assert covers(results.indirect[:, 0, 0, 1], 2) and covers(results.direct[:, 1], 2)


def test_ineligible(run):
    assert "'data.eligible=poor >= 1'" in run("cases/ineligible.csv", *CASE, "data.covariates=[poor]", status=2)
    results = run("cases/ineligible.csv", *CASE, "data.eligible=poor", "propensity=offered", "propensity.column=arm")
    assert (
        covers(results.subgroup_indirect.sel(subgroup="ineligible")[:, 0, 0, 1], 1.2) and results.direct.isnull().all()
    )
    # Own treatment is what the eligible gain beyond the ineligible, if spillover is the same for both.
    own = {(1, 1): 1, (0, 0): -1, (0, 1, "ineligible"): -1, (0, 0, "ineligible"): 1}
    assert covers(studyrunner.contrast(results, own), 2)


def test_pure_controls(run):
    results = run("cases/pure_controls.csv", *CASE).sel(alpha_from=0, alpha_to=0.8)
    assert covers(results.indirect[:, 0], -1.6) and covers(results.total, -2.6) and covers(results.overall, -2.4)
    assert results.direct.sel(alpha=0).isnull().all()


def test_one_treated_at_most(run):
    results = run("cases/one_treated_at_most.csv", *CASE, "alpha.values=[0.2,0.5]")
    assert results.indirect[:, 1, 0, 1].isnull().all() and results.indirect[:, 0].notnull().all()


def test_singletons(run):
    assert "singletons" in warnings_of(run("cases/singletons.csv", *CASE, "alpha.values=[0,1]"))
    results = run("cases/singletons.csv", *CASE, "alpha.values=[0,1]", "data.target=cluster_size() > 1")
    assert covers(results.indirect[:, 0, 0, 1], 2)


def test_two_tables_against_the_authors_package(run, shared, reference):
    expected = reference["bipartite"]
    results = run(
        "cases/bipartite_sources.csv",
        *(f"data.outcome_path={shared}/cases/bipartite_outcomes.csv", "data.outcome_key=closest_int", "data.id=id"),
        *("data.outcome=Y", "data.treatment=A", "data.cluster=neigh", "data.covariates=[X1,X2]"),
        *("allocation=bernoulli", "estimator=ipw", "inference=sandwich", f"alpha.values={expected['alphas']}"),
    )
    assert_matches(results.propensity_coefficient, list(expected["coefficients"].values()), 1e-4)
    for name in ("mean_outcome", "direct", "indirect"):
        assert_matches(results[name].sel(stat="estimate"), expected["estimated_propensity"][name], 1e-4)
        assert_matches(results[name].sel(stat="se"), expected["estimated_propensity"][f"{name}_se"], 1e-4)


def test_deworming(run, shared):
    study = ["data.outcome=infected", "data.treatment=treated", "data.cluster=school", "data.missing=drop"]
    study += ["propensity=offered", "propensity.column=offered", "alpha.values=[0,0.65]"]
    error = run("data/deworming.csv", *study, status=2)
    assert "line 29808 (cluster 166)" in error
    study += [f"data.where={error.partition('data.where: ')[2].strip()}"]
    results = run(
        "data/deworming.csv", *study, "allocation=cluster_effect", "allocation.sd=null", "response=by_cluster"
    )
    means = (
        pd.read_csv(shared / "data/deworming.csv").query("treated == 0").groupby(["offered", "school"]).infected.mean()
    )
    difference = means.groupby("offered").mean().diff().iloc[1]
    assert difference == pytest.approx(-0.09, abs=0.005)
    assert float(results.indirect[0, 0, 0, 1]) == pytest.approx(difference, abs=0.035)  # half its standard error


def test_voters(run):
    study = ["data.outcome=voted02p", "data.cluster=family", "data.where=hsecontact == 1 and treatment != 3"]
    study += ["data.treatment=reached == 1 and treatment == 1", "allocation=bernoulli", "alpha.values=[0,0.5]"]
    assert float(run("data/voters.rdata", *study).indirect[0, 0, 0, 1]) == pytest.approx(0.03, abs=0.005)

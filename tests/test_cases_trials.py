"""The inputs under trials/ in the shared cases, and real trials in blocks against other software."""

import re
import shlex

import pandas as pd
import pytest

import studyrunner
from support import assert_matches, warnings_of

ROLES = ["data.outcome=y", "data.cluster=site", "report=false", "output=out", "overwrite=true"]


@pytest.fixture
def run(cli, shared):
    return lambda name, *keys, **options: cli(
        "run", f"data.path={shared}/cases/trials/{name}.csv", *ROLES, *keys, **options
    )


def holds(effect, truth):
    return bool(((effect[2] < truth) & (truth < effect[3])).all())


def test_whole_clusters_that_chose(run):
    study = ["whole_clusters_chose", "data.treatment=t", "data.covariates=[wealth]"]
    assert "propensity=cluster_logit" in run(*study, status=2).err
    run(*study, "propensity=cluster_logit")
    assert holds(studyrunner.load("out").overall[:, 0, 1], 0)


@pytest.mark.parametrize(
    ("name", "treated", "arms", "truth"), [("two_active_arms", "drug", 2, 1), ("seven_arms", "a", 6, 0)]
)
def test_the_hint_leads_to_every_arms_contrast(run, name, treated, arms, truth):
    study = [name, "study=trial", f"data.treatment=arm=='{treated}'", "propensity.arm=arm"]
    run(*study, *shlex.split(run(*study, status=2).err.rpartition("as in ")[2].strip().rstrip(".")))
    lower, upper = studyrunner.load("out").arm_overall_band[:, 0, 1:]
    assert len(lower) == arms and (lower < truth).all() and (truth < upper).all()


def test_pairs(run):
    run("pairs", "study=trial", "data.treatment=t", "propensity.arm=t", "propensity.blocks=pair")
    assert studyrunner.load("out").overall[2:, 0, 1].round(2).values.tolist() == [0.25, 0.42]


def test_binary(run):
    study = ["study=trial", "data.outcome=ill", "data.treatment=t", "propensity.arm=t", "data.covariates=[age]"]
    shown = run("binary", *study, "estimator=doubly_robust")
    assert re.search(r"Effectiveness .* 0.486 +\(0.400, 0.560\)", shown.out) and shown.out.count("Risk  ") == 2
    assert "not estimable" not in shown.out and not shown.err


def test_one_empty_cluster(run):
    warning = run("one_empty_cluster", "study=trial", "data.treatment=t", "propensity.arm=arm").err
    assert "1 had only treated or only untreated" in warning and "Check the treatments in lines" in warning


def test_sizes_differ(run):
    warning = run("sizes_differ", "study=trial", "data.treatment=t", "propensity.arm=t", "cluster_weights=size").err
    assert "sizes differ by arm" in warning and "formula" not in warning


def test_half_of_each_site(run, shared):
    """The file's own mean difference is 0.856, nearly three standard errors under the 1 that made it."""
    run("half_of_each_site", "study=trial", "data.treatment=t")
    differences = (
        pd.read_csv(shared / "cases/trials/half_of_each_site.csv").pivot_table("y", "site", "t").diff(axis=1)[1]
    )
    assert_matches(studyrunner.load("out").direct[:2, 0], [differences.mean(), differences.sem()], 1e-9)


@pytest.mark.parametrize(
    ("name", "keys", "said"),
    [
        ("two_active_arms", ["data.treatment=arm=='drug'", "data.where=arm!='diet'"], "init s propensity.arm=arm\n"),
        ("half_of_each_site", ["data.treatment=t"], "init s propensity.arm=null\n"),
    ],
)
def test_init_drafts_a_design_that_it_has_run(cli, shared, name, keys, said):
    assert said in cli("init", "s", f"data.path={shared}/cases/trials/{name}.csv", *ROLES[:2], *keys).out


def test_candidates(cli, shared):
    out = cli("init", "s", f"data.path={shared}/cases/trials/candidates.csv").out
    assert "Candidates for cluster: borough (30 values).\nCandidates for arm: arm (3 values)." in out


def test_the_awards_match_estimatr(shared, reference):
    expected = reference["blocks"]["awards_without_pair_7"]
    design = {"name": "trial", "arm": "treated", "blocks": "pair"}
    roles = {"outcome": "y", "treatment": "treated", "cluster": "school_id", "where": "pair != 7"}
    found = studyrunner.analyze(shared / "data/awards.csv", propensity=design, permutations=1000, **roles)
    assert_matches(found.overall[:, 0, 1], [expected["equal"][key] for key in ("estimate", "se", "low", "high")], 1e-6)
    assert found.test_p_value.item() == expected["exact_sign_flip_p_equal"] and not warnings_of(found)


def test_all_six_arms_of_wash_from_one_command(cli, shared, reference):
    data = [f"data.path={shared}/data/wash.rda", "data.outcome=laz", "data.cluster=clusterid", "data.where=svy == 2"]
    design = ["study=trial", "propensity.arm=tr", "propensity.control=Control", "propensity.blocks=block"]
    cli("run", *data, *design, "data.missing=drop", "response=by_cluster", "report=false", "output=out")
    found = studyrunner.load("out")
    assert found.attrs["degrees_of_freedom"] == 89 and found.sizes["arm"] == 7
    for arm, expected in reference["blocks"]["wash_against_control"].items():
        estimate, se, _, _ = found.arm_overall.sel(arm_from="Control", arm_to=arm).values
        assert [estimate, se] == pytest.approx([expected["estimate"], expected["se"]], abs=5e-6)

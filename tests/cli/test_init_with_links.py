"""`init` with a table of links, on a lottery, and on columns that only look like times."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

import studyrunner
from link_layouts import Village
from support import censored, randomised, trial

STUDY = Path("s/conf/study/main.yaml")
VILLAGE = Village.drawn(n_villages=30)
ROLES = ["data.path=units.csv", "data.outcome=Y", "data.treatment=A"]
LINKS = ["data.id=id", "neighbours.path=links.csv", "neighbours.directed=true"]


def run_draft(cli, monkeypatch, uncommented=False):
    if uncommented:
        STUDY.write_text(re.sub(r"# (.*# design)$", r"\1", STUDY.read_text(), flags=re.M))
    monkeypatch.chdir("s")
    return cli("run", "study=main", "report=false", "output=out").out, studyrunner.load("out")


@pytest.mark.parametrize(("cluster", "methods"), [([], "clustering=none"), (["data.cluster=g"], "inference=jackknife")])
def test_it_shows_how_it_read_the_links_and_the_draft_runs(cli, monkeypatch, cluster, methods):
    VILLAGE.units.to_csv("units.csv", index=False)
    VILLAGE.wide().to_csv("links.csv", index=False)
    asked = cli("init", "s", *ROLES, "neighbours=edges", "neighbours.path=links.csv").out
    assert "Candidates for id: id." in asked and "data.id=COLUMN" in asked and "data.cluster=COLUMN" not in asked
    shown = cli("init", "s", "data.id=id", "neighbours.directed=true", *cluster).out
    assert "Each link goes from 'id' to 'friend1', 'friend2', 'friend3'." in shown
    assert f"There are {len(VILLAGE.source)} links" in shown and "studyrunner run study=main" in shown
    assert yaml.safe_load(STUDY.read_text())["neighbours"] == {"path": "../links.csv", "directed": True}
    out, found = run_draft(cli, monkeypatch)
    assert methods in out and VILLAGE.is_read_in(found)


def test_a_doubt_about_the_links_is_shown_and_can_be_settled_there(cli):
    VILLAGE.units.to_csv("units.csv", index=False)
    VILLAGE.every_pair().to_csv("links.csv", index=False)
    out = cli("init", "s", *ROLES, *LINKS).out
    assert "will not run" in out and "'neighbours.where=link > 0'" in out
    assert "studyrunner run study=main" in cli("init", "s", "neighbours.where=link > 0").out


def test_links_between_clusters_get_intervals_that_follow_them(cli, monkeypatch):
    VILLAGE.units.to_csv("units.csv", index=False)
    Village(VILLAGE.units, VILLAGE.source, (VILLAGE.target + 6) % 360).long().to_csv("links.csv", index=False)
    assert "So the clusters are not independent" in cli("init", "s", *ROLES, *LINKS, "data.cluster=g").out
    assert "inference=network" in run_draft(cli, monkeypatch)[0]


RNG = np.random.default_rng(0)
LOTTERIES = {
    "set numbers": (randomised(VILLAGE.units, arms=(0.5,)).A, "trial", "trial"),
    "nearly set numbers": (randomised(VILLAGE.units, arms=(0.34, *[0.5] * 8, 0.66)).A, "trial", "known"),
    "coin flips": (1 * (RNG.random(360) < 0.4), "two_stage", "known"),
}


@pytest.mark.parametrize("lottery", LOTTERIES)
@pytest.mark.parametrize("has_links", [False, True])
def test_a_lottery_within_clusters_is_recognised_and_runs_as_randomised(cli, monkeypatch, has_links, lottery):
    treatment, *propensities = LOTTERIES[lottery]
    VILLAGE.units.assign(A=treatment).to_csv("units.csv", index=False)
    VILLAGE.long().to_csv("links.csv", index=False)
    assert "a lottery within" in cli("init", "s", *ROLES, "data.cluster=g", *LINKS * has_links).out
    out, found = run_draft(cli, monkeypatch, uncommented=True)
    assert f"propensity={propensities[has_links]}" in out and '"randomised": true' in found.attrs["study"]
    assert not has_links or np.isfinite(found.indirect.sel(stat="estimate")[0, 5, -5])


def test_uptake_that_follows_a_covariate_is_no_lottery(cli):
    trial(60, sizes=(10, 14), sd=0).to_csv("units.csv", index=False)
    assert "lottery" not in cli("init", "s", *ROLES, "data.cluster=g", "data.covariates=[x1,x2]").out


@pytest.mark.parametrize("name", ["age_months", "travel_time", "days_absent", "n_followers", "duration", "time"])
def test_an_amount_beside_a_binary_outcome_is_no_time_of_follow_up(cli, name):
    frame = trial()
    frame.assign(Y=1 * (frame.Y > 4), **{name: np.exp(frame.x1).round(1)}).to_csv("units.csv", index=False)
    assert "was followed" not in cli("init", "s", *ROLES).out


def test_a_set_end_of_follow_up_shows_that_it_is_one(cli):
    frame = censored(trial())
    frame.assign(Y=frame.Y * (frame.t < 1), t=0, days_seen=frame.t.clip(upper=1)).to_csv("units.csv", index=False)
    assert "days_seen may be how long each unit was followed" in cli("init", "s", *ROLES).out

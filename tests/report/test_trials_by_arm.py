"""A trial of whole clusters, or of named arms, reads as one."""

import re

import numpy as np
import pandas as pd
import pytest

import studyrunner
from studyrunner import StudyError, figures
from studyrunner.report.prose.methods import run_methods
from support import ROOT, as_blocked, as_trial, in_blocks, randomised, warnings_of, with_missing, words_of

NOT_AIMED_AT = re.compile(r"α|alpha|[Dd]irect\b|not estimable|fixed number|share of others|coverage|Warning")
ARMS = ["none", "drug", "diet"]


def binary():
    frame = in_blocks([[0, 1] * 15], size=30)
    return frame.assign(Y=1 * (np.random.default_rng(0).random(len(frame)) < 0.4 - 0.2 * frame.A))


def test_a_cluster_randomised_trial_gives_risks_and_effectiveness_and_nothing_else():
    frame = binary()
    results = as_blocked(frame, {"blocks": None}, permutations=200)
    shown, risks = str(studyrunner.summary(results)), frame.groupby("A").Y.mean()
    assert re.search(rf"intervention +15 +450 +450 +{frame.Y @ frame.A}\n", shown)
    assert re.search(rf"Risk +control +{risks[0]:.3f}", shown) and "intraclass correlation" in shown
    assert re.search(rf"Risk ratio +intervention vs control +{risks[1] / risks[0]:.3f}", shown)
    assert f"an effectiveness of {1 - risks[1] / risks[0]:.1%}" in shown and re.search(r"0.005 +yes +200", shown)
    assert not NOT_AIMED_AT.search(shown) and not NOT_AIMED_AT.search(words_of(results))


def test_its_methods_name_the_design_and_the_model():
    results = as_blocked(in_blocks([[0, 1]] * 8), estimator="doubly_robust", cluster_weights="size", permutations=10)
    text = " ".join(run_methods(results).paragraphs)
    for phrase in ("formed 8 pairs", "the arm and the covariates x1 and x2", "jackknife over blocks", "Imai et al."):
        assert phrase in text
    assert "every possible assignment" in text and not NOT_AIMED_AT.search(text)


def test_every_arm_has_a_finding_and_one_that_fails_the_joint_interval_says_so():
    frame = in_blocks([ARMS] * 20)
    plain = as_blocked(frame, {"control": "none"}).arm_overall.sel(arm_from="none", arm_to="diet")
    frame["Y"] -= 0.99 * float(plain[2]) * (frame.arm == "diet")  # its own interval now only just excludes 0
    results = as_blocked(frame, {"control": "none"})
    diet, drug = (line for line in str(studyrunner.summary(results)).splitlines() if "assignment to" in line)
    assert (
        "“diet” raises" in diet and "its interval holds 0" in diet and "“drug” raises" in drug and "holds" not in drug
    )
    page = words_of(results)
    assert "All at once" in page and "effect of arm on Y" in page and not NOT_AIMED_AT.search(page)


def test_named_two_stage_arms_with_every_role_show_only_what_they_aim_at():
    frame = in_blocks([ARMS] * 12, size=12, coverage={"none": 0, "drug": 0.5, "diet": 0.5})
    frame = with_missing(frame).assign(sex=lambda f: f.index % 2)
    roles = {"missing": "drop", "subgroups": "sex", "received": "A > 0 and x2 < 1"}
    results = as_blocked(frame, {"control": "none"}, permutations=50, headline="indirect", **roles)
    page = words_of(results)
    assert all(words in page for words in ("In “diet”, being assigned", "drug vs none", "Per taker", "sex=1"))
    assert not re.findall(".*α.*", page) and "not estimable" not in page.partition("Uptake")[0] and "e-17" not in page
    assert "on the treated" not in page
    assert [label.get_text() for label in figures.arm_effect(results).axes[0].get_yticklabels()] == ["diet", "drug"]
    for draw in (figures.mean_outcome, figures.indirect_effect, figures.mean_weight, figures.balance):
        with pytest.raises(StudyError, match="named arms, and no α"):
            draw(results)


def test_a_single_arm_says_that_it_shows_no_spillover():
    page = words_of(as_trial(randomised(arms=(0.5,)), propensity="trial", permutations=100))
    assert "Within clusters, being treated lowers" in page and "shows no spillover" in page and "ndirect" not in page


def test_clusters_that_chose_are_not_said_to_be_randomised():
    results = as_blocked(binary(), estimator="regression")
    assert "randomis" in words_of(results)
    options = {"propensity": "cluster_logit", "sensitivity": "hidden_confounder", "x": None, "y": None}
    for estimator in ("regression", "hajek"):
        page = words_of(as_trial(binary(), estimator=estimator, **options))
        assert (
            "Treating a cluster lowers" in page
            and "After weighting" in page
            and "a cluster's odds" in page.replace("&#39;", "'")
        )
        assert page.count("randomis") == page.count("not take treatment as randomised") == 1 and "α" not in page


def test_a_sweep_of_named_arms_reports_and_reproduces(cli):
    in_blocks([ARMS] * 8).to_csv("t.csv")
    study = ["study=trial", "data.path=t.csv", "data.outcome=Y", "data.cluster=g", "propensity.arm=arm"]
    study += ["propensity.control=none", "permutations=50", "headline={effect:arm_overall,arm_to:drug}", "output=out"]
    shown = cli("run", "-m", *study, "propensity.blocks=null,block").out
    assert "Headline effect: Difference, drug vs none" in shown
    assert "agree exactly" in cli("reproduce", "out").out


def test_a_paired_trial_that_version_0_2_stored_keeps_its_intervals_and_reads_by_arm(cli):
    stored = ROOT / "tests/results/format_1/by_0_2/pairs"
    assert "The numbers agree" in cli("reproduce", stored).out
    run = studyrunner.select_run(studyrunner.load(stored), 0)
    assert "intervention vs control" in str(studyrunner.summary(run))
    assert "fixed number" not in " ".join(run_methods(run).paragraphs)


@pytest.mark.parametrize("arms", [{"control": 0}, {}], ids=["named arms", "arms of 0% and 100%"])
def test_weak_uptake_is_warned_of_where_whole_clusters_are_assigned(arms):
    frame = in_blocks([[0, 1] * 15])
    lot = np.random.default_rng(0).random(len(frame))
    for gain, is_weak in ((0.02, True), (0.6, False)):
        results = as_blocked(frame.assign(took=1 * (lot < 0.3 + gain * frame.A)), arms, received="took")
        assert ("the total effect on uptake has t as low as" in warnings_of(results)) == is_weak


def test_a_trial_of_whole_clusters_shows_its_links_without_a_map():
    frame = in_blocks([[0, 1] * 15]).reset_index(names="id")
    links = pd.DataFrame({"source": frame.id, "target": (frame.id + 9) % len(frame)})
    neighbours = {"neighbours": {"name": "edges", "directed": False}, "edge_table": links, "id": "id"}
    assert "Neighbours and coverage" in words_of(as_blocked(frame, estimator="additive", **neighbours))

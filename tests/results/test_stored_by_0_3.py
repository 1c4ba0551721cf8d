"""Results that version 0.3 stored load, report and reproduce, and the wrong ones are corrected with a reason."""

import re

import pytest

import studyrunner
from studyrunner.runner.comparison import compare
from support import ROOT, warnings_of, words_of

STORED = ROOT / "tests/results/format_1/by_0_3"
NARROWER = ["estimator=contextual added no term", "the model of response could not", "the model of censoring could not"]
REASONS = {
    "levels_in_a_trial": "arms out of the outcome model",
    "direct_in_a_level": "direct effect held some spillover",
    "whole_districts": "each cluster to have drawn its own arm",
    "number_eligible": "number of eligible units",
}


def test_a_simulation_reproduces(cli):
    assert "The numbers agree" in cli("reproduce", STORED / "simulation").out


def test_results_that_no_fault_touched_reproduce_and_the_models_that_are_now_wider_are_named(cli):
    shown = cli("reproduce", STORED / "right").out
    assert "The numbers agree" in shown
    assert all(f"In studyrunner 0.3.0, {model}" in shown for model in NARROWER)
    assert "0.3.0" not in str(studyrunner.summary(studyrunner.load(STORED / "right")))


def test_each_wrong_result_is_corrected_for_its_own_reason(cli):
    shown = cli("reproduce", STORED / "wrong", "output=out", status=1).out
    for comparison in compare(studyrunner.load(STORED / "wrong"), studyrunner.load("out")):
        assert REASONS[comparison.label] in " ".join(comparison.reasons) and REASONS[comparison.label] in shown


@pytest.mark.parametrize("label", ["levels_in_a_trial", "direct_in_a_level", "number_eligible"])
def test_the_report_of_a_wrong_result_says_so(label):
    words = words_of(studyrunner.select_run(studyrunner.load(STORED / "wrong"), label))
    assert re.search(f"{REASONS[label]}.*studyrunner reproduce", words)


def test_links_and_times_that_were_read_rightly_reproduce_and_each_misreading_is_explained(cli):
    stored, expected = (
        STORED / "links_and_times",
        {
            "wide": "misread the columns or the ids of this table of links",
            "labels": "took the code 1 for the event",
            "digits": "written as digits",
            "rounding": "where rounding had moved a time",
            "radius": "at exactly the distance",
        },
    )
    cli("reproduce", stored, "output=out", status=1)
    then, now = studyrunner.load(stored), studyrunner.load("out")
    comparisons = {comparison.label: comparison for comparison in compare(then, now)}
    for label, words in expected.items():
        (reason,) = comparisons[label].reasons
        assert words in reason
    for label in ("right_links", "right_times"):
        assert comparisons[label].difference < 1e-6
        assert "link" not in warnings_of(studyrunner.select_run(now, label))
    methods = " ".join(words_of(studyrunner.select_run(then, "wide")).split())
    assert "a table of links tied it" in methods and "No link was lost" not in methods  # which 0.3 did not record

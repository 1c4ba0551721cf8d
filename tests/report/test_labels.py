"""`data.labels` puts the user's words in every table, figure and sentence, and changes no number."""

import html
import re
from pathlib import Path

import matplotlib.text
import pytest

import studyrunner
from studyrunner import StudyError
from studyrunner.report.choice.sweep_runs import run_labels
from studyrunner.report.contents import contents
from support import QUICK, analyze, as_blocked, as_trial, censored, field_study, in_blocks, randomised, trial, words_of

WORDS = {
    "Y": "days of illness",
    "A": "vaccination",
    "x1": "age in years",
    "x2": "household income",
    "sex": "Sex",
    "sex=F": "women",
    "poor": "poverty",
    "s": "survey weight",
}
ROLES = {"outcome": "Y", "treatment": "A", "cluster": "g", "alpha": [0.3, 0.5], "inference": "sandwich"}


def all_a_reader_sees(results):
    """Without the warnings and settings, which name columns as the analyst must type them."""
    page = studyrunner.write_report(results).read_text().partition("<h2>Provenance")[0]
    page = re.sub(r"<(script|style|pre|code).*?</\1>|<h2 id=\"warnings\">.*?</ul>", " ", page, flags=re.S)
    drawn = [
        text.get_text() for draw in contents(results).figures.values() for text in draw().findobj(matplotlib.text.Text)
    ]
    return " ".join([*re.sub(r"<[^>]*>", " ", page).split(), *" ".join(drawn).split()])


def names_in(text, names):
    return re.findall(rf".{{0,40}}(?<![\w'’;])(?:{'|'.join(names)})(?![\w-]).{{0,20}}", text)


def test_a_run_names_no_labelled_column():
    options = {"eligible": "poor", "weight": "s", "subgroups": "sex", "covariates": ["x1", "x2", "sex"]}
    results = analyze(field_study(), estimator="contextual", sensitivity="hidden_confounder", labels=WORDS, **options)
    seen = all_a_reader_sees(results)
    assert not names_in(seen, ["Y", "x1", "x2", "sex"]) and "Only units with poverty" in seen
    assert "Effects of vaccination on days of illness" in seen and "Sex: women" in seen and "Sex: M" in seen
    assert "“age in years” is <code>x1</code>" in Path("report.html").read_text()
    assert "Effects of vaccination on days of illness" in str(studyrunner.summary(results))
    assert "effects of vaccination on days of illness" in repr(studyrunner.table(results))


@pytest.mark.parametrize(
    "arms", [{"drug": "Tablets", "none": "Usual care"}, {"arm": {"drug": "Tablets", "none": "Usual care"}}]
)
def test_arms_go_by_their_labels(arms):
    frame = censored(in_blocks([["none", "drug", "diet"]] * 20))
    results = as_blocked(frame, {"control": "none"}, time="t", horizons=[0.5, 1], labels=WORDS | arms)
    seen = all_a_reader_sees(results)
    assert not names_in(seen, ["drug", "vs none", "x1", "Y"]) and "Tablets vs Usual care" in seen and "diet vs" in seen


def test_two_arms_coded_as_numbers_go_by_their_labels():
    results = as_blocked(in_blocks([[0, 1]] * 10), labels={"arm": {0: "Placebo", 1: "Vaccine"}})
    assert "Vaccine vs Placebo" in words_of(results)


def test_scenarios_and_swept_values_go_by_their_labels():
    scenarios = {"base": {}, "no_x": {"covariates": []}}
    labels = WORDS | {"no_x": "Without covariates", "base": "Main analysis", "estimator=regression": "outcome model"}
    grid = {"estimator": ["hajek", "regression"]}
    sweep = studyrunner.sweep(trial(), grid, scenarios, covariates=["x1"], labels=labels, **ROLES)
    seen = all_a_reader_sees(sweep)
    assert not names_in(seen, ["no_x", "base", "estimator=regression", "Y"])
    assert "Without covariates (outcome model)" in seen and "Main analysis (estimator=hajek)" in seen
    assert sweep["label"].values[0] == "base estimator=hajek"  # by which programs select a run
    assert "days of illness" in words_of(studyrunner.select_run(sweep, 0))


def test_outcomes_with_the_same_words_are_not_taken_for_one():
    frame, labels = trial().eval("Z = -Y"), {"Y": "score", "Z": "score"}
    page = words_of(studyrunner.sweep(frame, {"outcome": ["Y", "Z"]}, labels=labels, **ROLES))
    assert "Findings for score (Y)" in page and "Findings for score (Z)" in page


def test_a_column_named_like_a_word_of_the_methods_leaves_that_word_alone():
    frame = trial().rename(columns={"x1": "treatment", "x2": "cluster"})
    labels = {"treatment": "earlier therapy", "cluster": "disease type"}
    page = words_of(analyze(frame, covariates=["treatment", "cluster"], estimator="regression", labels=labels))
    assert "We modelled treatment by" in page and "covariates earlier therapy and disease type" in page


@pytest.mark.parametrize(
    "typed",
    [
        "data.labels.illness=Days ill, in all (2020)",
        "data.labels={illness:'Days ill, in all (2020)'}",
        "+data.labels.illness='Days ill, in all (2020)'",
    ],
)
def test_new_labels_reach_the_report_and_run_nothing_again(cli, monkeypatch, typed):
    before = cli("run", *QUICK, "output=out")
    monkeypatch.setattr("studyrunner.runner.jobs.analyze_intake", None)
    after = cli("run", *QUICK, "output=out", typed)
    assert "Days ill, in all (2020)" in after.out and "Days ill" not in before.out
    assert "Days ill, in all (2020)" in Path("out/record.json").read_text()


def test_a_scenario_may_add_labels_and_may_not_contradict_another(cli, study_folder):
    study = "# @package _global_\ndefaults: [demo, _self_]\nscenarios:\n  a: {data.labels.age: Age}\n  b: {%s}\n"
    Path("conf/study/two.yaml").write_text(study % "estimator: hajek, data.labels: {b: Weights alone}")
    assert "Weights alone" in cli("run", *QUICK[1:], "study=two").out
    Path("conf/study/two.yaml").write_text(study % "data.labels.age: Years")
    assert "calls age both 'Age' and 'Years'" in cli("run", *QUICK[1:], "study=two", status=2).err


@pytest.mark.parametrize("labels", ["Days ill", ["Y"], {"Y": ""}, {"Y": True}, {"Y": ["a"]}])
def test_labels_that_are_not_words_are_refused(labels):
    with pytest.raises(StudyError, match=r"data\.labels must"):
        analyze(trial(), labels=labels)


def test_a_column_and_its_values_are_labelled_on_the_command_line(cli):
    in_blocks([[0, 1]] * 8).rename(columns={"x1": "hh income", "arm": "study.arm"}).to_csv("t.csv")
    study = ["study=trial", "data={path:t.csv,outcome:Y,cluster:g}", "data.covariates=[hh income]", "output=out"]
    study += ["propensity.arm=study.arm", "propensity.control=0"]
    typed = [
        "study.arm=the programme",
        "study.arm=0=contrôle (usual)",
        "study.arm.1=cash & advice",
        "hh income='pay=net'",
    ]
    cli("run", *study, *(f"data.labels.{label}" for label in typed))
    page = html.unescape(words_of(studyrunner.load("out")))
    assert "Effects of the programme on Y" in page and "cash & advice vs contrôle (usual)" in page and "pay=net" in page


def test_a_scenario_does_not_take_the_label_of_the_column_that_it_drops():
    scenarios, roles = {"base": {}, "x2": {"covariates": ["x1"]}}, ROLES | {"covariates": ["x1", "x2"]}
    for labels, name in (WORDS, "x2"), (WORDS | {"scenario=x2": "without income"}, "without income"):
        assert run_labels(studyrunner.sweep(trial(), scenarios=scenarios, labels=labels, **roles))[1] == name


def test_a_swept_key_a_flag_a_time_and_an_arm_of_a_two_stage_trial_take_labels():
    sweep = studyrunner.sweep(trial(), {"seed": [0, 1]}, labels={"seed": "draw"}, **ROLES)
    assert list(run_labels(sweep).values()) == ["draw=0", "draw=1"]
    frame = censored(randomised()).assign(female=lambda f: f.x2 > 0)
    labels = {"female": {True: "women", False: "men"}, "t": "days on study", "arm": {0.25: "Low", 0.75: "High"}}
    page = words_of(as_trial(frame, time="t", horizons=1, subgroups="female", labels=labels))
    assert all(words in page for words in (" women ", "by 1 days on study", "“High” (the 75% arm)", "Low (0.25)"))

"""What a report says is true of what ran: who counts, what was fitted, and what was assumed."""

import re

import numpy as np
import pyreadstat
import pytest

import studyrunner
from studyrunner import StudyError
from studyrunner.report.prose.findings import assumptions, findings, subject
from studyrunner.report.prose.methods import run_methods
from support import (
    QUICK,
    analyze,
    as_trial,
    assert_matches,
    field_study,
    main_rows,
    randomised,
    trial,
    warnings_of,
    with_missing,
)


def methods(results):
    return " ".join(run_methods(results).paragraphs)


def page(results):
    return " ".join(studyrunner.write_report(results).read_text().split())


def test_a_target_is_named_and_counted_wherever_a_size_is_given():
    frame = trial(150, sizes=(1, 4))
    inside = frame[frame.groupby("g").A.transform("size") > 2]
    results, size = analyze(frame, target="cluster_size() > 2"), f"{len(inside)} units in {inside.g.nunique()} clusters"
    for text in (subject(results), str(studyrunner.summary(results)), methods(results)):
        assert size in text and "cluster_size() > 2" in text
    assert all("that count" in sentence for _, sentence in findings(results))
    assert f"of the {inside.g.nunique()} clusters that count" in " ".join(assumptions(results))
    assert "all units" not in page(results).lower()


@pytest.mark.parametrize("options", [{"target": "keen"}, {"cluster_weights": "size"}])
def test_a_programmes_coverage_is_that_of_the_target(options):
    frame = trial(150, sizes=(2, 12)).assign(keen=lambda table: table.groupby("g").A.transform("size") > 8)
    frame["p"] = np.where(frame.keen, 0.7, 0.3)
    frame["A"] = 1 * (np.random.default_rng(0).random(len(frame)) < frame.p)
    results = analyze(frame, propensity={"name": "known", "column": "p"}, program="odds_multiplier", **options)
    assert_matches(results.program_coverage[0], 0.7 if "target" in options else frame.p.mean(), 1e-9)


def test_findings_lead_with_supported_estimates():
    frame = trial(60, sizes=(12, 12), sd=0.6)
    with_expected = analyze(frame, alpha=np.arange(0.05, 0.6, 0.05).round(2), inference="jackknife")
    assert not any("weak" in sentence for _, sentence in findings(with_expected))
    results = with_expected.drop_vars("expected_clusters")  # as under an allocation for which they are not known
    assert 3 < results.effective_clusters.sel(treatment=1).where(results.mean_outcome[0, 1].notnull()).min() < 8
    assert "weak" in {row.support for row in main_rows(results)}
    assert not any("weak" in sentence for _, sentence in findings(results))


def test_a_finding_that_must_be_weak_says_so():
    assert all(
        "Its support is weak" in sentence for _, sentence in findings(analyze(trial(7, (6, 9)), propensity="logit"))
    )


@pytest.mark.parametrize("estimator", ["doubly_robust", "regression"])
def test_a_trials_methods_give_the_model_that_was_fitted(estimator):
    text = methods(as_trial(randomised().assign(Y=lambda table: 1 * (table.Y > 3)), estimator=estimator))
    assert (
        "logistic regression of the outcome on a level for each treatment in each arm and the covariates x1 and x2"
        in text
    )
    assert "share of others" not in text and "spline" not in text and "the mean of its residuals" in text


@pytest.mark.parametrize(
    ("options", "named", "unnamed"),
    [
        ({"propensity": {"name": "logit", "formula": "x1"}}, "x1", "x2"),
        ({"estimator": {"name": "regression", "formula": "x2"}}, "x2", "x1"),
        ({"estimator": "doubly_robust", "propensity": {"name": "logit", "formula": "1"}}, "x1 and x2", "no covariates"),
    ],
)
def test_only_what_was_adjusted_for_is_claimed(options, named, unnamed):
    results = analyze(trial(), **options)
    assert f"nothing beyond {named} drives" in assumptions(results)[-3 - (named == "x2")]
    assert unnamed not in " ".join(assumptions(results)) and f"no unmeasured confounding given {named}," in methods(
        results
    )


def test_outcomes_missing_only_among_the_ineligible_are_mentioned():
    frame = field_study()
    frame["Y"] = with_missing(frame).Y.where(frame.poor == 0, frame.Y)
    results = analyze(frame, eligible="poor", missing="drop")
    lacking = f"missing for {frame.Y.isna().sum()} of {(frame.poor == 0).sum()} units that cannot be treated"
    assert lacking in " ".join(assumptions(results)) and lacking in methods(results)
    assert "logistic regression on the share of others treated" in methods(results)


def test_missing_uptake_is_mentioned():
    frame = randomised().assign(D=lambda table: table.A.where(table.index % 5 > 0))
    text = methods(as_trial(frame, received="D", missing="drop"))
    assert f"treatment received was missing for {frame.D.isna().sum()} of" in text and "weighted the responders" in text


def test_a_sweep_says_where_no_tipping_point_was_computed(cli):
    shown = cli("run", "-m", *QUICK, "sensitivity=hidden_confounder,none").out
    assert re.search(r"sensitivity=none .*not computed", shown)


def test_a_label_has_its_columns_name_beside_it_once():
    pyreadstat.write_sav(trial().rename(columns={"Y": "attended"}), "t.sav", column_labels={"attended": "absent"})
    results = analyze("t.sav", outcome="attended")
    for text in (subject(results), str(studyrunner.summary(results)), methods(results)):
        assert text.count("“absent” (attended)") == 1


def test_compliers_are_never_named_without_the_assumption():
    results = as_trial(randomised().assign(D=lambda table: table.A * (table.x2 > 0)), received="D")
    texts = [str(studyrunner.summary(results)), page(results), methods(results)]
    texts += [results[f"complier_{name}"].long_name for name in ("direct", "indirect", "total")]
    for text in texts:
        assert "for each further unit that takes the treatment" in text and "On compliers" not in text
        assert "does nothing to the outcome of a unit whose own uptake it does not change" in text
    assert "That holds only if" in dict(findings(results))["Compliers"]


def test_uptake_cannot_define_subgroups():
    with pytest.raises(StudyError, match="'D' is the treatment received"):
        as_trial(randomised().assign(D=lambda table: table.A * (table.x2 > 0)), received="D", subgroups="D")


@pytest.mark.parametrize(
    ("between", "within", "words"),
    [(1, 0, "are the same within each cluster"), (1, 1, "differ between clusters"), (0, 1, None)],
)
def test_sampling_weights_that_are_ignored_are_named(between, within, words):
    frame = trial(80).assign(s=lambda table: 4.0 ** (between * (table.g % 2) + within * (table.x2 > 0)))
    results = analyze(frame, weight="s")
    assert (words in warnings_of(results)) if words else "sampling weights" not in warnings_of(results)
    assert "acted only within clusters" in methods(results)
    assert "sampling weights" not in warnings_of(analyze(frame, weight="s", cluster_weights="size"))


def test_ipw_warns_if_the_outcomes_level_would_explain_an_effect(cli):
    assert "even for a constant outcome" in cli("run", "study=demo", "estimator=ipw", "report=false").err
    centred = trial(150).assign(Y=lambda table: table.Y - table.Y.mean() + 0.05)
    assert "constant outcome" not in warnings_of(analyze(centred, estimator="ipw"))

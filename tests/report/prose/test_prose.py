"""What a report says in words, and what it hands to a paper."""

import json
import re
from pathlib import Path

import pyreadstat
import pytest

import studyrunner
from studyrunner import StudyError, plugin
from studyrunner.messages import warning_kind
from studyrunner.plugin.base import KINDS, own_description
from studyrunner.registry.names import registry_for
from studyrunner.report.prose.findings import assumptions, findings
from studyrunner.report.prose.methods import run_methods
from studyrunner.report.prose.references import bibtex
from studyrunner.report.tables.markup import TextTable, as_latex, as_markdown
from support import QUICK, ROOT, analyze, as_trial, field_study, randomised, trial, warnings_of, with_missing


def told(results):
    return dict(findings(results))


def test_findings_use_the_files_labels_and_the_stored_numbers():
    pyreadstat.write_sav(trial(150), "t.sav", column_labels={"Y": "Days ill", "A": "Vaccinated", "x1": "Age"})
    results = analyze("t.sav")
    estimate, _, lower, upper = results.indirect[:, 0, 0, 1].values
    assert list(told(results)) == ["Own treatment", "Spillover", "Overall"]
    assert told(results)["Spillover"] == (
        f"Raising coverage from 30% to 50% lowers “Days ill” among the untreated by an estimated {-estimate:.3f} "
        f"(95% interval {-upper:.3f} to {-lower:.3f})."
    )
    assert "nothing beyond “Age” (x1) and x2 drives both" in " ".join(assumptions(results))
    assert (
        run_methods(results)
        .paragraphs[0]
        .startswith("We studied the effect of “Vaccinated” (A) on “Days ill” (Y) among")
    )


def test_a_direction_is_claimed_only_if_the_interval_has_one():
    frame = trial(150)
    assert " raises Y " in told(analyze(frame.assign(Y=-frame.Y)))["Own treatment"]
    noise = analyze(frame.assign(Y=frame.index % 2))
    assert noise.direct[2, 0] < 0 < noise.direct[3, 0]
    sentence = told(noise)["Own treatment"].replace("−", "-")
    assert f"changes the rate of Y by an estimated {100 * noise.direct[0, 0].item():.1f} percentage points" in sentence
    assert sentence.endswith("so the data leave its direction open.")


def test_findings_and_trust_follow_the_design():
    whole = as_trial(trial().assign(A=lambda f: f.g % 2), propensity={"name": "trial", "arm": "A"})
    assert told(whole)["Difference"].startswith("Compared with the control arm, assignment to the intervention arm")
    assert list(told(whole)) == ["Difference"]
    assert "takes treatment as randomised, in the arms that A gives" in " ".join(assumptions(whole))
    offered = told(as_trial(randomised().assign(D=lambda f: f.A * (f.x2 > -0.5)), received="D"))
    assert "being assigned" in offered["Own treatment"] and "only if assigned" in offered["Compliers"]
    field = analyze(with_missing(field_study()), eligible="poor", missing="drop", covariates=[])
    assert any("units that cannot be treated" in sentence for _, sentence in findings(field))
    assert re.search("adjusts for no covariates.*the outcome was missing for", " ".join(assumptions(field)))


def test_a_trials_findings_average_the_arms_and_admit_their_true_shares():
    results = as_trial(randomised(shares=(0.5, 0.75)))
    assert told(results)["Own treatment"].startswith(
        f"On average over the arms, being treated lowers Y by an estimated {-results.average_direct[0].item():.2f}"
    )
    assert re.search(r"share treated is (49|50)[.\d]*% in the 25% arm\.", " ".join(assumptions(results)))


def test_rows_that_were_left_out_are_counted_and_whole_clusters_bias_no_exposure():
    frame = trial().assign(x1=lambda f: f.x1.mask(f.g < 4))
    results, rows = analyze(frame, missing="drop"), frame.x1.isna().sum()
    assert "4 of 40 clusters went whole" in warnings_of(results) and "biases spillover" not in warnings_of(results)
    assert f"left out {rows} records" in run_methods(results).paragraphs[0] and f"{rows} rows with" in " ".join(
        assumptions(results)
    )


def test_headline_chooses_what_is_followed(cli):
    command = [
        "run",
        "-m",
        *QUICK,
        "data.subgroups=region",
        "sensitivity=hidden_confounder",
        "estimator=hajek,ipw",
        "output=out",
    ]
    assert "Headline effect: Overall, α 0.3 → 0.5" in cli(*command, "headline=overall").out
    out = cli(*command, "headline={effect:indirect,treatment:1,alpha_from:0.5,alpha_to:0.3,subgroup:'region=east'}").out
    value = studyrunner.select_run(studyrunner.load("out"), 0).subgroup_indirect[0, 0, 1, 1, 0].item()
    assert studyrunner.load("out").headline_effect.sel(run=0, stat="estimate") == value
    assert "Jobs: 0 to run" in out and re.search(
        rf"on the treated, α 0.5 → 0.3, in region=east.*hajek +{value:.2f}", out, re.S
    )
    assert (
        "because the run has no alpha = 0.4 (it has 0.3, 0.5)"
        in cli(*command, "headline={effect:direct,alpha:0.4}").out
    )
    backwards = analyze(trial(), headline={"effect": "total", "alpha_from": 0.5, "alpha_to": 0.3})
    assert findings(backwards)[0].lead == "Both together" and re.search(
        "Total +α 0.5 → 0.3", str(studyrunner.summary(backwards))
    )
    for headline, message in (
        ("overal", "Did you mean 'overall'"),
        ({"effect": "direct", "alpha_to": 1}, "Did you mean 'alpha'"),
    ):
        with pytest.raises(StudyError, match=message):
            analyze(trial(), headline=headline)


@pytest.mark.end_to_end
def test_a_sweep_over_outcomes_has_a_section_for_each(cli):
    command = ["run", "-m", *QUICK, "report=true", "output=out", "overwrite=true", "data.covariates=[age]"]
    out = cli(*command, "data.outcome=illness,income", "estimator=hajek,ipw").out
    assert out.count("What matters most") == 2 and "Headline effect on income" in out
    assert (
        "Findings for illness" in Path("out/report.html").read_text()
        and Path("out/figures/curves_by_run_2.pdf").exists()
    )
    assert "varying the outcome (illness and income) and estimator" in Path("out/report_methods.md").read_text()
    assert "causal only if nothing beyond age" in Path("out/report.html").read_text()
    cli(*command, "seed=1,2", "report=false")
    assert not Path("out/figures").exists() and not list(Path("out").glob("report*"))


def test_a_warning_is_of_one_kind_whatever_its_figures():
    few = "A few clusters carry some estimates: for {} units {}, 6.1 of the 30 in effect. Keep alpha nearer."
    outside = "alpha = {} lies outside the observed coverage, 0.1 to 0.5, so the estimates extrapolate."
    pairs = [
        (few.format("treated", "at alpha = 0.1"), few.format("untreated", "under 'baseline'")),
        (outside.format("0.9"), outside.format("0.6, 0.7, 0.8, 0.9 and 3 more")),
        (
            "Not estimable: the mean of treated units at alpha = 0, because a b.",
            "Not estimable: every mean, because a b.",
        ),
        ("Not estimable: every mean, because c d.",) * 2,
    ]
    kinds = [set(map(warning_kind, pair)) for pair in pairs]
    assert all(len(own) == 1 for own in kinds) and len(set().union(*kinds)) == len(pairs)


def test_the_methods_cite_what_they_list():
    results = analyze(
        trial(), program="population_coverage", estimator="ipw", clustering={"name": "column", "margin": 5}
    )
    paragraphs, works = run_methods(results)
    text = " ".join(paragraphs)
    assert (
        "unnormalised inverse probability weights (Tchetgen Tchetgen and VanderWeele, 2012)." in text
        and "noisy" not in text
    )
    assert sorted(re.findall(r", (\d{4})[;)]", text)) == sorted(str(work.year) for work in works) and len(works) == 5
    assert re.findall(r"@article\{(\w+),", bibtex(works)) == [
        "barkley2020",
        "hudgens2008",
        "leung2023",
        "papadogeorgou2019",
        "tchetgen2012",
    ]


def test_every_built_in_method_has_a_sentence():
    required = {"column": "c", "arm": "a", "probability": 0.5, "distance": 1, "total": "t", "treated": "s"}
    for kind in set(KINDS) - {"design"}:
        for name, (cls,) in registry_for(None).plugins(kind).items():
            options = {key: value for key, value in required.items() if key in cls.__dataclass_fields__}
            levels = {"levels": (0.2, 0.6)} if kind == "propensity" and "levels" in cls.__dataclass_fields__ else {}
            found = own_description(cls(**options, **levels))
            assert name in ("none", "cluster") or (found.sentence[0].isupper() and found.sentence.endswith(".")), name


def test_a_plugin_gives_its_own_sentence_or_else_its_docstring():
    class Silent(registry_for(None).find("estimator", "hajek")):
        """Nearly the same."""

    class Cited(Silent):
        def description(self):
            work = plugin.Reference(authors=("Gauß, C. F.",), year=1809, title="50% & more_", journal="J")
            return plugin.Description("We did it our way.", (work,))

    silent, cited = (run_methods(analyze(trial(), estimator=cls())) for cls in (Silent, Cited))
    assert (
        "by the method “Silent” (exposure = vector): Nearly the same." in silent.paragraphs[3]
        and "Liu" not in silent.paragraphs[3]
    )
    assert "We did it our way (Gauß, 1809)." in cited.paragraphs[3] and r"{{50\% \& more\_}}" in bibtex(
        cited.references
    )
    old = studyrunner.load(ROOT / "tests/results/format_1/run")
    assert json.loads(old.attrs["config"])["estimator"]["name"] in " ".join(run_methods(old).paragraphs)


def test_a_users_text_stays_text_in_latex_and_markdown():
    table = TextTable(["α", "x"], [[r"[a]\input{b}$_^~%&#|<i>*`", "(-1.5, 2e-05)"]])
    assert r"{[}a{]}\textbackslash{}input\{b\}\$\_\textasciicircum{}\textasciitilde{}\%\&\#$|$$<$i$>${*}" in as_latex(
        table, "c"
    )
    assert r"& ($-$1.5, 2e-05) \\" in as_latex(table, "c") and r"\toprule" in as_latex(table, "c")
    assert r"| \[a\]\\input\{b\}\$\_\^\~%&amp;\#\|&lt;i&gt;\*\` | (-1.5, 2e-05) |" in as_markdown(table, "c")

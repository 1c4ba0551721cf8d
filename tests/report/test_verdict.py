"""The verdict that opens a sweep's page, and the runs that open within it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import studyrunner
from studyrunner.report.choice.effect import Row
from studyrunner.report.choice.importance import shares_of_spread
from studyrunner.report.choice.questions import slopes_moved
from studyrunner.report.choice.soundness import doubt_about
from studyrunner.report.choice.specifications import specifications
from studyrunner.report.choice.sweep_runs import finished_runs
from studyrunner.report.prose.verdict import verdict
from support import ALPHA, EXACT, ROOT, analyze, assert_matches, in_blocks, trial

ROLES = {"outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ["x1", "x2"], "x": "east", "y": "north"}


def sweep(frame, grid=None, scenarios=None, **changes):
    return studyrunner.sweep(frame, grid, scenarios, **ROLES | {"alpha": ALPHA, "headline": "direct"} | changes)


def specs_of(results):
    return specifications(results, finished_runs(results))


def said(results):
    return dict(verdict(specs_of(results)))


def with_effects(*effects):
    """A run for each direct effect, in its own part of the table. An effect of 0 is exactly 0 in the sample."""
    frame = trial(150 * len(effects)).assign(part=lambda f: f.g % len(effects))
    targets = [f"part == {k}" for k in range(len(effects))]
    now = np.array([analyze(frame, target=target, allocation="bernoulli").direct[0, 0] for target in targets])
    frame["Y"] += frame.A * (np.array(effects) - now)[frame.part]
    return sweep(frame, {"target": targets}, allocation="bernoulli")


@pytest.mark.parametrize(
    ("effects", "lead", "tally"),
    [
        ((-2, -3), "The finding holds", "clearly negative in both sound runs"),
        (
            (2, 3, 0),
            "The finding holds in some runs only",
            "clearly positive in 2 and not clearly different from 0 in 1",
        ),
        ((-2, 2), "Sound runs contradict each other", "clearly negative in 1 and clearly positive in 1"),
        ((0, 2), "Other runs find an effect", "clearly positive in 1"),
        ((0, 0), "No sound run finds an effect", "not clearly different from 0 in either of the sound runs"),
    ],
)
def test_the_lead_follows_the_runs(effects, lead, tally):
    assert tally in said(with_effects(*effects))[lead]


def test_a_run_that_dissents_is_explained():
    assert said(with_effects(2, 3, 0))["Runs that dissent"] == (
        "In data.target=part == 2, the question changes with the target, and the estimate differs from that of "
        "data.target=part == 0 by more than chance."
    )


def test_a_discredited_run_is_marked_everywhere_and_left_out_of_the_range(tmp_path):
    frame = trial(150).assign(Y=lambda table: table.Y + 300)
    found = sweep(frame, None, {"good": {}, "robust": {"estimator": "doubly_robust"}, "raw": {"estimator": "ipw"}})
    told = said(found)
    assert "in both sound runs" in told["The finding holds"]
    assert told["Unreliable runs"].startswith("In raw†, the estimator would find an effect even on a constant outcome.")
    among_sound, _, among_all = told["What matters most"].partition("If unreliable runs are counted too")
    assert "moves the estimate most is the estimator" in among_sound and "†" not in among_sound and "raw†" in among_all
    assert [bool(reason) for reason in found.unreliable.values] == [False, False, True]
    page = re.sub(r"<img.*|<pre>.*?</pre>", "", studyrunner.write_report(found, tmp_path).read_text())
    for text in (page, str(studyrunner.summary(found)), (tmp_path / "report_table.md").read_text()):
        assert "raw†" in text and "† Unreliable here" in text and not re.search(r"\braw\b(?!†)", text)


def test_a_finding_of_an_unsound_first_run_does_not_hold_if_sound_runs_lack_it():
    frame = trial(150)
    frame["Y"] += 300 - frame.A * analyze(frame).direct[0, 0].item()
    scenarios = {"raw": {"estimator": "ipw", "propensity": {"name": "known", "coefficients": {"Intercept": 0.3}}}}
    told = said(sweep(frame, None, scenarios | {"good": {}, "other": {"cluster_weights": "size"}}))
    assert (
        "The finding does not hold" in told and "No sound run reaches the conclusion of raw†" in told["Unreliable runs"]
    )


def test_other_diagnostics_discredit_a_run_too():
    scenarios = {
        "wrong": {"propensity": {"name": "known", "coefficients": {"Intercept": 0.5}}},
        "few": {"target": "g < 5"},
        "narrow": {"where": "g < 25", "inference": "sandwich"},
    }
    found = sweep(trial(300), None, scenarios)
    assert [reason.split()[1] for reason in found.unreliable.values] == ["weights", "few", "intervals"]
    assert "No run is sound" in said(found)


def test_two_methods_agree_as_their_paired_difference_says_and_their_mean_is_that_of_a_jackknife():
    frame, names, options = trial(30), ["hajek", "doubly_robust"], {"propensity": "logit", "allocation": "bernoulli"}
    frame["A"] = 1 * (np.random.default_rng(0).random(len(frame)) < 0.4)
    found = sweep(frame, {"estimator": names}, inference=EXACT, **options)
    left_out = [
        np.mean([analyze(frame[frame.g != g], estimator=name, **options).direct[0, 0] for name in names])
        for g in range(30)
    ]
    assert_matches(found.pooled_effect[0, :2], [found.headline_effect[:, 0].mean(), np.std(left_out) * 29**0.5], 1e-5)
    level = 1 - found.agreement_p_value[0].item()
    runs = [analyze(frame, estimator=name, inference=EXACT | {"level": level}, **options) for name in names]
    assert np.abs(studyrunner.compare(*runs)[2:, 0]).min() < 1e-6


def test_a_biased_method_breaks_the_agreement_and_another_question_takes_no_part():
    scenarios = {
        "base": {},
        "again": {"inference": "sandwich"},
        "crude": {"covariates": []},
        "part": {"target": "x1 > 0"},
    }
    found = sweep(trial(300), None, scenarios, allocation="bernoulli")
    assert (found.agreement_p_value < 0.001).values.tolist() == [True, False, True, False]
    assert "base and crude ask one question by different methods, and differ by more" in said(found)["Agreement"]


def test_a_full_grid_s_shares_are_those_of_an_analysis_of_variance():
    grid = {"estimator": ["hajek", "doubly_robust"], "cluster_weights": ["equal", "size"], "allocation.scale": [0, 1]}
    found = sweep(trial(150), grid)
    table = pd.DataFrame({key: found[key].values for key in grid}).assign(y=found.headline_effect[:, 0].values)
    expected = {key: table.groupby(key).y.transform("mean").var() / table.y.var() for key in grid}
    assert shares_of_spread(specs_of(found)) == pytest.approx(expected)
    largest = max(expected, key=expected.get)
    assert f"explains are {largest} {expected[largest]:.0%}" in said(found)["What matters most"]


def test_policies_that_follow_the_clusters_are_also_compared_at_the_same_alpha():
    frame, options = trial(200).assign(pair=lambda f: f.g // 2), {"f_alpha": "quantile_shift"}
    found = sweep(frame, {"cluster": ["g", "pair"]}, headline=None, **options)
    runs = [studyrunner.select_run(found, number) for number in (0, 1)]
    steps = [100 * np.diff(run.policy_mass.values @ run.policy_support.values).item() for run in runs]
    told = said(found)["Policies"]
    assert f"by {steps[0]:.1f} points in data.cluster=g and by {steps[1]:.1f} in data.cluster=pair" in told
    shown = float(re.search(r"they differ by (\S+)", told)[1].replace("−", "-"))
    assert shown == pytest.approx(studyrunner.compare(*runs, "indirect")[0, 0, 0, 1].item(), abs=0.006)


@pytest.mark.parametrize(
    ("reach", "expected"),
    [
        (1, "Counting neighbours beyond a distance of 1.5 adds no more"),
        (2, "reaches beyond a distance of 1.5. Past a distance of 2.5, no step adds more"),
        (3, "reaches beyond a distance of 2.5. It still grows up to a distance of 3.5"),
        (0, "none of the runs from a distance of 1.5 to a distance of 3.5 finds a spillover"),
    ],
)
def test_a_sweep_over_distance_finds_how_far_the_spillover_reaches(reach, expected):
    rng = np.random.default_rng(0)
    treated = 1 * (rng.random(4000) < 0.4)
    spillover = sum(np.roll(treated, step) for step in range(-reach, reach + 1) if step)
    terms, noise = np.column_stack([np.roll(treated - 0.4, step) for step in range(-3, 4)]), rng.normal(0, 0.5, 4000)
    noise -= terms @ np.linalg.lstsq(terms, noise)[0]  # so that chance adds no spillover of its own
    frame = pd.DataFrame({"east": np.arange(4000), "north": 0, "A": treated, "Y": spillover + noise})
    roles = {"cluster": None, "covariates": [], "clustering": "none", "propensity": "logit", "inference": "network"}
    found = sweep(frame, {"neighbours.distance": [1.5, 2.5, 3.5]}, neighbours="radius", headline="indirect", **roles)
    assert expected in said(found)["Reach"]


def test_every_run_opens_without_scripts_and_the_contents_lead_to_each_section(tmp_path):
    found = sweep(trial(60), {"estimator": ["hajek", "regression"]})
    page = studyrunner.write_report(found, tmp_path).read_text()
    opened = re.findall(r'<details class="run">(.*?)</details>', page, re.S)
    for text, name, estimate in zip(opened, ("hajek", "regression"), found.headline_effect[:, 0].values, strict=True):
        assert f"<summary>estimator={name}" in text and f">{estimate:.2f}<" in text
        assert "Mean weight" in text and f"estimator: {{&#34;name&#34;: &#34;{name}" in text
    links = re.findall(r'href="#([\w-]+)">(.*?)<', re.search("<nav.*</nav>", page)[0])
    assert [words for _, words in links] == re.findall("<h2.*?>(.*?)</h2>", page)
    assert all(f'id="{name}"' in page for name, _ in links)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/results/format_1").rglob("sweep.nc")), ids=lambda p: p.parent.name
)
def test_every_release_s_sweep_gets_a_verdict(path):
    assert verdict(specs_of(studyrunner.load(Path(path).parent)))


def test_a_direct_effect_does_not_confirm_a_spillover_and_failed_jobs_are_counted():
    scenarios = {"broken": {"target": "absent > 1"}, "base": {}, "one": {"alpha": [0.4]}}
    assert list(said(sweep(trial(150), None, scenarios, headline=None))) == ["Nothing to compare"]
    text = str(
        studyrunner.summary(sweep(trial(150), None, scenarios | {"size": {"cluster_weights": "size"}}, headline=None))
    )
    assert "in both sound runs" in text
    assert (
        "leaves out 1 job that failed and 1 job that followed another effect, and the finding is that of base" in text
    )


def test_a_verdict_on_one_arm_says_so_and_another_control_is_another_effect():
    frame = in_blocks([["none", "soap", "water"]] * 30)
    design = {"propensity": {"name": "trial", "arm": "arm", "control": "none"}, "allocation": "as_assigned"}
    weighted, controls = (
        studyrunner.sweep(frame, grid, outcome="Y", cluster="g", **design)
        for grid in ({"cluster_weights": ["equal", "size"]}, {"propensity.control": ["none", "water"]})
    )
    assert "alone, and says nothing of the other arms" in next(iter(said(weighted).values()))
    assert list(said(controls)) == ["Nothing to compare"]


def test_runs_whose_propensity_has_no_coefficients_can_be_compared():
    frame = trial(60).assign(chance=0.4)
    known = {"name": "known", "column": "chance"}
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "alpha": [0.3, 0.5], "propensity": known}
    found = studyrunner.sweep(frame, {"estimator": ["hajek", "ipw"]}, **roles)
    assert not slopes_moved(*specifications(found, finished_runs(found)))


def test_stray_weights_of_a_programme_discredit_a_run():
    results = analyze(trial(40))
    results.attrs["warnings"] = '["Under the programme, weights should average 1, and average 0.6."]'
    assert "weights stray" in doubt_about(results, Row("", "", 1.0, 0.1, 0.8, 1.2))


def test_an_unreliable_run_is_not_counted_as_a_change_of_sign():
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ["x1", "x2"], "alpha": [0.3, 0.5]}
    frame = trial(150).assign(Y=lambda table: table.Y + 300)
    found = studyrunner.sweep(frame, {"estimator": ["hajek", "doubly_robust", "ipw"]}, **roles)
    assert (
        len({(spec.headline.sign, spec.headline.significant) for spec in specifications(found, finished_runs(found))})
        > 1
    )
    assert "alone changes" not in str(studyrunner.summary(found))


def test_a_disagreement_names_the_runs_that_are_furthest_apart():
    frame = trial(600)
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "alpha": [0.3, 0.5], "allocation": "bernoulli"}
    scenarios = {"both": {"covariates": ["x1", "x2"]}, "one": {"covariates": ["x1"]}, "unadjusted": {"covariates": []}}
    found = studyrunner.sweep(frame, None, scenarios, headline="direct", **roles)
    assert re.search(r"clearest difference is between (both|one) and unadjusted\.", said(found)["Agreement"])

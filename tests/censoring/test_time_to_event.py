"""Studies of a time to an event: with other features, on bad input, and in words."""

import json

import numpy as np
import pandas as pd
import pytest

import studyrunner
from studyrunner import StudyError, figures
from support import (
    analyze,
    as_blocked,
    as_trial,
    assert_matches,
    censored,
    field_study,
    in_blocks,
    on_a_map,
    randomised,
    trial,
    warnings_of,
    within_radius,
    words_of,
)

TIMES = {"time": "t", "horizons": [0.5, 1]}
PROGRAM = {"name": "odds_multiplier", "values": [0.5, 2]}
FIELD = {"eligible": "poor", "weight": "s", "subgroups": ["sex"]}
BY_COUNT = {"estimator": {"name": "hajek", "exposure": "count"}, "allocation": "bernoulli"}
ARMS = [["none", "soap", "water"]] * 12


def named_arms(frame, **options):
    return as_blocked(frame, {"control": "none"}, **options)


#: A table of a given size, how to analyse it, and with what.
STUDIES = {
    **{
        name: (lambda: trial(60), analyze, {"estimator": name})
        for name in ("hajek", "ipw", "doubly_robust", "regression", "contextual")
    },
    "by count": (lambda: trial(60), analyze, BY_COUNT),
    "jackknife": (lambda: trial(60), analyze, {"inference": "jackknife", "f_alpha": "odds_shift"}),
    "bootstrap": (lambda: trial(60), analyze, {"inference": {"name": "bootstrap", "replicates": 40}}),
    "trial": (randomised, as_trial, {}),
    "named arms": (lambda: in_blocks(ARMS, 12), named_arms, {}),
    "programme": (lambda: trial(60), analyze, {"propensity": "logit", "program": PROGRAM}),
    "field study": (lambda: field_study(90), analyze, FIELD),
    "network": (on_a_map, within_radius, {"levels": [0, 1, 3]}),
}


#: contextual chooses its terms for the last horizon. The means alone are the same for each horizon of this table.
WITH_THE_SAME_TERMS = STUDIES | {
    "contextual": (lambda: trial(60), analyze, {"estimator": {"name": "contextual", "all_terms": False}})
}


def test_with_nobody_censored_contextual_has_the_terms_of_the_last_horizons_binary_outcome():
    frame = censored(trial(60))
    timed = analyze(frame.assign(Y=1, t=frame.comes), **TIMES, estimator="contextual")
    binary = analyze(frame.assign(Y=1 * (frame.comes <= 1)), estimator="contextual")
    assert_matches(timed.horizon_mean_outcome.sel(horizon=1), binary.mean_outcome, 1e-6)


@pytest.mark.parametrize("study", STUDIES)
def test_with_nobody_censored_each_horizon_is_a_binary_outcome(study):
    make, run, options = WITH_THE_SAME_TERMS[study]
    frame = censored(make())
    timed = run(frame.assign(Y=1 * (frame.comes < 2), t=np.minimum(frame.comes, 2)), **TIMES, **options)
    for horizon in TIMES["horizons"]:
        binary = run(frame.assign(Y=1 * (frame.comes <= horizon)), **options)
        names = [name for name in binary.data_vars if f"horizon_{name}" in timed and "stat" in binary[name].dims]
        assert {"direct", "overall_ratio", "overall_effectiveness"} <= {name.removeprefix("arm_") for name in names}
        for name in names:
            found = timed[f"horizon_{name}"].sel(horizon=horizon)
            # These two choose their refits, and repair their covariance, over all outcomes at once.
            stats = ["estimate"] if study in ("jackknife", "network") else found.stat
            np.testing.assert_allclose(found.sel(stat=stats), binary[name].sel(stat=stats), 1e-6, 1e-7, err_msg=name)


@pytest.mark.parametrize("study", ["jackknife", "network"])
def test_with_nobody_censored_one_horizon_has_the_binary_outcomes_covariance(study):
    make, run, options = STUDIES[study]
    frame = censored(make())
    timed = run(frame.assign(Y=1, t=frame.comes), time="t", horizons=1, **options)
    assert_matches(timed.joint_cov, run(frame.assign(Y=1 * (frame.comes <= 1)), **options).joint_cov, 1e-10)


@pytest.mark.parametrize("study", STUDIES)
def test_with_censoring_it_runs_and_the_last_horizon_is_the_main_outcome(study):
    make, run, options = WITH_THE_SAME_TERMS[study]
    results = run(censored(make()), **TIMES, **options)
    name = "arm_overall" if study == "named arms" else "direct"
    assert np.isfinite(results[f"horizon_{name}"]).all()
    np.testing.assert_allclose(results[f"horizon_{name}"].sel(horizon=1), results[name], rtol=1e-12)
    earlier = run(censored(make()), time="t", horizons=0.5, **options)[name].sel(stat="estimate")
    # Its own model of censoring ends sooner, so it is only near.
    np.testing.assert_allclose(results[f"horizon_{name}"].sel(stat="estimate", horizon=0.5), earlier, atol=0.03)


@pytest.mark.monte_carlo
@pytest.mark.parametrize("study", ["hajek", "contextual", "programme", "field study", "network"])
def test_the_risks_are_those_that_would_have_been_seen_without_censoring(study):
    _, run, options = STUDIES[study]
    sized = {"network": lambda: on_a_map(30_000), "field study": lambda: field_study(5000)}
    frame = censored(sized.get(study, lambda: trial(5000))())
    timed, whole = run(frame, **TIMES, **options), run(frame.assign(Y=1 * (frame.comes <= 1)), **options)
    naive = run(frame.assign(Y=frame.Y * (frame.t <= 1)), **options)
    prefix = {"programme": "program_", "field study": "subgroup_", "network": "exposure_"}.get(study, "mean_")
    name = "subgroup_mean_outcome" if study == "field study" else f"{prefix}outcome"
    truth = whole[name].sel(stat="estimate")
    is_near = abs(timed[name].sel(stat="estimate") - truth) < 3 * timed[name].sel(stat="se")
    assert (is_near == truth.notnull()).all()
    assert (truth - naive[name].sel(stat="estimate") > 3 * timed[name].sel(stat="se")).any()


def test_horizons_share_one_covariance():
    frame = censored(trial(60))
    results = analyze(frame.assign(Y=1, t=frame.comes), **TIMES)
    between = analyze(frame.assign(Y=1 * frame.comes.between(0.5, 1)))
    rise = studyrunner.contrast(
        results, {(1, 0.3): 1, (0, 0.3, "horizon=1"): -1, (1, 0.3, "horizon=0.5"): -1, (0, 0.3, "horizon=0.5"): 1}
    )
    assert_matches(rise.values[:2], between.direct.sel(alpha=0.3).values[:2], 1e-6)


def test_a_contrast_takes_a_subgroup_at_a_horizon():
    results = analyze(censored(field_study(90)), **TIMES, **FIELD)
    found = studyrunner.contrast(results, {(1, 0.3, "horizon=0.5", "sex=F"): 1})
    stored = results.subgroup_horizon_mean_outcome.sel(horizon=0.5, subgroup="sex=F", treatment=1, alpha=0.3)
    assert_matches(found.values[:2], stored.values[:2], 1e-12)
    with pytest.raises(StudyError, match="horizon=0.5"):
        studyrunner.contrast(results, {(1, 0.3, "horizon=0.6"): 1})


def test_a_pair_of_dates_is_the_days_between_them():
    frame = censored(trial(40))
    frame["t"] = np.ceil(frame.t * 100)
    start = pd.Timestamp("2020-02-20") + pd.to_timedelta(frame.g, "D")
    frame.assign(start=start, end=start + pd.to_timedelta(frame.t, "D")).to_csv("dated.csv", index=False)
    dated = analyze("dated.csv", time=["start", "end"], horizons=90)
    assert_matches(dated.direct.values, analyze(frame, time="t", horizons=90).direct.values, 1e-12)
    assert "by day 90" in words_of(dated)


def first(frame, column, value):
    return frame.assign(**{column: frame[column].mask(frame.index == 0, value)})


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda f: first(f, "t", -1), {}, "'t' is negative in .* cannot be negative"),
        (lambda f: first(f, "t", np.nan), {}, "Missing .*'t' has 1"),
        (lambda f: first(f, "Y", np.nan), {}, "Missing .*'Y' has 1"),
        (lambda f: first(f, "Y", 2), {}, "must say whether the event came.* data.event"),
        (lambda f: f.assign(t=f.t.where(f.Y == 1)), {"missing": "drop"}, "100% of the others.* last seen"),
        (lambda f: f.assign(t=f.t.mask((f.Y == 1) & (f.x2 > 0))), {"missing": "drop"}, "would bias the risks"),
        (lambda f: f.assign(Y=f.Y.where(f.Y == 1)), {"missing": "drop"}, "write 0 there"),
        (lambda f: f, {"competing": 0}, "data.competing needs .* data.event"),
        (lambda f: f, {"competing": 1, "event": 1}, "names the event itself"),
        (lambda f: f, {"competing": 2, "event": 1}, "data.competing=2 does not occur"),
        (lambda f: f, {"response": {"name": "censoring", "strata": "g"}}, "20 or fewer"),
        (lambda f: f.assign(t=np.minimum(f.t, 365 / 365.25)), {}, "the longest for 0.999315"),
        (lambda f: f, {"horizons": 1000}, "past the end of follow-up"),
        (lambda f: f, {"horizons": []}, "Set data.horizons"),
        (lambda f: f, {"horizons": [0, 1]}, "horizons"),
        (lambda f: f, {"time": None}, "data.time"),
        (lambda f: f.assign(t=f.t.where(f.A == 0, np.minimum(f.t, 0.7)), Y=f.Y * (f.t < 0.7)), {}, "past 0.7"),
        (lambda f: f.assign(t=pd.Timestamp("2020-01-01")), {}, "pair of columns"),
        (lambda f: f.assign(s=pd.Timestamp("2020-01-01")), {"time": ["s", "t"]}, "one holds dates"),
        (lambda f: f, {"response": "by_cluster"}, "response=by_cluster"),
        (lambda f: f, {"estimator": {"name": "doubly_robust", "learner": "boosting"}}, "learner"),
        (lambda f: f, {"time": None, "horizons": [], "response": "censoring"}, "data.time"),
    ],
)
def test_bad_input_is_named(spoil, options, message):
    with pytest.raises(StudyError, match=message):
        analyze(spoil(censored(trial(40))), **TIMES | options)


def test_a_randomisation_test_is_refused():
    with pytest.raises(StudyError, match="permutations=0"):
        as_trial(censored(randomised()), permutations=100, **TIMES)


def test_a_unit_without_a_time_can_stay_as_a_neighbour():
    frame = censored(trial(40))
    lacking = analyze(first(frame, "t", np.nan), missing="drop", **TIMES)
    assert_matches(lacking.direct.values, analyze(first(first(frame, "t", 0), "Y", 0), **TIMES).direct.values, 1e-12)
    assert "1 of them at the start" in " ".join(json.loads(lacking.attrs["data_notes"]))


def test_a_third_value_of_the_event_is_asked_about():
    frame = censored(trial(40))
    assert "death from another cause" in warnings_of(analyze(first(frame, "Y", 2), event=1, **TIMES))


def test_a_competing_event_gives_the_cumulative_incidence():
    """Aalen and Johansen's estimate, where the arms differ only in how many drop out."""
    frame, rng = in_blocks([["placebo", "vaccine"]] * 10, 300), np.random.default_rng(0)
    hazards = np.broadcast_arrays(np.where(frame.A == 1, 1, 0.2), 0.5, 0.7)
    times = rng.exponential(1 / np.array(hazards))
    frame = frame.assign(t=times.min(axis=0), Y=np.array(["left", "ill", "dead"])[times.argmin(axis=0)])
    options = {"time": "t", "horizons": 2, "event": "ill", "competing": "dead", "covariates": []}
    results = as_blocked(frame, {"control": "placebo"}, **options)
    for arm, group in frame.sort_values("t").groupby("arm"):
        at_risk = np.arange(len(group), 0, -1)
        alive = np.cumprod(np.append(1, 1 - (group.Y != "left") / at_risk))[:-1]
        estimate, se, *_ = results.arm_marginal_outcome.sel(arm=arm).values
        assert estimate == pytest.approx((alive * ((group.Y == "ill") & (group.t <= 2)) / at_risk).sum(), abs=1e-9)
        assert abs(estimate - 0.5 / 1.2 * (1 - np.exp(-2.4))) < 3 * se
    assert "A competing event (Y = dead)" in words_of(results) and not warnings_of(results)


def test_censoring_that_is_not_proportional_is_warned_of_and_strata_repair_it():
    frame, rng = in_blocks([["placebo", "vaccine"]] * 50, 300), np.random.default_rng(0)
    late, cut_off = rng.random((2, len(frame))) < [[0.4], [0.8]]
    comes = rng.exponential(1000 / (1 + 2 * late) * (1 + frame.A))
    leaves = np.minimum(np.where(late & cut_off, 60, 365), rng.exponential(2000, len(frame)))
    frame = frame.assign(late=late, t=np.minimum(comes, leaves), Y=comes <= leaves)
    options, truth = {"time": "t", "horizons": 365, "covariates": ["late"]}, 1 - np.exp([-0.365, -1.095]) @ [0.6, 0.4]
    plain, stratified = (
        as_blocked(frame, {"control": "placebo"}, response={"name": "censoring", "strata": strata}, **options)
        for strata in (None, "late")
    )
    estimate, se, *_ = plain.arm_marginal_outcome.sel(arm="placebo").values
    assert truth - estimate > 4 * se and "in late by" in warnings_of(plain)
    estimate, se, *_ = stratified.arm_marginal_outcome.sel(arm="placebo").values
    assert abs(truth - estimate) < 3 * se and not warnings_of(stratified)
    assert "within each value of late" in " ".join(words_of(stratified).split())


def test_runs_with_different_last_horizons_are_compared_aloud():
    frame = censored(trial(60))
    runs = [analyze(frame, time="t", horizons=horizon) for horizon in (0.5, 1)]
    with pytest.warns(studyrunner.StudyWarning, match="by time 0.5, and the second's by time 1"):
        studyrunner.compare(*runs)
    with pytest.raises(StudyError, match="not ratios. Use 'direct'"):
        studyrunner.compare(*runs, "direct_ratio")


def test_a_few_units_that_stand_for_many_are_warned_of_and_an_earlier_horizon_helps():
    frame = censored(trial(150))
    assert "stand for many who left" in warnings_of(analyze(frame, time="t", horizons=4))
    assert "stand for many" not in warnings_of(analyze(frame, time="t", horizons=0.5))


def test_the_report_speaks_of_censoring_and_not_of_missing_values():
    frame = censored(trial(60))
    results = analyze(frame, **TIMES)
    words, left = " ".join(words_of(results).split()), ((frame.Y == 0) & (frame.t < 1)).sum()
    assert f"{left} of {len(frame)} units" in words and "left before time 1 without the event" in words
    assert "the risk of Y by time 1" in words and "Cox regression" in words and "missing at random" not in words
    counts = [text.get_text() for text in figures.risk_over_time(results).axes[1].texts]
    assert sorted(counts) == sorted(str((own.t >= t).sum()) for _, own in frame.groupby("A") for t in (0, 0.5, 1))


@pytest.mark.end_to_end
def test_stored_results_open_and_reproduce(cli):
    censored(trial(40)).to_csv("t.csv", index=False)
    roles = ["data.path=t.csv", "data.outcome=Y", "data.treatment=A", "data.cluster=g", "clustering=column"]
    cli("run", "-m", *roles, "data.time=t", "data.horizons=[0.5,1]", "estimator=hajek,ipw", "output=out")
    assert studyrunner.select_run(studyrunner.load("out"), 1).horizon.values.tolist() == [0.5, 1]
    cli("reproduce", "out")


def test_init_notices_a_time_beside_an_event(cli):
    censored(trial(40)).rename(columns={"t": "futime", "Y": "status"}).to_csv("t.csv", index=False)
    assert "futime may be how long each unit was followed" in cli("init", "s", "data.path=t.csv").out
    assert "was followed" not in cli("init", "u", "data.path=t.csv", "data.outcome=x1").out

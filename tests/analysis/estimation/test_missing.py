"""Missing outcomes and covariates, and outcomes in a second table."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import studyrunner
from studyrunner import StudyError
from support import analyze, assert_matches, trial, warnings_of, with_missing

FRAME = with_missing(trial(60, sizes=(5, 9)))


def test_a_unit_without_an_outcome_is_still_a_neighbour():
    found, whole = analyze(FRAME, missing="drop"), analyze(trial(60, sizes=(5, 9)))
    for name in ("coverage", "log_propensity", "cluster_size"):
        assert_matches(found[name], whole[name], 1e-12)
    assert "Dropped" not in warnings_of(found)
    assert int(found.cluster_responders.sum()) == FRAME.Y.count() and int(found.cluster_targets.sum()) == len(FRAME)
    with pytest.raises(StudyError, match="data.missing=drop, which keeps those units as neighbours"):
        analyze(FRAME)


@pytest.mark.parametrize("estimator", ["ipw", "hajek", "doubly_robust"])
def test_the_response_models_against_probabilities_made_by_hand(estimator):
    groups, seen = FRAME.groupby("g"), FRAME.Y.notna()
    share = (groups.A.transform("sum") - FRAME.A) / (groups.A.transform("size") - 1)
    matrix = np.column_stack([0 * share + 1, FRAME.A, share, FRAME.A * share, FRAME.x1, FRAME.x2])
    fit = optimize.root(lambda b: (seen - special.expit(matrix @ b)) @ matrix, np.zeros(6), tol=1e-12).x
    for response, rho in (
        ("logit", special.expit(matrix @ fit)),
        ("by_cluster", seen.groupby(FRAME.g).transform("mean")),
    ):
        options = {"missing": "drop", "estimator": estimator}
        frame = FRAME.assign(p=np.where(seen, rho, np.nan), heard=seen.groupby(FRAME.g).transform("any"))
        target = "heard" if response == "by_cluster" else None
        expected = analyze(frame, response={"name": "known", "column": "p"}, target=target, **options)
        assert_matches(analyze(FRAME, response=response, **options).mean_outcome[0], expected.mean_outcome[0], 1e-7)


def test_by_cluster_leaves_out_a_cluster_with_no_responder():
    frame = FRAME.assign(Y=FRAME.Y.mask(FRAME.g < 10))
    options = {"missing": "drop", "response": "by_cluster", "estimator": "ipw"}
    assert_matches(analyze(frame, **options).direct, analyze(frame, target="g >= 10", **options).direct, 1e-10)


@pytest.mark.parametrize("estimator", ["ipw", "hajek", "doubly_robust"])
def test_the_derivatives_count_the_response_model(estimator):
    frame = with_missing(trial(320, sizes=(3, 5)))
    one_step, exact = (
        analyze(
            frame,
            missing="drop",
            estimator=estimator,
            propensity="logit",
            inference={"name": "jackknife", "exact_up_to": n},
        )
        for n in (0, 320)
    )
    np.testing.assert_allclose(one_step.mean_outcome[1], exact.mean_outcome[1], rtol=0.04)


def test_a_group_with_no_responder_is_named():
    frame = FRAME.assign(abroad=FRAME.index % 9 == 0, Y=FRAME.Y.mask(FRAME.index % 9 == 0))
    text = warnings_of(analyze(frame, missing="drop", covariates=["x1", "abroad"]))
    assert f"No outcome is observed for {frame.abroad.sum()} units that abroad sets apart" in text
    assert "No outcome" not in warnings_of(
        analyze(frame, missing="drop", covariates=["x1", "abroad"], target="not abroad")
    )


@pytest.mark.parametrize("formula", [None, "x1 + x2 + zone"])
def test_adjust_fills_in_and_flags(formula):
    frame, options = (
        trial(60),
        {"covariates": ["x1", "x2", "zone"], "propensity": {"name": "logit", "formula": formula}},
    )
    gap, zone = frame.index % 7 == 0, pd.Series(np.where(frame.index % 3, "a", "b"))
    lacking = frame.assign(x1=frame.x1.mask(gap), x2=frame.x2.mask(gap), zone=zone.mask(frame.index % 11 == 0))
    found = analyze(lacking, missing="adjust", **options)
    made = lacking.fillna({"x1": 0, "x2": 0, "zone": "unknown"}).assign(flag=gap)
    assert_matches(
        found.direct, analyze(made, covariates=["x1", "x2", "zone", "flag"], propensity="logit").direct, 1e-6
    )
    assert found.term.values.tolist()[-2:] == ["x1[missing]", "zone[missing]"] and "filled in" in warnings_of(found)


def test_a_flag_that_would_separate_is_left_out_with_a_warning():
    frame = trial()
    results = analyze(frame.assign(x1=frame.x1.mask(frame.index == 4)), missing="adjust")
    assert "get no flag" in warnings_of(results) and results.sizes["unit"] == len(frame)


def test_a_row_that_must_go_is_counted_with_its_clusters():
    frame = trial()
    text = warnings_of(analyze(frame.assign(x1=frame.x1.mask((frame.g < 3) & (frame.x2 > -1))), missing="drop"))
    left = frame[frame.x2 <= -1].query("g < 3").g.nunique()
    assert f"in {left} of 40 clusters, which biases spillover toward 0. {3 - left} of 40 clusters went whole" in text
    assert "data.missing=adjust keeps" in text


def test_a_unit_without_a_subgroup_or_a_weight_stays():
    frame = trial().assign(sex=lambda f: (f.index % 2).where(f.index > 5), s=lambda f: (1 + f.x1**2).mask(f.index == 9))
    results = analyze(frame, missing="drop", subgroups="sex", weight="s")
    assert results.sizes["unit"] == len(frame) and results.subgroup.values.tolist() == ["sex=0", "sex=1"]
    assert int(results.subgroup_units.sum()) == len(frame) - 7
    assert "in none of its subgroups" in warnings_of(results) and "only neighbours" in warnings_of(results)


SOURCES = trial(30).drop(columns="Y").assign(id=lambda f: "u" + f.index.astype(str))
KEYS = np.random.default_rng(0).choice(SOURCES.id, 400)
OUTCOMES = pd.DataFrame({"key": KEYS, "Y": np.random.default_rng(1).normal(size=400)})


def bipartite(sources=SOURCES, outcomes=OUTCOMES, **options):
    return analyze(sources, **{"outcome_table": outcomes, "id": "id", "outcome_key": "key"} | options)


def test_a_second_table_against_a_loop_over_its_rows():
    rows, totals = OUTCOMES.merge(SOURCES, left_on="key", right_on="id"), np.zeros((30, 2))
    for row in rows.itertuples():
        cluster = SOURCES[SOURCES.g == row.g]
        weight = np.prod(np.where(cluster.A[cluster.id != row.key], 0.3, 0.7)) / 0.5 ** len(cluster)
        totals[row.g, row.A] += weight * row.Y / (rows.g == row.g).sum()
    results = bipartite(propensity={"name": "two_stage", "levels": [0.5]}, estimator="ipw", alpha=0.3)
    assert_matches(results.mean_outcome[0, :, 0], totals.mean(axis=0), 1e-10)


def test_outcome_rows_follow_their_key_out_of_the_study():
    kept = SOURCES[SOURCES.g > 4]
    assert_matches(bipartite(where="g > 4").direct, bipartite(kept, OUTCOMES[OUTCOMES.key.isin(kept.id)]).direct, 1e-12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"outcomes": OUTCOMES.replace(KEYS[3], "typo")}, "outcome table: 'key' must hold .* 'typo' in row"),
        ({"sources": pd.concat([SOURCES, SOURCES.tail(1)])}, "must name each unit once"),
        (
            {"outcomes": OUTCOMES.assign(Y=OUTCOMES.Y.mask(OUTCOMES.index == 2))},
            "'Y' is missing in row 3 of the outcome",
        ),
        ({"outcome_key": None}, "set data.outcome_key"),
        ({"outcome_key": None, "x": None, "y": None}, "set data.outcome_key"),
        ({"id": None}, "need all three"),
    ],
)
def test_faults_of_a_second_table(arguments, cause):
    with pytest.raises(StudyError, match=cause):
        bipartite(**arguments)


def test_a_second_file_is_hashed_and_found_again(cli, tmp_path):
    (tmp_path / "a").mkdir()
    SOURCES.to_csv("a/sources.csv")
    OUTCOMES.to_csv("a/outcomes.csv")
    roles = ["data.outcome=Y", "data.treatment=A", "data.cluster=g", "data.id=id", "data.outcome_key=key"]
    command = [
        "run",
        "data.path=a/sources.csv",
        "data.outcome_path=a/outcomes.csv",
        *roles,
        "inference=sandwich",
        "output=a/out",
    ]
    cli(*command)
    assert "outcomes.csv, SHA-256" in (tmp_path / "a/out/report.html").read_text()
    OUTCOMES.assign(Y=-OUTCOMES.Y).to_csv("a/outcomes.csv")
    assert "different data" in cli(*command, status=2).err
    OUTCOMES.to_csv("a/outcomes.csv")
    (tmp_path / "a").rename("b")
    assert "agree exactly" in cli("reproduce", "b/out").out
    assert studyrunner.load("b/out").sizes["unit"] == len(SOURCES)

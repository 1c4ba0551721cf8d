"""What cannot be estimated is marked, with its reason, and spoils nothing else."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import studyrunner
from studyrunner import StudyError, StudyWarning
from support import analyze, assert_finite_or_explained, assert_matches, trial, warnings_of


def pure_controls(n_clusters=40, size=30, uptake=0.8, seed=0):
    """Own treatment lowers the outcome by 1, and treating all the others by 2."""
    frame = trial(n_clusters, (size, size), seed=seed).assign(offer=lambda f: f.g % 2)
    rng = np.random.default_rng(seed)
    frame["A"] = frame.offer * (rng.random(len(frame)) < uptake)
    share = (frame.groupby("g").A.transform("sum") - frame.A) / (size - 1)
    return frame.assign(Y=5 + frame.x1 / 2 - frame.A - 2 * share + rng.normal(size=len(frame)))


OFFERED = {"name": "offered", "column": "offer"}


@pytest.mark.parametrize("inference", ["sandwich", "jackknife", {"name": "bootstrap", "replicates": 40}])
@pytest.mark.parametrize("estimator", ["ipw", "hajek", "doubly_robust"])
def test_pure_controls_lose_only_the_treated_mean_at_0(estimator, inference):
    results = analyze(pure_controls(), alpha=[0, 0.8], propensity=OFFERED, estimator=estimator, inference=inference)
    assert results.mean_outcome.isnull().any("stat").values.tolist() == [[False, False], [True, False]]
    assert_finite_or_explained(results)
    for effect, truth in (
        (results.indirect[:, 0, 0, 1], -1.6),
        (results.total[:, 0, 1], -2.6),
        (results.overall[:, 0, 1], -2.4),
    ):
        assert abs(effect[0] - truth) < 3 * effect[1]
    assert_matches(studyrunner.contrast(results, {(1, 0.8): 1, (0, 0): -1}), results.total[:, 0, 1], 1e-10)
    with pytest.warns(StudyWarning, match="not estimable, because fewer than two"):
        assert studyrunner.contrast(results, {(1, 0): 1, (0, 0): -1}).isnull().all()
    ratio = studyrunner.ratio(results)
    assert ratio[:, 0].isnull().all() and ratio[:, 1].notnull().all()


def test_an_alpha_between_controls_and_treated_clusters_does_not_borrow_the_controls_mean():
    results = analyze(pure_controls(), alpha=[0, 0.02, 0.2, 0.8], propensity=OFFERED)
    assert results.mean_outcome.sel(alpha=0.2).isnull().all()
    assert results.indirect.sel(treatment=0, alpha_from=0)[0].isnull().values.tolist() == [False, True, True, False]


@pytest.mark.parametrize("estimator", ["ipw", "hajek", "doubly_robust"])
def test_a_treated_unit_that_never_has_a_treated_neighbour(estimator):
    frame = trial(200, sizes=(2, 2))
    frame.loc[(frame.index % 2 == 1) & (frame.A.shift() == 1), "A"] = 0
    policies = {"name": "discrete", "values": [0.05, 0.1, 0.15]}  # near enough to 0 for the means to stand
    results = analyze(frame, estimator=estimator, alpha=[0.05, 0.1], f_alpha=policies)
    for effect in (results.indirect, results.policy_indirect):
        assert effect[:, 1, 0, 1].isnull().all() and effect[:, 0].notnull().all()
    assert results.mean_outcome.notnull().all() and "neighbours were treated alike" in warnings_of(results)
    assert_finite_or_explained(results)
    with pytest.warns(StudyWarning, match="treated alike"):
        assert studyrunner.contrast(results, {(1, 0.1): 1, (1, 0.05): -1}).isnull().all()


@pytest.mark.parametrize("estimator", ["ipw", "hajek", "doubly_robust"])
def test_clusters_treated_whole_give_the_total_effect_and_no_direct_one(estimator):
    frame = pure_controls(size=4, uptake=1)
    results = analyze(frame, alpha=[0, 0.5, 1], propensity=OFFERED, estimator=estimator, covariates=[])
    assert results.direct.isnull().all() and results.marginal_outcome.sel(alpha=0.5).isnull().all()
    assert float(results.total[0, 0, 2]) == pytest.approx(frame.groupby("offer").Y.mean().diff().iloc[1])
    assert analyze(frame, alpha=None, propensity=OFFERED).alpha.values.tolist() == [0, 1]


def test_outcomes_that_do_not_vary_are_named():
    frame = trial().assign(Y=lambda f: (f.Y > 5) * (1 - f.A))
    assert "do not vary" in warnings_of(analyze(frame.assign(Y=frame.Y + 1)))
    assert "Few events carry" in warnings_of(analyze(frame))


@pytest.mark.end_to_end
def test_commands_cope_with_gaps(cli):
    pure_controls().assign(sex=lambda f: f.index % 2).to_csv("trial.csv")
    study = ["data.path=trial.csv", "data.outcome=Y", "data.treatment=A", "data.cluster=g", "inference=sandwich"]
    study += ["propensity=offered", "propensity.column=offer", "data.subgroups=sex"]
    shown = cli("run", *study, "output=default").out
    assert "not estimable" not in shown and "nan" not in shown and "α 0 → 0.8" in shown
    shown = cli("run", *study, "alpha.values=[0,0.8]", "output=run").out
    reason = "fewer than two clusters resemble such units at that α"
    assert f"[1] Not estimable, because {reason}" in shown and reason in Path("run/report.html").read_text()
    table = pd.read_csv("run/effects.csv")
    assert table.query("estimand == 'subgroup_direct' and alpha == 0").not_estimable.tolist() == [reason] * 2
    sweep = ["-m", *study, "alpha.values=[0,0.8]", "data.target=g < 99,offer == 0 or g == 1", "output=sweep"]
    shown = cli("run", *sweep).out
    assert "sex=1" in shown and "not estimable" in shown
    assert not re.search(r"[ (>]nan\b", shown + Path("sweep/report.html").read_text())
    for folder in ("default", "run", "sweep"):
        assert "agree exactly" in cli("reproduce", folder).out


def test_many_pure_controls_suggest_offered_and_the_advice_works():
    frame = pure_controls()
    assert "use propensity=offered" in warnings_of(analyze(frame, alpha=[0, 0.8]))
    assert "offered" not in warnings_of(analyze(frame, alpha=[0, 0.8], propensity=OFFERED))
    assert "offered" not in warnings_of(analyze(trial(100, sizes=(1, 20), sd=2)))


@pytest.mark.parametrize(
    ("column", "condition"),
    [([0, 1, 1], "z >= 1"), ([5, 2, 2], "z <= 2"), (["b", "a", "c"], "z != 'b'"), (["a", "b", "b"], "z == 'b'")],
)
def test_separation_by_ineligibility_names_a_condition_that_works(column, condition):
    frame = trial(80).assign(z=lambda f: np.array(column)[f.index % 3], A=lambda f: f.A * (f.index % 3 > 0))
    with pytest.raises(StudyError, match="Separation") as error:
        analyze(frame, covariates=["x1", "z"])
    words = str(error.value).partition("set ")[2].partition(", which")[0]
    assert shlex.split(words) == [f"data.eligible={condition}"] and "emove" not in str(error.value)
    assert (
        int(analyze(frame, covariates=["x1", "z"], eligible=condition).cluster_eligible.sum())
        == (frame.index % 3 > 0).sum()
    )

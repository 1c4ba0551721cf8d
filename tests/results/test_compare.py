"""`compare`, against analyses of the difference itself and against refits by hand."""

import numpy as np
import pytest

import studyrunner
from studyrunner import StudyError, compare
from support import EXACT, ROOT, analyze, as_trial, assert_matches, on_a_map, randomised, trial, within_radius


def with_second_outcome(frame):
    noise = np.random.default_rng(1).normal(0, 0.3, len(frame))
    frame = frame.assign(Z=0.8 * frame.Y + 0.5 * frame.A + noise)
    return frame.assign(gap=frame.Z - frame.Y)


STUDIES = {
    "jackknife": lambda **more: analyze(with_second_outcome(trial()), inference=EXACT, **more),
    "more clusters than are kept": lambda **more: analyze(
        with_second_outcome(trial(700)), inference={"name": "jackknife", "tolerance": None}, **more
    ),
    "sandwich": lambda **more: analyze(with_second_outcome(trial(300)), **more),
    "bootstrap": lambda **more: analyze(
        with_second_outcome(trial(150)), inference={"name": "bootstrap", "replicates": 400}, propensity="logit", **more
    ),
    "groups": lambda **more: analyze(
        with_second_outcome(trial(60)).assign(pair=lambda f: f.g // 2), inference=EXACT | {"groups": "pair"}, **more
    ),
    "trial": lambda **more: as_trial(with_second_outcome(randomised()), **more),
    "network": lambda **more: within_radius(with_second_outcome(on_a_map(800)), **more),
}
TOLERANCE = {"sandwich": 0.03, "bootstrap": 0.15, "network": 0.02}


@pytest.mark.parametrize("name", STUDIES)
def test_two_outcomes_differ_as_the_analysis_of_their_difference_says(name):
    first, second, expected = (STUDIES[name](outcome=outcome) for outcome in ("Y", "Z", "gap"))
    for effect in ("direct", "indirect", "mean_outcome"):
        found = compare(first, second, effect)
        assert found.dims == first[effect].dims
        assert_matches(found[0], expected[effect][0], 1e-9)
        assert_matches(found[1], expected[effect][1], TOLERANCE.get(name, 1e-4))
    assert (found[1] < np.hypot(first.mean_outcome[1], second.mean_outcome[1]) / 2).all()


def test_two_estimators_differ_as_a_jackknife_by_hand_says():
    frame = trial(20)
    options = {"propensity": "logit", "allocation": "bernoulli"}

    def gap(table):
        runs = [analyze(table, estimator=name, **options).direct[0].values for name in ("hajek", "doubly_robust")]
        return runs[1] - runs[0]

    left_out = np.array([gap(frame[frame.g != g]) for g in range(20)])
    runs = [analyze(frame, estimator=name, inference=EXACT, **options) for name in ("hajek", "doubly_robust")]
    assert_matches(compare(*runs, "direct")[1], left_out.std(axis=0) * np.sqrt(19), 1e-6)


def influences(run):
    """Of each cluster on the first direct effect, on the scale of its standard error, and each unit's cluster."""
    means = -run["largest_deviations"].values.reshape(run.sizes["cluster"], 3, -1)
    direct = means[:, 1, 0] - means[:, 0, 0]
    return direct * run.direct[1, 0].item() / np.linalg.norm(direct), np.unique(
        run.cluster_of_unit, return_inverse=True
    )[1]


def test_clusterings_that_cut_across_each_other_within_districts_are_paired_by_district():
    frame = trial(60, (6, 6)).assign(district=lambda f: f.g // 2, other=lambda f: f.g // 2 * 2 + f.index % 2)
    runs = [analyze(frame, cluster=name, inference=EXACT) for name in ("g", "other")]
    totals = [influences(run)[0].reshape(30, 2).sum(axis=1) for run in runs]
    first, second = (
        part * run.direct[1, 0].item() / np.linalg.norm(part) for part, run in zip(totals, runs, strict=True)
    )
    assert compare(*runs)[1, 0] == pytest.approx(np.linalg.norm(second - first))


def test_clusterings_that_join_into_one_chain_are_paired_by_the_clusters_that_touch():
    frame = trial(60, (6, 6)).assign(other=lambda f: (f.index + 2) // 6 % 60)
    runs = [analyze(frame, cluster=name, inference=EXACT) for name in ("g", "other")]
    (first, ours), (second, theirs) = map(influences, runs)
    covariance = sum(first[i] * second[j] for i, j in set(zip(ours, theirs, strict=True)))
    assert covariance > 0.3 * (first @ first)
    assert compare(*runs)[1, 0] == pytest.approx(np.sqrt(first @ first + second @ second - 2 * covariance))


def test_a_run_differs_from_itself_by_nothing_whatever_its_intervals():
    first, second = (analyze(trial(), inference=name) for name in ("jackknife", "sandwich"))
    assert not compare(first, second, "overall").values.any()


def test_the_order_of_the_runs_only_changes_the_sign_and_that_of_the_rows_nothing():
    frame = trial()
    first, second = analyze(frame, inference=EXACT), analyze(frame, estimator="contextual", inference=EXACT)
    forth, back = compare(first, second).values, compare(second, first).values
    assert_matches(forth, back[[0, 1, 3, 2]] * np.array([-1, 1, -1, -1])[:, None], 1e-9)
    shuffled = analyze(frame.sample(frac=1, random_state=0), estimator="contextual", inference=EXACT)
    assert_matches(compare(first, shuffled), forth, 1e-6)


def test_runs_are_compared_at_the_values_of_alpha_that_both_have():
    first, second = analyze(trial(), alpha=[0.3, 0.4, 0.5]), analyze(trial(), alpha=[0.4, 0.5, 0.6], estimator="ipw")
    found = compare(first, second, "overall")
    assert found.alpha_to.values.tolist() == [0.4, 0.5]
    assert_matches(found[0], second.overall[0] - first.overall[0], 1e-12)


def test_saved_runs_compare_as_they_did_in_memory():
    runs = [STUDIES["network"](outcome=outcome) for outcome in ("Y", "Z")]
    for name, run in zip("ab", runs, strict=True):
        studyrunner.save(run, name)
    assert_matches(compare(studyrunner.load("a"), studyrunner.load("b")), compare(*runs), 1e-12)


@pytest.mark.parametrize(
    ("other", "effect", "reason"),
    [
        (lambda: analyze(trial(seed=1)), "direct", "different tables"),
        (lambda: analyze(trial(), alpha=[0.35, 0.45]), "direct", "share no alpha"),
        (lambda: analyze(trial()), "drect", "direct"),
    ],
)
def test_runs_that_cannot_be_paired_are_refused_with_the_reason(other, effect, reason):
    with pytest.raises(StudyError, match=reason):
        compare(analyze(trial()), other(), effect)


def test_a_stored_run_without_influences_is_refused():
    old = studyrunner.load(ROOT / "tests/results/format_1/one_step")
    with pytest.raises(StudyError, match="run it again"):
        compare(old, old)

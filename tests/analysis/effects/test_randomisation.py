"""Randomisation tests, against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from studyrunner import StudyError
from studyrunner.numerics.permutations import Elements, PermutationTest
from support import analyze, as_blocked, as_trial, assert_matches, in_blocks, trial

RNG = np.random.default_rng(0)


def assignments(blocks):
    """Every distinct order of each block's arms."""
    return map(np.concatenate, itertools.product(*(sorted(set(itertools.permutations(arms))) for arms in blocks)))


def permuted(values, second, stratum=0, mass=1.0, draws=1):
    stratum, mass = np.broadcast_to(stratum, len(values)), np.broadcast_to(mass, len(values))
    return PermutationTest(Elements(values, mass, stratum, np.asarray(second, dtype=bool)), draws, RNG)


@pytest.mark.parametrize("paired", [True, False])
def test_the_p_value_is_scipys_for_the_t_statistic(paired):
    first, second = np.random.default_rng(1).lognormal([[0], [1]], size=(2, 7))

    def t(one, other, axis):
        return (stats.ttest_rel(one, other, axis) if paired else stats.ttest_ind(one, other, axis=axis)).statistic

    expected = stats.permutation_test((first, second), t, permutation_type="samples" if paired else "independent")
    test = permuted(np.append(first, second), np.repeat([0, 1], 7), np.tile(np.arange(7), 2) * paired)
    assert test.enumerated and test.p_value() == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("blocks", [[[0, 1]] * 7, [[0, 0, 1]] * 4, [[0, 1], [0, 1, 1], [0, 0, 0, 1, 1]]])
@pytest.mark.parametrize("binary", [False, True])
def test_over_every_assignment_it_rejects_at_most_its_level(blocks, binary):
    """With unequal masses, a cluster without a value, and ties."""
    rng, stratum = np.random.default_rng(2), np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    values = rng.integers(2, size=len(stratum)) * 1.0 if binary else rng.lognormal(size=len(stratum))
    mass = np.append(0, rng.uniform(1, 5, len(stratum) - 1))
    p = np.array([permuted(values, second, stratum, mass).p_value() for second in assignments(blocks)])
    assert all(np.mean(p <= level) <= level + 1e-12 for level in (0.05, *p)) and p.min() < 0.15


def test_over_every_assignment_the_interval_holds_a_constant_effect():
    values, blocks = np.random.default_rng(3).lognormal(size=11), [[0, 1], [0, 1], [0, 1, 1], [0, 0, 1, 1]]
    stratum = np.repeat(np.arange(4), list(map(len, blocks)))
    ends = np.array([permuted(values + 2 * arm, arm, stratum).interval(0.9) for arm in assignments(blocks)])
    assert 0.9 <= np.mean((ends[:, 0] <= 2) & (ends[:, 1] >= 2)) < 0.93


def test_the_intervals_ends_are_where_the_shifted_outcome_is_just_rejected():
    frame = in_blocks([[0, 1]] * 10)
    found = as_blocked(frame, permutations=10)
    for end, outward in ((float(found.test_lower[0]), -1e-6), (float(found.test_upper[0]), 1e-6)):
        inside, outside = (
            as_blocked(frame.assign(Y=frame.Y - (end + step) * frame.A), permutations=10)
            for step in (-outward, outward)
        )
        assert outside.test_p_value[0] <= 0.05 < inside.test_p_value[0]


def test_too_few_assignments_bound_nothing():
    found = as_blocked(in_blocks([[0, 1]] * 5), permutations=1000)
    assert found.test_p_value[0] == 2 / 32 and np.isinf([found.test_lower, found.test_upper]).all()


def test_drawn_assignments_count_the_observed_one_and_ignore_the_order_of_rows():
    frame = in_blocks([[0, 1]] * 25)
    assert as_blocked(frame, permutations=99).test_p_value[0] == 1 / 100
    null = frame.assign(Y=frame.Y - frame.A)
    found = as_blocked(null, permutations=4000)
    means = null.pivot_table("Y", "block", "arm")
    assert not found.test_enumerated[0]
    assert float(found.test_p_value[0]) == pytest.approx(stats.ttest_rel(means[0], means[1]).pvalue, abs=0.03)
    shuffled = null.sample(frac=1, random_state=0).assign(g=lambda f: -f.g, block=lambda f: 7 * f.block % 25)
    assert as_blocked(shuffled, permutations=4000).test_p_value[0] == found.test_p_value[0]


@pytest.mark.parametrize("cluster_weights", ["equal", "size"])
def test_the_difference_that_is_tested_is_the_usual_estimate(cluster_weights):
    blocks = [["a", "b", "c"], ["a", "a", "b", "c"], ["a", "b", "c"] * 2]
    frame = in_blocks(blocks, size=np.arange(3, 16)).assign(w=lambda f: np.exp(f.x2))
    roles = {"treatment": None, "eligible": "x1 > -0.5 or x2 > 0.5", "weight": "w", "cluster_weights": cluster_weights}
    found = as_blocked(frame, {"control": "a"}, permutations=10, **roles)
    assert_matches(found.test_estimate.sel(test=["overall|b", "overall|c"]), found.arm_overall[0, 0, 1:], 1e-9)
    assert_matches(found.test_estimate.sel(test="ineligible|c"), found.subgroup_arm_overall[0, 0, 0, 2], 1e-9)


def test_groups_that_were_assigned_whole_are_drawn_whole():
    frame = in_blocks([[0] * 12 + [1] * 12]).assign(district=lambda f: f.g // 3)
    found = as_blocked(frame, inference={"name": "jackknife", "groups": "district"}, permutations=10)
    assert found.test_assignments[0] == 70


def test_a_spillover_is_exact_only_if_the_clusters_kept_to_the_plan():
    frame = in_blocks([[0.25, 0.75]] * 8, coverage={0.25: 0.25, 0.75: 0.75})
    planned, sampled = as_blocked(frame, permutations=10), as_blocked(frame.query("x2 > -0.5"), permutations=10)
    assert planned.test.values.tolist() == ["overall|0.75", "untreated|0.75", "treated|0.75"]
    assert planned.test_exact.values.tolist() == [1, 1, 1] and sampled.test_exact.values.tolist() == [1, 0, 0]


@pytest.mark.monte_carlo
def test_an_exact_test_of_spillover_keeps_its_level_where_using_every_unit_does_not():
    """Outcomes are skewed, and the arms leave 19 and 1 of 20 untreated. Treatment has a large direct effect."""
    rng, g, p = np.random.default_rng(0), np.repeat(np.arange(12), 20), []
    for seed in range(500):
        frame = in_blocks([[0.05, 0.95] * 6], size=20, coverage={0.05: 0.05, 0.95: 0.95}, seed=seed)
        frame["Y"] = rng.lognormal(0, 1.5, len(g)) + 5 * frame.A
        exact = as_blocked(frame, permutations=10, inference="sandwich", seed=seed).test_p_value.sel(
            test="untreated|0.95"
        )
        means = frame.query("A == 0").groupby("g")[["Y", "arm"]].mean()
        p.append([float(exact), permuted(means.Y.to_numpy(), means.arm > 0.5).p_value()])
    exact, plain = np.mean(np.array(p) <= 0.05, axis=0)
    assert exact < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 500) < plain


def test_with_one_arm_it_is_the_units_that_are_drawn_again():
    frame = pd.DataFrame({"g": np.repeat(np.arange(4), 3), "Y": np.random.default_rng(4).lognormal(size=12)})
    options = {"propensity": "trial", "covariates": [], "x": None, "y": None, "inference": "sandwich"}
    every = [as_trial(frame.assign(A=A), permutations=10, **options) for A in assignments([[0, 0, 1]] * 4)]
    t = np.array([abs(found.direct[0, 0] / found.direct[1, 0]) for found in every])
    assert_matches([found.test_p_value[0] for found in every], np.mean(t[:, None] <= t * (1 + 1e-9), axis=1), 1e-12)


def test_a_study_without_randomised_arms_is_refused():
    with pytest.raises(StudyError, match="propensity=mixed_logit has no randomised arms"):
        analyze(trial(), permutations=100)


def paired_districts(pairs=8):
    """Districts of three clusters were randomised in pairs, and differ much more than their clusters."""
    frame = in_blocks([[0, 0, 0, 1, 1, 1]] * pairs).assign(district=lambda f: f.g // 3)
    return frame.assign(Y=frame.Y + np.random.default_rng(1).normal(size=2 * pairs)[frame.district])


def test_paired_districts_get_the_paired_interval_and_are_drawn_whole():
    frame = paired_districts()
    found = as_blocked(frame, inference={"name": "jackknife", "groups": "district"}, permutations=10)
    differences = np.diff(frame.groupby("district").Y.mean().to_numpy().reshape(-1, 2))
    assert_matches(found.overall[:2, 0, 1], [differences.mean(), differences.std(ddof=1) / np.sqrt(8)], 1e-9)
    assert found.test_assignments[0] == 2**8 and found.test_by_group[0] and found.attrs["warnings"] == "[]"


def test_groups_that_look_randomised_whole_are_not_drawn_cluster_by_cluster():
    frame = paired_districts()
    by_district = {"inference": {"name": "jackknife", "groups": "district"}, "permutations": 10}
    with pytest.raises(StudyError, match=r"look randomised whole.*clusters 0, 3, 4"):
        as_blocked(frame.assign(district=frame.district.where(frame.g > 0, 1)), **by_district)
    assert not as_blocked(frame.assign(district=frame.block), **by_district).test_by_group[0]

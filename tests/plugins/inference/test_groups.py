"""Groups of clusters, and a trial's blocks, as what is independent."""

import json

import numpy as np
import pytest
from scipy import stats

import studyrunner
from studyrunner import StudyError
from studyrunner.analysis.estimation.splits import draw_lots
from studyrunner.analysis.population.groups import with_given_groups
from studyrunner.plugin import Inference, Uncertainty
from support import (
    EXACT,
    analyze,
    as_blocked,
    assert_matches,
    in_blocks,
    plugin,
    sample_of,
    trial,
    warnings_of,
    with_missing,
)

PAIRS = in_blocks([[0, 1]] * 12)
BOOTSTRAP = {"name": "bootstrap", "replicates": 2000}


def block_differences(frame):
    return frame.groupby(["block", "arm", "g"]).Y.mean().groupby(["block", "arm"]).mean().unstack().diff(axis=1)[1]


def in_districts(n_clusters=90, seed=0):
    """Three clusters to a district, which has a level of its own."""
    frame = trial(n_clusters, seed=seed).assign(district=lambda f: f.g // 3)
    return frame.assign(Y=frame.Y + 3 * np.random.default_rng(seed).normal(size=n_clusters)[frame.district])


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust", "regression"])
@pytest.mark.parametrize("exact_up_to", [0, 30])
def test_pairs_give_the_paired_t_test(estimator, exact_up_to):
    inference = {"name": "jackknife", "exact_up_to": exact_up_to, "degrees_of_freedom": "clusters"}
    found = as_blocked(PAIRS, covariates=[], estimator=estimator, inference=inference)
    differences = block_differences(PAIRS)
    interval = stats.ttest_1samp(differences, 0).confidence_interval()
    assert_matches(found.overall[:, 0, 1], [differences.mean(), differences.sem(), *interval], 1e-7)
    assert "jackknife over blocks" in found.attrs["methods"] and "wider than they need" not in warnings_of(found)


def test_the_sandwich_and_the_bootstrap_follow_pairs():
    error = block_differences(PAIRS).sem()
    sandwich, resampled = (as_blocked(PAIRS, inference=method) for method in ("sandwich", BOOTSTRAP))
    assert float(sandwich.overall[1, 0, 1]) == pytest.approx(error * np.sqrt(11 / 12))
    assert float(resampled.overall[1, 0, 1]) == pytest.approx(error, rel=3 / np.sqrt(2 * 2000))
    assert "has 12 groups" in warnings_of(sandwich) and "draws from 12 groups" in warnings_of(resampled)


def test_the_bootstrap_draws_within_the_arms_of_large_blocks():
    frame = in_blocks([[0] * 3 + [1] * 3, [0] * 2 + [1] * 6, [0] * 5 + [1] * 2])
    cells = frame.groupby(["block", "arm", "g"]).Y.mean().groupby(["block", "arm"])
    share = frame.groupby("block").g.nunique() / frame.g.nunique()
    neyman = np.sqrt((cells.sem() ** 2).groupby("block").sum() @ share**2)
    for estimator in ("hajek", "ipw"):
        found = as_blocked(frame, estimator=estimator, inference=BOOTSTRAP)
        assert float(found.overall[1, 0, 1]) == pytest.approx(neyman, rel=3 / np.sqrt(2 * 2000))
        assert "lost an arm" not in warnings_of(found) and "within each arm of each block" in found.attrs["methods"]


@pytest.mark.parametrize(
    ("blocks", "groups"),
    [
        ([[0, 1]] * 5 + [[0, 0, 1]] + [[0, 1] * 4], 5 + 1 + 8),
        ([[0, 0, 1, 1]] * 10, 10),
        ([[0, 0, 1, 1]] * 9, 36),
        ([[0, 1, 1, 1]] * 2, 8),
    ],
)
def test_which_blocks_are_groups(blocks, groups):
    found = as_blocked(in_blocks(blocks))
    assert found.attrs["degrees_of_freedom"] == groups - 1
    assert ("too few blocks" in warnings_of(found)) == (len(blocks) == 2)


@pytest.mark.parametrize("estimator", ["hajek", "doubly_robust"])
def test_the_jackknife_against_analyses_without_each_group(estimator):
    frame, options = with_missing(in_districts(36)), {"estimator": estimator, "missing": "drop", "propensity": "logit"}
    options["allocation"] = "bernoulli"
    left_out = np.array([analyze(frame[frame.district != k], **options).mean_outcome[0] for k in range(12)])
    found = analyze(frame, inference=EXACT | {"groups": "district"}, **options)
    assert_matches(found.mean_outcome[1], left_out.std(axis=0) * np.sqrt(11), 1e-6)


@pytest.mark.parametrize("estimator", ["hajek", "doubly_robust"])
def test_every_method_finds_the_error_that_districts_add(estimator):
    frame = in_districts(300)

    def error(**inference):
        return analyze(frame, estimator=estimator, inference=inference).mean_outcome[1]

    exact = error(**EXACT, groups="district")
    assert (exact > 1.15 * error(name="jackknife")).all()
    assert_matches(error(name="jackknife", groups="district"), exact, 0.01)
    assert_matches(error(name="jackknife", groups="district", tolerance=None), exact, 0.05)
    assert_matches(error(name="sandwich", groups="district"), exact, 0.1)
    assert_matches(error(name="bootstrap", groups="district", replicates=300), exact, 0.15)


def test_the_report_counts_groups():
    found = analyze(in_districts(), inference={"name": "jackknife", "groups": "district"})
    assert (found.effective_clusters <= 30).all()
    assert "of the 30 independent groups" in studyrunner.write_report(found).read_text()
    assert "jackknife over groups of clusters (district)" in json.loads(found.attrs["methods"])["inference"]["sentence"]


def test_cross_fitting_keeps_a_group_in_one_fold():
    sample = sample_of([2] * 12)
    sample.columns["district"], sample.outcome[:] = sample.clusters.of_unit // 3, np.arange(24)
    lots = draw_lots(with_given_groups(sample, plugin("inference", "jackknife", groups="district")), 0, 0)
    assert (np.ptp(lots.reshape(4, 6), axis=1) == 0).all() and len(set(lots)) == 4


class ByCluster(Inference):
    def uncertainty(self, estimation, rng):
        return Uncertainty(estimation.linearize().by_count)


def test_a_method_that_knows_only_clusters_keeps_them_or_is_refused():
    unpaired = as_blocked(PAIRS, inference={"name": "sandwich", "use_blocks": False})
    found = as_blocked(PAIRS, inference=ByCluster())
    assert_matches(found.overall, unpaired.overall, 1e-12)
    assert "ByCluster does not declare handles_groups, so it splits 12 blocks" in warnings_of(found)
    with pytest.raises(StudyError, match="inference=ByCluster does not declare handles_groups"):
        as_blocked(PAIRS, inference=ByCluster(groups="block"))


@pytest.mark.parametrize(
    ("district", "cause"),
    [(lambda f: f.index % 5, "same throughout a cluster"), (lambda f: f.g % 2, "forms 2 groups")],
)
def test_named_causes(district, cause):
    with pytest.raises(StudyError, match=cause):
        analyze(trial().assign(district=district), inference={"name": "jackknife", "groups": "district"})


def test_an_arm_within_one_group_has_no_estimate():
    frame = in_blocks([[0] * 9 + [1] * 3]).assign(district=lambda f: f.g // 3)
    found = as_blocked(frame, inference=EXACT | {"groups": "district"})
    assert np.isnan(found.overall[0, 0, 1]) and "in one independent group" in warnings_of(found)


def test_a_pair_that_lost_all_the_outcomes_of_a_cluster_is_named():
    frame = in_blocks([[0, 1]] * 12)
    found = as_blocked(frame.assign(Y=frame.Y.where(frame.g != 5)), missing="drop")
    assert "No outcome is observed in 1 cluster of pairs" in found.attrs["warnings"]
    assert "(cluster 5)" in found.attrs["warnings"]

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.cluster import hierarchy

from studyrunner import StudyError
from support import analyze, assert_matches, plugin, sample_of, trial

BY_LOCATION = ["ward", "complete", "average", "kmeans"]


def labels(name, points, n_clusters, geographic=False):
    sample = sample_of([len(points)], points, geographic)
    return plugin("clustering", name, n_clusters=n_clusters).labels(sample, np.random.default_rng(0))


@pytest.mark.parametrize("name", BY_LOCATION)
def test_neighbours_across_the_date_line_stay_together(name):
    points = [[179.9, 0], [0, 0], [-179.9, 0], [0.3, 0], [90, 89.9], [-90, 89.9]]
    assert labels(name, points, 3, geographic=True).tolist() == [1, 2, 1, 2, 3, 3]


@pytest.mark.parametrize("name", BY_LOCATION[:3])
def test_hierarchical_cuts_against_scipys_own(name):
    points = np.random.default_rng(0).random((80, 2))
    expected = hierarchy.cut_tree(hierarchy.linkage(points, name), 9)[:, 0]
    assert labels(name, points, 9).tolist() == (pd.factorize(expected)[0] + 1).tolist()


@pytest.mark.parametrize("name", BY_LOCATION)
def test_ties_still_give_the_number_asked_for(name):
    grid = np.repeat(np.indices((5, 5)).reshape(2, -1).T, 2, axis=0)
    assert [len(set(labels(name, grid, count))) for count in (1, 7, 25)] == [1, 7, 25]
    with pytest.raises(StudyError, match="more than the 25 distinct locations"):
        labels(name, grid, 26)


def test_two_stage_against_the_binomial_mixture():
    frame = trial()
    results = analyze(frame, propensity={"name": "two_stage", "levels": [0.2, 0.6], "probabilities": [0.25, 0.75]})
    expected = [
        sum(chance * stats.bernoulli.pmf(cluster.A, level).prod() for level, chance in ((0.2, 0.25), (0.6, 0.75)))
        for _, cluster in frame.groupby("g")
    ]
    assert_matches(results.log_propensity, np.log(expected), 1e-12)


def test_known_probabilities_from_a_column():
    frame = trial().assign(p=lambda f: 1 / (1 + np.exp(0.3 - 0.6 * f.x1)))
    by_column = analyze(frame, propensity={"name": "known", "column": "p"})
    by_model = analyze(frame, propensity={"name": "known", "coefficients": {"Intercept": -0.3, "x1": 0.6}})
    assert_matches(by_column.log_propensity, by_model.log_propensity, 1e-12)


def test_certain_treatment_of_participants_is_the_mixed_logit():
    frame = trial().assign(B=lambda f: f.A)
    found = analyze(frame, propensity={"name": "participation", "column": "B", "probability": 1})
    assert_matches(found.mean_outcome, analyze(frame).mean_outcome, 1e-7)
    with pytest.raises(StudyError, match="treated units did not take part"):
        analyze(frame.assign(B=1 - frame.A), propensity={"name": "participation", "column": "B", "probability": 0.5})

import numpy as np
import pandas as pd
import pytest

import studyrunner
from studyrunner.numerics import clusters
from support import analyze, assert_matches, plugin, trial


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "ipw"},
        {"inference": "jackknife", "f_alpha": "quantile_shift"},
        {"inference": {"name": "bootstrap", "replicates": 20}},
        {"allocation": "spatial", "estimator": "doubly_robust"},
        {"clustering": {"name": "kmeans", "n_clusters": 20}},
        {"clustering": {"name": "ward", "n_clusters": 20}, "allocation": "cluster_effect"},
    ],
)
def test_row_order_and_cluster_labels_change_nothing(options):
    frame = trial(25)
    shuffled = frame.sample(frac=1, random_state=0).assign(g=lambda f: "c" + (f.g * 7 % 25).astype(str))
    before, after = analyze(frame, **options), analyze(shuffled, **options)
    for name in ("mean_outcome", "overall", "joint_cov"):
        assert_matches(after[name], before[name], 1e-6)
    assert (
        pd.crosstab(before.cluster_of_unit.values[shuffled.index], after.cluster_of_unit.values).gt(0).sum().max() == 1
    )


def test_covariates_near_a_billion_change_nothing():
    frame = trial()
    moved = frame.assign(x1=1e9 + 1e3 * frame.x1, x2=1e9 * frame.x2)
    before, after = (analyze(data, estimator="doubly_robust") for data in (frame, moved))
    assert_matches(after.mean_outcome, before.mean_outcome, 1e-7)
    np.testing.assert_allclose(after.propensity_coefficient[1:] * [1e3, 1e9], before.propensity_coefficient[1:], 1e-6)


def test_batching_changes_nothing(monkeypatch):
    frame, options = trial().assign(Y=lambda f: 1 * (f.Y > 4)), {"estimator": "doubly_robust", "alpha": [0, 0.4, 1]}
    whole = analyze(frame, allocation="cluster_effect", **options)
    monkeypatch.setattr(clusters, "_BATCH_UNITS", 16)
    monkeypatch.setattr("studyrunner.plugin.laws.counterfactual._KEPT_CELLS", 0)
    assert_matches(analyze(frame, allocation="cluster_effect", **options).mean_outcome, whole.mean_outcome, 1e-6)


def test_a_plugin_is_a_name_a_mapping_or_an_instance():
    choices = ("cluster_effect", {"name": "cluster_effect", "sd": 1}, plugin("allocation", "cluster_effect", sd=1.0))
    first, *others = (analyze(trial(), allocation=choice) for choice in choices)
    assert all(first.identical(other) for other in others)


def test_analyze_issues_its_warnings_and_leaves_the_frame_and_folder_alone(tmp_path):
    frame = trial(20)
    with pytest.warns(studyrunner.StudyWarning, match="jackknife"):
        analyze(frame)
    assert frame.equals(trial(20))
    assert not list(tmp_path.iterdir())


def test_a_column_may_be_the_frames_index():
    assert analyze(trial().set_index("g")).equals(analyze(trial()))

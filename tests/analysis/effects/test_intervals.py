"""Degrees of freedom, bounded proportions, and the mark for support."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit
from scipy.stats import beta

import studyrunner
from support import analyze, main_rows, trial

OPTIONS = {"propensity": "logit", "allocation": "bernoulli"}


def test_each_contrast_has_the_degrees_of_freedom_of_its_own_deviations():
    frame = trial(20).assign(Y=lambda table: np.exp(table.Y - 4))
    found = analyze(frame, inference="jackknife", ratios=True, **OPTIONS)
    left = np.array([analyze(frame[frame.g != g], **OPTIONS).mean_outcome[0] for g in range(20)])
    left -= left.mean(axis=0)

    def critical(d):
        second, fourth = (d**2).sum(axis=0), (d**4).sum(axis=0)
        return stats.t.ppf(0.975, np.clip(2 * second**2 / (fourth - second**2 / 20), 2, 19))

    value, se, _, upper = found.direct.values
    np.testing.assert_allclose((upper - value) / se, critical(left[:, 1] - left[:, 0]), rtol=1e-4)
    assert np.all((upper - value) / se > stats.t.ppf(0.975, 19) + 0.1)
    assert np.all(found.direct_band[1] >= upper)
    relative, (ratio, error, _, top) = left / found.mean_outcome[0].values, found.direct_ratio.values
    np.testing.assert_allclose(np.log(top / ratio) * ratio / error, critical(relative[:, 1] - relative[:, 0]), 1e-4)
    np.testing.assert_allclose(studyrunner.contrast(found, {(1, 0.3): 1, (0, 0.3): -1}), found.direct[:, 0])


def test_keeping_only_the_largest_deviations_barely_changes_an_interval(monkeypatch):
    frame = trial(1500).assign(Y=lambda table: np.exp(1.5 * table.Y - 7))
    some = analyze(frame, inference="jackknife", **OPTIONS)
    monkeypatch.setattr("studyrunner.analysis.estimation.inference._KEPT_DEVIATIONS", 1500)
    every = analyze(frame, inference="jackknife", **OPTIONS)
    assert some.sizes["deviation"] < every.sizes["deviation"]
    np.testing.assert_allclose(some.direct, every.direct, rtol=1e-3)


@pytest.mark.parametrize("inference", ["jackknife", "sandwich"])
@pytest.mark.parametrize("estimator", ["hajek", "ipw"])
def test_intervals_for_a_risk_stay_within_0_and_1(inference, estimator):
    frame = trial().assign(Y=lambda table: 1 * (table.Y.rank(ascending=False) <= 4) | (table.index % 110 == 0))
    runs = [
        analyze(frame.astype({"Y": int}), estimator=estimator, inference={"name": inference} | way)
        for way in ({"proportions": "plain"}, {})
    ]
    plain, kept = (run.mean_outcome.values for run in runs)
    assert plain[2].min() < 0 <= kept[2].min() and kept[3].max() <= 1
    np.testing.assert_array_equal(kept[:2], plain[:2])
    if inference == "jackknife":
        p = plain[0]
        lower, upper = expit(logit(p) + (plain[2:] - p) / (p * (1 - p)))
        units = runs[1].effective_units.values[:4].reshape(p.shape)  # with so few events, exact limits count too
        np.testing.assert_allclose(kept[2], np.minimum(lower, beta.ppf(0.025, units * p, units * (1 - p) + 1)))
        np.testing.assert_allclose(kept[3], np.maximum(upper, beta.ppf(0.975, units * p + 1, units * (1 - p))))


@pytest.mark.parametrize(("clusters", "word"), [(7, "weak"), (300, "good")])
def test_the_main_rows_say_how_well_the_data_support_them(clusters, word):
    assert {row.support for row in main_rows(analyze(trial(clusters, (6, 9)), propensity="logit"))} == {word}

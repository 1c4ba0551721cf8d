"""Cross-fitted learners of the propensity and the outcome."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import studyrunner
from studyrunner import StudyError
from studyrunner.analysis import findings as estimation
from studyrunner.messages import track_progress
from studyrunner.registry.names import current_registry
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.experiment import Experiment
from support import (
    EXACT,
    analyze,
    assert_finite_or_explained,
    assert_matches,
    field_study,
    trial,
    warnings_of,
    with_missing,
)


def learners(propensity, outcome=None, **options):
    options = {"folds": 2, "splits": 1} | options
    return {
        "propensity": {"name": "learner", "learner": propensity} | options,
        "estimator": {"name": "doubly_robust", "learner": propensity if outcome is None else outcome} | options,
    }


LINEAR = (LogisticRegression(), LinearRegression())


def test_learners_remove_confounding_that_linear_models_leave():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(1200), 5)
    x1, x2 = rng.normal(size=(2, len(g)))
    treated = 1 * (rng.random(len(g)) < expit(np.abs(x1) - 1 + rng.normal(0, 0.7, 1200)[g]))
    outcome = 2 * np.abs(x1) - treated - (np.bincount(g, treated)[g] - treated) / 2 + rng.normal(size=len(g))
    frame = pd.DataFrame({"Y": outcome, "A": treated, "g": g, "x1": x1, "x2": x2, "east": 0, "north": 0})
    results, linear = analyze(frame, **learners("boosting")), analyze(frame, estimator="doubly_robust")
    assert (linear.direct[0] > -0.5).all() and (abs(results.direct[0] + 1) < 3 * results.direct[1]).all()
    assert results.direct[1].max() < 0.05 and results.propensity_sd == pytest.approx(0.7, abs=0.12)
    assert (results.out_of_fold_r2[:, 0] > results.out_of_fold_r2[:, 1] + 0.04).all()
    assert_matches(results.propensity_coefficient, linear.propensity_coefficient, 1e-9)  # so the estimand is the same


@pytest.mark.parametrize("learner", ["boosting", "ensemble"])
def test_results_depend_on_the_seed_and_not_on_row_order_or_labels(learner):
    frame = trial(40)
    options = learners(learner, formula=". + cluster_mean(x1)")
    shuffled = frame.sample(frac=1, random_state=0).assign(g=lambda f: (f.g * 7) % 40)
    results = analyze(frame, **options)
    assert_matches(analyze(shuffled, **options).direct, results.direct, 1e-7)
    assert not np.allclose(analyze(frame, seed=1, **options).direct, results.direct, 1e-4)


class Spy(RegressorMixin, BaseEstimator):
    """Its last feature is the cluster."""

    fits = 0

    def __init__(self, level=0.4):
        self.level = level

    def fit(self, X, y):
        self.seen_, Spy.fits = set(X[:, -1]), Spy.fits + 1
        return self

    def predict(self, X):
        assert not self.seen_ & set(X[:, -1])
        return self.level + 0.1 * np.tanh(X[:, -2])


def test_no_cluster_predicts_itself_even_in_tuning_and_no_resample_retrains():
    Spy.fits, tuned = 0, GridSearchCV(Spy(), {"level": [0.3, 0.5]}, error_score="raise")
    results = analyze(
        trial(), covariates=["x1", "g"], inference=EXACT, program="odds_multiplier", **learners(tuned, splits=2)
    )
    assert Spy.fits == 2 * 2 * 2 * (2 * 4 + 1) and results.resamples == 80
    assert json.loads(results.attrs["config"])["propensity"]["learner"].startswith("GridSearchCV(")


def test_the_spread_between_splits_counts_in_the_variance(monkeypatch):
    seen, pool = [], estimation.pool
    monkeypatch.setattr(estimation, "pool", lambda splits: seen.extend(splits) or pool(splits))
    results = analyze(trial(), **learners(*LINEAR, splits=4))
    means, variances = np.array([(own.mean.ravel()[:4], np.diag(own.covariance)[:4]) for own in seen]).swapaxes(0, 1)
    assert len(seen) == 4 and means.std(axis=0).min() > 0.005
    assert_matches(
        results.mean_outcome[:2].values.reshape(2, 4),
        [means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))],
        1e-12,
    )


class Known(RegressorMixin, BaseEstimator):
    def __init__(self, function=None):
        self.function = function

    def fit(self, X, y):
        return self

    def predict(self, X):
        return self.function(X)


def test_a_programme_has_the_efficient_value_of_lee_zeng_and_hudgens():
    """With linear outcomes it has a closed form. The treatments are so even that the fitted sd is 0."""
    frame = trial(60, sizes=(4, 4)).assign(A=lambda f: 1 * ((f.x1 + 2 * np.sin(f.index)).groupby(f.g).rank() > 2))
    frame.loc[::9, "A"] = 1
    options = learners(Known(lambda X: expit(X[:, 0])), Known(lambda X: 5 - X[:, 0] - 2 * X[:, 1] + X[:, 2]))
    results = analyze(frame, covariates=["x1"], program={"name": "odds_multiplier", "values": [2]}, **options)
    assert results.propensity_sd == 0
    z = np.log((240 * expit(frame.x1) + 0.5) / (240 * expit(-frame.x1) + 0.5)).to_numpy()[:, None]
    p = LogisticRegression(C=1e12, tol=1e-12).fit(z, frame.A).predict_proba(z)[:, 1].reshape(60, 4)
    a, y, x = (frame[name].to_numpy().reshape(60, 4) for name in ("A", "Y", "x1"))
    q, slope = 2 * p / (1 + p), 2 / (1 + p) ** 2
    weight = np.where(a, q / p, (1 - q) / (1 - p)).prod(axis=1)
    residual = (y - (5 - a - 2 * (a.sum(axis=1, keepdims=True) - a) / 3 + x)).mean(axis=1)
    expected = (5 - 3 * q + x).mean() - 3 * (slope * (a - p)).mean() + weight @ residual / weight.sum()
    assert abs(3 * (slope * (a - p)).mean()) > 1e-3
    assert results.program_marginal_outcome[0, 0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("program", ["odds_multiplier", "minimum_coverage"])
@pytest.mark.monte_carlo
def test_a_learners_error_cancels_to_first_order_with_a_random_intercept(program):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(6000), 4)
    x = rng.normal(size=len(g))
    treated = 1 * (rng.random(len(g)) < expit(0.5 * x + 0.8 * (np.abs(x) - 1) + rng.normal(0, 0.8, 6000)[g]))
    frame = pd.DataFrame({"Y": 4 * treated * np.abs(x), "A": treated, "g": g, "x1": x, "east": 0, "north": 0})
    options = {
        "covariates": ["x1"],
        "program": {"name": program, "values": [1.5 if program == "odds_multiplier" else 0.25]},
    }
    outcome = Known(lambda X: 4 * X[:, 0] * np.abs(X[:, 2]))
    wrong = learners(Known(lambda X: expit(0.5 * X[:, 0] + 0.3 * np.abs(X[:, 0]))), outcome)
    corrected = analyze(frame, **wrong, **options)
    plain, right = (
        analyze(
            frame.assign(z=0.5 * x + bend * np.abs(x)),
            **wrong | {"propensity": {"name": "mixed_logit", "formula": "z"}},
            **options,
        )
        for bend in (0.3, 0.8)
    )
    error, uncorrected = (
        abs(own.program_marginal_outcome[0, 0] - right.program_marginal_outcome[0, 0]) for own in (corrected, plain)
    )
    assert uncorrected > 0.05 and error < uncorrected / 4


@pytest.mark.end_to_end
def test_learners_follow_targets_and_show_their_progress():
    labels = set()
    with track_progress(lambda items, label, total: labels.add(label) or items):
        results = analyze(
            with_missing(field_study()),
            eligible="poor",
            subgroups="sex",
            missing="drop",
            sensitivity="hidden_confounder",
            program="minimum_coverage",
            inference={"name": "bootstrap", "replicates": 4},
            **learners(*LINEAR, splits=2),
        )
    assert_finite_or_explained(results)
    assert {"Splits", "Folds"} <= labels and results.sizes["resample"] == 8
    assert "tipping points ignore the error of propensity=learner" in warnings_of(results)


def test_what_a_learner_cannot_do_is_said(cli, monkeypatch):
    assert "Use estimator=doubly_robust estimator.learner" in warnings_of(
        analyze(trial(), propensity=learners(LINEAR[0])["propensity"])
    )
    for options, message in [
        (learners(*LINEAR) | {"program": "population_coverage"}, "cannot count a learner's error"),
        (learners(*LINEAR) | {"covariates": []}, "needs covariates"),
        (learners(LINEAR[0]), "LogisticRegression is a classifier"),
        (learners(Known(lambda X: X[:, 0])), "outside 0 to 1"),
        (learners(LINEAR[0], HistGradientBoostingRegressor(early_stopping=True)), "tuned on rows"),
        (learners(LINEAR[0], GridSearchCV(RidgeCV(), {})), "one level of cv"),
        (learners(LINEAR[0], LinearRegression(tol="x")), "The learner failed"),
    ]:
        with pytest.raises(StudyError, match=message):
            analyze(trial(), **options)
    with pytest.raises(StudyError, match="needs 10 clusters to train on"):
        analyze(trial(15), **learners(*LINEAR))
    named = cli("run", "study=demo", "propensity=learner", "propensity.learner=sklearn.svm.SVC", status=2).err
    assert "boosting, ensemble, forest" in named
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(StudyError, match="pip install"):
        analyze(trial(), propensity="learner")


@pytest.mark.monte_carlo
def test_lees_design_has_the_true_values_of_their_table():
    config = {"data": {}, "alpha": {"values": [0.5]}, "design": "lee", "clustering": "column", "propensity": "logit"}
    config |= {"allocation": "bernoulli", "f_alpha": "none", "estimator": "ipw", "inference": "sandwich"}
    config["program"] = {"name": "odds_multiplier", "values": [0.5, 1, 2]}
    experiment = Experiment(build_settings(SimulationSettings, config, current_registry()), None)
    table = [[0.5546, 0.5294, 0.5070], [0.2636, 0.2422, 0.2238], [0.4356, 0.3633, 0.2999]]
    # The population's 20,000 clusters leave a standard error of 0.001.
    np.testing.assert_allclose(experiment.true_means()[0, 0, :, 1:], table, atol=0.003)
    at_least = current_registry().find("program", "minimum_coverage")(values=(0.3, 0.45, 0.6))
    experiment = Experiment(dataclasses.replace(experiment.settings, program=at_least), None)
    np.testing.assert_allclose(experiment.true_means()[0, 0, 2, 1:], [0.3584, 0.3423, 0.3139], atol=0.003)


def test_splits_whose_sd_is_and_is_not_zero_pool_their_confounders(monkeypatch):
    fitted, find = [], estimation.find_confounding
    monkeypatch.setattr(
        estimation, "find_confounding", lambda *given: fitted.append(given[1].summary.sd) or find(*given)
    )
    for seed in (2, 3):
        propensity = {"name": "learner", "learner": "boosting", "folds": 2}
        results = analyze(trial(60, sd=0.2, seed=seed), propensity=propensity, sensitivity="hidden_confounder")
        assert np.isfinite(studyrunner.adjusted(results, "direct", unit=1, kappa=1)).all()
        assert min(fitted[-3:]) == 0 < max(fitted[-3:])


def searching(*models, **grid):
    return GridSearchCV(Pipeline([("model", LinearRegression())]), [{"model": list(models), **grid}])


def test_models_in_a_grid_are_seeded_and_the_users_stay_as_they_were():
    forest = RandomForestRegressor(3)
    first, second = (analyze(trial(), **learners(LINEAR[0], searching(forest))) for _ in range(2))
    np.testing.assert_array_equal(first.direct, second.direct)
    assert forest.random_state is None


@pytest.mark.parametrize(
    "learner",
    [
        GradientBoostingRegressor(n_iter_no_change=3),
        searching(GradientBoostingRegressor(n_iter_no_change=3)),
        searching(GradientBoostingRegressor(), model__n_iter_no_change=[None, 3]),
        searching(HistGradientBoostingRegressor(), model__early_stopping=[True]),
        searching(RidgeCV()),
        searching(HistGradientBoostingRegressor(), model__early_stopping=np.array([True])),
    ],
)
def test_nothing_in_a_grid_is_tuned_on_rows(learner):
    with pytest.raises(StudyError, match="tuned on rows"):
        analyze(trial(), **learners(LINEAR[0], learner))

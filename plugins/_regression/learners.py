"""Machine-learned regressions on scikit-learn, in which no unit is predicted from its own cluster."""

import functools
import importlib.util
import zlib
from collections.abc import Callable
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
from threadpoolctl import ThreadpoolController

from studyrunner.plugin import Array, Sample, StudyError, progress, require

from .._thresholds import LEARNER_FEWEST_CLUSTERS
from .given_learner import prepared

_INNER_FOLDS = 4

Predict = Callable[[Array], Array]


@runtime_checkable
class ScikitEstimator(Protocol):
    def fit(self, X: Any, y: Any) -> Any: ...

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


Learner = ScikitEstimator | Literal["ensemble", "boosting", "forest"]


def check_options(folds: int, splits: int) -> None:
    require(2 <= folds <= 20 and 1 <= splits <= 100, "folds must be from 2 to 20, and splits from 1 to 100.")
    require(
        importlib.util.find_spec("sklearn"),
        "learners need scikit-learn. Install it with: pip install 'scikit-learn>=1.7' (the extra `learners`).",
    )


def _rounded(features: Array) -> Array:
    """A cluster's mean depends on the order of its rows in the last digits, and a tree's splits could follow that."""
    mantissa, exponent = np.frexp(features)
    return np.ldexp(np.round(mantissa * 2**30), exponent - 30) + 0


class _Training:
    """Rows in an order that depends on their values alone, with inner folds of whole clusters for any tuning."""

    def __init__(self, features: Array, target: Array, lot: Array, binary: bool) -> None:
        order = np.lexsort([target, *features.T, lot])
        self.features, self.target = features[order], target[order]
        self.binary = binary
        self.inner = np.unique(lot[order], return_inverse=True)[1] % _INNER_FOLDS
        self.seed = zlib.crc32(self.features[:50].tobytes())

    def fit(self, model: Any, rows: Array | slice = slice(None), **more: Any) -> Predict:
        from sklearn.base import is_classifier

        if np.ptp(target := self.target[rows]) == 0:  # as with a rare event, where a classifier would refuse
            return lambda features: np.full(len(features), target[0])
        model.fit(self.features[rows], target, **more)
        return (lambda features: model.predict_proba(features)[:, 1]) if is_classifier(model) else model.predict

    def linear(self, rows: Array | slice = slice(None)) -> Predict:
        from sklearn.linear_model import LogisticRegression, Ridge
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler

        model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000) if self.binary else Ridge())
        return self.fit(model, rows)

    def forest(self, rows: Array | slice = slice(None)) -> Predict:
        from sklearn.ensemble import RandomForestRegressor

        leaf = max(5, round(np.sqrt(len(self.target)) / 6))
        model = RandomForestRegressor(
            100, min_samples_leaf=leaf, max_features=0.7, max_samples=0.5, random_state=self.seed
        )
        return self.fit(model, rows)

    def _booster(self, **options: Any) -> Any:
        from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

        kind = HistGradientBoostingClassifier if self.binary else HistGradientBoostingRegressor
        return kind(
            max_depth=3, learning_rate=0.15, max_bins=63, l2_regularization=1, random_state=self.seed, **options
        )

    def stopped_boosting(self) -> tuple[Predict, int]:
        """Without the first inner fold, which says when to stop; and its best number of trees."""
        held = self.inner == 0
        model = self._booster(max_iter=500, early_stopping=True, n_iter_no_change=10)
        predict = self.fit(model, ~held, X_val=self.features[held], y_val=self.target[held])
        return predict, max(int(np.argmax(getattr(model, "validation_score_", [0]))), 1)

    def boosting(self, trees: int | None = None) -> Predict:
        if trees is None:
            _, trees = self.stopped_boosting()
        return self.fit(self._booster(max_iter=trees, early_stopping=False))

    def ensemble(self) -> Predict:
        """The mixture of a linear model, boosting and a forest that predicts the first inner fold best."""
        from scipy.optimize import nnls

        held = self.inner == 0
        boosted, trees = self.stopped_boosting()
        trained = self.linear(~held), boosted, self.forest(~held)
        errors = np.column_stack([predict(self.features[held]) - self.target[held] for predict in trained])
        # With a last row that pulls their sum to 1, these are the best weights that do sum to 1, up to a factor.
        rows = np.vstack([errors / (np.linalg.norm(errors) or 1), np.ones(len(trained))])
        weights, _ = nnls(rows, np.append(np.zeros(len(errors)), 1))
        fits = (self.linear, lambda: self.boosting(trees), self.forest)
        members = [(weight / weights.sum(), fit()) for weight, fit in zip(weights, fits, strict=True) if weight]
        return lambda features: np.sum([weight * predict(features) for weight, predict in members], axis=0)

    def given(self, estimator: ScikitEstimator) -> Predict:
        """A copy of the user's, seeded, with any `cv` that it has set to the inner folds."""
        from sklearn.base import is_classifier

        name = type(estimator).__name__
        require(
            not is_classifier(estimator) or (self.binary and hasattr(estimator, "predict_proba")),
            f"{name} is a classifier, so it needs predict_proba and a variable of zeros and ones. Use a regressor.",
        )
        inner = [(np.flatnonzero(self.inner != k), np.flatnonzero(self.inner == k)) for k in np.unique(self.inner)]
        return self.fit(prepared(estimator, self.seed, inner))


def cross_fit(
    learner: Learner,
    sample: Sample,
    folds: int,
    features: Array,
    target: Array,
    known: Array,
    variants: Callable[[Array], Array] = lambda rows: rows[None],
) -> tuple[Array, tuple[float, float]]:
    """Predictions (V, n) from the other folds' `known` units, at V `variants` of each row of features (n, p).

    Also the share of the target's variance that the learner explains out of fold, and that a linear model does.
    """
    fold = sample.folds(folds)
    features = _rounded(features)
    binary = bool(np.isin(target[known], (0, 1)).all())
    lot = sample.clusters.of_unit if sample.lot is None else sample.lot
    predictions = np.empty((len(variants(features[:1])), len(target)))
    by_learner, by_linear = np.empty((2, len(target)))
    used = np.unique(fold).tolist()
    for held in (fold == k for k in progress(used, "Folds", len(used))):
        rows = known & ~held
        count = len(np.unique(lot[rows]))
        require(
            count >= LEARNER_FEWEST_CLUSTERS,
            f"A learner needs {LEARNER_FEWEST_CLUSTERS} clusters to train on, and a fold leaves {count} once it is "
            "held out for cross-fitting. Use a linear model in place of the learner.",
        )
        training = _Training(features[rows], target[rows], lot[rows], binary)
        try:
            with _one_thread():
                predict = getattr(training, learner)() if isinstance(learner, str) else training.given(learner)
                changed = variants(features[held])
                predictions[:, held] = predict(changed.reshape(-1, features.shape[1])).reshape(len(changed), -1)
                by_learner[held], by_linear[held] = predict(features[held]), training.linear()(features[held])
        except (ValueError, TypeError) as error:
            if isinstance(error, StudyError):
                raise
            raise StudyError(f"The learner failed: {str(error).strip().splitlines()[0]} Try another.") from error
    require(np.isfinite(predictions).all(), "The learner's predictions are not all finite. Try another.")
    return predictions, (_explained(by_learner[known], target[known]), _explained(by_linear[known], target[known]))


def _explained(fitted: Array, target: Array) -> float:
    return float(1 - np.mean((fitted - target) ** 2) / (target.var() or 1))


@functools.cache
def _pools() -> ThreadpoolController:
    importlib.import_module("sklearn.ensemble")  # so that its OpenMP is among them
    return ThreadpoolController()


def _one_thread() -> Any:
    """Sums then round alike on every machine, and a sweep's workers do not compete."""
    return _pools().limit(limits=1)


def learner_in_words(learner: Learner, folds: int, splits: int) -> str:
    names = {
        "ensemble": "a stacked ensemble of a linear model, gradient-boosted trees and a random forest",
        "boosting": "gradient-boosted trees",
        "forest": "a random forest",
    }
    name = names[learner] if isinstance(learner, str) else f"scikit-learn's {type(learner).__name__}"
    repeated = f" in each of {splits} random splits" if splits > 1 else ""
    return f"{name}, cross-fitted over {folds} folds of whole clusters{repeated}"

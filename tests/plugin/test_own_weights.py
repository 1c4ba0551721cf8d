"""An estimator that brings its own weights."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import studyrunner
from studyrunner import StudyError
from studyrunner.plugin import Estimator, EstimatorModel
from support import (
    analyze,
    assert_matches,
    field_study,
    on_a_map,
    trial,
    warnings_of,
    with_missing,
    within_radius,
    words_of,
)


class Weighted(EstimatorModel):
    def __init__(self, sample, weights, make):
        super().__init__(sample, weights)
        self.raw = make(sample, weights)

    def own_weights(self):
        with np.errstate(invalid="ignore"):
            return self.raw / self.raw.sum(axis=0)

    def estimate(self, counts, ratio):
        raw = self.raw * self.sample.clusters.expand(counts * ratio)[:, None, None]
        with np.errstate(invalid="ignore"):
            return np.tensordot(self.sample.outcome, raw, 1) / raw.sum(axis=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Own(Estimator):
    """Weights made by a function."""

    make: object
    starts_from: str | None = "vector"

    @property
    def weighs_by(self):
        return self.starts_from

    def unsupported(self, study):
        return study.beyond("targets", "neighbours")

    def model(self, sample, weights):
        return Weighted(sample, weights, self.make)


def as_hajek(sample, weights):
    return weights.by_unit(np.ones(len(sample.outcome))) * weights.unit_mass[:, None]


def equal(sample, weights):
    members = np.column_stack([1 - sample.treatment, sample.treatment, np.ones(len(sample.outcome))])
    return np.repeat(members[..., None], weights.shape[2], axis=2)


@pytest.mark.parametrize(
    "study",
    [
        lambda **changes: analyze(
            with_missing(field_study()), eligible="poor", weight="s", subgroups="sex", missing="drop", **changes
        ),
        lambda **changes: analyze(trial().eval("Y = Y > 5"), cluster_weights="size", **changes),
        lambda **changes: analyze(trial(), program={"name": "odds_multiplier", "values": [1, 2]}, **changes),
        lambda **changes: within_radius(on_a_map(150), levels=(0, 2), **changes),
    ],
)
def test_the_same_weights_as_hajek_give_its_diagnostics(study):
    found, expected = study(estimator=Own(make=as_hajek)), study()
    names = [name for name in expected if any(word in name for word in ("balance", "effective_", "largest_weight"))]
    assert len(names) >= 6
    for name in [*names, "mean_outcome"]:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-8, atol=1e-9, err_msg=name)


def test_support_and_balance_are_those_of_the_weights_that_were_used():
    frame = trial()
    found = analyze(frame, estimator=Own(make=equal, starts_from=None))
    treated = frame.groupby("g").A.sum()
    assert_matches(found["effective_clusters"].sel(treatment=1), [treated.sum() ** 2 / (treated**2).sum()] * 2, 1e-12)
    assert_matches(found["balance_after"].sel(alpha=0.3), found["balance_before"], 1e-12)
    assert_matches(found["cluster_outcome"].mean("cluster"), found["mean_outcome"].sel(stat="estimate"), 1e-12)
    page = words_of(found)
    assert "The estimator makes its own weights" in page and "by the estimator&#39;s own weights" in page
    assert "outcome model alone" not in page and "judge the data" not in page


def test_own_weights_on_a_few_clusters_warn():
    def lopsided(sample, weights):
        return equal(sample, weights) * np.where(sample.clusters.of_unit < 2, 500, 1)[:, None, None]

    said = warnings_of(analyze(trial(), estimator=Own(make=lopsided, starts_from=None)))
    assert "A few clusters carry some estimates" in said and "exposure=count" not in said


def test_a_mean_without_weights_is_a_gap_with_that_reason():
    def none_at_the_last(sample, weights):
        return as_hajek(sample, weights) * [1, 0]

    found = analyze(trial(), estimator=Own(make=none_at_the_last))
    assert found["direct"].sel(stat="estimate").isnull().values.tolist() == [False, True]
    assert "the estimator found no weights" in warnings_of(found)


def test_weight_on_a_missing_outcome_is_refused():
    with pytest.raises(StudyError, match="own_weights gives weight to units that lack an outcome"):
        analyze(with_missing(trial()), missing="drop", estimator=Own(make=equal))


def by_least_squares(sample, weights):
    """Those of a line in own treatment and the share of others treated, at each α."""
    terms, alpha = (
        np.column_stack([np.ones(len(sample.outcome)), sample.treatment, sample.share_of_others]),
        weights.counterfactual.alpha,
    )
    wanted = np.array([[1 + 0 * alpha, own + 0 * alpha, alpha] for own in (0, 1, alpha)])
    return np.einsum("pn,tpk->ntk", np.linalg.pinv(terms), wanted)


def test_an_arm_that_treats_nobody_has_no_treated_mean_whatever_the_weights():
    cluster = np.repeat(np.arange(60), 8)
    frame = pd.DataFrame({"g": cluster, "arm": cluster % 3 * 0.25}).eval("A = 1 * (index % 8 < 8 * arm)")
    frame = frame.assign(Y=np.random.default_rng(0).normal(frame.A))
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "propensity": {"name": "trial", "arm": "arm"}}
    estimator = Own(make=by_least_squares, starts_from=None)
    found = studyrunner.analyze(frame, **roles, allocation="as_assigned", estimator=estimator)
    assert found["direct"].sel(stat="estimate").isnull().values.tolist() == [True, False, False]


def test_negative_weights_warn_only_where_they_extrapolate():
    frame, estimator = trial(), Own(make=by_least_squares, starts_from=None)
    middle, edge = frame.A.mean(), frame.groupby("g").A.mean().max()
    assert "negative" not in warnings_of(analyze(frame, estimator=estimator, alpha=[middle]))
    assert "its negative weights sum to -0." in warnings_of(analyze(frame, estimator=estimator, alpha=[middle, edge]))

"""The check of features together can fail, every feature in it matters, and intervals hold the truth there."""

import dataclasses

import numpy as np
import pytest

from studyrunner import StudyError
from studyrunner.errors import Refusal
from studyrunner.plugin import Estimator, EstimatorModel
from studyrunner.registry.names import current_registry
from studyrunner.testing import together
from studyrunner.testing.checks import run_checks
from studyrunner.testing.known_studies import DESIGNS, FEATURES, known_study
from studyrunner_plugins._terms.term import Term
from studyrunner_plugins.response import logit

Regression = current_registry().find("estimator", "regression")


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust", "regression", "contextual"])
@pytest.mark.parametrize("without", [(), ("network", "censoring")], ids=["all", "in clusters"])
@pytest.mark.monte_carlo
def test_with_every_feature_the_standard_errors_allow_the_truth(estimator, design, without):
    study = known_study(design, [feature for feature in FEATURES if feature not in without])
    results = together.analysed(study, estimator=estimator, inference="sandwich")
    for key, truth in study.truth.items():
        estimate, se = together.estimates_of(results, *key)
        assert np.all(np.abs(estimate - truth) <= 4 * se + 1e-9), key


def ignoring(feature, design):
    """The changes to a config that hide the feature from the analysis."""
    data = known_study(design, [], n_clusters=10).config["data"]
    if feature == "blocks" and design != "observational":
        return {
            "propensity": {"name": "trial", "arm": "arm"}
            if design == "trial"
            else {"name": "two_stage", "levels": [0.5]}
        }
    if feature == "compliers":
        return {"data": data | {"received": "a"}}
    if feature == "network":
        return {"neighbours": {"name": "nearest", "k": 1}}
    if feature == "attrition":
        return {"response": "by_cluster"}
    return {"cluster_weights": "size"} if feature == "sizes" else {"data": data}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("feature", FEATURES)
def test_ignoring_a_feature_is_visibly_biased(feature, design):
    assert "should be" in together.fault(design, (feature,), estimator="hajek", **ignoring(feature, design))


class WithoutTheDesign(Regression):
    """The regression of version 0.2."""

    def for_design(self, propensity, counterfactual):
        return self

    def _fit_weight(self, sample, weights):
        return sample.outcome_weight


@pytest.mark.parametrize(
    ("design", "feature"),
    [
        ("trial", "blocks"),
        ("coin flips", "blocks"),
        ("trial", "sizes"),
        ("observational", "sizes"),
        ("observational", "attrition"),
    ],
)
def test_it_fails_for_a_regression_that_ignores_the_design(design, feature):
    assert "should be" in together.fault(design, (feature,), estimator=WithoutTheDesign(design_terms=False))


def own_treatment_and_the_share(sample):
    return [Term.named("own treatment", sample.treatment), Term.named("share", sample.share_of_others)]


@pytest.mark.parametrize(
    ("estimator", "design"), [*(("hajek", design) for design in DESIGNS), ("doubly_robust", "trial")]
)
def test_it_fails_for_a_response_model_without_the_designs_terms(estimator, design, monkeypatch):
    assert not together.fault(design, ("attrition",), estimator=estimator)
    monkeypatch.setattr(logit, "exposure_terms", own_treatment_and_the_share)
    monkeypatch.setattr(logit, "terms_of_loss", lambda *arguments: [])
    assert "should be" in together.fault(design, ("attrition",), estimator=estimator)


@pytest.mark.monte_carlo
def test_an_author_is_told_which_feature_is_at_fault():
    failures = {
        claim: detail
        for _, claim, detail in run_checks("estimator", WithoutTheDesign(design_terms=False, share_df=1), {})
    }
    assert all("With " in failures[claim] for claim in together.QUICK)
    assert "With blocks, a value of" in failures[next(iter(together.QUICK))]


def test_a_refusal_counts_only_if_it_names_the_estimator():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Refusing(Regression):
        message: str

        def for_design(self, propensity, counterfactual):
            raise StudyError(self.message)

    with pytest.raises(Refusal):
        together.fault("trial", (), estimator=Refusing(message="estimator=mine cannot take a trial."))
    assert together.fault("trial", (), estimator=Refusing(message="No.")) == "With no feature, No."


def test_values_that_are_not_finite_are_no_refusal():
    class Model(EstimatorModel):
        def estimate(self, counts, ratio):
            return np.full((3, 2), np.nan)

    class Broken(Estimator):
        def model(self, sample, weights):
            return Model(sample, weights)

    assert "not finite" in together.fault("trial", (), estimator=Broken())


@pytest.mark.monte_carlo
def test_the_command_tries_every_pair(cli):
    shown = cli("plugins", "check", "estimator", "hajek", "--pairs").out
    assert shown.count("ok      each pair of features") == len(DESIGNS) and "FAILED" not in shown
    assert "Only an estimator" in cli("plugins", "check", "response", "logit", "--pairs", status=2).err


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.monte_carlo
def test_where_one_slope_holds_for_all_the_additive_estimators_errors_allow_the_truth(design):
    study = known_study(design, [feature for feature in FEATURES if feature != "censoring"], effects_differ=False)
    results = together.analysed(study, estimator={"name": "additive", "interaction": True})
    for key, truth in study.truth.items():
        estimate, se = together.estimates_of(results, *key)
        assert np.all(np.abs(estimate - truth) <= 4 * se + 1e-9), key


def test_an_estimator_that_doubts_its_slopes_is_still_judged():
    assert not together.fault("trial", ("sizes",), estimator={"name": "additive", "interaction": True})
    by_number = {"estimator": {"name": "additive", "interaction": True}, "neighbours": "cluster"}
    assert "should be" in together.fault("trial", ("sizes",), **by_number)

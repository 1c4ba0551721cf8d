"""Arms that are known by name, and trials with a single arm."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import stats

import studyrunner
from studyrunner import StudyError
from studyrunner.numerics.bands import LargestT
from studyrunner.plugin import Estimator, EstimatorModel
from support import (
    EXACT,
    TRIAL,
    as_blocked,
    as_trial,
    assert_matches,
    field_study,
    in_blocks,
    randomised,
    trial,
    warnings_of,
    with_missing,
)

GAINS = {"none": 0, "drug": 1, "diet": 2, "both": 5}
NAMED = {"control": "none"}
FACTORIAL = in_blocks([list(GAINS)] * 12).assign(Y=lambda f: f.Y - f.A + f.arm.map(GAINS))
TWO_STAGE = in_blocks([["none", "net", "spray"]] * 15, coverage={"none": 0, "net": 0.5, "spray": 0.5})
TWO_STAGE["Y"] += 2 * TWO_STAGE.A * (TWO_STAGE.arm == "spray") - 3 * (TWO_STAGE.arm == "net")
ESTIMATORS = ["hajek", "ipw", "doubly_robust", "regression"]


def by_block(frame):
    return frame.groupby(["block", "arm"]).Y.mean().unstack()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_whole_arms_need_no_treatment_and_give_the_means_of_blocks(estimator):
    found = as_blocked(FACTORIAL, NAMED, treatment=None, covariates=[], allocation="bernoulli", estimator=estimator)
    assert found.arm.values.tolist() == ["none", "both", "diet", "drug"] and "alpha" not in found.dims
    differences = by_block(FACTORIAL).sub(by_block(FACTORIAL)["none"], axis=0)[found.arm.values]
    assert_matches(found.arm_overall.sel(arm_from="none")[:2], [differences.mean(), differences.sem()], 1e-9)
    assert not warnings_of(found)


def test_a_factorials_interaction_is_one_line():
    found, means = as_blocked(FACTORIAL, NAMED), by_block(FACTORIAL)
    interaction = means.both - means.drug - means.diet + means.none
    answer = studyrunner.contrast(found, {"both": 1, "drug": -1, "diet": -1, "none": 1})
    assert_matches(answer[:2], [interaction.mean(), interaction.sem()], 1e-9)
    assert_matches(studyrunner.contrast(found, {(1, "drug"): 1, (0, "none"): -1}), found.arm_total[:, 0, 3], 1e-12)
    with pytest.raises(StudyError, match="Did you mean 'drug'"):
        studyrunner.contrast(found, {"drugs": 1})


def test_arms_that_go_by_coverage_can_be_contrasted_by_name():
    frame = randomised().assign(arm=lambda f: f.arm.map({0.25: "low", 0.75: "high"}))
    found = as_trial(frame, propensity=TRIAL | {"levels": {"low": 0.25, "high": 0.75}})
    assert_matches(studyrunner.contrast(found, {"high": 1, "low": -1}), found.overall[:, 0, 1], 1e-12)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_two_stage_arms_of_one_coverage_stay_apart(estimator):
    found = as_blocked(TWO_STAGE, NAMED, estimator=estimator, covariates=[])
    assert found.arm_coverage.values.tolist() == [0, 0.5, 0.5] and "average_direct" not in found
    means = TWO_STAGE.pivot_table("Y", "block", ["A", "arm"])
    direct, spillover = (
        (means[1] - means[0])[["net", "spray"]],
        means[0].sub(means[0, "none"], axis=0)[["net", "spray"]],
    )
    assert_matches(found.arm_direct[:2, 1:], [direct.mean(), direct.sem()], 1e-9)
    assert_matches(found.arm_indirect[:2, 0, 0, 1:], [spillover.mean(), spillover.sem()], 1e-9)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_naming_the_arms_changes_no_number_with_any_role(estimator):
    frame = with_missing(randomised(field_study(45, sizes=(10, 16)), arms=(0, 0.4, 0.7)))
    roles = {"eligible": "poor", "weight": "s", "missing": "drop", "subgroups": "sex", "received": "A > 0 and x2 < 1"}
    plain = as_trial(frame, estimator=estimator, **roles)
    named = as_trial(frame, estimator=estimator, propensity=TRIAL | {"control": 0, "levels": [0, 0.4, 0.7]}, **roles)
    for prefix, name in (("", "direct"), ("subgroup_", "indirect"), ("uptake_", "overall"), ("complier_", "direct")):
        assert_matches(named[f"{prefix}arm_{name}"], plain[prefix + name], 1e-9)


@pytest.mark.parametrize(("size", "correlation", "freedom"), [(2, 0.5, 10), (6, 1 / 3, 89), (4, 0, np.inf), (3, 1, 5)])
def test_the_level_for_all_at_once_against_simulated_largest_t(size, correlation, freedom):
    rng, draws = np.random.default_rng(0), 400_000
    errors = np.sqrt(correlation) * rng.normal(size=draws) + np.sqrt(1 - correlation) * rng.normal(size=(size, draws))
    scale = 1 if np.isinf(freedom) else np.sqrt(rng.chisquare(freedom, draws) / freedom)
    level = LargestT(correlation + (1 - correlation) * np.eye(size), freedom).pointwise_level(0.95)
    held = np.abs(errors).max(axis=0) / scale <= stats.t.ppf((1 + level) / 2, freedom)
    assert held.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / draws))


def test_bands_are_dunnetts_intervals():
    frame = in_blocks([list(GAINS) * 60], size=3)
    frame["Y"] = np.sin(frame.g // 4) + frame.arm.map(GAINS)  # as Dunnett assumes, the arms have one variance
    found = as_blocked(frame, NAMED, inference={"name": "jackknife", "degrees_of_freedom": "clusters"})
    means = frame.groupby(["arm", "g"]).Y.mean()
    test = stats.dunnett(*(means[arm] for arm in found.arm.values[1:]), control=means["none"], random_state=0)
    errors = np.sqrt(means.groupby("arm").var().mean() * 2 / 60)
    critical = (found.arm_overall_band[1, 0, 1:] - found.arm_overall[0, 0, 1:]) / found.arm_overall[1, 0, 1:]
    assert_matches(critical, (test.confidence_interval().high - test.statistic * errors) / errors, 0.005)


def test_the_control_is_found_by_its_code_or_its_label():
    frame = FACTORIAL.assign(arm=FACTORIAL.arm.map({"drug": 1, "none": 2, "diet": 3, "both": 4}))
    labels = {1: "Drug", 2: "Usual care", 3: "Diet", 4: "Both"}
    pyreadstat.write_dta(frame, "t.dta", variable_value_labels={"arm": labels})
    for control in (2, "2.0", "Usual care", "usual care"):
        found = as_blocked("t.dta", {"control": control}, treatment=None)
        assert found.arm.values.tolist() == ["Usual care", "Drug", "Diet", "Both"]
    assert "every arm but 'Usual care' is treated" in found.attrs["data_notes"]


def test_the_ineligible_of_a_treated_arm_stay_untreated():
    found = as_blocked(FACTORIAL, NAMED, treatment=None, eligible="x2 > -1")
    assert found.unit_treatment.values.tolist() == (FACTORIAL.A * (FACTORIAL.x2 > -1)).tolist()


def test_pooling_is_said_aloud_and_the_advice_names_the_control():
    pooled = as_blocked(FACTORIAL, {"levels": {"none": 0, "drug": 1, "diet": 1, "both": 1}})
    assert "pooled into one arm: both, diet and drug" in warnings_of(pooled)
    assert "propensity.control=none" in warnings_of(pooled)
    with pytest.raises(StudyError, match="propensity.control=none"):
        as_blocked(FACTORIAL, treatment="arm == 'drug'")
    recoded = as_blocked(FACTORIAL.assign(t=FACTORIAL.arm == "drug"), {"arm": "t"}, treatment="arm == 'drug'")
    assert "which pools both with diet with none" in recoded.attrs["data_notes"]


@pytest.mark.parametrize(
    ("propensity", "options", "cause"),
    [
        ({"control": "placebo"}, {}, "Unknown value of propensity.control: 'placebo'. Choose from: both, diet"),
        ({"control": "placebo"}, {"treatment": None}, "Unknown value of propensity.control"),
        ({}, {"treatment": None}, "name its control arm in propensity.control"),
        (NAMED, {"alpha": [0, 1]}, "known by name, and not by alpha"),
        (NAMED, {"f_alpha": "quantile_shift"}, "no alpha for a policy to vary"),
        (NAMED, {"program": "odds_multiplier"}, "propensity=trial is not"),
        (NAMED, {"where": "arm != 'diet' or g < 4"}, "arm 'diet' has one cluster"),
        (NAMED, {"where": "g != 2"}, "block '0' of 'block' has no cluster in the arm 'diet'"),
        (NAMED | {"arm": None}, {}, "Set propensity.arm"),
        ({"arm": None, "blocks": None}, {}, "treated whole or not at all. If that was decided at random"),
    ],
)
def test_named_causes(propensity, options, cause):
    with pytest.raises(StudyError, match=cause):
        as_blocked(FACTORIAL, propensity, **options)


class ByShare(Estimator):
    """As an outcome model would, it sees an arm only through the share that it treats."""

    def model(self, sample, weights):
        class Model(EstimatorModel):
            def estimate(self, counts, ratio):
                return np.tile(weights.counterfactual.probability.mean(axis=0), (3, 1))

        return Model(sample, weights)


def test_an_estimator_that_would_pool_arms_is_refused():
    with pytest.raises(StudyError, match="This estimator knows an arm by its coverage"):
        as_blocked(TWO_STAGE, NAMED, estimator=ByShare())


def test_the_intraclass_correlation_against_a_nested_analysis_of_variance():
    frame = in_blocks([[0, 1] * 20], size=6)
    by_cluster = frame.groupby(["arm", "g"]).Y
    between, within = 6 * by_cluster.mean().groupby("arm").var().mean(), by_cluster.var().mean()
    assert float(as_blocked(frame).intraclass_correlation) == pytest.approx((between - within) / (between + 5 * within))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_one_arm_gives_the_mean_of_the_differences_within_clusters(estimator):
    frame = randomised(trial(25, sizes=(6, 12)), arms=(0.5,))
    found = as_trial(frame, propensity="trial", covariates=[], estimator=estimator, inference=EXACT)
    differences = frame.pivot_table("Y", "g", "A").diff(axis=1)[1]
    assert_matches(found.direct[:2, 0], [differences.mean(), differences.sem()], 1e-9)
    assert found.sizes["alpha"] == 1 and not warnings_of(found)


def test_leaving_out_the_column_of_arms_says_that_they_are_pooled():
    assert "all pooled into one arm" in warnings_of(as_trial(randomised(), propensity="trial"))


def test_the_table_has_the_arms_names():
    table = studyrunner.tidy(as_blocked(FACTORIAL, NAMED))
    row = table.query("estimand == 'arm_overall' and arm_from == 'none' and arm_to == 'both'")
    assert len(row) == 1 and row.lower.item() < 5 < row.upper.item() and pd.isna(row.alpha.item())

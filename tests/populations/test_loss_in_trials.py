"""Loss to follow-up that depends on the design, or on a covariate and treatment together."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import studyrunner
from support import errors_from, words_of


def cluster_trial(seed, count=400):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(count), 30)
    frame = pd.DataFrame({"g": g, "given": g % 2, "block": g // (count // 4), "x": rng.normal(size=len(g))})
    return frame.assign(arm=np.where(frame.given, "drug", "none")), rng


def analyze(frame, all_terms=True, blocks=None, formula=None, **changes):
    propensity = {"name": "trial", "arm": "arm", "control": "none", "blocks": blocks}
    response = {"name": "logit", "all_terms": all_terms, "formula": formula}
    options = {"propensity": propensity, "allocation": "as_assigned", "response": response, "inference": "sandwich"}
    return studyrunner.analyze(frame, outcome="y", cluster="g", missing="drop", **options | changes)


def difference(results):
    return results.arm_overall.sel(arm_from="none", arm_to="drug")


def followed(frame, hazard, hazard_of_leaving, rng):
    comes, leaves = rng.exponential(1 / hazard), rng.exponential(1 / hazard_of_leaving)
    return frame.assign(y=1 * (comes < leaves), t=np.minimum(comes, leaves))


@pytest.fixture(scope="module")
def lost_in_one_arm():
    frame, rng = cluster_trial(0)
    responds = rng.random(len(frame)) < expit(1.2 + frame.x * frame.given)
    return frame.assign(y=(frame.x + rng.normal(size=len(frame))).where(responds))


def test_a_covariate_drives_response_in_one_arm(lost_in_one_arm):
    assert errors_from(difference(analyze(lost_in_one_arm, False, covariates=["x"])), 0) > 5
    found = analyze(lost_in_one_arm, covariates=["x"])
    assert errors_from(difference(found), 0) < 3 and "the interaction of own treatment with x" in words_of(found)


def test_a_formula_may_name_a_copy_of_the_treatment(lost_in_one_arm):
    product, spelled_out = (analyze(lost_in_one_arm, False, formula=text) for text in ("x * given", "x + x:given"))
    np.testing.assert_allclose(difference(product), difference(spelled_out), atol=1e-7)


def test_a_covariate_drives_censoring_in_one_arm():
    frame, rng = cluster_trial(1, 1200)
    frame = followed(frame, 0.5 * np.exp(0.8 * frame.x), 0.4 * np.exp(0.8 * frame.x * frame.given), rng)
    timed = {"time": "t", "horizons": 1, "covariates": ["x"]}
    assert errors_from(difference(analyze(frame, False, **timed)), 0) > 3.5
    assert errors_from(difference(analyze(frame, **timed)), 0) < 3


@pytest.mark.parametrize("cause", ["block", "sampling weight", "pair"])
def test_censoring_and_risk_both_differ_by_a_part_of_the_design(cause):
    frame, rng = cluster_trial(2)
    frame["pair"] = frame.g // 2
    frail = {"block": frame.block >= 2, "sampling weight": frame.x > 0, "pair": frame.pair % 2 == 0}[cause]
    frame["w"], hazard = np.where(frail, 1, 4), np.where(frail, 1.2, 0.15)
    frame = followed(frame, hazard * np.exp(-0.7 * frame.given), np.where(frail, 1.2, 0.05), rng)
    design = {"weight": "w", "cluster_weights": "size"} if cause == "sampling weight" else {"blocks": cause}
    risk = np.average(-np.expm1(-hazard), weights=frame.w if "weight" in design else None)
    earlier, found = (
        analyze(frame, all_terms, time="t", horizons=1, **design).arm_marginal_outcome.sel(arm="none")
        for all_terms in (False, True)
    )
    assert abs(earlier[0] - risk) > 0.04 and abs(found[0] - risk) < 0.02

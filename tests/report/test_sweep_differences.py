"""What a sweep says of the differences between its runs."""

import numpy as np
from scipy import stats

import studyrunner
from support import ALPHA, EXACT, analyze, assert_matches, in_blocks, trial, words_of

ROLES = {"outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ["x1", "x2"], "x": "east", "y": "north"}


def sweep(frame, grid=None, scenarios=None, **changes):
    return studyrunner.sweep(frame, grid, scenarios, **ROLES | {"alpha": ALPHA} | changes)


def said(results):
    return " ".join(str(studyrunner.summary(results)).split())


def test_each_runs_difference_is_that_of_compare():
    frame, names = trial(), ["hajek", "doubly_robust"]
    found = sweep(frame, {"estimator": names}, inference=EXACT)
    expected = studyrunner.compare(*(analyze(frame, estimator=name, inference=EXACT) for name in names), "indirect")
    assert_matches(found.headline_difference[1], expected[:, 0, 0, 1], 1e-9)
    assert not found.headline_difference[0].any() and found.differs_in.values.tolist() == ["", "method"]


def test_a_real_difference_is_told_from_chance():
    frame = trial(300)
    scenarios = {"base": {}, "robust": {"estimator": "doubly_robust"}, "crude": {"covariates": []}}
    found = sweep(frame, None, scenarios, allocation="bernoulli", headline="direct")
    for text in (said(found), " ".join(words_of(found).split())):
        assert "Where only the method changes, the difference from base is more than chance in crude." in text


def test_a_wider_interval_is_not_called_a_difference():
    frame = trial(60).assign(Y=lambda table: table.Y + 30)
    text = said(sweep(frame, {"estimator": ["doubly_robust", "ipw"]}))
    assert "is within chance" in text and "Significance is lost with a wider interval" in text


def test_a_change_of_question_is_told_from_one_of_method():
    scenarios = {
        "base": {},
        "random": {"allocation": "bernoulli"},
        "high": {"target": "x1 > 0"},
        "merged": {"clustering": {"name": "kmeans", "n_clusters": 17}},
    }
    found = sweep(trial(60), None, scenarios)
    assert found.differs_in.values.tolist() == ["", "allocation", "target", "clustering"]
    assert "Changing the allocation or the target or the clustering asks another question" in said(found)
    assert np.isfinite(found.headline_difference).all() and "No test compares" not in said(found)


def widening(found):
    bounds, usual = found.headline_band.values, found.headline_effect.values[:, 2:]
    return np.diff(bounds).ravel() / np.diff(usual).ravel()


def test_a_change_of_both_is_not_excused_as_another_question():
    scenarios = {"base": {}, "both": {"covariates": [], "cluster_weights": "size"}}
    found = sweep(trial(300, (6, 6)), None, scenarios, allocation="bernoulli", headline="direct")
    assert found.differs_in.values.tolist() == ["", "target, method"]
    assert "the question and the method both change" in said(found) and "no sign of error" not in said(found)


def test_other_arms_are_another_question():
    frame = in_blocks([["none", "soap"]] * 10).assign(other=lambda f: np.where(f.g % 4 < 2, "none", "soap"))
    design = {"propensity": {"name": "trial", "arm": "arm", "control": "none"}, "allocation": "as_assigned"}
    found = studyrunner.sweep(frame, {"propensity.arm": ["arm", "other"]}, outcome="Y", cluster="g", **design)
    assert found.differs_in.values.tolist() == ["", "treatment"] and found.headline_difference.notnull().all()


def test_intervals_for_unrelated_outcomes_widen_as_sidaks_and_those_for_copies_do_not():
    frame, names = trial(400), ["a", "b", "c", "d"]
    noise = np.random.default_rng(0).normal(size=(len(frame), 4))
    frame[names] = noise
    sidak = stats.norm.isf((1 - 0.95**0.25) / 2) / stats.norm.isf(0.025)
    np.testing.assert_allclose(widening(sweep(frame, {"outcome": names})), sidak, rtol=0.015)
    frame[names] = frame[["Y"]].to_numpy() + 1e-3 * noise
    np.testing.assert_allclose(widening(sweep(frame, {"outcome": names})), 1, rtol=0.01)


def test_another_file_is_another_question(cli):
    for name in ("first", "second"):
        trial().assign(Y=lambda f, name=name: f.Y + f.A * len(name)).to_csv(f"{name}.csv", index=False)
    roles = ["data.outcome=Y", "data.treatment=A", "data.cluster=g", "report=false"]
    cli("run", "-m", "data.path=first.csv,second.csv", *roles, "output=out")
    assert studyrunner.load("out").differs_in.values.tolist() == ["", "table"]


def test_a_sweep_over_subgroups_gets_intervals_for_all_at_once():
    frame = trial(150, sizes=(6, 10)).assign(old=lambda f: 1 * (f.x1 > 0), tall=lambda f: 1 * (f.x2 > 0))
    found = sweep(frame, {"subgroups": [["old"], ["tall"]]})
    lower, upper = np.moveaxis(found.subgroup_headline_band.values, -1, 0)
    usual = found.subgroup_indirect.values[:, 2:, :, 0, 0, 1]
    assert (lower < usual[:, 0]).all() and (upper > usual[:, 1]).all()
    assert "at once" in said(found) and "at once" in words_of(found)


def targeted(strength, slopes=(-0.7, 0, 0.7), n_clusters=400):
    """Treatment lowers the outcome more where x1 is high."""
    frame = trial(n_clusters).assign(Y=lambda f: f.Y - strength * f.A * f.x1)
    rules = [{"name": "independent_logit", "coefficients": {"x1": slope, "x2": 0}} for slope in slopes]
    return sweep(
        frame, None, {f"slope {slope}": {"allocation": rule} for slope, rule in zip(slopes, rules, strict=True)}
    )


def test_targeting_is_found_where_it_matters_and_the_best_rule_is_named():
    found = targeted(3)
    assert (found.targeting_p_value < 0.001).all()
    assert "Targeting matters" in said(found) and "lowest under slope 0.7 and highest under slope -0.7" in said(found)


def test_where_it_does_not_the_winner_is_not_overstated():
    assert "no clear evidence that targeting matters" in (text := said(targeted(0))) and "could be chance" in text


def test_a_rule_that_the_data_hardly_show_is_left_out():
    found = targeted(0, slopes=(0, 0.3, -30), n_clusters=60)
    assert np.isnan(found.targeting_p_value[2]) and np.isfinite(found.targeting_p_value[:2]).all()
    assert "the test leaves out slope -30" in said(found)


def test_an_estimator_without_weights_has_no_test():
    found = sweep(trial(), {"allocation.scale": [0, 1]}, estimator="regression")
    assert "There is no test of targeting" in said(found) and "targeting_p_value" not in found

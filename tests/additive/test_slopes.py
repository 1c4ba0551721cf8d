"""estimator=additive against least squares, closed forms and exact outcomes, for each kind of exposure."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import studyrunner
from studyrunner import StudyError
from support import (
    ALPHA,
    analyze,
    as_trial,
    by_slopes,
    on_a_map,
    randomised,
    trial,
    warnings_of,
    within_radius,
    words_of,
)

RNG = np.random.default_rng(7)
MAP = on_a_map(300, 8).assign(size=RNG.uniform(0.5, 3, 300), p=RNG.uniform(0.2, 0.7, 300), g=lambda f: f.east // 1.5)
MAP["A"] = 1 * (RNG.random(300) < MAP.p)
DISTANCE = cdist(MAP[["east", "north"]], MAP[["east", "north"]])
NEAR = 1.0 * ((DISTANCE > 0) & (DISTANCE <= 1))
KNOWN = {"name": "known", "column": "p"}
IN_CLUSTERS = {"cluster": "g", "clustering": "column", "cluster_weights": "size"}


def as_share(links):
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)


EXPOSURES = {
    "count": ({}, [NEAR]),
    "share": ({"share": True}, [as_share(NEAR)]),
    "rings": ({"rings": [0.5]}, [NEAR * (DISTANCE <= 0.5), NEAR * (DISTANCE > 0.5)]),
    "decay and size": ({"decay": 0.4, "weight": "size"}, [NEAR * np.exp(-DISTANCE / 0.4) * MAP["size"].values]),
    "weighted share": ({"weight": "size", "share": True}, [as_share(NEAR * MAP["size"].values)]),
    "kinds": ({"by": "sex"}, [NEAR * (MAP.sex.values == sex) for sex in (0, 1)]),
    "other clusters": ({"other_clusters": True}, [NEAR * (MAP.g.values[:, None] != MAP.g.values)]),
}


def least_squares(frame, terms, weight=None):
    """The slopes of own treatment and the terms, controlling for their expectations and x1."""
    matrices, root = [np.eye(len(frame)), *terms], np.sqrt(np.ones(len(frame)) if weight is None else weight)
    columns = [each @ frame[name] for name in ("A", "p") for each in matrices]
    design = np.column_stack([*columns, frame.x1, np.ones(len(frame))])
    return np.linalg.lstsq(design * root[:, None], frame.Y * root, rcond=None)[0][: len(matrices)]


@pytest.mark.parametrize("name", EXPOSURES)
def test_slopes_are_least_squares_given_the_expected_exposure_and_effects_follow(name):
    options, terms = EXPOSURES[name]
    results = by_slopes(MAP, options, propensity=KNOWN, **IN_CLUSTERS)
    own, *slopes = expected = least_squares(MAP, terms)
    assert results.slope[0].values == pytest.approx(expected)
    by_alpha = np.dot(slopes, [term.sum(axis=1).mean() for term in terms])
    assert results.direct[0].values == pytest.approx([own, own])
    assert results.indirect[0, 0, 0, 1] == pytest.approx(by_alpha * np.ptp(ALPHA))
    assert results.overall[0, 0, 1] == pytest.approx((own + by_alpha) * np.ptp(ALPHA))


@pytest.mark.parametrize("name", ["rings", "decay and size", "kinds"])
def test_a_table_of_links_gives_what_the_map_does(name):
    unit, neighbour = np.nonzero(NEAR)
    links = pd.DataFrame({"source": unit, "target": neighbour, "km": DISTANCE[unit, neighbour]})
    links["tie"] = np.array(["kin", "work"])[MAP.sex.values[neighbour]]
    options = {
        "rings": {"length": "km", "rings": [0.5]},
        "decay and size": {"length": "km", "decay": 0.4, "size": "size"},
        "kinds": {"by": "tie"},
    }[name]
    edges = {"name": "edges", "directed": True} | options
    options = {"estimator": "additive", "neighbours": edges, "id": "id", "edge_table": links, "propensity": KNOWN}
    results = within_radius(MAP.assign(id=range(300)).sample(frac=1, random_state=0), x=None, y=None, **options)
    assert results.slope.values == pytest.approx(by_slopes(MAP, EXPOSURES[name][0], propensity=KNOWN).slope.values)


def test_undirected_links_that_are_listed_once_count_both_ways_with_their_weights():
    unit, neighbour = np.nonzero(np.triu(NEAR))
    links = pd.DataFrame({"source": unit, "target": neighbour, "strength": np.exp(-DISTANCE[unit, neighbour])})
    edges = {"name": "edges", "directed": False, "weight": "strength"}
    options = {"estimator": "additive", "neighbours": edges, "id": "id", "edge_table": links, "propensity": KNOWN}
    results = within_radius(MAP.assign(id=range(300)), **options)
    assert results.slope[0].values == pytest.approx(least_squares(MAP, [NEAR * np.exp(-DISTANCE)]))


def test_weights_and_targets_weigh_the_fit_and_each_subgroup_has_its_own():
    results = by_slopes(MAP, propensity=KNOWN, weight="size", target="x1 > -1", subgroups="sex")
    weight = MAP["size"].values * (MAP.x1.values > -1)
    assert results.slope[0].values == pytest.approx(least_squares(MAP, [NEAR], weight))
    for sex in (0, 1):
        expected = least_squares(MAP, [NEAR], weight * (MAP.sex.values == sex))
        assert results.subgroup_slope[0, sex].values == pytest.approx(expected)


def test_a_subgroup_without_outcomes_is_not_said_to_lack_variation():
    frame = MAP.assign(Y=MAP.Y.where(MAP.sex == 0))
    results = by_slopes(frame, propensity=KNOWN, subgroups="sex", missing="drop")
    slopes = studyrunner.tidy(results).query("estimand == 'subgroup_slope'")
    assert slopes.not_estimable.dropna().tolist() == ["no slope could be fitted in that subgroup"] * 2


def test_the_error_is_summed_by_source_and_the_interval_inverts_the_test():
    """Against the formulas with dense matrices. Leaving a source out changes a standard error by under 5% here."""
    results = by_slopes(MAP, propensity=KNOWN)
    controls = np.column_stack([np.ones(300), MAP.p, NEAR @ MAP.p, MAP.x1])
    clear = np.eye(300) - controls @ np.linalg.pinv(controls)
    z, surprise = clear @ np.column_stack([MAP.A, NEAR @ MAP.A]), (MAP.A - MAP.p).values
    inverse = np.linalg.inv(z.T @ z)

    def parts(residuals):
        return (surprise[:, None] * np.column_stack([residuals, NEAR.T @ residuals])) @ inverse

    errors = np.linalg.norm(parts(clear @ MAP.Y - z @ results.slope[0].values), axis=0)
    assert results.slope[1].values == pytest.approx(errors, rel=0.05)
    for end in results.slope[2:, 1].values:
        rest = clear @ MAP.Y - end * z[:, 1]
        under_it = parts(rest - z[:, 0] * (z[:, 0] @ rest) / (z[:, 0] @ z[:, 0]))[:, 1]
        assert abs(end - results.slope[0, 1]) / np.linalg.norm(under_it) == pytest.approx(1.96, abs=0.02)


def test_a_journals_table_has_the_slopes_with_p_values_that_agree_with_their_intervals():
    results = by_slopes(MAP, {"rings": [0.5]}, propensity=KNOWN)
    p_value = float(results.slope_p_value[1])
    level = {"name": "network", "level": 1 - p_value}
    ends = by_slopes(MAP, {"rings": [0.5]}, propensity=KNOWN, inference=level).slope[2:, 1].values
    assert np.abs(ends).min() == pytest.approx(0, abs=1e-9)
    shown = str(studyrunner.table(results, "slope"))
    assert "Neighbours, 0 to 0.5" in shown and f"p = {p_value:.3f}" in shown and "Direct" not in shown


def test_an_effects_interval_just_holds_that_of_its_slope():
    results = by_slopes(MAP, propensity=KNOWN)
    slope, spillover = results.slope[:, 1].values, results.indirect[:, 0, 0, 1].values
    scaled = slope * spillover[0] / slope[0]
    assert spillover[1] == pytest.approx(scaled[1])
    assert spillover[3] - spillover[0] == pytest.approx(np.abs(scaled[2:] - scaled[0]).max(), rel=1e-3)


@pytest.mark.parametrize("allocation", ["bernoulli", "cluster_effect"])
def test_means_without_noise_equal_an_enumeration_of_every_treatment(allocation):
    def outcome(treated):
        others = treated.sum(axis=-1, keepdims=True) - treated
        return 1 + 2 * treated - 0.5 * others + 0.3 * treated * others

    frame = trial(80, sizes=(3, 3))
    frame["Y"] = outcome(frame.A.values.reshape(-1, 3)).ravel()
    options = {"name": allocation} | ({"sd": 1.0} if allocation == "cluster_effect" else {})
    equal_chances = {"name": "known", "coefficients": {"Intercept": 0.0}}
    study = {"covariates": [], "propensity": equal_chances, "allocation": options}
    results = analyze(frame, estimator={"name": "additive", "interaction": True}, **study)
    # Weights are exact too when every vector of treatments occurs equally often.
    vectors = np.array(list(itertools.product([0, 1], repeat=3)) * 4)
    every = pd.DataFrame({"A": vectors.ravel(), "Y": outcome(vectors).ravel(), "g": np.arange(32).repeat(3)})
    expected = analyze(every, estimator="ipw", x=None, y=None, **study)
    assert results.slope[0].values == pytest.approx([2, -0.5, -0.2])
    for name in ("mean_outcome", "marginal_outcome"):
        assert results[name][0].values == pytest.approx(expected[name][0].values, abs=1e-6)


def test_a_saturation_trial_gives_one_spillover_for_all_its_arms():
    frame = randomised(trial(90, sizes=(10, 10)), arms=(0.2, 0.5, 0.8))
    results = as_trial(frame, estimator="additive", neighbours={"name": "cluster", "share": True})
    assert np.all(np.abs(results.slope[0] - [-1, -2]) < 3 * results.slope[1]) and results.slope[1, 1] < 0.25
    assert results.indirect[0, 0, 0, 2] == pytest.approx(results.slope[0, 1] * 6 / 9)


def test_units_that_cannot_be_treated_get_slopes_apart_in_the_mean_of_everyone():
    frame = on_a_map(600, 6, eligible=0.6)
    frame["Y"] = frame.A + np.where(frame.can, 1, -2) * frame.share
    results = by_slopes(frame, {"share": True}, eligible="can")
    of_ineligible, of_everyone = results.subgroup_marginal_outcome[0].values
    part = frame.can.mean()
    assert of_everyone == pytest.approx(part * results.marginal_outcome[0].values + (1 - part) * of_ineligible)


def test_confounding_by_the_neighbours_covariates_and_their_number_is_removed():
    frame = on_a_map(3000, 8)
    near = 1.0 * (cdist(frame[["east", "north"]], frame[["east", "north"]]) <= 1) - np.eye(3000)
    frame["Y"] = 0.2 * near @ frame.A + near @ (frame.x1 + 1) + np.random.default_rng(0).normal(size=3000)
    estimate, se, *_ = by_slopes(frame).slope[:, 1].values
    assert abs(estimate - 0.2) < 3 * se < 0.06 and np.polyfit(near @ frame.A, frame.Y, 1)[0] > 1


def test_a_confounder_that_the_propensity_lacks_is_found_and_named():
    frame, rng = on_a_map(3000, 6), np.random.default_rng(1)
    frame["A"] = 1 * (rng.random(3000) < 1 / (1 + np.exp(1 - 0.8 * frame.x1**2)))
    frame["Y"] = frame.x1**2 + rng.normal(size=3000)
    results, unadjusted = by_slopes(frame), by_slopes(frame, propensity="lottery")
    assert abs(results.slope[0, 0]) < 3 * results.slope[1, 0] and unadjusted.slope[0, 0] > 10 * unadjusted.slope[1, 0]
    assert re.search("(the square of|a natural spline in) x1", words_of(results))


def test_slopes_survive_a_sweep_and_runs_are_compared(cli):
    MAP.to_csv("map.csv")
    roles = ["data.path=map.csv", "data.outcome=Y", "data.treatment=A", "data.x=east", "data.y=north"]
    study = ["study=network", "neighbours=radius", "neighbours.distance=1", "estimator=additive", "report=false"]
    cli("run", "-m", *study, *roles, "alpha.values=[0.3,0.5]", "neighbours.rings=[],[0.5]", "output=out")
    cli("run", "-m", *study, *roles, "neighbours.decay=null,2", "report=true", "output=decays")
    assert Path("decays/report.html").read_text().count("“Sources” is its") == 2
    sweep = studyrunner.load("out")
    names = [studyrunner.select_run(sweep, run).exposure_term.values.tolist() for run in (0, 1)]
    assert names == [["own", "neighbours"], ["own", "0 to 0.5", "0.5 to 1"]]
    assert studyrunner.as_grid(sweep).slope.sel(stat="se").notnull().values.tolist() == [[1, 1, 0, 0], [1, 0, 1, 1]]
    assert not any(sweep.not_paired.values) and "agree exactly" in cli("reproduce", "out").out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"neighbours": {"levels": [0, 1]}}, "additive cannot be used with neighbours.levels"),
        ({"neighbours": {"rings": [0.5]}, "estimator": "hajek"}, "Use estimator=additive"),
        ({"neighbours": {"rings": [0.5, 0.2]}}, "increasing distances"),
        ({"neighbours": {"rings": [2]}}, "within distance"),
        ({"neighbours": {"weight": "x1"}}, "'x1' says how much .* negative in rows"),
        ({"neighbours": {"by": "size"}}, "The limit is 20"),
        ({"neighbours": {"other_clusters": True}}, "there are no clusters"),
        ({"time": "size", "horizons": 1, "outcome": "sex"}, "estimator=additive cannot be used"),
        ({"permutations": 9}, "does not take them as randomised"),
        ({"target": "x1 > 2.2"}, "coefficients for"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(changes, message):
    with pytest.raises(StudyError, match=message):
        by_slopes(MAP, **changes)


def test_clusters_treated_whole_need_links_between_them():
    frame = trial().assign(A=lambda f: f.g % 2)
    with pytest.raises(StudyError, match="neighbours.other_clusters=true"):
        as_trial(frame, estimator="additive", propensity={"name": "trial", "arm": "A"})


def test_it_warns_when_few_sources_carry_a_slope():
    assert "Few independent sources" not in warnings_of(by_slopes(MAP, propensity=KNOWN))
    giants = MAP.assign(size=np.where(MAP.index < 4, 1000, 1))
    results = by_slopes(giants, {"weight": "size"}, propensity=KNOWN)
    assert results.slope_sources[1] < 5 and "carry the slope of 'neighbours'" in warnings_of(results)


def test_it_warns_when_areas_were_treated_together_until_they_are_named():
    frame = on_a_map(1500, 8).assign(area=lambda f: f.east // 3 + 100 * (f.north // 3))
    rng = np.random.default_rng(0)
    frame["A"] = 1 * (rng.random(1500) < rng.choice([0.2, 0.7], 1000)[frame.area.astype(int)])
    frame["mixed"] = frame.groupby("area").A.transform("nunique") > 1
    assert "more alike than the propensity allows" in warnings_of(by_slopes(frame))
    for advised in (
        {"inference": {"name": "network", "groups": "area"}},
        {"propensity": {"name": "lottery", "strata": "area"}, "where": "mixed"},
        {"cluster": "area", "clustering": "column", "propensity": "mixed_logit"},
    ):
        assert "more alike" not in warnings_of(by_slopes(frame, **advised))


def test_an_effect_has_no_bounds_if_a_slope_behind_it_has_none():
    giants = MAP.assign(size=np.where(MAP.index < 3, 1000, 1))
    results = by_slopes(giants, {"weight": "size"}, propensity=KNOWN)
    assert results.slope[2:, 1].values.tolist() == results.overall[2:, 0, 1].values.tolist() == [-np.inf, np.inf]
    assert np.isfinite(results.direct).all() and (results.overall[:, 0, 0] == 0).all()
    assert "interval unbounded" in words_of(results)


def test_a_far_ring_is_put_down_to_chance_only_if_chance_could_give_it():
    frame = MAP.assign(Y=(NEAR * (DISTANCE > 0.5)) @ MAP.A + np.random.default_rng(0).normal(size=300))
    assert "One shows further out (0.5 to 1)." in words_of(by_slopes(frame, {"rings": [0.5]}, propensity=KNOWN))


def test_strata_are_controls_if_they_explain_most_of_the_outcome():
    frame = MAP.assign(stratum=MAP.groupby("A").cumcount() % 10)
    noisy = frame.assign(Y=frame.Y + 20 * np.cos(frame.stratum))
    lottery = {"name": "lottery", "strata": "stratum"}
    plain, absorbed = (by_slopes(each, propensity=lottery) for each in (frame, noisy))
    chance = frame.groupby("stratum").A.transform("mean")
    design = np.column_stack([frame.A, NEAR @ frame.A, NEAR @ chance, frame.x1, np.eye(10)[frame.stratum]])
    assert absorbed.slope[0].values == pytest.approx(np.linalg.lstsq(design, noisy.Y, rcond=None)[0][:2])
    assert np.all(absorbed.slope[1] < 1.2 * plain.slope[1])
    assert ["the strata or blocks" in words_of(each) for each in (plain, absorbed)] == [False, True]


def test_links_between_clusters_alone_are_doubted_if_treatment_differs_within_clusters():
    results = by_slopes(MAP, {"other_clusters": True}, propensity=KNOWN, **IN_CLUSTERS)
    assert "leave out any spillover within a cluster" in warnings_of(results)


@pytest.mark.parametrize("outcome", [0 * MAP.x1, 3 + 0.1 * MAP.x1], ids=["constant", "a covariate"])
def test_an_outcome_that_the_controls_explain_exactly_shows_no_effect(outcome):
    results = by_slopes(MAP.assign(Y=outcome), propensity="lottery", permutations=19)
    assert (results.slope == 0).all() and results.no_effect_p_value == 1


def test_the_unit_of_the_links_weights_changes_no_test():
    p_values = [
        by_slopes(MAP.assign(size=unit * MAP["size"]), {"weight": "size"}).additivity_p_value for unit in (1, 1e-12)
    ]
    assert p_values[1].values == pytest.approx(p_values[0].values)


def test_an_empty_ring_is_reported_with_the_lengths_of_the_links():
    shortest = np.sort(cdist(*[MAP[["east", "north"]]] * 2), axis=1)[:, 1].min()
    nearest = {"name": "nearest", "k": 3, "rings": [1e-5]}
    with pytest.raises(StudyError, match=f"The links are from {shortest:.3g} to"):
        within_radius(MAP, estimator="additive", neighbours=nearest)
    with pytest.raises(StudyError, match="No unit has a neighbour"):
        by_slopes(MAP, {"distance": 1e-4, "rings": [1e-5]})

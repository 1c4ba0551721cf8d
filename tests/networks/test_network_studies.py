"""Whole analyses with neighbours: against clusters, references, closed forms, and other features."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import expit

import studyrunner
from studyrunner import StudyError
from studyrunner.plugin import Estimator
from support import (
    EXACT,
    analyze,
    as_trial,
    assert_matches,
    field_study,
    in_blocks,
    on_a_map,
    plugin,
    randomised,
    trial,
    warnings_of,
    with_missing,
    within_radius,
)

MEANS = ["mean_outcome", "marginal_outcome", "direct", "indirect", "overall"]


def mates(frame):
    g = frame.g.to_numpy()
    return {"neighbours": "edges", "edge_table": sparse.csr_array((g[:, None] == g) & ~np.eye(len(g), dtype=bool))}


def assert_same(first, second, tolerance=1e-6, names=MEANS):
    for name in names:
        assert np.allclose(first[name], second[name], rtol=0, atol=tolerance, equal_nan=True), name


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inference": EXACT, "estimator": "ipw"},
        {"inference": "jackknife", "propensity": "logit"},
        {"inference": {"name": "bootstrap", "replicates": 20}, "propensity": "logit", "cluster_weights": "size"},
        {"inference": EXACT, "estimator": {"name": "hajek", "exposure": "count"}, "allocation": "bernoulli"},
        {"estimator": "doubly_robust", "allocation": "cluster_effect"},
        {"estimator": {"name": "regression", "design_terms": False}},
        {"estimator": {"name": "doubly_robust", "formula": ". + others_mean(x1)"}, "f_alpha": "quantile_shift"},
        {"alpha": [0, 0.5, 1], "propensity": {"name": "known", "coefficients": [-0.3, 0.6, -0.3], "sd": 0.8}},
    ],
)
def test_the_rest_of_the_cluster_as_neighbours_changes_nothing(options):
    frame = trial(36, sizes=(2, 6))
    assert_same(analyze(frame, **options, **mates(frame)), analyze(frame, **options))


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust"])
def test_nor_does_it_in_a_field_study(estimator):
    frame = with_missing(field_study())
    roles = {"eligible": "poor", "weight": "s", "subgroups": ["sex"], "missing": "drop", "estimator": estimator}
    linked, clustered = analyze(frame, **roles, **mates(frame)), analyze(frame, **roles)
    assert_same(linked, clustered, 1e-5, [*MEANS, "subgroup_mean_outcome", "subgroup_overall"])


@pytest.mark.parametrize("estimator", ["hajek", "ipw"])
def test_nor_in_a_trial(estimator):
    two_stage, whole = randomised(trial(30, sizes=(4, 8))), in_blocks([[0, 1] * 8])
    for frame, more in ((two_stage, {}), (whole, {"x": None, "y": None})):
        options = {"estimator": estimator, "inference": "jackknife"} | more
        assert_same(as_trial(frame, **options, **mates(frame)), as_trial(frame, **options))


def test_counts_equal_the_links_that_they_count():
    frame = trial(60, sizes=(6, 10))
    links = mates(frame)["edge_table"].multiply(np.random.default_rng(0).random((len(frame),) * 2) < 0.4)
    frame = frame.assign(friends=links.sum(axis=1), treated=links @ frame.A.to_numpy())
    options = {"covariates": [], "allocation": "bernoulli", "estimator": "doubly_robust", "inference": EXACT}
    counts = {"name": "counts", "total": "friends", "treated": "treated", "levels": [0, 1]}
    linked = analyze(frame, neighbours={"name": "edges", "levels": [0, 1]}, edge_table=links, **options)
    assert_same(analyze(frame, neighbours=counts, **options), linked, 1e-9, [*MEANS, "exposure_outcome"])
    with pytest.raises(StudyError, match=r"the propensity must treat all units of a cluster alike.*formula=1"):
        analyze(frame, neighbours=counts)
    assert_same(
        analyze(
            frame,
            neighbours=counts,
            **options | {"covariates": ["x1"], "estimator": "hajek"},
            propensity={"name": "mixed_logit", "formula": "1"},
        ),
        analyze(frame, neighbours=counts, **options | {"estimator": "hajek"}),
    )
    with pytest.raises(StudyError, match="must count only the neighbours who could be treated"):
        analyze(frame.assign(friends=2 * frame.friends), neighbours=counts, **options)
    with pytest.raises(StudyError, match="needs the links themselves"):
        analyze(frame, neighbours=counts, **options | {"inference": "network"})


@pytest.mark.parametrize(
    ("propensity", "key"),
    [("trial", "hajek_116_of_385_at_random"), ({"name": "known", "column": "p"}, "hajek_coin_flips_0.3")],
)
def test_exposure_levels_match_the_reference(shared, reference, propensity, key):
    expected = reference["neighbours"]["on_a_map"]
    found = studyrunner.analyze(
        pd.read_csv(shared / "cases/on_a_map.csv").assign(p=0.3),
        **{"outcome": "y", "treatment": "z", "x": "px", "y": "py", "clustering": "none", "allocation": "bernoulli"},
        neighbours={"name": "radius", "distance": expected["radius"], "levels": [0, 1]},
        propensity=propensity,
        inference={"name": "network", "leverage": False},
        alpha=0.3,
    )
    assert_matches(found.exposure_outcome.sel(stat="estimate"), expected[key], 1e-6)
    if propensity == "trial":
        errors = [found.exposure_indirect[1, 0, 0, 1], found.exposure_direct[1, 0], found.exposure_total[1, 0, 1]]
        assert_matches(errors, list(expected["two_step_se_against_untreated_with_none"].values()), 1e-6)


def test_components_match_the_reference(shared, reference):
    expected = reference["neighbours"]["components"]
    *coefficients, sd = expected["propensity"].values()
    found = studyrunner.analyze(
        shared / "data/components.csv",
        edge_table=shared / "data/components_edges.csv",
        **{"id": "id", "cluster": "component", "outcome": "outcome", "treatment": "treatment"},
        covariates=["var1", "var2"],
        neighbours={"name": "edges", "directed": False},
        propensity={"name": "known", "coefficients": coefficients, "sd": sd},
        **{"allocation": "bernoulli", "estimator": "ipw", "cluster_weights": "size", "alpha": expected["alpha"]},
    )
    assert_matches(found.mean_outcome.sel(stat="estimate"), expected["mean_outcome"], 1e-6)
    assert_matches(found.marginal_outcome.sel(stat="estimate"), expected["marginal_outcome"], 1e-6)


def test_the_insurance_trial_runs_from_its_two_files_and_reproduces(shared, cli):
    cli(
        *("run", f"data.path={shared}/data/insurance_households.csv", "data.id=id", "data.cluster=village"),
        *("data.outcome=takeup_survey", "data.treatment=delay == 0 and intensive == 1", "data.eligible=delay == 0"),
        *("data.target=info_none == 1", "propensity=logit", "allocation=bernoulli", "cluster_weights=size"),
        *("neighbours=edges", f"neighbours.path={shared}/data/insurance_friends.csv", "alpha.values=[0.25,0.75]"),
        "output=out",
    )
    found = studyrunner.load("out")
    spillover = found.subgroup_indirect.sel(subgroup="ineligible", treatment=0, alpha_from=0.25, alpha_to=0.75)
    assert spillover[:2].round(3).values.tolist() == [0.019, 0.016]
    assert "54 links to oneself" in found.attrs["data_notes"] and len(found.attrs["data_sha256"].split()) == 2
    assert "insurance_friends.csv" in cli("reproduce", "out").out


def by_hand(frame, alpha, leverage=True, group=None):
    """The three steps with dense matrices, for the spillover on the untreated under a fitted logit model."""
    points, treated, y = frame[["east", "north"]].to_numpy(), frame.A.to_numpy(), frame.Y.to_numpy()
    closed = 1.0 * (np.linalg.norm(points[:, None] - points, axis=2) <= 1)
    others, terms = closed - np.eye(len(y)), np.column_stack([np.ones(len(y)), frame.x1])
    dependent = 1.0 * ((closed @ closed > 0) | (False if group is None else group[:, None] == group))
    slopes = np.zeros(2)
    for _ in range(20):
        p = expit(terms @ slopes)
        inverse = np.linalg.inv(terms.T * p * (1 - p) @ terms)
        slopes += inverse @ terms.T @ (treated - p)
    score, influences = terms * (treated - p)[:, None], []
    for share in alpha:
        log_weight = others @ np.log(np.where(treated, share, 1 - share)) - closed @ np.log(np.where(treated, p, 1 - p))
        weight = np.exp(log_weight) * (1 - treated)
        weight /= weight.sum()
        direct = weight * (y - weight @ y)
        influence = direct - score @ inverse @ (closed @ score).T @ direct
        influences.append(influence / (1 - leverage * np.minimum(dependent @ weight, 0.5)))
    change = influences[1] - influences[0]
    t = change * (dependent @ change)
    centred = t - t.mean()
    return np.sqrt(t.sum()), 2 * t.sum() ** 2 / max(centred @ dependent @ centred, centred @ centred)


@pytest.mark.parametrize("clustered", [False, True])
def test_network_intervals_follow_their_three_steps(clustered):
    frame = on_a_map(500).assign(g=lambda f: f.east // 2 * 100 + f.north // 2)
    clusters = {"clustering": "column", "cluster": "g", "cluster_weights": "size"} if clustered else {}
    found = within_radius(frame, alpha=[0.35, 0.55], **clusters)
    se, freedom = by_hand(frame, [0.35, 0.55], group=frame.g.to_numpy() if clustered else None)
    estimate, error, _, upper = found.indirect[:, 0, 0, 1].values
    assert_matches([error, (upper - estimate) / error], [se, stats.t.ppf(0.975, freedom)], 1e-4)
    assert_matches(studyrunner.contrast(found, {(0, 0.55): 1, (0, 0.35): -1}), found.indirect[:, 0, 0, 1], 1e-12)


def test_without_links_between_clusters_network_intervals_are_the_sandwichs():
    frame = trial(60)
    plain = analyze(frame, inference={"name": "network", "leverage": False}, estimator="doubly_robust")
    sandwich = analyze(frame, inference={"name": "sandwich", "information": "hessian"}, estimator="doubly_robust")
    assert_matches(plain.joint_cov, sandwich.joint_cov, 1e-8)


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust", "regression"])
def test_the_units_own_parts_add_up_to_their_clusters(estimator):
    """Then sharing out what is left changes nothing, and units with groups give what clusters do."""
    frame = on_a_map(400).assign(g=lambda f: f.east // 3 * 100 + f.north // 3)
    grouped = within_radius(frame, estimator=estimator, inference={"name": "network", "groups": "g"})
    clustered = within_radius(frame, estimator=estimator, clustering="column", cluster="g", cluster_weights="size")
    assert_matches(clustered.joint_cov, grouped.joint_cov, 1e-7)


@pytest.mark.monte_carlo
@pytest.mark.parametrize("estimator", ["hajek", {"name": "ipw", "exposure": "count"}, "doubly_robust", "regression"])
def test_features_together_find_the_truth(estimator):
    """Confounding, eligibility, sampling weights, subgroups and outcomes that go missing with exposure."""
    frame = on_a_map(30_000, degree=3, eligible=0.8)
    rng = np.random.default_rng(1)
    frame["w"] = np.where(frame.sex == 1, 4, 1)
    frame["Y"] = (frame.Y + frame.sex * frame.A).where(rng.random(len(frame)) < expit(2 - 2 * frame.share - frame.x1))
    roles = {
        "eligible": "can",
        "weight": "w",
        "subgroups": ["sex"],
        "missing": "drop",
        "target": "others_mean(can) > 0",
    }
    found = within_radius(frame, estimator=estimator, covariates=["x1"], levels=[0, 1], **roles)
    for (estimate, se, *_), truth in (
        (found.direct.sel(alpha=0.5), -1 + 0.8),
        (found.indirect[:, 0, 0, 1], -2 * 0.2),
        (found.subgroup_direct.sel(subgroup="sex=0", alpha=0.5), -1),
        (found.subgroup_indirect.sel(subgroup="ineligible")[:, 0, 0, 1], -2 * 0.2),
        (found.exposure_direct.sel(exposure=0), -1 + 0.8),
    ):
        assert abs(estimate - truth) < 4 * se < 0.4


def test_the_order_of_rows_changes_nothing():
    frame = on_a_map(300)
    options = {"levels": [0, 2], "estimator": {"name": "doubly_robust", "exposure": "count"}}
    first, second = (within_radius(rows, **options) for rows in (frame, frame.sample(frac=1, random_state=0)))
    assert_same(first, second, 1e-8, [*MEANS, "exposure_indirect"])


def test_levels_within_clusters_say_how_many_units_could_not_be_in_each():
    frame = trial(80, sizes=(2, 6))
    found = analyze(frame, neighbours={"name": "cluster", "levels": [0, 1, 3]})
    assert found.exposure_left_out == (frame.groupby("g").g.transform("size") < 4).sum()
    assert_same(found, analyze(frame))
    assert "exposure_overall" not in found and found.exposure_units.sum() == len(frame) - found.exposure_left_out
    both = studyrunner.contrast(found, {(0, "exposure=3"): 1, (0, "exposure=0"): -1})
    assert_matches(both, found.exposure_indirect.sel(treatment=0, exposure_from=0, exposure_to=3), 1e-12)
    with pytest.raises(StudyError, match="No unit could be in every one"):
        analyze(frame, neighbours={"name": "cluster", "levels": [0, 6]})


def test_policies_follow_the_neighbourhoods_coverage_where_there_are_no_clusters():
    frame = on_a_map(400, degree=8)
    found = within_radius(frame, f_alpha="odds_shift", alpha=None)
    assert np.isfinite(found.policy_overall).all() and found.sizes["node"] > 10
    assert found.alpha.min() + 0.1 < frame.A.mean() < found.alpha.max() - 0.1


def test_what_a_design_rules_out_is_not_estimated():
    frame = in_blocks([[0, 1] * 10], size=5)
    with pytest.raises(StudyError, match=r"design rules out.*Use allocation=as_assigned"):
        as_trial(
            frame,
            x=None,
            y=None,
            allocation="bernoulli",
            alpha=[0.3, 0.5],
            **dict(mates(frame), edge_table=sparse.eye_array(100, k=1) + sparse.eye_array(100, k=2)),
        )


def test_links_that_cross_clusters_are_warned_of_until_inference_follows_them():
    frame = on_a_map(400).assign(g=lambda f: f.east // 3 * 100 + f.north // 3)
    clusters = {"clustering": "column", "cluster": "g"}
    crossed = within_radius(frame, inference="jackknife", **clusters)
    assert f"{crossed.crossing_share.item():.0%} of the links join different clusters" in warnings_of(crossed)
    assert "links join" not in warnings_of(within_radius(frame, **clusters))


def test_a_hub_makes_nothing_dense():
    n = 30_000
    frame = on_a_map(n)
    ring = np.arange(n)
    links = sparse.coo_array(
        (np.ones(2 * n), (np.tile(ring, 2), np.concatenate([(ring + 1) % n, np.where(ring % 10, ring - 1, 0)])))
    )
    found = within_radius(frame, neighbours="edges", edge_table=links, covariates=[])
    assert "has one hub" in warnings_of(found) and np.isfinite(found.indirect).all()


class Earlier(Estimator):
    handles_targets = True

    def model(self, sample, weights):
        return plugin("estimator", "hajek").model(sample, weights)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"inference": "jackknife"}, "inference=jackknife takes clusters to be independent"),
        ({"allocation": "spatial"}, "allocation=spatial does not give the exact joint probability"),
        ({"program": {"name": "odds_multiplier", "values": [1, 2]}}, "program=odds_multiplier shifts whole clusters"),
        ({"sensitivity": "hidden_confounder"}, "sensitivity=hidden_confounder models"),
        ({"permutations": 10}, "permutations tests whole clusters"),
        ({"estimator": Earlier()}, "estimator=Earlier does not declare handles_neighbours"),
        ({"propensity": "cluster_logit"}, "propensity=cluster_logit does not give the joint probability"),
        ({"propensity": "mixed_logit"}, "use propensity=logit"),
        ({"propensity": "learner"}, "needs folds that are independent"),
        ({"propensity": {"name": "known", "coefficients": [0, 1], "sd": 1}}, "there are no clusters"),
        ({"neighbours": {"name": "radius", "distance": 1e-6}}, "no unit has a neighbour"),
        ({"neighbours": {"name": "nearest", "k": 200}}, "needs more than the 200 units"),
        ({"neighbours": {"name": "nearest", "levels": [1, 1]}}, "levels must be increasing"),
        ({"edge_table": pd.DataFrame()}, "these neighbours do not use it"),
    ],
)
def test_what_cannot_follow_a_network_is_refused_by_name(options, cause):
    with pytest.raises(StudyError, match=cause):
        within_radius(on_a_map(200), **options)


def test_too_many_links_or_pairs_are_refused_before_they_are_made():
    frame = on_a_map(100_000)
    with pytest.raises(StudyError, match=r"links, over the limit.*Lower neighbours.distance"):
        within_radius(frame, neighbours={"name": "radius", "distance": 30})
    ends = np.random.default_rng(0).integers(100_000, size=(2, 1_000_000))
    with pytest.raises(StudyError, match="pairs of units lie within 3 steps"):
        within_radius(
            frame,
            neighbours="edges",
            edge_table=sparse.coo_array((np.ones(10**6), ends)),
            inference={"name": "network", "steps": 3},
        )


def test_nearest_keeps_ties_and_radius_is_in_km_on_the_globe():
    east, north = np.divmod(np.arange(100), 10)
    frame = on_a_map(100).assign(east=east, north=north)
    inner = (east % 9 > 0) & (north % 9 > 0)
    assert (within_radius(frame, neighbours={"name": "nearest", "k": 2}).unit_neighbours[inner] == 4).all()
    globe = {"x": None, "y": None, "longitude": "east", "latitude": "north"}
    found = within_radius(frame, neighbours={"name": "radius", "distance": 112}, **globe)  # a degree is 111.2 km
    assert (found.unit_neighbours[inner] == 4).all()
    assert "within 112 km" in json.loads(found.attrs["methods"])["neighbours"]["sentence"]


def towns(seed, gap):
    """No spillover. The 30% who live in dense towns have an outcome higher by `gap`."""
    rng, n = np.random.default_rng(seed), 3000
    in_town, centres = rng.random(n) < 0.3, rng.uniform(0, 100, (20, 2))
    town = centres[rng.integers(20, size=n)] + rng.normal(0, 0.8, (n, 2))
    east, north = np.where(in_town[:, None], town, rng.uniform(0, 100, (n, 2))).T
    treated = rng.integers(2, size=n)
    frame = pd.DataFrame({"A": treated, "Y": treated + gap * in_town + rng.normal(size=n), "e": east, "n": north})
    methods = {"clustering": "none", "propensity": "logit", "allocation": "bernoulli", "inference": "network"}
    roles = {"outcome": "Y", "treatment": "A", "x": "e", "y": "n", "neighbours": {"name": "radius", "distance": 2}}
    return functools.partial(studyrunner.analyze, frame, **roles, **methods, alpha=[0.25, 0.5])


def test_a_spillover_that_only_compares_town_with_country_is_warned_of():
    runs = [towns(seed, gap=2)() for seed in range(8)]
    false = [run for run in runs if run.indirect.sel(treatment=0, stat="lower")[0, 1] > 0]
    assert len(false) >= 3 and all("unusual number of neighbours" in warnings_of(run) for run in false)
    assert not any("unusual number" in warnings_of(towns(seed, gap=0)()) for seed in range(8))


@pytest.mark.parametrize("advice", [{"alpha": [0.45, 0.55]}, {"estimator": "contextual"}])
def test_the_advice_on_it_removes_most_of_the_bias(advice):
    before, after = (
        np.mean([towns(seed, gap=2)(**changes).indirect[0, 0, 0, 1] for seed in range(8)]) for changes in ({}, advice)
    )
    assert abs(after) < abs(before) / 2


def test_no_clusters_and_no_neighbours_is_refused():
    with pytest.raises(StudyError, match="no unit has a neighbour"):
        towns(0, 0)(neighbours="cluster")


def test_a_stratified_trial_without_clusters_is_sent_to_a_lottery():
    for propensity in ({"arm": "A"}, {"blocks": "A"}):
        with pytest.raises(StudyError, match="use propensity=lottery"):
            towns(0, 0)(propensity={"name": "trial"} | propensity)


def test_a_repaired_variance_with_no_degrees_of_freedom_keeps_a_bounded_interval():
    results, terms = within_radius(on_a_map()), {(1, 0.3): 1, (0, 0.3): -1}
    estimate, se, _, upper = studyrunner.contrast(results.assign(pair_freedom=0 * results.pair_freedom), terms).values
    assert (upper - estimate) / se == pytest.approx(4.303, abs=0.001)  # Student's t with 2 degrees


def test_one_step_is_enough_where_no_link_leaves_a_cluster():
    frame = trial(60).reset_index(names="id")
    links = pd.DataFrame({"source": frame.id, "target": frame.groupby("g").id.shift(1)}).dropna().astype(int)
    study = {"neighbours": {"name": "edges", "directed": False}, "edge_table": links, "id": "id"}
    one, two = (analyze(frame, **study, inference={"name": "network", "steps": steps}) for steps in (1, 2))
    assert one.direct.equals(two.direct) and "steps=1" not in warnings_of(one)

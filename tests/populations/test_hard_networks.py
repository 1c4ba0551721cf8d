"""Networks with one strong, ordinary complication: the truth, or a warning that names the cause, and no false alarm."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import expit

from support import analyze, errors_from, on_a_map, trial, warnings_of, within_radius

CORRELATED = "Neighbours' treatments are correlated"


def links_within(frame, distance=1):
    first, second = KDTree(frame[["east", "north"]]).query_pairs(distance, output_type="ndarray").T
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(len(frame),) * 2)
    return (links + links.T).tocsr()


def spillover(results):
    return results.indirect.sel(treatment=0, alpha_from=0.3, alpha_to=0.5)


@pytest.fixture(scope="module")
def alike_within_areas():
    frame, rng = on_a_map(8000, degree=5), np.random.default_rng(1)
    area = pd.factorize(frame.east // 5 * 1000 + frame.north // 5)[0]
    treated = 1 * (rng.random(len(frame)) < expit(-0.4 + 0.4 * frame.x1 + rng.normal(0, 1, area.max() + 1)[area]))
    links = links_within(frame)
    share = links @ treated / np.maximum(links.sum(axis=1), 1)
    frame = frame.assign(A=treated, area=area, Y=frame.x1 + treated + 3 * share + rng.normal(size=len(frame)))
    return frame, 3 * 0.2 * np.mean(links.sum(axis=1) > 0)


def test_correlated_uptake_is_warned_of_and_both_pieces_of_advice_give_the_truth(alike_within_areas):
    frame, truth = alike_within_areas
    found = within_radius(frame)
    assert errors_from(found.direct.sel(alpha=0.3), 1) > 4 and CORRELATED in warnings_of(found)
    by_area = within_radius(
        frame, clustering="column", cluster="area", propensity="mixed_logit", cluster_weights="size"
    )
    assert CORRELATED not in warnings_of(by_area)
    for advised in (by_area, within_radius(frame, estimator="contextual")):
        assert errors_from(spillover(advised), truth) < 3 and errors_from(advised.direct.sel(alpha=0.3), 1) < 3


def test_correlated_uptake_within_clusters_is_sent_to_mixed_logit():
    assert "Use propensity=mixed_logit" in warnings_of(analyze(trial(150, sd=1), propensity="logit"))


def test_independent_uptake_is_seldom_called_correlated():
    on_maps = [within_radius(on_a_map(400, seed=seed)) for seed in range(25)]
    in_clusters = [analyze(trial(sd=0, seed=seed), propensity="logit") for seed in range(25)]
    assert sum(CORRELATED in warnings_of(found) for found in on_maps + in_clusters) <= 1


def test_weights_alone_are_told_that_the_neighbours_mean_drives_treatment():
    frame, rng = on_a_map(2000, eligible=0.8), np.random.default_rng(2)
    links = links_within(frame)
    chance = expit(links @ frame.x1 / np.maximum(links.sum(axis=1), 1))
    found = within_radius(frame.assign(A=1 * (frame.can & (rng.random(len(frame)) < chance))), eligible="can")
    assert "Treatment depends on the neighbours' mean of x1" in warnings_of(found)


def test_each_treated_neighbour_adds_the_same_in_town_and_in_the_country():
    rng, errors = np.random.default_rng(3), []
    for _ in range(6):
        in_town = np.arange(2000) < 600
        points = np.where(in_town[:, None], rng.random((2000, 2)) * [25, 2] - [40, 0], rng.random((2000, 2)) * 33)
        frame = pd.DataFrame(points, columns=["east", "north"]).assign(x1=rng.normal(size=2000))
        frame["A"], links = 1 * (rng.random(2000) < expit(-0.4 + 0.3 * frame.x1)), links_within(frame)
        frame["Y"] = frame.x1 + frame.A + 0.15 * (links @ frame.A) + rng.normal(size=2000)
        runs = (
            within_radius(
                frame, alpha=[0.3, 0.7], estimator={"name": "contextual", "exposure": "count", "all_terms": on}
            )
            for on in (False, True)
        )
        errors.append([run.indirect[0, 0, 0, 1] - 0.15 * 0.4 * links.sum(axis=1).mean() for run in runs])
    earlier, found = np.mean(errors, axis=0)
    assert earlier < -0.15 and abs(found) < 0.1


@pytest.mark.parametrize("estimator", ["hajek", "contextual"])
def test_a_strong_spillover_is_not_put_down_to_the_number_of_neighbours(estimator):
    def warned(seed):
        frame = trial(150, sizes=(6, 12), seed=seed)
        frame["east"] = 40 * (frame.g % 15) + frame.east % 4
        frame["north"] = 40 * (frame.g // 15) + frame.north % 4
        share = (frame.groupby("g").A.transform("sum") - frame.A) / (frame.groupby("g").A.transform("size") - 1)
        near = {"neighbours": {"name": "radius", "distance": 8}, "allocation": "bernoulli", "inference": "network"}
        found = analyze(frame.assign(Y=frame.Y - 6 * share), alpha=[0.25, 0.5], estimator=estimator, **near)
        return "unusual number of neighbours" in warnings_of(found)

    assert not any(map(warned, range(12)))


@pytest.mark.parametrize("neighbours", [{"name": "radius", "distance": 1}, {"name": "nearest", "k": 3}])
def test_removing_neighbours_with_data_where_is_warned_of(neighbours):
    frame, cut = on_a_map(600), "data.where leaves out rows that would be neighbours"
    assert cut in warnings_of(within_radius(frame, neighbours=neighbours, where="sex == 1"))
    assert cut not in warnings_of(within_radius(frame, neighbours=neighbours, target="sex == 1"))
    elsewhere = pd.concat([frame, frame.assign(east=frame.east + 1000), frame[:1].assign(east=np.nan)])
    assert cut not in warnings_of(within_radius(elsewhere[:-1], neighbours=neighbours, where="east < 500"))
    unplaced = elsewhere.assign(kept=np.arange(len(elsewhere)) < len(frame))
    assert cut not in warnings_of(within_radius(unplaced, neighbours=neighbours, where="kept"))


@pytest.fixture(scope="module")
def whole_districts():
    rng, village = np.random.default_rng(4), np.repeat(np.arange(180), 10)
    frame = pd.DataFrame({"g": village, "district": village // 3, "A": village // 3 % 2, "x1": 0.0, "x2": 0.0})
    frame = frame.assign(east=frame.district * 20 + 3 * (village % 3 + rng.random(1800)), north=rng.random(1800))
    on_a_border = np.abs(frame.east % 20 - 4.5).between(0.8, 2.2)
    return frame.assign(Y=(1 + 3 * on_a_border) * frame.A + rng.normal(size=1800))


@pytest.mark.parametrize("exposure", ["vector", "count"])
def test_groups_that_were_randomised_whole_are_drawn_whole(whole_districts, exposure):
    options = {
        "propensity": {"name": "trial", "arm": "A"},
        "allocation": "as_assigned",
        "alpha": None,
        "covariates": [],
    }
    options |= {"neighbours": {"name": "radius", "distance": 1}, "estimator": {"name": "hajek", "exposure": exposure}}
    grouped = analyze(whole_districts, inference={"name": "jackknife", "groups": "district"}, **options)
    plain_means = whole_districts.groupby("A").Y.mean()
    np.testing.assert_allclose(grouped.marginal_outcome.sel(stat="estimate"), plain_means, rtol=1e-10)
    as_clusters = analyze(whole_districts, cluster="district", inference="jackknife", **options)
    np.testing.assert_allclose(grouped.overall, as_clusters.overall, rtol=1e-3)

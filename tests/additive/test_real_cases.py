"""Ghana's observers, the schools with borders, and the messages that lead to estimator=additive."""

import numpy as np
import pytest

import studyrunner
from studyrunner import StudyError
from support import by_slopes, on_a_map, warnings_of, within_radius, words_of


def test_ghana_from_its_two_files(shared):
    results = studyrunner.analyze(
        shared / "data/ghana.RData",
        edge_table=shared / "data/ghana_distances.RData",
        id="ELA_GIS",
        outcome="percchangeregELA0804",
        treatment="Tela",
        clustering="none",
        neighbours={"name": "edges", "length": "distance", "rings": [5, 10]},
        propensity="lottery",
        allocation="bernoulli",
        estimator="additive",
        inference={"name": "network", "groups": "block"},
    )
    assert results.exposure_term.values.tolist() == ["own", "0 to 5", "5 to 10", "over 10"]
    assert results.slope[0].values == pytest.approx([-0.0166, 0.0180, -0.0006, -0.0074], abs=5e-5)
    # The reference's standard errors leave no block out, which makes them smaller with only 13.
    ratios = results.slope[1].values / [0.0119, 0.0044, 0.0044, 0.0051]
    assert np.all((ratios > 1) & (ratios < 1.35))
    assert "An effect shows out to a distance of 5." in words_of(results)


@pytest.fixture
def border(shared):
    def analyze(estimator="hajek", propensity=None, **neighbours):
        return studyrunner.analyze(
            shared / "cases/designs/border.csv",
            **{"outcome": "y", "treatment": "a", "cluster": "school", "x": "px", "y": "py"},
            neighbours={"name": "radius", "distance": 1} | neighbours,
            propensity=propensity or {"name": "trial", "arm": "a"},
            allocation="bernoulli" if propensity else "as_assigned",
            estimator=estimator,
            inference="network",
        )

    return analyze


def test_a_cluster_trial_with_a_radius_is_led_to_the_spillover_across_borders(border):
    advice = "set neighbours.other_clusters=true, with estimator=additive or 'neighbours.levels=.0,1.'"
    assert "neighbours.other_clusters=true, with estimator=additive" in warnings_of(border())
    with pytest.raises(StudyError, match=advice):
        border(levels=[0, 1])


def test_slopes_are_doubted_if_they_ignore_that_schools_were_treated_whole(border):
    assert "Set neighbours.other_clusters=true" in warnings_of(border("additive"))
    assert "more alike than the propensity allows" in warnings_of(border("additive", "lottery", other_clusters=True))


def test_any_treated_school_nearby_lowers_the_outcome_by_a_half(border):
    _, _, lower, upper = border(other_clusters=True, levels=[0, 1]).exposure_indirect[:, :, 0, 1].values
    assert np.all((lower < -0.5) & (upper > -0.5) & (upper < 0))


def test_the_slope_across_borders_gives_that_spillover_too(border):
    results = border("additive", other_clusters=True, share=True)
    own, spillover = results.slope.T.values
    assert own[2] < -1 < own[3] and spillover[2] < -0.5 < spillover[3] < 0
    assert "assigning every cluster to" in words_of(results) and "Only neighbours in other clusters" in words_of(
        results
    )


def test_heavy_weights_lead_to_it_and_it_then_finds_the_spillover():
    frame = on_a_map(1000, 30)
    assert "use estimator=additive, which needs no weights" in warnings_of(within_radius(frame, alpha=[0.2, 0.7]))
    estimate, se, *_ = by_slopes(frame, {"share": True}, alpha=[0.2, 0.7]).indirect[:, 0, 0, 1].values
    assert abs(estimate + 1) < 3 * se < 1

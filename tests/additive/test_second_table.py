"""Outcomes in a second table, each reached by many units of the first."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import studyrunner
from studyrunner import StudyError
from support import notes_of, words_of

RNG = np.random.default_rng(0)
PLANTS = pd.DataFrame(RNG.uniform(0, 10, (120, 2)), columns=["east", "north"])
PLANTS = PLANTS.assign(plant=range(120), A=RNG.integers(2, size=120), output=RNG.uniform(1, 3, 120))
PLACES = pd.DataFrame(RNG.uniform(0, 10, (500, 2)), columns=["east", "north"])
DISTANCE = cdist(PLACES, PLANTS[["east", "north"]])
WEIGHTS = PLANTS.output.values * np.exp(-DISTANCE) * (DISTANCE <= 2)
PLACES = PLACES.assign(place=range(500), income=RNG.normal(size=500), coast=1 * (PLACES.east < 4))
PLACES["Y"] = WEIGHTS @ (1 - 0.3 * PLANTS.A) + PLACES.income + RNG.normal(0, 0.3, 500)
LINKS = pd.DataFrame(dict(zip(["place", "plant"], np.nonzero(WEIGHTS), strict=True)) | {"dose": WEIGHTS[WEIGHTS > 0]})
BY_DISTANCE = {
    "neighbours": {"name": "radius", "distance": 2, "decay": 1, "weight": "output"},
    "x": "east",
    "y": "north",
}
BY_LINKS = {
    "neighbours": {"name": "edges", "weight": "dose"},
    "edge_table": LINKS,
    "id": "plant",
    "outcome_id": "place",
}


def analyze(plants=PLANTS, **changes):
    methods = {"clustering": "none", "propensity": "lottery", "allocation": "bernoulli", "estimator": "additive"}
    roles = {"outcome": "Y", "treatment": "A", "outcome_table": PLACES, "covariates": ["income"], "alpha": [0.2, 0.8]}
    return studyrunner.analyze(plants, **roles | methods | changes)


@pytest.mark.parametrize("reach", [BY_DISTANCE, BY_LINKS], ids=["by distance", "by links whose ids overlap"])
def test_the_slope_is_least_squares_over_the_outcomes(reach):
    design = np.column_stack([WEIGHTS @ PLANTS.A, WEIGHTS.sum(axis=1), PLACES.income, np.ones(500)])
    slope = np.linalg.lstsq(design, PLACES.Y, rcond=None)[0][0]
    results = analyze(**reach)
    assert results.slope[0, 1] == pytest.approx(slope) and abs(slope + 0.3) < 3 * results.slope[1, 1]
    assert results.overall[0, 0, 1] == pytest.approx(0.6 * slope * WEIGHTS.sum(axis=1).mean())
    assert np.isnan(results.slope[0, 0]) and np.isnan(results.direct).all()


def test_the_page_says_that_the_outcomes_have_no_treatment_of_their_own():
    results = analyze(**BY_DISTANCE, subgroups="coast")
    assert "second table's 500 rows, which have no treatment of their own" in notes_of(results)
    assert results.subgroup_units.values.tolist() == np.bincount(PLACES.coast).tolist()
    page = words_of(results)
    assert "500 outcomes in a second table, reached by 120 units" in page and "Own treatment" not in page
    assert not any(words in page for words in ("direct effect is", "eligible", "not estimable", "its own and"))
    assert not any(words in page for words in ("untreated", "Untreated", "own treatment"))
    titles = " ".join(re.findall(r'alt="([^"]*)', studyrunner.write_report(results).read_text()))
    assert "Overall effect" in titles and "untreated" not in titles


def test_weights_work_too_where_few_plain_links_reach_each_outcome():
    reached = DISTANCE <= 0.8
    places = PLACES.assign(Y=reached @ PLANTS.A + RNG.normal(0, 0.1, 500))
    radius = {"neighbours": {"name": "radius", "distance": 0.8}, "outcome_table": places, "covariates": []}
    results = analyze(**BY_DISTANCE | radius, estimator="hajek", inference="network")
    estimate, se, *_ = results.overall[:, 0, 1].values
    assert abs(estimate - 0.6 * reached.sum(axis=1).mean()) < 3 * se < 1.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome_id": None}, "data.outcome_id"),
        ({"outcome_table": PLACES.assign(place=PLACES.place // 2)}, "must name each row once"),
        ({"outcome_table": PLACES.assign(Y=PLACES.Y.mask(PLACES.index == 2))}, "row 3 of the outcome table"),
        ({"outcome_table": PLACES.astype({"Y": str}).replace({"Y": {str(PLACES.Y[0]): "?!"}})}, "in row 1 of the outc"),
        ({"covariates": ["incomes"]}, "In the outcome table: Unknown column 'incomes'. Did you mean 'income'"),
        (
            {"edge_table": LINKS.rename(columns={"place": "plant", "plant": "place"})},
            "other way round. Set neighbours.source=plant neighbours.target=place",
        ),
        ({"edge_table": WEIGHTS}, "cannot be a matrix"),
        ({"estimator": {"name": "additive", "interaction": True}}, "set estimator.interaction=false"),
        ({"where": "income > 0"}, "use data.target"),
        ({"edge_table": LINKS.assign(dose=LINKS.dose.mask(LINKS.index == 4))}, "'dose' is blank in row 5"),
        ({"edge_table": LINKS.assign(dose=-LINKS.dose)}, "'dose' is negative"),
        ({"edge_table": pd.concat([LINKS, LINKS.head(1).assign(dose=9)])}, "listed again with another 'dose'"),
        ({"outcome_table": None}, "data.outcome_id is for a second table"),
    ],
)
def test_faults_name_their_cause(changes, message):
    with pytest.raises(StudyError, match=message):
        analyze(**BY_LINKS | changes)


def test_a_missing_code_in_the_first_row_stays_in_that_row():
    coded = PLACES.assign(income=PLACES.income.mask(PLACES.index == 0, 999))
    blank = PLACES.assign(income=PLACES.income.mask(PLACES.index == 0))
    found = analyze(**BY_DISTANCE, outcome_table=coded, missing_codes=["income=999"], missing="drop")
    np.testing.assert_array_equal(found.slope, analyze(**BY_DISTANCE, outcome_table=blank, missing="drop").slope)


def test_a_missing_code_for_a_column_of_the_links_is_not_called_unused():
    assert "no such column" not in analyze(**BY_LINKS, missing_codes=["dose=999"]).attrs["warnings"]


def test_a_subgroups_warning_names_it_on_the_page_and_counts_only_the_plants():
    doubts = words_of(analyze(**BY_DISTANCE, subgroups="coast")).partition("For each treated neighbour \n")[0]
    assert re.search(r"out of 120 in all\.[^\n]*may be too narrow \(for [^\n]*coast=1\)\.", doubts)

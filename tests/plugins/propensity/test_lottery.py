"""propensity=lottery, against an enumeration of every way to fill its strata."""

import itertools

import numpy as np
import pandas as pd
import pytest

from studyrunner import StudyError
from support import analyze, by_slopes, on_a_map, within_radius, words_of

STRATUM = np.array([0, 1, 0, 1, 1, 0, 0, 1, 0, 1])
LOTTERY = {"name": "lottery", "strata": "stratum"}


def every_draw():
    """Two of the first stratum's five, and three of the second's."""
    ways = (itertools.combinations(np.flatnonzero(number == STRATUM), 2 + number) for number in (0, 1))
    return [1 * np.isin(np.arange(10), [*first, *second]) for first, second in itertools.product(*ways)]


@pytest.mark.parametrize("neighbours", ["cluster", {"name": "nearest", "k": 1}])
def test_weights_by_it_are_exactly_unbiased(neighbours):
    """Each draw is a copy of the study with strata of its own. Units come in pairs, some of which span the strata."""
    treated, level = np.ravel(every_draw()), np.tile(np.cos(np.arange(10)), 100)
    unit = np.arange(len(treated))
    frame = pd.DataFrame({"g": unit // 2, "stratum": 2 * (unit // 10) + STRATUM[unit % 10], "A": treated, "north": 0})
    frame["Y"] = level + treated + (1 + level + 2 * treated) * treated[unit ^ 1]
    options = {"covariates": [], "propensity": LOTTERY, "allocation": "bernoulli", "estimator": "ipw", "alpha": [0.3]}
    results = analyze(frame.assign(east=5 * frame.g + unit % 2), neighbours=neighbours, **options)
    expected = level.mean() + 0.3 * (1 + level.mean()) + np.array([0, 1 + 0.6])
    assert results.mean_outcome[0, :, 0].values == pytest.approx(expected)


def stratified():
    """The eastern stratum has both more treatment and higher outcomes, and treatment does nothing."""
    frame, rng = on_a_map(1200), np.random.default_rng(2)
    frame["stratum"] = 1 * (frame.east > frame.east.median())
    treated = pd.Series(rng.random(1200)).groupby(frame.stratum).rank(pct=True) <= 0.3 + 0.35 * frame.stratum
    return frame.assign(A=1 * treated, Y=3 * frame.stratum + rng.normal(size=1200))


@pytest.mark.parametrize("study", [by_slopes, within_radius])
def test_strata_remove_a_bias_that_one_draw_has(study):
    right, wrong = (study(stratified(), propensity=own).overall[:, 0, 1].values for own in (LOTTERY, "lottery"))
    assert abs(right[0]) < 3 * right[1] and wrong[0] > 4 * wrong[1]


def test_the_report_calls_it_randomised():
    page = words_of(by_slopes(stratified(), propensity=LOTTERY))
    assert (
        "Units were randomised to treatment within strata of stratum" in page
        and "takes treatment as randomised" in page
    )


def test_a_stratum_with_one_treatment_is_refused():
    frame = stratified().assign(stratum=lambda f: f.stratum.mask((f.index < 9) & (f.A == 0), 7))
    with pytest.raises(StudyError, match="no chance of the other: see rows"):
        by_slopes(frame, propensity=LOTTERY)


def test_strata_that_are_the_clusters_show_no_spillover_within_them():
    with pytest.raises(StudyError, match="Each stratum lies within one cluster"):
        analyze(stratified().assign(g=lambda f: f.index // 60), covariates=[], propensity=LOTTERY | {"strata": "g"})

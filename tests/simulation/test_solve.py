"""`solve` against the noncentral t, and where no value will do."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import studyrunner
from studyrunner import StudyError
from studyrunner.simulation.power_curve import Search, Try
from support import words_of

TWO_ARMS = {"name": "trial", "arms": [0, 1], "spillover": 0, "direct": 0.3}
TRIAL = {"propensity": {"name": "trial", "arm": "arm"}, "allocation": "as_assigned", "replicates": 10}
ROUGH = {"error": 0.05}


def exact_power(clusters=60, size=20, effect=0.3, icc=0.1, pair_correlation=None):
    """Of the t test on the clusters' means, with half in each arm."""
    variance = icc * (1 - (pair_correlation or 0)) + (1 - icc) / size
    freedom = clusters - 2 if pair_correlation is None else clusters / 2 - 1
    shift = abs(effect) / math.sqrt(4 * variance / clusters)
    return float(stats.nct.sf(stats.t.ppf(0.975, freedom), freedom, min(shift, 12)))


class Positive:
    def __init__(self, is_count, largest=math.inf):
        self.is_count, self._largest = is_count, largest

    def nearest(self, wanted, known):
        return min(max(round(wanted), 4) if self.is_count else wanted, self._largest)

    def at_least(self, wanted):
        return math.ceil(wanted) if self.is_count else wanted


def searched(power_at, start, sizes, seed, wanted=0.8):
    rng = np.random.default_rng(seed)

    def simulate(size, replicates):
        signal = stats.norm.ppf(min(power_at(size), 1 - 1e-9)) + 1.96
        return Try(size, replicates, rng.binomial(replicates, power_at(size)), signal)

    return Search(simulate, sizes, wanted, 0.008).answer(start)


@pytest.mark.parametrize(
    ("argument", "start", "wanted"),
    [
        ("clusters", 8, 0.8),
        ("clusters", 900, 0.9),
        ("size", 5, 0.8),
        ("size", 400, 0.9),
        ("effect", 0.01, 0.8),
        ("effect", 5.0, 0.5),
    ],
)
def test_the_search_finds_the_power_from_any_start_and_its_interval_holds(argument, start, wanted):
    def power_at(size):
        return exact_power(**{argument: size})

    is_count = isinstance(start, int)
    found = [searched(power_at, start, Positive(is_count), seed, wanted).solution for seed in range(60)]
    assert all(power_at(one.size) > wanted - 0.03 and power_at(one.size - is_count) < wanted + 0.03 for one in found)
    holds = [power_at(one.lower - is_count) <= wanted <= power_at(one.upper) for one in found]
    assert sum(holds) >= 52  # at 95%, fewer has a chance under 1%


@pytest.mark.parametrize(
    ("power_at", "sizes", "limit"),
    [
        (lambda size: exact_power(clusters=20, size=size), Positive(True), "flat"),
        (lambda size: exact_power(clusters=size), Positive(True, largest=30), "largest"),
        (lambda size: 0.05, Positive(False), "flat"),
        (lambda size: 0.97, Positive(False), "smallest"),
    ],
)
def test_the_search_says_when_no_value_will_do(power_at, sizes, limit):
    for seed in range(20):
        answer = searched(power_at, 10, sizes, seed)
        assert (answer.solution, answer.limit) == (None, limit)


@pytest.mark.monte_carlo
@pytest.mark.parametrize(
    ("key", "argument", "design"),
    [
        ("n_clusters", "clusters", {}),
        ("direct", "effect", {"direct": -0.1}),
        ("cluster_size", "size", {"n_clusters": 70}),
        ("n_clusters", "clusters", {"pairs": True, "pair_correlation": 0.6}),
    ],
)
def test_solve_agrees_with_the_noncentral_t(key, argument, design):
    results = studyrunner.simulate(design=TWO_ARMS | design, solve={"key": f"design.{key}"}, workers=1, **TRIAL)
    known = {"clusters": design.get("n_clusters", 60), "pair_correlation": design.get("pair_correlation")}
    estimate, _, lower, upper = results["solution"].values
    step = (key != "direct") * (1 + design.get("pairs", 0))  # to the next smaller value that the design allows
    assert exact_power(**known | {argument: estimate}) > 0.77 and lower <= estimate <= upper
    assert exact_power(**known | {argument: estimate - step}) < 0.83
    assert (estimate < 0) == (key == "direct") and not (design.get("pairs") and estimate % 2)


@pytest.mark.end_to_end
def test_the_page_opens_with_the_answer_which_reproduces(cli):
    design = ["design.arms=[0,0.5]", "design.spillover=1.5", "design.cluster_size=[4,8]", "attrition.rate=0.2"]
    solve = "solve={key: design.n_clusters, power: 0.9, error: 0.05}"
    said = cli("simulate", "study=trial_power", *design, solve, "replicates=10", "workers=1", "output=out").out
    results = studyrunner.load("out")
    answer = f"It takes design.n_clusters={results['solution'].sel(stat='estimate').item():.0f} (95% interval"
    assert f"Answer: {answer}" in said and "90% power to detect the spillover on the untreated" in said
    assert f'<div class="findings">\n<p><strong>Answer.</strong> {answer}' in Path("out/report.html").read_text()
    assert results["n_clusters"] == results["solution"][0] and "95% interval" in Path("out/report_table.md").read_text()
    assert "agree exactly" in cli("reproduce", "out").out
    assert (
        "overwrite=true"
        in cli(
            "simulate", "study=trial_power", *design, solve, "replicates=10", "output=out", "headline=direct", status=2
        ).err
    )


def test_each_method_gets_its_own_answer():
    methods = {"usual": {}, "strict": {"inference": {"name": "jackknife", "level": 0.999}}}
    design, solve = TWO_ARMS | {"cluster_size": [4, 4], "n_clusters": 20}, {"key": "design.direct"} | ROUGH
    results = studyrunner.simulate(design=design, methods=methods, solve=solve, workers=1, **TRIAL)
    usual, strict = results["method_solution"].sel(stat="estimate").values
    assert usual == results["solution"][0] and strict > 1.2 * usual and "With strict, it takes" in words_of(results)


@pytest.mark.parametrize(
    ("design", "key", "reason"),
    [
        ({"direct": 0}, "n_clusters", "going further hardly changes it"),
        (
            {"outcome": "binary", "baseline": 0.9, "direct": 0.02},
            "direct",
            "At 0.1 the power is.*refuses twice that: .*risk would range",
        ),
    ],
)
def test_the_page_says_when_no_value_will_do(design, key, reason):
    design = TWO_ARMS | {"n_clusters": 8, "cluster_size": [5, 5]} | design
    results = studyrunner.simulate(design=design, solve={"key": f"design.{key}"} | ROUGH, workers=1, **TRIAL)
    page = words_of(results)
    assert results["solution"].isnull().all() and f"No value of design.{key} that was tried" in page
    assert re.search(reason, page)


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        ({"key": "design.clusters"}, "design.n_clusters"),
        ({"key": "design.spillover"}, "which is 0. Set that to a guess"),
        ({"key": "design.direct", "power": 80}, "such as 0.8"),
        ({"key": "design.direct", "effect": "direct"}, "needs the effect direct to be estimable"),
    ],
)
def test_a_question_that_cannot_be_asked_is_refused(solve, message):
    with pytest.raises(StudyError, match=message):
        studyrunner.simulate(design=TWO_ARMS, solve=solve, workers=1, **TRIAL)


@pytest.mark.parametrize(
    ("effect", "followed"),
    [(None, "drug"), ("overall", "drug"), ({"effect": "overall", "arm_to": "diet"}, "diet")],
)
def test_a_key_of_one_arm_follows_that_arm_unless_another_is_chosen(effect, followed):
    design = {"name": "trial", "arms": {"none": 0, "drug": 1, "diet": 1}, "direct": {"drug": 0.3, "diet": 0.1}}
    design |= {"spillover": 0, "n_clusters": 12, "cluster_size": [3, 3]}
    solve = {"key": "design.direct.drug", "effect": effect, "error": 0.1}
    results = studyrunner.simulate(design=design, solve=solve, workers=1, **TRIAL)
    assert f"to detect the overall effect of {followed}" in words_of(results)


def test_an_answer_that_rests_on_narrow_intervals_is_put_in_doubt():
    methods = {"usual": {}, "narrow": {"inference": "sandwich"}}
    design, solve = TWO_ARMS | {"cluster_size": [4, 4], "n_clusters": 6}, {"key": "design.direct", "error": 0.03}
    results = studyrunner.simulate(design=design, methods=methods, solve=solve, workers=1, **TRIAL)
    usual, _, narrow = words_of(results).partition("With narrow, it takes")
    assert "Do not plan on that" in narrow and "Do not plan on that" not in usual


def test_a_key_that_lowers_the_power_is_named_as_one():
    design = TWO_ARMS | {"n_clusters": 12, "cluster_size": [20, 20], "icc": 0.02, "direct": 0.35}
    results = studyrunner.simulate(design=design, solve={"key": "design.icc"} | ROUGH, workers=1, **TRIAL)
    assert "The power falls as design.icc grows" in words_of(results)

"""Every mean is reached by name, and neighbours and groups are told apart from clusters."""

import numpy as np

from studyrunner.analysis.effects.estimands import estimands
from studyrunner.analysis.population.layout import (
    GRID,
    OUTCOME,
    PROGRAMS,
    UPTAKE,
    Layout,
    PlaceKind,
    Variate,
    bias_from,
)
from studyrunner.plugin.data.structure import Groups
from support import sample_of


def labels_of(layout, name):
    estimand, labels = estimands(layout)[name], np.array(layout.labels(layout.variates))
    return labels[estimand.plus].tolist(), labels[estimand.minus].tolist()


def test_an_estimand_names_the_means_that_it_compares():
    layout = Layout({GRID: [0.3], PROGRAMS: [2.0]}, ["sex=F"], [OUTCOME, UPTAKE, bias_from("cluster")])
    assert labels_of(layout, "direct") == (["1|0.3"], ["0|0.3"])
    assert labels_of(layout, "subgroup_uptake_program_direct") == (
        [["1|program=2|sex=F|uptake"]],
        [["0|program=2|sex=F|uptake"]],
    )
    assert not any("bias" in name for name in estimands(layout))


def test_a_new_kind_of_place_or_outcome_needs_only_to_be_declared():
    arms, cost = PlaceKind("arm", "arm_", " in an arm", str, "in {}"), Variate("cost", "cost", "cost_", ", for cost")
    layout = Layout({GRID: [0.3], arms: ["cash", "food"]}, variates=[OUTCOME, cost])
    plus, minus = labels_of(layout, "cost_arm_overall")
    assert (plus[0][1], minus[0][1]) == ("marginal|food|cost", "marginal|cash|cost")


def test_neighbours_and_groups():
    sample = sample_of([3, 1, 2])
    assert sample.neighbours.sum(np.arange(6.0)).tolist() == [3, 2, 1, 0, 5, 4]
    assert len(sample.groups) == 3
    assert Groups(np.array([1, 0, 1])).sum(np.array([[1.0], [2], [4]])).tolist() == [[2], [5]]

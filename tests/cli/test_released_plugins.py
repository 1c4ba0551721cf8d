"""The plugins that released versions wrote run unchanged, or are refused by name."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

from studyrunner import StudyError
from studyrunner.plugin import Counterfactual, IndependentAllocation, Weights
from support import (
    analyze,
    assert_finite,
    assert_finite_or_explained,
    assert_matches,
    field_study,
    sample_of,
    trial,
    with_missing,
)

FILES = sorted(Path(__file__).with_name("plugins_0_1").glob("*.txt"))
ROLES = {"eligible": "poor", "weight": "s", "subgroups": "sex", "missing": "drop"}


@pytest.fixture(autouse=True)
def released(study_folder):
    for file in FILES:
        shutil.copy(file, study_folder / "plugins" / file.stem)


@pytest.mark.parametrize("kind", [file.name.partition(".")[0] for file in FILES])
def test_they_pass_their_checks_and_run(cli, kind):
    assert "FAILED" not in cli("plugins", "check", kind, "old").out
    if kind == "design":
        cli(
            "simulate",
            "study=example",
            "design=old",
            "data.subgroups=region",
            "replicates=2",
            "workers=1",
            "inference=sandwich",
            "report=false",
        )
    else:
        assert_finite(analyze(trial(), **{kind: "old"}))


@pytest.mark.parametrize("kind", ["propensity", "allocation", "f_alpha"])
def test_those_about_treatment_see_the_eligible_alone(kind):
    frame = with_missing(field_study())
    found = analyze(frame, **ROLES, **{kind: "old"})
    expected = analyze(frame.query("poor == 1"), **ROLES | {"eligible": None, kind: "old"})
    for name in {"mean_outcome", "policy_outcome"} & set(expected):
        assert_matches(found[name], expected[name], 1e-5)


def test_an_inference_method_never_meets_a_gap():
    assert_finite_or_explained(
        analyze(with_missing(field_study(30)), **ROLES, inference={"name": "old", "replicates": 10})
    )


@pytest.mark.parametrize("role", [*ROLES, "target"])
def test_an_estimator_is_refused_by_name_for_a_target(role):
    frame = with_missing(field_study()) if role == "missing" else field_study()
    with pytest.raises(StudyError, match="estimator=old does not declare handles_targets"):
        analyze(frame, estimator="old", **{role: ROLES.get(role, "x1 > 0")})


@pytest.mark.end_to_end
@pytest.mark.parametrize("kind", ["estimator", "program", "response", "sensitivity"])
def test_those_that_version_0_2_added_or_changed(cli, study_folder, kind):
    shutil.copy(Path(__file__).with_name("plugins_0_2") / f"{kind}.py.txt", study_folder / "plugins" / "later.py")
    assert "FAILED" not in cli("plugins", "check", kind, f"old_{kind}").out
    assert_finite_or_explained(analyze(with_missing(field_study()), **ROLES, **{kind: f"old_{kind}"}))


@pytest.mark.parametrize("kind", ["inference", "neighbours"])
def test_those_that_version_0_3_added_or_changed(cli, study_folder, kind):
    shutil.copy(Path(__file__).with_name("plugins_0_3") / f"{kind}.py.txt", study_folder / "plugins" / "later.py")
    assert "FAILED" not in cli("plugins", "check", kind, f"old_{kind}").out
    choice = {"name": f"old_{kind}"} | ({"replicates": 10} if kind == "inference" else {})
    assert_finite_or_explained(analyze(with_missing(field_study()), **ROLES, **{kind: choice}))


class AtRandom(IndependentAllocation):
    def probabilities(self, sample, predictor, alpha):
        return np.tile(alpha, (len(predictor), 1))


def test_programs_still_construct_and_subclass_weights_and_counterfactuals():
    class Labelled(Counterfactual):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.label = "mine"

    class Doubled(Weights):
        def cluster_means(self, values):
            return 2 * super().cluster_means(values)

    sample, mass = sample_of([2, 3]), np.ones((2, 1))
    coin_flips = np.log(0.5) * sample.clusters.sizes
    counterfactual = Labelled(AtRandom(), sample, np.zeros(5), np.array([0.25]), 0)
    assert isinstance(counterfactual, Labelled) and counterfactual.label == "mine"
    assert_matches(counterfactual.probability, np.full((5, 1), 0.25), 1e-12)
    nobody_treated = [1.5**2, 1.5**3]
    assert_matches(Weights(sample, counterfactual, coin_flips, mass).cluster[:, 0], nobody_treated, 1e-12)
    doubled = Doubled(sample, counterfactual, coin_flips, mass).for_target(sample, mass)
    assert_matches(doubled.totals[:, 2, 0] / 2, nobody_treated, 1e-12)


def test_programs_still_give_a_sample_its_arm_and_block():
    arm, block = np.array([0, 0, 1, 1, 1]), np.array([3, 3, 4, 4, 4])
    sample = dataclasses.replace(dataclasses.replace(sample_of([2, 3]), arm=arm), block=block)
    assert sample.assignment.arm is arm and sample.block is block
    assert sample.take(np.array([1])).block.tolist() == [4, 4, 4]
    assert dataclasses.replace(sample, arm=None, block=None).arm is None

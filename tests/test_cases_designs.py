"""Trials as people really run and save them: the files of shared/cases/designs, and others of the same kinds."""

import numpy as np
import pytest
from matplotlib.text import Text

import studyrunner
from studyrunner import figures
from support import analyze, as_trial, in_blocks, trial, warnings_of

AS_A_TRIAL = ["run", "study=trial", "output=out"]


def test_exactly_four_winners_in_each_classroom_get_no_warning(shared, cli):
    roles = ["data.outcome=y", "data.treatment=won", "data.cluster=classroom", "report=false"]
    assert "Warning" not in cli(*AS_A_TRIAL, f"data.path={shared}/cases/designs/fixed_count.csv", *roles).err


@pytest.mark.parametrize(
    ("plan", "is_random"),
    [
        (lambda size, rng: np.minimum(size - 1, 5), False),
        (lambda size, rng: size - 3, False),
        (lambda size, rng: rng.binomial(size, 0.4).clip(1), True),
    ],
    ids=["five or all but one", "all but three", "flips"],
)
def test_only_real_coin_flips_are_called_so(plan, is_random):
    frame = trial(80, sizes=(5, 24))
    treated = plan(frame.groupby("g").size().to_numpy(), np.random.default_rng(0))
    found = as_trial(frame.assign(A=1 * (frame.groupby("g").cumcount() < treated[frame.g])), propensity="trial")
    assert ("coin flips" in warnings_of(found)) == is_random and "shares treated range" not in warnings_of(found)


def test_a_blank_can_be_the_control_arm(shared, cli):
    roles = ["data.outcome=y", "data.treatment=a", "data.cluster=village", "data.missing=drop", "report=false"]
    arms = ["propensity.arm=sat", "propensity.levels={NA:0,25:0.25,75:0.75}"]
    assert "Dropped" not in cli(*AS_A_TRIAL, f"data.path={shared}/cases/designs/blank_control.csv", *roles, *arms).err
    found = studyrunner.load("out")
    assert found.alpha.values.tolist() == [0, 0.25, 0.75] and "'NA' stands for the" in found.attrs["data_notes"]
    assert abs(found.indirect.sel(stat="estimate", treatment=0, alpha_from=0, alpha_to=0.75) - 1) < 0.3


@pytest.mark.parametrize(
    "named", [{"control": "NA"}, {"levels": {"NA": 0, "drug": 1}}, {"levels": {None: 0, "drug": 1}}]
)
def test_so_it_can_in_a_column_of_text(named):
    frame = in_blocks([["none", "drug"] * 10])
    options = {"x": None, "y": None, "propensity": {"name": "trial", "arm": "arm"} | named}
    found = as_trial(frame.assign(arm=frame.arm.mask(frame.arm == "none")), **options)
    means = found["arm_marginal_outcome" if "control" in named else "marginal_outcome"]
    np.testing.assert_allclose(means.sel(stat="estimate"), frame.groupby("A").Y.mean())


def test_a_blank_stays_missing_if_the_label_is_a_value_of_its_own():
    frame = in_blocks([["None", "drug"] * 10])
    frame["arm"] = frame.arm.mask(frame.g == 1)
    with pytest.raises(studyrunner.StudyError, match="'arm' has 8"):
        as_trial(frame, x=None, y=None, propensity={"name": "trial", "arm": "arm", "control": "None"})


def test_an_arm_with_dollar_signs_gets_its_report(shared, cli):
    roles = ["data.outcome=score", "data.cluster=school", "data.subgroups=[sex]"]
    arms = ["propensity.arm=arm", "propensity.control=Control"]
    assert "Report:" in cli(*AS_A_TRIAL, f"data.path={shared}/cases/designs/dollar_arms.csv", *roles, *arms).out


def test_dollar_signs_are_plain_text_in_every_label_of_a_figure():
    frame = trial().rename(columns={"Y": "$_^ (50% of $)"})
    found = analyze(frame.assign(pay=np.where(frame.x2 > 0, "$1 % $2", "$")), outcome="$_^ (50% of $)", subgroups="pay")
    for draw in (figures.subgroups, figures.mean_outcome, figures.indirect_surface):
        figure = draw(found)
        figure.savefig("figure.png")
        assert any(r"50% of \$" in text.get_text() for text in figure.findobj(Text))

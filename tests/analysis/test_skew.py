import numpy as np
import pytest

from support import analyze, trial, warnings_of

FRAME = trial(50, sizes=(8, 25))


@pytest.mark.parametrize("estimator", ["hajek", "contextual", "regression"])
def test_a_log_normal_outcome_is_warned_of_and_its_logarithm_is_not(estimator):
    skewed = warnings_of(analyze(FRAME.assign(Y=np.exp(FRAME.Y)), estimator=estimator))
    assert "very skewed" in skewed and "too low" in skewed and "logarithm" in skewed
    assert "skewed" not in warnings_of(analyze(FRAME, estimator=estimator))


def test_a_long_lower_tail_is_the_other_way_round_and_has_no_logarithm():
    warning = warnings_of(analyze(FRAME.assign(Y=-np.exp(FRAME.Y))))
    assert "too high" in warning and "logarithm" not in warning


def test_a_rare_binary_outcome_is_not_called_skewed():
    assert "skewed" not in warnings_of(analyze(FRAME.assign(Y=1 * (FRAME.Y.quantile(0.95) < FRAME.Y))))


def test_enough_units_make_up_for_the_skew():
    frame = trial(1500)
    assert "skewed" not in warnings_of(analyze(frame.assign(Y=np.exp(frame.Y / 2.5))))

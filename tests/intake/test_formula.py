from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline
from scipy.linalg import null_space

from studyrunner import StudyError
from studyrunner.intake.expressions.splines import natural_spline
from support import analyze, assert_matches, trial

FRAME = trial(80).assign(
    zone=lambda f: np.array(["a", "b", "c"])[f.index % 3],
    tied=lambda f: np.round(np.exp(f.x1), 1),
    code=lambda f: f.index % 3,
    **{"Âge (years)": lambda f: np.exp(f.x1), "Fac.Size": lambda f: f.x2},
)
X1, X2, B, C = FRAME.x1, FRAME.x2, 1 * (FRAME.zone == "b"), 1 * (FRAME.zone == "c")
CUBIC = BSpline.design_matrix(X1, [X1.min()] * 4 + [X1.median()] + [X1.max()] * 4, 3).toarray()[:, 1:]
NATURAL = CubicSpline(np.quantile(X1, [0, 1 / 3, 2 / 3, 1]), np.eye(4), bc_type="natural")(X1)[:, 1:]
TIED = CubicSpline(np.quantile(FRAME.tied, [0, 1 / 3, 2 / 3, 1]), np.eye(4), bc_type="natural")(FRAME.tied)[:, 1:]


def fit(formula):
    return analyze(FRAME, propensity={"name": "logit", "formula": formula})


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("1", []),
        ("A ~ . - x2", [X1]),
        ("x1 * x2", [X1, X2, X1 * X2]),
        ("(x1 + x2)^2", [X1, X2, X1 * X2]),
        ("x1 + x1^2 + I(x2**3 / 2)", [X1, X1**2, X2**3]),
        ("log(`Âge (years)`) + Fac.Size", [X1, X2]),
        ("sqrt(abs(x1)) + exp(-x2)", [X1.abs() ** 0.5, np.exp(-X2)]),
        ("zone * x1", [B, C, X1, B * X1, C * X1]),
        ("factor(code)", [B, C]),
        ("I(x1 > 0) + x2:(zone in ['b', 'c'] and code != 2)", [X1 > 0, X2 * B]),
        ("I((x1 > 0) * x1) + C(not (x2 > 1))", [(X1 > 0) * X1, X2 > 1]),
        ("exp(x1) + exp(x1)^2 + (x2)^2", [np.exp(X1), np.exp(X1) ** 2, X2**2]),
        ("I(x1 + 1)^2 + x2:abs(x1)^3", [(X1 + 1) ** 2, X2 * X1.abs() ** 3]),
        ("ns(x1, df=1)", [X1]),
        ("ns(tied, df=3)", TIED.T),
        ("poly(x1, 2)", [X1, X1**2]),
        ("bs(x1, df=4)", CUBIC.T),
        ("ns(x1, 3)", NATURAL.T),
    ],
)
def test_formulas_against_columns_made_by_hand(formula, columns):
    made = {f"made{k}": column for k, column in enumerate(columns)}
    expected = analyze(FRAME.assign(**made), covariates=list(made), propensity="logit")
    assert_matches(fit(formula).mean_outcome, expected.mean_outcome, 1e-6)


def test_knots_that_coincide_give_a_natural_spline_with_a_kink_in_its_curvature():
    x = np.array([0] * 3 + [2] * 9 + [1, 3, 4, 5, 7, 9], dtype=float)  # R puts the knots at 2, 2 and 2.75
    found = np.column_stack([x * 0 + 1, *natural_spline(x, 4).values()])
    powers = [(2, 2), (2, 3), (2.75, 3)]
    basis = np.column_stack([x**0, x, x**3, *(np.maximum(x - knot, 0) ** power for knot, power in powers)])
    expected = basis @ null_space([[0, 0, 54, 2, 42, 37.5]])  # no curvature at 9, and by construction none at 0
    assert_matches(found @ np.linalg.lstsq(found, expected)[0], expected, 1e-9)


def test_terms_keep_the_users_names():
    terms = fit("zone + log(`Âge (years)`) + x2^2").term.values.tolist()
    assert terms == ["Intercept", "zone[b]", "zone[c]", "log(Âge (years))", "I(x2 ** 2)"]


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("open('made', 'w')", "Unknown function 'open'"),
        ("I(__import__('os').mkdir('made'))", "Unknown function '__import__'"),
        ("I(x1.to_csv(1))", "Unknown function"),
        ("I(x1.__class__)", "Unknown column"),
        ("`open('made', 'w')`", "Unknown column"),
        ("{open('made', 'w')}", "not allowed"),
        ("I(x1)(x2)", "operator is missing"),
        ("I(x1 + 9**9**9**9)", "cannot be computed"),
        ("bs(x1, df=1000000000)", "from 1 to 20"),
        ("(x1 + x2)^999", "k up to 3"),
        (" * ".join(["(x1 + zone)"] * 20), "over the limit"),
        ("x1 + (1 | g)", "random intercept is added for you"),
        ("x1 > 0", "inside I"),
        ("I(A == 1)", "cannot be a covariate"),
        ("(x1 - 1)^2", "inside I"),
        ("(x1:x2)^2", "inside I"),
        ("poly(x1, 2)^2", "have no powers"),
        ("ns(code, df=3)", "more than 3 distinct values"),
        ("x1 +", "incomplete"),
        ("x1 - 1", "removes the intercept"),
        ("log(x1)", "log.x1. is undefined or infinite in rows"),
        ("log(zone)", "cannot be computed"),
        ("Y", "cannot be a covariate"),
    ],
)
def test_refusals(formula, cause):
    with pytest.raises(StudyError, match=cause):
        fit(formula)
    assert not Path("made").exists()


@pytest.mark.parametrize("formula", ["exp(.)", "poly(., 2)", "x1 + ns(., df=3)"])
def test_a_dot_inside_a_function_is_not_taken_for_a_sum(formula):
    with pytest.raises(StudyError, match="would be the sum of the covariates"):
        analyze(trial(), propensity={"name": "logit", "formula": formula})

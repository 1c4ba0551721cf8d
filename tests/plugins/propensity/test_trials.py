"""Randomised trials: arms, fixed counts, blocks and non-compliance."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import studyrunner
from studyrunner import StudyError, figures
from studyrunner.report.page import write_report
from support import (
    EXACT,
    TRIAL,
    analyze,
    as_trial,
    assert_finite_or_explained,
    assert_matches,
    field_study,
    randomised,
    trial,
    warnings_of,
    with_missing,
)

ESTIMATORS = ["ipw", "hajek", "doubly_robust"]


@pytest.mark.parametrize("cluster_weights", ["equal", "size"])
def test_ipw_is_unbiased_over_both_stages_of_a_blocked_trial(cluster_weights):
    """Blocks of two and three clusters, with one and two in the high arm. Arms treat one unit, or all but one."""
    sizes, blocks = np.array([3, 2, 2, 3, 2]), np.array([0, 0, 1, 1, 1])
    group, rng = np.repeat(np.arange(5), sizes), np.random.default_rng(0)
    table = rng.normal(size=(len(group), 2, 8))  # each unit's outcome in each arm under each vector of its cluster

    def vectors(i, high):
        return [
            np.isin(np.arange(sizes[i]), own) * 1
            for own in itertools.combinations(range(sizes[i]), sizes[i] - 1 if high else 1)
        ]

    def outcomes(i, high, vector):
        return table[group == i, high, vector @ 2 ** np.arange(sizes[i])]

    truth = np.zeros((5, 3, 2))
    for i, high in itertools.product(range(5), (0, 1)):
        every = np.array(vectors(i, high))
        y = np.array([outcomes(i, high, vector) for vector in every])
        truth[i, :, high] = [
            *((((every == a) * y).sum(axis=0) / (every == a).sum(axis=0)).mean() for a in (0, 1)),
            y.mean(),
        ]
    by_assignment = []
    for first, second in itertools.product(range(2), range(3)):
        arm = np.array([first == 0, first == 1, second != 0, second != 1, second != 2]) * 1
        found, choices = [], [vectors(i, arm[i]) for i in range(5)]
        for k in range(6):  # ipw is a sum over clusters, so each needs only to meet each of its vectors equally often
            chosen = [own[k % len(own)] for own in choices]
            y = np.concatenate([outcomes(i, arm[i], chosen[i]) for i in range(5)])
            frame = pd.DataFrame(
                {"Y": y, "A": np.concatenate(chosen), "g": group, "arm": arm[group], "b": blocks[group]}
            )
            options = {
                "propensity": TRIAL | {"blocks": "b", "levels": [0.3, 0.7]},
                "estimator": "ipw",
                "inference": "sandwich",
            }
            results = as_trial(frame, covariates=[], x=None, y=None, cluster_weights=cluster_weights, **options)
            found.append(np.vstack([results.mean_outcome[0], results.marginal_outcome[0]]))
        by_assignment.append(np.mean(found, axis=0))
    assert_matches(
        np.mean(by_assignment, axis=0), np.average(truth, 0, sizes if cluster_weights == "size" else None), 1e-12
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_without_covariates_every_estimator_is_the_arms_mean_of_cluster_means(estimator):
    frame = randomised(arms=(0, 0.25, 0.5, 1), shares=(0, 0.47, 0.5, 1))
    results = as_trial(frame, estimator=estimator, covariates=[])
    means = frame.groupby(["A", "arm", "g"]).Y.mean().groupby(["A", "arm"])
    assert_matches(results.mean_outcome[0], means.mean().unstack(), 1e-10)
    assert_matches(results.mean_outcome[1], means.sem().unstack() * np.sqrt(15 / 14 * 59 / 60), 1e-8)
    assert_matches(results.marginal_outcome[0], frame.groupby(["arm", "g"]).Y.mean().groupby("arm").mean(), 1e-10)
    assert "outside" not in warnings_of(results)


@pytest.mark.parametrize("binary", [False, True])
def test_doubly_robust_adjusts_for_covariates_whatever_share_was_treated(binary):
    frame = randomised(trial(600, sizes=(8, 14)), shares=(0.5, 0.75))
    frame["Y"] = 1 * (frame.Y > 4) if binary else frame.Y
    adjusted, plain = (as_trial(frame, estimator=name, inference="sandwich") for name in ("doubly_robust", "hajek"))
    for name in ("mean_outcome", "marginal_outcome", "indirect"):
        assert (abs(adjusted[name][0] - plain[name][0]) <= 3 * plain[name][1]).all()
    assert (adjusted.direct[1] < 0.75 * plain.direct[1]).all()
    if not binary:  # half were treated in the arm called 0.25, so the spillover is that of a quarter
        assert abs(adjusted.indirect[0, 0, 0, 1] + 2 * 0.25 * 1.1) < 3 * adjusted.indirect[1, 0, 0, 1]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_jackknife_with_blocks_against_analyses_without_each_cluster(estimator):
    frame = randomised(trial(21, sizes=(6, 9))).assign(b=lambda f: (f.g % 4 == 0) | (f.g > 14))
    options = {"propensity": TRIAL | {"blocks": "b"}, "estimator": estimator}
    left_out = np.array(
        [as_trial(frame[frame.g != i], inference="sandwich", **options).indirect[0, :, 0, 1] for i in range(21)]
    )
    assert_matches(as_trial(frame, **options).indirect[1, :, 0, 1], left_out.std(axis=0) * np.sqrt(20), 1e-8)


@pytest.mark.parametrize("inference", ["sandwich", EXACT, {"name": "bootstrap", "replicates": 15}])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_trial_with_every_role(estimator, inference):
    frame = with_missing(randomised(field_study(45, sizes=(10, 16)), arms=(0, 0.4, 0.7))).assign(
        D=lambda f: f.A * (f.x2 < 0.5)
    )
    options = {"eligible": "poor", "weight": "s", "missing": "drop", "estimator": estimator, "inference": inference}
    results = as_trial(frame, subgroups="sex", received="D", **options)
    assert_finite_or_explained(results.drop_vars([name for name in results if "complier" in name]))
    alone = as_trial(frame, target="sex == 'F'", received="D", **options)
    for name in ("indirect", "uptake_direct", "complier_direct"):
        assert_matches(results[f"subgroup_{name}"][:2, 0], alone[name][:2], 1e-6)
    if estimator != "ipw":
        spillover = results.subgroup_indirect.sel(subgroup="ineligible", treatment=0, alpha_from=0, alpha_to=0.7)
        assert abs(spillover[0] + 1.4) < 3 * spillover[1]


def test_a_cluster_randomised_trial_names_its_treatment_as_the_arm():
    frame = randomised(arms=(0, 1)).assign(A=lambda f: np.where(f.A, "drug", "placebo"))
    results = as_trial(frame, treated="drug", propensity=TRIAL | {"arm": "A"})
    means = frame.groupby(["A", "g"]).Y.mean().groupby("A").mean()
    assert float(results.overall[0, 0, 1]) == pytest.approx(means["drug"] - means["placebo"])
    assert results.direct.isnull().all() and "hypothesis" not in results and "average_direct" not in results


def test_joint_tests_and_the_average_against_cluster_means():
    frame = randomised(trial(61, sizes=(8, 14)), arms=(0, 0.3, 0.7))
    results = as_trial(frame, inference={"name": "sandwich", "information": "hessian"})
    differences = frame.pivot_table("Y", ["arm", "g"], "A").diff(axis=1)[1].dropna().groupby("arm")
    statistic = (differences.mean() ** 2 / (differences.var(ddof=0) / differences.size())).sum()
    assert_matches(
        [results[f"wald_{name}"].sel(hypothesis="direct") for name in ("statistic", "df")], [statistic, 2], 1e-9
    )
    assert float(results.wald_p_value[0]) == pytest.approx(stats.chi2.sf(statistic, 2))
    assert float(results.average_direct[0]) == pytest.approx(differences.mean().mean())
    # Any full set of contrasts gives the same statistic: here each arm against the first that has such units.
    pairs = [("0|0.3", "0|0.0"), ("0|0.7", "0|0.0"), ("1|0.7", "1|0.3")]
    contrasts = np.array([1.0 * (results.target == a) - (results.target == b) for a, b in pairs])
    value = contrasts[:, :6] @ results.mean_outcome[0].fillna(0).values.ravel()
    expected = value @ np.linalg.solve(contrasts @ results.joint_cov.fillna(0).values @ contrasts.T, value)
    assert_matches([results.wald_statistic[1], results.wald_df[1]], [expected, 3], 1e-9)


@pytest.mark.monte_carlo
def test_the_joint_tests_keep_their_level():
    frame, rng = randomised(trial(30, sizes=(6, 6)), arms=(0.3, 0.5, 0.7)), np.random.default_rng(0)
    p = [
        as_trial(frame.assign(Y=rng.normal(size=180) + rng.normal(size=30)[frame.g]), covariates=[]).wald_p_value
        for _ in range(150)
    ]
    assert (np.mean(np.array(p) < 0.1, axis=0) < 0.1 + 3 * np.sqrt(0.09 / 150)).all()
    assert (np.mean(np.array(p) < 0.5, axis=0) > 0.5 - 3 * np.sqrt(0.25 / 150)).all()


def with_uptake(frame):
    """Half of those assigned comply, and the treatment received lowers the outcome by 3."""
    taken = 1 * (np.random.default_rng(0).random(len(frame)) < special.expit(-2 + 2.5 * frame.A))
    return frame.assign(D=taken, Y=frame.x1 - 3 * taken)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_fiellers_bounds_are_where_the_adjusted_outcome_just_shows_an_effect(estimator):
    frame, choice = (
        with_uptake(randomised()),
        {"name": estimator} | ({"family": "linear"} if estimator == "doubly_robust" else {}),
    )
    frame["Y"] += np.random.default_rng(1).normal(size=len(frame))
    options = {"estimator": choice, "inference": EXACT | {"degrees_of_freedom": "clusters"}}
    results = as_trial(frame, received="D", **options)
    assert_matches(results.uptake_direct, as_trial(frame, outcome="D", **options).direct, 1e-9)
    assert_matches(results.direct, as_trial(frame, **options).direct, 1e-9)
    ratio, se, lower, upper = results.complier_direct[:, 0].values
    assert abs(ratio + 3) < 3 * se
    at_ratio, at_lower, at_upper = (
        as_trial(frame.assign(Y=frame.Y - value * frame.D), **options).direct[:, 0] for value in (ratio, lower, upper)
    )
    np.testing.assert_allclose([at_ratio[0], at_lower[2], at_upper[3]], 0, atol=1e-9)
    assert float(at_ratio[1] / results.uptake_direct[0, 0]) == pytest.approx(se)


def test_weak_and_absent_effects_on_uptake():
    frame = with_uptake(randomised())
    results = as_trial(frame, received="D")
    assert "the spillover on uptake has t as low as" in warnings_of(
        results
    ) and "direct effect on uptake" not in warnings_of(results)
    holds_zero = (results.uptake_indirect[2, :, 0, 1] < 0) & (results.uptake_indirect[3, :, 0, 1] > 0)
    assert holds_zero.any() and (np.isinf(results.complier_indirect[2:, :, 0, 1]).all("stat") == holds_zero).all()
    one_sided = as_trial(frame.assign(D=frame.D * frame.A), received="D")
    assert one_sided.complier_indirect[:, 0].isnull().all() and one_sided.complier_direct.notnull().all()
    assert_finite_or_explained(one_sided)


FRAME = randomised()


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"arm": FRAME.arm.mask(FRAME.index == 2, 0.5)}, {}, "'arm' must be the same throughout a cluster.*row 3"),
        ({"arm": FRAME.arm.mask(FRAME.g == 2, 0.5)}, {}, "coverage 0.5 has one cluster"),
        ({"arm": FRAME.g % 2}, {}, "not coverages.*propensity.levels={0:0.2\\d,1:0.7\\d}"),
        ({"arm": FRAME.arm * 100}, {}, "not coverages"),
        ({"arm": np.where(FRAME.g % 2, "high", "low")}, {}, "not coverages"),
        ({}, {"propensity": TRIAL | {"levels": {"0.25": 0.3}}}, "leaves out an arm"),
        ({"b": FRAME.g < 1}, {"propensity": TRIAL | {"blocks": "b"}}, "block '1' of 'b' has no cluster in the arm"),
        (
            {},
            {"allocation": "bernoulli"},
            "allocation=bernoulli cannot be estimated from it. Use allocation=as_assigned",
        ),
        ({}, {"propensity": "logit"}, "as_assigned needs a trial's arms"),
        ({}, {"alpha": [0.25, 0.5]}, "alpha = 0.5, and the trial has only the arms 0.25, 0.75"),
        ({}, {"f_alpha": "beta"}, "use f_alpha=discrete"),
        ({"D": FRAME.A}, {"received": "D", "covariates": ["D"]}, "treatment received, so it cannot be a covariate"),
    ],
)
def test_named_causes(columns, options, cause):
    with pytest.raises(StudyError, match=cause):
        as_trial(FRAME.assign(**columns), **options)


def test_levels_by_value_or_in_order_and_a_policy_over_arms():
    coded, expected = FRAME.assign(arm=np.where(FRAME.g % 2, "high", "low")), as_trial(FRAME)
    for levels in ({"low": 0.25, "high": 0.75}, [0.75, 0.25]):
        assert_matches(as_trial(coded, propensity=TRIAL | {"levels": levels}).indirect, expected.indirect, 1e-12)
    assert "falls as the nominal coverage rises" in warnings_of(
        as_trial(coded, propensity=TRIAL | {"levels": [0.25, 0.75]})
    )
    policies = {"name": "discrete", "values": [0.25, 0.75], "baseline": [1, 0], "counterfactual": [0.5, 0.5]}
    assert_matches(as_trial(FRAME, f_alpha=policies).policy_indirect, expected.indirect / 2, 1e-9)


def test_other_propensities_name_the_trial():
    coins = FRAME.assign(A=1 * (np.random.default_rng(0).random(len(FRAME)) < FRAME.arm))
    two_stage = {"name": "two_stage", "levels": [0.25, 0.75]}
    assert "propensity=trial" in warnings_of(analyze(FRAME, propensity=two_stage))
    assert "propensity=trial" not in warnings_of(analyze(coins, propensity=two_stage))
    assert "do not scatter about the levels" in warnings_of(analyze(coins, propensity=two_stage | {"levels": [0.5]}))
    whole = randomised(arms=(0, 1))
    for frame, options in (
        (whole, {}),
        (whole, {"covariates": ["arm"]}),
        (FRAME, {"propensity": two_stage | {"levels": [0, 1]}}),
    ):
        with pytest.raises(StudyError, match="trial"):
            analyze(frame, **options)


def test_the_report_has_points_arms_and_balance(tmp_path):
    frame = with_missing(with_uptake(randomised(arms=(0, 0.3, 0.7))))
    results = as_trial(frame, received="D", missing="drop")
    page, arm = write_report(results, tmp_path).read_text(), frame.query("arm == 0.3")
    cells = ["0.3", arm.g.nunique(), len(arm), f"{arm.A.sum()} ({arm.A.mean():.0%})", arm.Y.count()]
    assert '</td><td class="number">'.join(map(str, cells)) in page
    assert f"{arm.groupby('g').x1.mean().mean():.4g}" in page and "Every spillover is 0" in page and "Per taker" in page
    assert all(line.get_linestyle() == "None" for line in figures.mean_outcome(results).axes[0].lines)


SMALL = ["simulate", "study=trial_power", "workers=1", "report=false", "output=out"]


@pytest.mark.parametrize("outcome", ["continuous", "binary"])
@pytest.mark.monte_carlo
def test_simulated_power_against_the_closed_form(cli, outcome):
    """var μ(a, α) = σ²(r + (1 − r) / nₐ) / J, and the direct effect has σ²(1 − r)(1 / n₀ + 1 / n₁) / J."""
    design = [
        "design.n_clusters=200",
        "design.cluster_size=[10,10]",
        "design.arms=[0.3,0.7]",
        "design.icc=0.2",
        "design.sd=0.5",
    ]
    design += [f"design.outcome={outcome}", "design.baseline=0.42", "design.direct=0.06", "design.spillover=0.15"]
    cli(*SMALL, *design, "replicates=600", "inference=sandwich")
    summary = pd.read_csv("out/summary.csv")
    direct = summary.query("estimand == 'direct' and alpha == 0.3").iloc[0]
    indirect = summary.query("estimand == 'indirect' and treatment == 0 and alpha_to == 0.7").iloc[0]
    for row, truth, variance in (
        (direct, 0.06 - 0.15 / 9, 0.25 * 0.8 * (1 / 7 + 1 / 3) / 100),
        (indirect, 0.15 * 4 / 9, 0.25 * (0.4 + 0.8 / 7 + 0.8 / 3) / 100),
    ):
        power = stats.norm.sf(1.96 - truth / np.sqrt(variance)) + stats.norm.cdf(-1.96 - truth / np.sqrt(variance))
        assert row.truth == pytest.approx(truth) and row.sd == pytest.approx(np.sqrt(variance), rel=0.1)
        assert abs(row.power - power) < 3 * np.sqrt(power * (1 - power) / 600)


def test_a_scenarios_own_keys_make_no_series_of_power(cli):
    scenarios = "+scenarios={few:{design:{n_clusters:12}},many:{design:{n_clusters:30}}}"
    cli(*SMALL, "replicates=5", "inference=sandwich", scenarios)
    axes = figures.power(studyrunner.load("out")).axes[-1]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["few", "many"]
    assert not any("n_clusters" in label for label in axes.get_legend_handles_labels()[1])


@pytest.mark.end_to_end
def test_power_is_drawn_against_the_swept_key(cli):
    shown = cli(
        *SMALL,
        "-m",
        "design.n_clusters=30,12",
        "design.icc=0,0.3",
        "replicates=10",
        "inference=sandwich",
        "report=true",
    ).out
    assert "Power (%)" in shown and Path("out/figures/power.png").exists()
    line = figures.power(studyrunner.load("out")).axes[0].lines[0]
    spillover = "estimand == 'indirect' and treatment == 0 and alpha_from == 0 and alpha_to == 0.7"
    expected = pd.read_csv("out/summary.csv").query(f"{spillover} and `design.icc` == 0")
    assert line.get_xdata().tolist() == [12, 30] and line.get_ydata().tolist() == (100 * expected.power[::-1]).tolist()
    assert "agree exactly" in cli("reproduce", "out").out


@pytest.mark.parametrize("resample", ["true", "false"])
@pytest.mark.monte_carlo
def test_a_trials_own_table_can_be_simulated(cli, resample):
    randomised(field_study(40, sizes=(8, 12)), shares=(0.5, 0.6)).assign(b=lambda f: f.g % 4 < 2).to_csv("trial.csv")
    study = [
        "study=trial",
        "data.path=trial.csv",
        "data.outcome=Y",
        "data.treatment=A",
        "data.cluster=g",
        "data.eligible=poor",
    ]
    study += [
        "propensity.arm=arm",
        "propensity.blocks=b",
        "design.spillover=-20",
        f"design.resample_clusters={resample}",
    ]
    cli("simulate", *study, "inference=sandwich", "replicates=150", "workers=1", "report=false", "output=out")
    summary = pd.read_csv("out/summary.csv")
    assert (summary.bias.abs() < 4 * summary.bias_se).all()

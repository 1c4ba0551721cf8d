"""A simulation study's table, findings and figures."""

import html
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import studyrunner
from studyrunner import StudyError, figures
from studyrunner.plugin import built_in
from studyrunner.report.choice.performance import study_of
from studyrunner.report.choice.shortcomings import biased, missing_coverage, precision
from studyrunner.report.prose.simulation_findings import simulation_findings
from studyrunner.results.tables.simulation_summary import _measures
from support import ROOT, trial, words_of

GENERAL = {"name": "general", "n_clusters": 30, "population_size": 200, "cluster_size": [4, 8]}
QUICK = {"design": GENERAL, "alpha": [0.3, 0.5], "inference": "sandwich", "propensity": "logit", "workers": 1}
THREE = {name: {"estimator": name} for name in ("ipw", "hajek", "regression")}


@pytest.fixture(scope="module")
def three():
    return studyrunner.simulate(**QUICK, methods=THREE, replicates=12)


def made_up(template, rng, replicates, bias=(0, 0, 0), sd=(1, 1, 1), se=(1, 1, 1)):
    """Normal estimates with those properties for each method, which share most of their error."""
    results = template.isel(replicate=np.zeros(replicates, int)).copy(deep=True)
    for name in ("direct", "indirect", "overall"):
        shared, own = rng.normal(size=replicates), rng.normal(size=(3, replicates))
        errors = np.array(bias)[:, None] + np.array(sd)[:, None] * (0.95 * shared + np.sqrt(1 - 0.95**2) * own)
        reported = np.broadcast_to(np.array(se)[:, None], errors.shape)
        values = np.stack([errors, reported, errors - 1.96 * reported, errors + 1.96 * reported], axis=-1)
        moves = xr.DataArray([1, 0, 1, 1], dims="stat") * results[f"{name}_truth"]
        results[name] = xr.DataArray(values, dims=results[name].dims[:3]) + moves
    return results


def findings_of(results):
    return dict(simulation_findings(study_of(results)))


def test_monte_carlo_errors_follow_the_published_formulas(three):
    row = studyrunner.tidy(three).query("method == 'hajek' and estimand == 'direct' and alpha == 0.3").iloc[0]
    estimate, se, lower, upper = three.direct.sel(method_name="hajek", alpha=0.3).values.T
    n, squares = 12, (estimate - row.truth) ** 2
    power = np.mean((lower > 0) | (upper < 0))
    expected = {
        "bias_se": np.sqrt(np.sum((estimate - estimate.mean()) ** 2) / (n * (n - 1))),
        "sd_se": estimate.std(ddof=1) / np.sqrt(2 * (n - 1)),
        "rmse_se": np.sqrt(np.sum((squares - squares.mean()) ** 2) / (n * (n - 1))) / (2 * np.sqrt(squares.mean())),
        "model_se": np.sqrt(np.mean(se**2)),
        "model_se_se": np.sqrt(np.var(se**2, ddof=1) / (4 * n * np.mean(se**2))),
        "mean_se_se": stats.sem(se),
        "power_se": np.sqrt(power * (1 - power) / n),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-12)


def test_monte_carlo_errors_are_the_spread_over_repeated_simulations():
    samples = np.random.default_rng(0).normal(0.4, 1, (300, 1500, 12))  # replicates, simulations, units
    estimate, se = samples.mean(axis=-1), samples.std(axis=-1, ddof=1) / np.sqrt(12)
    estimate[:40] = np.nan  # which failed
    found = _measures(np.full(1500, 0.3), estimate, se, estimate - 2 * se, estimate + 2 * se)
    for name in ("bias", "sd", "rmse", "mean_se", "model_se", "coverage", "power"):
        assert found[f"{name}_se"].mean() == pytest.approx(found[name].std(), rel=0.06), name


def test_the_findings_name_the_biased_the_overconfident_and_the_most_precise(three):
    rng = np.random.default_rng(1)
    found = findings_of(made_up(three, rng, 600, bias=(0.3, 0, 0), sd=(1, 1, 0.9), se=(1.04, 0.7, 0.9)))
    assert re.match(r"With ipw, estimates are biased .* With hajek and regression, no bias", found["Bias"])
    assert re.match(
        r"With hajek, 95% intervals hold the truth too seldom.* With ipw and regression, ", found["Coverage"]
    )
    assert found["Precision"].startswith("For the headline effect, regression is the most precise")
    assert "Failures" not in found


def test_sound_methods_are_seldom_blamed_and_the_paired_error_is_right(three):
    rng, blamed, ratios = np.random.default_rng(2), np.zeros(3), []
    names = [name + ending for name in ("direct", "indirect", "overall") for ending in ("", "_truth", "_truth_se")]
    for _ in range(100):
        study = study_of(made_up(three[[*names, "level"]], rng, 150))
        (pairs,) = precision(study.headline).values()
        blamed += bool(biased(study.every)), any(missing_coverage(study.every)), any(pair.is_worse for pair in pairs)
        first, second, _ = study.headline
        ratios.append((second["rmse"] / first["rmse"], pairs[0].se))
    assert (blamed <= 10).all()  # at 5%, more has a chance of 1%
    ratio, se = np.transpose(ratios)
    assert se.mean() == pytest.approx(ratio.std(), rel=0.2)


def test_the_table_is_the_same_from_methods_and_from_a_sweep():
    grid = {"design.n_clusters": [20, 30]}
    listed = studyrunner.simulate(**QUICK, methods=THREE, replicates=5, grid=grid)
    swept = studyrunner.simulate(**QUICK, replicates=5, grid=grid | {"estimator": list(THREE)})
    assert repr(studyrunner.table(listed)) == repr(studyrunner.table(swept))
    assert findings_of(listed) == findings_of(swept) and len(repr(studyrunner.table(swept)).splitlines()) == 3 + 6 + 1


def test_propensities_that_treatment_is_drawn_from_are_settings_and_not_methods():
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ["x1"], "replicates": 4}
    grid = {"propensity": ["logit", "mixed_logit"]}
    of_a_table = studyrunner.simulate(trial(), **roles, alpha=[0.3, 0.5], inference="sandwich", grid=grid)
    of_its_own = studyrunner.simulate(**QUICK, replicates=4, grid=grid)
    assert [len(study_of(results).cells) for results in (of_a_table, of_its_own)] == [2, 1]


def test_the_table_has_the_summary_s_numbers_in_every_format(three, tmp_path):
    table = studyrunner.table(three)
    row = studyrunner.tidy(three).query("estimand == 'indirect' and treatment == 0 and alpha_from == 0.3").iloc[1]
    (line,) = (line for line in repr(table).splitlines() if line.startswith("hajek"))
    measures = [(scale * row[name], scale * row[f"{name}_se"]) for name, scale in SCALES.items()]
    shown = re.findall(r"-?[\d.]+", line)
    for text, value in zip(shown, [row.truth, *np.ravel(measures), 0], strict=True):
        assert float(text) == pytest.approx(value, abs=0.51 * 10.0 ** -len(text.partition(".")[2]))
    assert all(shown[-3] in table.save(tmp_path / f"t.{ending}").read_text() for ending in ("tex", "md", "html"))
    assert table.save(tmp_path / "t.docx").stat().st_size
    assert "Direct" in repr(studyrunner.table(three, ["direct", "overall"]))
    with pytest.raises(StudyError, match="another headline"):
        studyrunner.table(three, "total")


SCALES = {"bias": 1, "sd": 1, "model_se": 1, "rmse": 1, "coverage": 100, "power": 100}


def test_the_headline_chooses_the_effect(three):
    (row, *_) = study_of(three.assign_attrs(headline='{"effect": "direct", "alpha": 0.5}')).headline
    assert row["bias"] == pytest.approx((three.direct - three.direct_truth)[0, :, 0, 1].mean().item())
    lacking = three.assign_attrs(headline='{"effect": "direct", "alpha": 0.9}')
    assert "No method could estimate the headline" in words_of(lacking)


def test_failures_are_counted_and_named(three):
    broken = three.copy(deep=True)
    broken["indirect"][1, :3] = np.nan
    assert "With hajek, the headline effect has no estimate in 3 of 12 replicates." in findings_of(broken)["Failures"]
    assert re.search(r"hajek .* 3\n", repr(studyrunner.table(broken)))


def test_a_method_that_always_fails_gets_a_row_and_stops_no_other():
    class Failing(type(built_in("estimator", "hajek"))):
        def model(self, sample, weights):
            raise StudyError("It did not converge.")

    with pytest.warns(match="4 of 4 replicates failed for bad. The usual cause: It did not"):
        results = studyrunner.simulate(**QUICK, methods={"bad": Failing(), "good": {}}, replicates=4)
    assert re.search(r"bad .*– +4\n", repr(studyrunner.table(results))) and "no estimate in 4 of 4" in words_of(results)
    with pytest.raises(StudyError, match="4 of 4 replicates failed"):
        studyrunner.simulate(**QUICK, methods={"bad": Failing()}, replicates=4)


def test_giving_up_on_the_hard_replicates_does_not_make_a_method_the_most_precise(three):
    results = made_up(three, np.random.default_rng(5), 400, sd=(1, 1.2, 2))
    errors = (results.indirect - results.indirect_truth).values[1, :, 0, 0, 0, 1]
    results["indirect"][1, np.abs(errors) > 1.2] = np.nan
    ipw, hajek, _ = study_of(results).headline
    said = findings_of(results)["Precision"]
    assert hajek["rmse"] < ipw["rmse"] and "ipw" in said.partition(".")[0] and "may disagree with the table" in said


def test_a_band_has_a_width_where_every_interval_held(three):
    results = made_up(three, np.random.default_rng(0), 20, se=(50, 50, 50))
    (band,) = figures.performance(results).axes[4].collections[0].get_segments()
    assert band[:, 1] == pytest.approx(100 * np.array(stats.binomtest(20, 20).proportion_ci(method="wilson")), abs=0.01)


def test_effects_on_a_time_to_an_event_are_called_differences_of_risk():
    timed = QUICK | {"design": GENERAL | {"outcome": "time"}}
    results = studyrunner.simulate(**timed, horizons=[1], replicates=3)
    assert words_of(results).count("differences in the risk of the event by time 1") >= 3


def test_each_key_gets_panels_and_each_method_a_line_with_the_table_s_values():
    grid = {"design.n_clusters": [20, 30, 40], "design.context": [0, 1]}
    sweep = studyrunner.simulate(**QUICK, methods={"a": {}, "b": {"estimator": "ipw"}}, replicates=4, grid=grid)
    panels = figures.performance(sweep).axes
    assert len(panels) == 12 and [axes.get_title() for axes in panels[:2]] == ["design.context=0", "design.context=1"]
    rows = studyrunner.tidy(sweep).query("estimand == 'indirect' and treatment == 0 and alpha_from == 0.3")
    expected = rows[(rows.method == "b") & (rows["design.context"] == 1)]
    line = next(line for line in panels[1].lines if line.get_label() == "b")
    assert line.get_xdata().tolist() == [20, 30, 40] and line.get_ydata().tolist() == expected.bias.tolist()
    page = html.unescape(words_of(sweep))
    assert "We simulated 6 in all, varying design.n_clusters (20, 30 and 40)" in page and "true value was −0.2" in page


def test_the_zip_plot_has_the_misses_at_the_top(three):
    results = made_up(three, np.random.default_rng(3), 100, se=(0.6, 1, 1))
    holds, misses = (lines.get_segments() for lines in figures.zip_plot(results).axes[0].collections)
    assert len(holds) == round(100 * study_of(results).headline[0]["coverage"]) and len(misses) == 100 - len(holds)
    assert max(line[0, 1] for line in holds) < min(line[0, 1] for line in misses)
    assert all(line[0, 0] > 0 or line[1, 0] < 0 for line in misses)


def test_a_power_study_opens_with_its_power_and_exports_it(cli):
    cli("simulate", "study=trial_power", "design.n_clusters=12,96", "replicates=10", "workers=1", "output=out")
    assert re.search(r'class="findings">\s*<p><strong>Power\.', Path("out/report.html").read_text())
    assert "Power (%)." in Path("out/report_table.md").read_text()


def test_python_gives_what_the_command_does_and_every_replicate(cli):
    results = studyrunner.simulate(**QUICK, replicates=4, attrition={"rate": 0.2})
    typed = [
        "design=general",
        "design={n_clusters:30,population_size:200,cluster_size:[4,8]}",
        "alpha.values=[0.3,0.5]",
    ]
    cli(
        "simulate", *typed, "inference=sandwich", "propensity=logit", "replicates=4", "attrition.rate=0.2", "output=out"
    )
    xr.testing.assert_equal(results, studyrunner.load("out"))
    rows = studyrunner.tidy(results, replicates=True).query("estimand == 'direct' and alpha == 0.5")
    assert rows.replicate.tolist() == [0, 1, 2, 3] and (rows.truth == results.direct_truth[1].item()).all()
    np.testing.assert_array_equal(rows[["estimate", "se", "lower", "upper"]], results.direct[0, :, :, 1])
    assert "agree exactly" in cli("reproduce", studyrunner.save(results, "saved")).out


def test_instances_of_classes_that_are_not_registered_run_in_this_process():
    class Mine(type(built_in("estimator", "hajek"))):
        pass

    class Larger(type(built_in("design", "general"))):
        pass

    options = QUICK | {"design": Larger(n_clusters=30, population_size=200), "workers": 2, "replicates": 4}
    sweep = studyrunner.simulate(**options, methods={"mine": Mine(), "hajek": {}}, grid={"design.direct": [0, 1]})
    assert (sweep.direct[:, 0] == sweep.direct[:, 1]).all() and "give the same estimates" in findings_of(sweep)[
        "Precision"
    ]
    assert sweep.direct_truth[1, 0] - sweep.direct_truth[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("frame", "design", "message"),
    [(None, "table", "starts from a table"), ("synthetic:demo", "general", "makes its own units")],
)
def test_a_table_goes_with_a_design_that_starts_from_one(frame, design, message):
    with pytest.raises(StudyError, match=message):
        studyrunner.simulate(frame, design=design)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/results/format_1").rglob("simulation.nc")), ids=lambda p: p.parent.name
)
def test_every_release_s_simulation_gets_the_table(path):
    assert "Coverage (%)" in repr(studyrunner.table(studyrunner.load(path)))


def test_the_methods_section_quotes_a_new_plugin_and_no_built_in_one():
    class Mine(type(built_in("estimator", "hajek"))):
        """Weights of my own devising."""

    page = words_of(studyrunner.simulate(**QUICK, methods={"mine": Mine(), "hajek": {}}, replicates=3))
    assert set(re.findall("describes itself as “(.*?)”", page)) == {"Weights of my own devising"}


def test_large_effects_are_written_out():
    results = studyrunner.simulate(**QUICK, methods=THREE, replicates=12)
    results["direct_truth"] = results.direct_truth * 0 + 250
    assert "The true direct effect there is 250." in findings_of(results)["Bias"]


def test_an_estimator_that_asks_for_more_terms_keeps_the_true_propensity(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("the true propensity was fitted again")

    class Wider(type(built_in("estimator", "hajek"))):
        def for_design(self, propensity, counterfactual):
            terms.append(propensity.model.sample.covariates)
            return self

        def propensity_terms(self):
            return terms[-1]

    terms = []
    monkeypatch.setattr("studyrunner.analysis.weights.further_terms._widened", refuse)
    methods = {"true": {"true_propensity": True, "estimator": Wider()}}
    results = studyrunner.simulate(**QUICK, methods=methods, replicates=2)
    assert terms and results.direct.notnull().all()

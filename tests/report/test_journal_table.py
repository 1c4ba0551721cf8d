"""`studyrunner.table`, and the methods as a Word document."""

import re
import sys

import docx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import studyrunner
from studyrunner import StudyError, table
from support import ROOT, analyze, trial

HOSTILE = r"<b>50% & $x_1$"


def rows_of(found):
    """Each row's cells, with those of the unnamed rows under it."""
    rows = {}
    for name, *cells in found._cells.rows:
        last = rows.setdefault(name, []) if name else next(reversed(rows.values()))
        last.append(cells)
    return rows


def test_a_trial_s_table_is_that_of_t_tests_on_cluster_means():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    frame = pd.DataFrame({"g": cluster, "A": cluster % 2})
    frame = frame.assign(Y=rng.normal(3 + 0.3 * frame.A), Z=rng.normal(9 - 2 * frame.A))
    design = {"propensity": {"name": "trial", "arm": "A"}, "allocation": "as_assigned"}
    found = table(studyrunner.sweep(frame, {"outcome": ["Y", "Z"]}, treatment="A", cluster="g", **design))
    (estimates, errors, p_values), (control,), (units,), (clusters,) = rows_of(found).values()
    assert found._cells.header == ["", "Y", "Z"] and (units, clusters) == (["200"] * 2, ["40"] * 2)
    for column, outcome in enumerate("YZ"):
        untreated, treated = frame.groupby("g")[outcome].mean().to_numpy().reshape(-1, 2).T
        test, gap = stats.ttest_ind(treated, untreated), treated.mean() - untreated.mean()
        assert float(estimates[column]) == pytest.approx(gap, abs=0.0051)
        assert float(control[column]) == pytest.approx(untreated.mean(), abs=0.0051)
        assert float(errors[column].strip("()")) == pytest.approx(gap / test.statistic, rel=0.06)
    assert p_values[1] == "p < 0.001"


@pytest.mark.parametrize("inference", ["sandwich", "jackknife", {"name": "bootstrap", "replicates": 200}])
def test_the_interval_at_one_less_the_p_value_just_touches_zero(inference):
    frame, options = trial(), {"name": inference} if isinstance(inference, str) else inference
    estimate, se = analyze(frame, inference=options).direct.values[:2, 0]
    frame["Y"] += frame.A * (1.5 * se - estimate)
    p_value = float(
        rows_of(table(analyze(frame, inference=options), "direct"))["Direct, α 0.3"][2][0].removeprefix("p = ")
    )
    lower = [analyze(frame, inference=options | {"level": 1 - p_value - step}).direct[2, 0] for step in (-0.001, 0.001)]
    assert lower[0] < 0 < lower[1]


def test_a_bootstrap_claims_no_smaller_p_value_than_it_can_resolve():
    assert "p < 0.04" in str(table(analyze(trial(), inference={"name": "bootstrap", "replicates": 50}), "direct"))


def test_each_control_mean_is_the_mean_that_its_effects_subtract():
    results = analyze(trial())
    found = {name: float(cells[0][0]) for name, cells in rows_of(table(results)).items() if "Control" in name}
    means = results.mean_outcome.values[0]
    expected = {"untreated, α 0.3": means[0, 0], "untreated, α 0.5": means[0, 1], "treated, α 0.3": means[1, 0]}
    expected["α 0.3"] = results.marginal_outcome[0, 0].item()
    assert found == pytest.approx({f"Control mean, {name}": mean for name, mean in expected.items()}, abs=0.0051)


def test_runs_keep_their_own_rows_gaps_and_marks():
    runs = {"good": analyze(trial()), "raw": analyze(trial().eval("Y = Y + 99"), estimator="ipw", alpha=[0.3, 0.4])}
    rows = rows_of(found := table(runs, "direct", intervals=True, p_values=False))
    assert rows["Direct, α 0.5"][0][1] == "" and rows["Direct, α 0.4"][0][1].endswith("†")
    shown = [float(number) for number in re.findall(r"-?[\d.]+", rows["Direct, α 0.5"][1][0])]
    np.testing.assert_allclose(shown, runs["good"].direct[2:, 1], atol=0.0051)
    assert "† Unreliable" in str(found) and "p =" not in str(found)


def test_every_format_holds_the_same_cells_as_text(tmp_path):
    found = table({HOSTILE: analyze(trial())}, "direct")
    word = docx.Document(found.save(tmp_path / "t.docx"))
    assert [[cell.text for cell in row.cells] for row in word.tables[0].rows] == [["", HOSTILE], *found._cells.rows]
    for ending in ("tex", "md", "html"):
        text = found.save(tmp_path / f"t.{ending}").read_text("utf-8")
        assert found._cells.rows[1][1] in text and HOSTILE not in text
    with pytest.raises(StudyError, match="must end in .tex"):
        found.save(tmp_path / "t.pdf")


def test_the_methods_in_word_are_those_of_the_page(tmp_path, monkeypatch):
    results = analyze(trial())
    texts = [part.text for part in docx.Document(studyrunner.write_report(results, tmp_path / "m.docx")).paragraphs]
    assert texts[0] == "Methods" and texts[1].startswith("We studied the effect of A on Y")
    assert any(text.startswith("Hudgens") for text in texts[texts.index("References") :])
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(StudyError, match="pip install python-docx"):
        studyrunner.write_report(results, tmp_path / "other.docx")


def test_mistakes_are_named():
    with pytest.raises(StudyError, match="Did you mean 'direct'"):
        table(analyze(trial()), "drect")
    with pytest.raises(StudyError, match="whole dataset"):
        table([analyze(trial())])


STORED = sorted(path for name in ("results.nc", "sweep.nc") for path in (ROOT / "tests/results/format_1").rglob(name))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.parent.name)
def test_every_release_s_results_make_a_table(path):
    assert "Control mean" in str(table(studyrunner.load(path)))


def test_a_mark_is_explained_within_the_table():
    table = str(studyrunner.table(analyze(trial(10))))
    assert (
        "† Unreliable here, because the intervals are likely to be too narrow" in " ".join(table.split())
        and "findings" not in table
    )

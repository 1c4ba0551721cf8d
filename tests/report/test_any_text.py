"""A user's words and settings reach the report whole, and a killed report leaves nothing behind."""

import os
import subprocess
import sys
import time
from pathlib import Path

import matplotlib
import pytest

from studyrunner import figures, load, summary, write_report
from studyrunner.consoles import SPELLED_OUT
from studyrunner.report.choice.effect import Row
from studyrunner.report.local_paths import without_local_paths
from studyrunner.report.tables.markup import latex_text
from support import QUICK, analyze, trial

SLOW_FIGURES = """
import os, pathlib, time
from studyrunner.report.figures import rendering

def draw():
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(0.3)
    return {"png": bytes(10**6)}

rendering._render = lambda draw, pdf: draw()
rendering._with_helpers({str(k): draw for k in range(250)}, False, 2)
"""


@pytest.mark.parametrize("text", ["mg /kg/day", "/100/year", "cases (/1000/yr)", "a=/b/c", "dose /m2/day.x"])
def test_text_with_slashes_is_no_path(text):
    results = analyze(trial().rename(columns={"Y": text}), outcome=text).assign_attrs(title=text)
    cleaned = without_local_paths(results).attrs
    assert cleaned["title"] == text and text in cleaned["config"]


@pytest.mark.parametrize("folder", ["/home/a b/study/", "/cluster7/a/", "C:\\Users\\a b\\"])
def test_a_blamed_files_folders_go_on_any_machine(folder):
    results = analyze(trial()).assign_attrs(error=f"KeyError: 1 ({folder}mine.py, line 3)")
    assert without_local_paths(results).attrs["error"] == "KeyError: 1 (mine.py, line 3)"


def test_usetex_is_ignored_and_left_as_it_was(monkeypatch):
    monkeypatch.setenv("PATH", "")
    results = analyze(trial())
    with matplotlib.rc_context({"text.usetex": True}):
        assert write_report(results, "out").is_file()
        figures.direct_effect(results).savefig("direct.pdf", bbox_inches="tight")
        assert matplotlib.rcParams["text.usetex"]


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("age ≥ 5, ≤ 9", r"age $\geq$ 5, $\leq$ 9"),
        ("Δβ λ Α ά", r"$\Delta$$\beta$ $\lambda$ A $\alpha$"),
        ("µg/m³ of PM₂.₅", r"$\mu$g/m\textsuperscript{3} of PM\textsubscript{2}.\textsubscript{5}"),
        ("café", "café"),
    ],
)
def test_symbols_in_latex(text, latex):
    assert latex_text(text) == latex


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="figures are drawn in one process elsewhere")
def test_helpers_end_when_the_command_is_terminated():
    with subprocess.Popen([sys.executable, "-c", SLOW_FIGURES]) as command:
        while len(pids := [int(path.stem) for path in Path().glob("*.pid")]) < 3:
            assert command.poll() is None
            time.sleep(0.05)
        command.terminate()
    for _ in range(600):
        if not (left := list(filter(is_running, pids))):
            break
        time.sleep(0.05)
    for pid in left:
        os.kill(pid, 9)
    assert not left


def test_some_of_a_sweeps_runs_keep_their_own_labels(cli):
    cli("run", "-m", *QUICK, "estimator=hajek,doubly_robust,ipw", "output=out")
    assert "Warning (estimator=ipw†)" in str(summary(load("out").isel(run=[1, 2])))


def test_greek_capitals_are_spelled_out_too():
    assert "Δβ".encode("ascii", SPELLED_OUT) == b"Deltabeta"


@pytest.mark.parametrize(("estimate", "se"), [(3.47e-18, 1e-17), (0.0, 0.0)])
def test_an_interval_around_no_events_sets_the_digits(estimate, se):
    assert Row("Direct", "α 0.3", estimate, se, -0.1104, 0.0499).cells() == ("0.000", "(-0.110, 0.050)")

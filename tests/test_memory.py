"""Work that cannot fit is refused before it starts, and a hub needs no room for all pairs of its neighbours."""

import math
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from studyrunner import StudyError, memory
from support import analyze, on_a_map, trial, warnings_of, within_radius


def test_a_hub_linked_to_all_takes_memory_in_proportion_to_its_links():
    def peak(size):
        others = np.arange(1, size)
        links = pd.DataFrame({"source": np.tile(others, 2), "target": np.append(others - 1, 0 * others)})
        frame = on_a_map(size).assign(id=range(size))
        tracemalloc.start()
        try:
            found = within_radius(frame, neighbours={"name": "edges", "directed": False}, edge_table=links, id="id")
            assert "has one hub" in warnings_of(found)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(12_000) < 6 * peak(3_000)  # all pairs would take 16 times as much


@pytest.mark.parametrize(
    ("run", "what"),
    [
        (lambda: within_radius(on_a_map(3000), alpha=np.linspace(0.3, 0.6, 500)), "3,000 units at 500 values of alpha"),
        (lambda: within_radius(on_a_map(20_000), neighbours={"name": "nearest", "k": 400}), "About 8,000,000 links"),
        (lambda: analyze(trial(1200, (5, 5)), clustering="ward"), "The distances between all 6,000 units"),
        (
            lambda: analyze(
                trial(4000, (5, 5)), propensity={"name": "logit", "formula": "bs(x1, df=20) * bs(x2, df=20)"}
            ),
            "440 model terms",
        ),
    ],
)
def test_each_large_step_is_refused_if_there_is_no_room(monkeypatch, run, what):
    monkeypatch.setattr(memory, "memory_left", lambda: 200e6)
    with pytest.raises(
        StudyError, match=f"{what}.* would need about .* GB of memory, and this process can have 0.2 GB"
    ):
        run()


def test_running_out_all_the_same_is_a_short_error(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("studyrunner.single_run.run_analysis", fail)
    with pytest.raises(StudyError, match="ran out of memory. Use fewer values of alpha"):
        analyze(trial())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what a process holds")
def test_ulimit_and_control_groups_both_count(monkeypatch, tmp_path):
    script = (
        "import resource; from studyrunner.memory import memory_left\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)); print(memory_left())"
    )
    assert (
        2**29 < float(subprocess.check_output([sys.executable, "-c", script])) < 2**30 < memory.memory_left() < math.inf
    )
    (tmp_path / "memory").mkdir()
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        (tmp_path / name).write_text(f"{2**30}\n")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    assert memory.memory_left() < 2**30

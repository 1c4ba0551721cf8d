"""Jobs are stored while the next one runs, and nothing shows it but the time."""

import itertools
import os
import signal
import time
from pathlib import Path

import pytest
import xarray as xr

import studyrunner
from studyrunner.runner import writer
from support import QUICK

SWEEP = ["run", "-m", *QUICK, "seed=1,2,3"]


@pytest.fixture
def storing(monkeypatch):
    """Sets what the helper does before it stores a job. Gives, for each job stored, whether the helper stored it."""
    monkeypatch.setattr(writer, "spare_cores", lambda: 1)
    command, store = os.getpid(), writer.store

    def arrange(in_the_helper=lambda plan: None):
        def logged(plan, table, results):
            if os.getpid() != command:
                in_the_helper(plan)
            store(plan, table, results)
            with Path("log").open("a") as log:
                log.write(f"{os.getpid()}\n")

        monkeypatch.setattr(writer, "store", logged)
        return lambda: [int(line) != command for line in Path("log").read_text().split()]

    return arrange


def assert_as_without_a_helper(cli, monkeypatch):
    monkeypatch.setattr(writer, "spare_cores", lambda: 0)
    cli(*SWEEP, "output=alone")
    folders = [".", *studyrunner.load("alone").folder.values]
    for ours, theirs in ((Path("out", name), Path("alone", name)) for name in folders):
        xr.testing.assert_identical(studyrunner.load(ours), studyrunner.load(theirs))
        assert (ours / "effects.csv").read_bytes() == (theirs / "effects.csv").read_bytes()
    assert not list(Path("out").rglob(".*"))


@pytest.mark.parametrize("is_busy", [False, True])
def test_the_files_are_the_same_whoever_makes_them(cli, monkeypatch, storing, is_busy):
    monkeypatch.setattr(writer._Helper, "is_busy", is_busy)
    by_the_helper = storing()
    cli(*SWEEP, "output=out")
    assert by_the_helper() == [True] * 3
    assert_as_without_a_helper(cli, monkeypatch)


@pytest.mark.parametrize("mishap", [lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: 1 / 0])
def test_the_command_stores_what_a_failed_helper_did_not(cli, monkeypatch, storing, mishap):
    by_the_helper = storing(lambda plan: plan.jobs[0].label == "seed=2" and mishap())
    cli(*SWEEP, "output=out")
    assert by_the_helper() == [True, False, False]
    assert_as_without_a_helper(cli, monkeypatch)


def test_a_job_that_cannot_be_stored_fails_under_its_own_name(cli, monkeypatch):
    monkeypatch.setattr(writer, "spare_cores", lambda: 1)
    store = writer.store

    def refusing_the_first(plan, table, results):
        if plan.jobs[0].label == "seed=1":
            raise studyrunner.StudyError("No room.")
        store(plan, table, results)

    monkeypatch.setattr(writer, "store", refusing_the_first)
    assert "Failed (seed=1): No room." in cli(*SWEEP, "output=out", status=1).err
    assert studyrunner.load("out").status.values.tolist() == ["failed", "done", "done"]


def test_an_interruption_while_the_last_job_is_stored_does_not_lose_it(cli, monkeypatch, storing):
    by_the_helper = storing(lambda plan: plan.jobs[0].label == "seed=3" and time.sleep(0.3))
    succeeded, waits = writer._Helper.succeeded, itertools.count(1)

    def interrupted_once(helper):
        if next(waits) == 3:
            raise KeyboardInterrupt
        return succeeded(helper)

    monkeypatch.setattr(writer._Helper, "succeeded", interrupted_once)
    assert "Finished jobs and replicates are kept" in cli(*SWEEP, "output=out", status=130).err
    assert by_the_helper() == [True] * 3
    assert "0 to run, 3 already done" in cli(*SWEEP, "output=out").out

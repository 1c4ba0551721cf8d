import gc
import json
import os
import shutil
import sys
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from studyrunner.cli.main import main
from support import SHARED

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The garbage collector would otherwise walk every imported module, many times in each test."""
    gc.freeze()
    gc.set_threshold(200_000)


def unavailable(reason):
    """Skip, except in CI, which must run everything."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "reference").is_dir():
        unavailable("needs the data and reference results in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return {path.stem: json.loads(path.read_text()) for path in (shared / "reference").glob("*.json")}


@pytest.fixture(scope="session")
def chromium():
    return shutil.which("chromium") or unavailable("needs chromium on the PATH")


@pytest.fixture(scope="session")
def compiler():
    return (sys.platform == "linux" and shutil.which("cc")) or unavailable("needs Linux and a C compiler")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and require the given exit status."""

    def run(*arguments, status=0):
        outcome = Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())
        assert outcome.status == status, outcome.out + outcome.err
        assert "Traceback" not in outcome.err
        return outcome

    return run


@pytest.fixture
def study_folder(cli, tmp_path, monkeypatch):
    cli("init", "study")
    monkeypatch.chdir(tmp_path / "study")
    return tmp_path / "study"

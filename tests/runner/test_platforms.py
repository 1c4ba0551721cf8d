"""Stand-ins for Windows: its code page, its shells, and files that another program holds."""

import errno
import fcntl
import io
import sys
from pathlib import Path

import pytest

import studyrunner
from studyrunner.consoles import quoted
from studyrunner.runner.lock import locked
from support import QUICK, analyze, trial


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_a_summary_prints_in_any_code_page(monkeypatch, encoding):
    results = analyze(trial().rename(columns={"Y": "β ≥ 1 体"}), outcome="β ≥ 1 体")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(studyrunner.summary(results), flush=True)
    text = sys.stdout.buffer.getvalue().decode(encoding)
    assert "0.3 -> 0.5" in text and "beta " in text and text.count("?") == text.count("beta ")
    table = next(block for block in text.split("\n\n") if block.startswith("Effect  ")).splitlines()
    assert len({len(line) for line in table[:-1]}) == 1


def hold(monkeypatch, name, refuses_opening):
    """As Excel does. A program may also take the file only after the command has looked at it."""

    def refusing(function, position):
        def refuse(*arguments, **options):
            is_reading = function is opening and "+" not in str(arguments[1:2])
            if Path(arguments[position]).name == name and Path(arguments[position]).exists() and not is_reading:
                raise PermissionError(errno.EACCES, "Permission denied")
            return function(*arguments, **options)

        return refuse

    opening = Path.open
    monkeypatch.setattr(Path, "replace", refusing(Path.replace, 1))
    monkeypatch.setattr(Path, "unlink", refusing(Path.unlink, 0))
    if refuses_opening:
        monkeypatch.setattr(Path, "open", refusing(opening, 0))


@pytest.mark.end_to_end
@pytest.mark.parametrize("refuses_opening", [True, False])
@pytest.mark.parametrize("name", ["effects.csv", "results.nc", "record.json"])
def test_a_held_file_is_named_and_the_folder_stays_whole(cli, monkeypatch, name, refuses_opening):
    cli("run", *QUICK, "output=out")
    before, command = contents(), ["run", *QUICK, "estimator=ipw", "output=out", "overwrite=true"]
    with monkeypatch.context() as patch:
        hold(patch, name, refuses_opening)
        error = cli(*command, status=2).err
    assert f"{name}: Permission denied. Close any program" in error and "space" not in error
    assert contents() == before
    cli(*command)
    assert contents().keys() == before.keys() and contents() != before


def test_a_held_table_stops_a_sweep_before_any_job(cli, monkeypatch):
    cli("run", "-m", *QUICK, "seed=1,2", "output=out")
    before = contents()
    hold(monkeypatch, "effects.csv", refuses_opening=True)
    assert "effects.csv" in cli("run", "-m", *QUICK, "seed=3,4", "output=out", "overwrite=true", status=2).err
    assert contents() == before


def test_the_lock_file_goes_only_once_it_is_free(monkeypatch):
    unlink, removed = Path.unlink, []

    def unlink_if_free(path, **options):
        with path.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        removed.append(path.name)
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", unlink_if_free)
    with locked(Path("out")):
        assert ".studyrunner.lock" not in removed
    assert ".studyrunner.lock" in removed and not Path("out").exists()


def test_single_quotes_as_cmd_hands_them_on(cli):
    cli("run", *QUICK[:2], "'alpha.values=[0.3,0.5]'", "'title=A", "good", "study'", "report=false", "output=out")
    assert studyrunner.load("out").attrs["title"] == "A good study"


def test_advice_is_quoted_for_the_platform(monkeypatch):
    assert quoted("data.target=age > 5") == "'data.target=age > 5'"
    monkeypatch.setattr(sys, "platform", "win32")
    assert quoted("data.target=age > 5") == '"data.target=age > 5"'


def test_init_tells_a_file_from_a_folder(cli):
    trial().to_csv("t.csv")
    assert "init mystudy data.path=FILE" in cli("init", "t.csv", status=2).err

"""The docs' commands and code run, and their tables match the product."""

import json
import re
import shlex
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest

import what_works
from studyrunner import figures
from studyrunner.config.schema import SECTIONS, DataWording, RunnerSettings
from studyrunner.plugin.base import KINDS, option_types
from studyrunner.registry.names import registry_for
from studyrunner.registry.options import option_defaults
from studyrunner.settings import AnalysisSettings, SimulationSettings
from support import ROOT, analyze, field_study, trial, with_missing

PAGES = {path.name: path for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
BLOCKS = {name: re.findall(r"^```(sh|python|yaml)\n(.*?)^```", text, re.S | re.M) for name, text in TEXT.items()}


def run_command(words, cli, monkeypatch):
    if words[0] == "cd":
        monkeypatch.chdir(words[1])
    elif "hydra/launcher=slurm" in words:  # composed, but there is no Slurm to submit to
        assert "partition: short" in cli(*(word for word in words[1:] if word != "-m"), "--cfg", "hydra").out
    elif words[0] == "studyrunner":
        quicker = {"run": ["report=false"], "simulate": ["report=false", "replicates=3", "workers=1"]}
        roughly = ["solve.error=0.1"] * any(word.startswith("solve") for word in words)
        cli(*words[1:], *quicker.get(words[1], []), *roughly)
    else:
        assert words[0] == "." or (words[0] == "make" and f"\n{words[1]}:" in (ROOT / "Makefile").read_text())


@pytest.mark.end_to_end
@pytest.mark.parametrize("page", sorted(name for name, blocks in BLOCKS.items() if blocks))
def test_the_page_runs(page, cli, monkeypatch, request):
    trial().rename(columns={"g": "group", "x1": "X1", "x2": "X2"}).to_csv("trial.csv", index=False)
    for name in (
        "power_plants.xlsx",
        "vaccine.csv",
        "india.csv",
        "households.csv",
        "progresa.dta",
        "deworming.csv",
        "wash.rda",
        "awards.csv",
        "rats.csv",
        "ghana.RData",
        "ghana_distances.RData",
        "insurance_households.csv",
        "insurance_friends.csv",
    ):
        if f".path={name}" in TEXT[page]:
            shutil.copy(request.getfixturevalue("shared") / "data" / name, name)
    for language, block in BLOCKS[page]:
        if file := re.search(r"^# ((?:conf|plugins)/\S+)$", block, re.M):
            Path(file[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(re.sub(r"replicates=\d+,$", "replicates=3,", block, flags=re.M), {})
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                run_command(shlex.split(line, comments=True), cli, monkeypatch)


@pytest.mark.end_to_end
def test_the_notebook_runs_and_long_work_shows_a_bar():
    notebook = nbformat.read(ROOT / "docs/notebook.ipynb", 4)
    slow = (
        "import time\nfrom studyrunner.messages import progress\nfrom studyrunner.progress_display import "
        "progress_shown\n"
        "with progress_shown(in_logs=False):\n    [time.sleep(0.4) for _ in progress(range(5), 'Work', 5)]"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(slow))
    client, shown = nbclient.NotebookClient(notebook), []
    process = client.process_message
    client.process_message = lambda message, *more: shown.append(str(message["content"])) or process(message, *more)
    client.execute()
    assert (
        "<table>" in notebook.cells[1].outputs[-1].data["text/html"] and Path("outputs/notebook/report.html").exists()
    )
    assert any("</progress> Work: 3/5" in own for own in shown) and "<progress" not in str(notebook.cells[-1].outputs)


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!https)([\w./-]*)#?([\w-]*)', TEXT[page]):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert page == "README.md" or f"docs/{page}" in TEXT["README.md"]


ROWS = dict(re.findall(r"^\| `([\w.=]+)` \|([^|]*)\|", TEXT["config.md"], re.M))


def test_the_config_reference_lists_every_plugin_and_option():
    expected = {}
    for kind in KINDS:
        for name, (cls,) in registry_for(None).plugins(kind).items():
            defaults = option_defaults(cls)
            options = (
                f"`{key}={json.dumps(defaults[key])}`" if key in defaults else f"`{key}`" for key in option_types(cls)
            )
            expected[f"{kind}={name}"] = ", ".join(options)
    assert {key: cell.strip() for key, cell in ROWS.items() if "=" in key} == expected


def test_the_config_reference_lists_every_key():
    owners = [*((f"{name}.", cls) for name, cls in SECTIONS.items())]
    owners += [("data.", DataWording)]
    owners += [("", cls) for cls in (AnalysisSettings, SimulationSettings, RunnerSettings)]
    expected = {
        prefix + key: f"`{json.dumps(value)}`" for prefix, cls in owners for key, value in option_defaults(cls).items()
    }
    expected = {key: value for key, value in expected.items() if key not in SECTIONS}
    assert {key: cell.strip() for key, cell in ROWS.items() if "=" not in key} == expected | {"study": ""}
    assert all(f"`{path.stem}`" in TEXT["config.md"] for path in (ROOT / "conf/study").glob("*.yaml"))


@pytest.mark.end_to_end
def test_the_table_of_what_works_is_what_running_it_gives():
    assert TEXT["what-works.md"].partition(what_works.HEADING)[2] == what_works.table(), "Run tests/what_works.py."


def test_the_results_page_names_every_variable_and_figure():
    roles = {"eligible": "poor", "missing": "drop"}
    results = analyze(with_missing(field_study()), inference={"name": "bootstrap", "replicates": 5}, **roles)
    names = [name.removeprefix("subgroup_") if name.removeprefix("subgroup_") in results else name for name in results]
    assert [name for name in [*names, *results.attrs, *figures.__all__] if f"`{name}`" not in TEXT["results.md"]] == []

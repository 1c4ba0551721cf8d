"""The installed package, and the rules of its layout."""

import ast
import graphlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import studyrunner
from studyrunner import numerics, plugin
from support import ROOT


def install_and_run(source, *arguments):
    """Install beside this environment's dependencies, and run from a folder that is not the checkout."""
    site = Path("site").resolve()
    if not site.exists():
        options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    script = (
        "import sys, studyrunner, studyrunner_conf, studyrunner_plugins; from studyrunner.cli.main import main\n"
        "packages = studyrunner, studyrunner_conf, studyrunner_plugins\n"
        f"assert all(package.__file__.startswith({str(site)!r}) for package in packages)\n"
        "sys.exit(main())"
    )
    environment = os.environ | {"PYTHONPATH": str(site)}
    return subprocess.run(
        [sys.executable, "-c", script, *arguments], env=environment, check=True, capture_output=True, text=True
    ).stdout


@pytest.fixture
def source(tmp_path):
    for name in ("studyrunner", "conf", "plugins"):
        shutil.copytree(ROOT / name, tmp_path / "source" / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    return tmp_path / "source"


@pytest.mark.end_to_end
def test_the_wheel_holds_everything_and_runs_the_demo(source):
    files = {path.relative_to(source).as_posix() for path in source.glob("*/**/*") if path.is_file()}
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([sys.executable, "-m", "pip", "wheel", *options, source], check=True)
    (wheel,) = Path().glob("*.whl")
    shipped = {
        name.removeprefix("studyrunner_") for name in zipfile.ZipFile(wheel).namelist() if "dist-info" not in name
    }
    assert shipped == files
    assert "Report:" in install_and_run(wheel, "run", "study=demo", "inference=sandwich")


@pytest.mark.end_to_end
def test_an_install_from_a_git_url_runs_the_ozone_study(source, shared):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
        subprocess.run(["git", *command], cwd=source, check=True, capture_output=True)
    data = f"data.path={shared}/data/power_plants.xlsx"
    assert "(-0.0059, -0.0013)" in install_and_run(f"git+{source.as_uri()}", "run", "study=ozone", data, "report=false")


def imports(folder):
    """For each module, the (module, name) pairs that it imports."""
    found = {}
    for path in (ROOT / folder).rglob("*.py"):
        pairs = found[".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                pairs |= {(alias.name, "") for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                pairs |= {(node.module, alias.name) for alias in node.names}
    return found


def test_built_in_plugins_use_only_the_public_api():
    public = {(module.__name__, name) for module in (plugin, numerics) for name in module.__all__}
    used = {pair for pairs in imports("plugins").values() for pair in pairs if pair[0].startswith("studyrunner")}
    assert used and used <= public


def test_layers_keep_to_their_libraries():
    for module, pairs in imports("studyrunner").items():
        libraries, layer = {name.partition(".")[0] for name, _ in pairs}, [*module.split("."), ""][1]
        assert "studyrunner_plugins" not in libraries
        assert layer in ("config", "runner", "cli") or not libraries & {"hydra", "omegaconf"}, module
        assert layer not in ("numerics", "plugin", "registry", "analysis") or not libraries & {"pandas", "xarray"}, (
            module
        )


#: The parts of each package, in the order in which data flows. Each may import only from those before it.
LAYERS = {
    "studyrunner": "errors limits memory forking thresholds consoles messages progress_display numerics plugin "
    "registry settings readers intake analysis results single_run simulation config report figures runner bundle "
    "testing api cli __main__",
    "studyrunner.analysis": "population weights estimation effects diagnostics findings account pipeline",
    "studyrunner.results": "files variables stored tables derived",
    "studyrunner.report": "choice sweep_variables tables prose figures explorer contents local_paths summary "
    "headlines navigation word journal_table page",
}


@pytest.mark.parametrize("package", LAYERS)
def test_imports_only_run_downwards(package):
    def part_of(name):
        return name.removeprefix(f"{package}.").partition(".")[0]

    order = LAYERS[package].split()
    found = {module: pairs for module, pairs in imports("studyrunner").items() if module.startswith(f"{package}.")}
    assert set(map(part_of, found)) == set(order)
    for module, pairs in found.items():
        names = {f"{home}.{name}" for home, name in pairs}
        used = {part_of(name) for name in names if name.startswith(f"{package}.")} - {"", "__version__"}
        assert used <= set(order[: order.index(part_of(module)) + 1]), module


def test_hydras_internals_are_used_in_one_file():
    users = {
        module for module, pairs in imports("studyrunner").items() if any("._internal" in home for home, _ in pairs)
    }
    assert users == {"studyrunner.config.hydra_internals"}


def test_there_are_no_import_cycles():
    found = imports("studyrunner")
    del found["studyrunner"]  # its imports are lazy
    graph = {
        module: {f"{home}.{name}" if f"{home}.{name}" in found else home for home, name in pairs} & found.keys()
        for module, pairs in found.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(found)


def test_the_public_names_exist():
    assert all(callable(getattr(studyrunner, name)) for name in studyrunner.__all__)

"""`studyrunner init`."""

import argparse
import shlex
from importlib import resources
from pathlib import Path

from studyrunner.errors import listing, require
from studyrunner.readers.demo import demo_frame
from studyrunner.registry.discovery import MARKER
from studyrunner.results.storage import write_lines


def template(name: str) -> str:
    return resources.files("studyrunner.cli").joinpath("templates", name).read_text(encoding="utf-8")


def main(options: argparse.Namespace) -> int:
    folder = Path(options.folder)
    files = {
        "conf/study/example.yaml": template("example.yaml"),
        "conf/allocation/half_as_selective.yaml": template("half_as_selective.yaml"),
        "data/synthetic.csv": demo_frame().to_csv(index=False, lineterminator="\n"),
        "plugins/README.md": "Every Python file here is loaded. `studyrunner plugins new KIND NAME` writes one.",
        MARKER: "# Marks a study folder: here and below, studyrunner finds conf/ and runs the code in plugins/.",
    }
    taken = [name for name in files if (folder / name).exists()]
    require(not taken, f"{folder} already has {listing(taken)}, and nothing was changed. Choose another folder.")
    require(
        not any((folder / "plugins").rglob("*.py")),
        f"{folder / 'plugins'} already holds Python files, which a study folder would run. "
        "Move them, or choose another folder.",
    )
    for name, text in files.items():
        write_lines(folder / name, [text.rstrip("\n")])
    print(f"Made a study folder. Next:\n\n  cd {shlex.quote(str(folder))}\n  studyrunner run study=example\n")
    print("Then edit conf/study/example.yaml to use your own data.")
    return 0

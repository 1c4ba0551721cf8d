"""Install the lowest version that pyproject.toml allows of each library, and run studies with their reports on them."""

import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = ("graphs", "learners", "parquet", "word")
COMMANDS = (
    "run study=demo",
    "run -m study=demo estimator=ipw,doubly_robust sensitivity=hidden_confounder output=sweep",
    "run study=demo f_alpha=none estimator=doubly_robust estimator.learner=boosting estimator.splits=1 output=learnt",
    "simulate study=trial_power replicates=20",
    "reproduce sweep",
)
#: Writes the demo's table in the formats that need a library, and analyses each; and then with links in three forms.
FORMATS = """
import networkx, pyarrow, pyreadstat, studyrunner
from studyrunner.readers.demo import demo_frame

frame = demo_frame()
frame.to_parquet("t.parquet")
pyreadstat.write_dta(frame, "t.dta")
for source in ("t.parquet", "t.dta", frame, pyarrow.Table.from_pandas(frame)):
    roles = {"outcome": "illness", "treatment": "vaccinated", "cluster": "village"}
    print(studyrunner.summary(results := studyrunner.analyze(source, **roles, alpha=[0.3, 0.5])))
studyrunner.table(results).save("table.docx")

units, graph = frame.assign(id=frame.index), networkx.path_graph(len(frame))
networkx.write_pajek(networkx.relabel_nodes(graph, str), "links.net")
networkx.write_edgelist(graph, "links.txt", data=False)
for links in ("links.net", "links.txt", networkx.to_pandas_adjacency(graph)):
    neighbours = {"name": "edges", "directed": False}
    results = studyrunner.analyze(units, **roles, id="id", neighbours=neighbours, edge_table=links, alpha=[0.3, 0.5])
    assert results.unit_neighbours.sum() == 2 * len(graph.edges)
"""


def lowest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = (item for extra in EXTRAS for item in project["optional-dependencies"][extra])
    return [re.sub(r">=([^,]+).*", r"==\1", item) for item in (*project["dependencies"], *extras)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        python = Path(folder, "venv", "Scripts" if sys.platform == "win32" else "bin", "python")

        def run(*command: object) -> None:
            subprocess.run([str(word) for word in command], cwd=folder, check=True)

        run(sys.executable, "-m", "venv", "venv")
        run(python, "-m", "pip", "install", "--quiet", "--editable", ROOT, *lowest_versions())
        for command in COMMANDS:
            run(python, "-m", "studyrunner", *command.split())
        run(python, "-c", FORMATS)


if __name__ == "__main__":
    main()

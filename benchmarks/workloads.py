"""The work that the benchmark times."""

import compileall
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import studyrunner
from studyrunner.config.composer import Composer
from studyrunner.config.expansion import Planner
from studyrunner.numerics import Clusters, expit
from studyrunner.registry.names import current_registry
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.replicates import Simulator

PAPER = {"propensity": {"name": "mixed_logit", "quadrature_points": 1}, "estimator": "ipw", "inference": "sandwich"}
FIVE_HORIZONS = {"outcome": "event", "time": "time", "horizons": [0.2, 0.4, 0.6, 0.8, 1]}
COVARIATES = ["L1", "L2", "L3", "L4"]

warnings.simplefilter("ignore", studyrunner.StudyWarning)

_SCRATCH = tempfile.TemporaryDirectory()


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def in_turn(*works: Callable[[], object], repeats: int = 7) -> list[float]:
    """Each one's median time, taken in alternation so that a change in the machine's speed falls on all."""
    return np.median([[seconds(work, 1) for work in works] for _ in range(repeats)], axis=0).tolist()


def largest_gap(found: xr.Dataset, exact: xr.Dataset) -> float:
    """Between their standard errors, relatively, over every mean and effect."""
    names = ("mean_outcome", "marginal_outcome", "direct", "indirect", "total", "overall")
    ratios = (found[name].sel(stat="se") / exact[name].sel(stat="se") for name in names)
    return max(float(abs(ratio - 1).max()) for ratio in ratios)


def study_config(command: str, *overrides: str) -> dict[str, Any]:
    composer = Composer(command, current_registry(), [], None)
    return Planner(command, composer, overrides, multirun=False).plan().jobs[0].inputs.config


def ozone(path: Path) -> tuple[pd.DataFrame, Callable[..., xr.Dataset]]:
    """The table that glmer fits, and study=ozone as a function of changes to it."""
    config, frame = study_config("run", "study=ozone", f"data.path={path}"), pd.read_csv(path)
    columns = {key: config["data"][key] for key in ("outcome", "treatment", "covariates", "longitude", "latitude")}
    arguments = columns | {key: value for key, value in config.items() if key != "data"}

    def analyze(**changes: Any) -> xr.Dataset:
        return studyrunner.analyze(frame, **arguments | changes)

    clusters = analyze()["cluster_of_unit"].to_numpy()
    return frame[columns["covariates"]].assign(A=1 * frame[columns["treatment"]], cluster=clusters), analyze


def population(n_clusters: int, smallest: int = 14, largest: int = 18, sd: float = 0.5) -> pd.DataFrame:
    """Data of the kind in the paper's simulation."""
    rng = np.random.default_rng(0)
    clusters = Clusters(rng.integers(smallest, largest + 1, n_clusters))
    n, shared = clusters.n_units, clusters.expand(rng.normal(0, sd, n_clusters))
    covariates = rng.normal(size=(n, 4))
    treated = 1 * (rng.random(n) < expit(-0.2 + covariates @ [0.3, -0.15, 0.2, -0.18] + shared))
    outcome = 1 * (rng.random(n) < expit(0.5 - 0.6 * treated - 1.4 * clusters.share_of_others(treated)))
    return pd.DataFrame(covariates, columns=COVARIATES).assign(
        A=treated, cluster=clusters.of_unit, Y=outcome, group=rng.integers(5, size=n)
    )


def analyze_population(frame: pd.DataFrame, **changes: Any) -> xr.Dataset:
    roles = {"outcome": "Y", "treatment": "A", "cluster": "cluster"}
    return studyrunner.analyze(frame, covariates=COVARIATES, **roles | changes)


def paper_simulation() -> float:
    """Seconds on two cores, after the workers have imported what they need."""
    registry, config = current_registry(), study_config("simulate", "study=paper_simulation")
    Simulator(registry, 2).run(build_settings(SimulationSettings, config | {"replicates": 16}, registry))
    return seconds(lambda: Simulator(registry, 2).run(build_settings(SimulationSettings, config, registry)), 1)


def growth(*overrides: str) -> tuple[float, float]:
    """Seconds for the command that takes a simulation from 190 replicates to 200, and for 200 afresh, with reports."""
    with tempfile.TemporaryDirectory() as folder:

        def command(replicates: int, output: str) -> float:
            words = ["simulate", *overrides, f"replicates={replicates}", f"output={output}"]
            whole = [sys.executable, "-m", "studyrunner", *words]
            return seconds(lambda: subprocess.run(whole, cwd=folder, capture_output=True, check=True), 1)

        command(190, "grown")
        return command(200, "grown"), command(200, "fresh")


def insurance(folder: Path) -> tuple[Callable[[], xr.Dataset], Callable[[], xr.Dataset]]:
    """The trial's analysis by friends, and by villages."""
    households, friends = (pd.read_csv(folder / f"insurance_{name}.csv") for name in ("households", "friends"))
    roles = {"outcome": "takeup_survey", "treatment": "delay == 0 and intensive == 1", "cluster": "village"}
    roles |= {"eligible": "delay == 0", "target": "info_none == 1", "id": "id"}
    methods = {"propensity": "logit", "allocation": "bernoulli", "cluster_weights": "size"}
    by_villages = partial(studyrunner.analyze, households, **roles, **methods, alpha={"values": [0.25, 0.75]})
    return partial(by_villages, neighbours="edges", edge_table=friends), by_villages


def in_clusters(units: int) -> Callable[[], xr.Dataset]:
    return partial(analyze_population, population(units // 16), alpha={"points": 40})


def followed(frame: pd.DataFrame) -> pd.DataFrame:
    """With an `event` at a `time`. About 40% leave before both their event and time 1."""
    rng = np.random.default_rng(1)
    comes, leaves = rng.exponential(np.exp([0.6 * frame.A - 0.3 * frame.L1, 0.6 - 0.5 * frame.A - 0.3 * frame.L1]))
    return frame.assign(event=1 * (comes <= leaves), time=np.minimum(comes, leaves))


def with_censoring(units: int) -> Callable[[], xr.Dataset]:
    return partial(analyze_population, followed(population(units // 16)), **FIVE_HORIZONS)


def on_a_map(units: int) -> Callable[[], xr.Dataset]:
    """As study=network, with ten neighbours each on average."""
    rng = np.random.default_rng(0)
    (east, north), x1 = rng.uniform(0, np.sqrt(np.pi * units / 10), (2, units)), rng.normal(size=units)
    treated = 1 * (rng.random(units) < expit(0.4 * x1))
    frame = pd.DataFrame({"east": east, "north": north, "x1": x1, "A": treated, "Y": x1 + rng.normal(size=units)})
    roles = {"outcome": "Y", "treatment": "A", "covariates": ["x1"], "x": "east", "y": "north"}
    methods = {"clustering": "none", "propensity": "logit", "allocation": "bernoulli", "inference": "network"}
    return partial(studyrunner.analyze, frame, **roles, **methods, neighbours={"name": "radius", "distance": 1})


def by_slopes(units: int) -> Callable[[], xr.Dataset]:
    """The same map, with estimator=additive."""
    return partial(on_a_map(units), estimator="additive")


def weighted_links(units: int) -> Callable[[], xr.Dataset]:
    """Each unit has twenty links with weights, which are read from a CSV file."""
    rng, path = np.random.default_rng(0), Path(_SCRATCH.name) / f"links_{units}.csv"
    for first in range(0, units, 20_000):  # in parts, so that the peak of memory is the analysis's
        source = np.arange(first, min(first + 20_000, units)).repeat(20)
        target = (source + 50 * np.tile(np.arange(20), len(source) // 20) + rng.integers(1, 50, len(source))) % units
        links = pd.DataFrame({"source": source, "target": target, "strength": rng.random(len(source)).round(4) + 1})
        links.to_csv(path, mode="a", header=not first, index=False, float_format="%.4f")
    edges = {"name": "edges", "directed": True, "weight": "strength"}
    study = by_slopes(units)
    study.args[0]["id"] = np.arange(units)
    return partial(study, neighbours=edges, edge_table=path, id="id")


def at_scale(study: Callable[[int], object], units: int) -> tuple[float, float]:
    """Seconds and peak GB, in a process of its own so that the peak is this work's."""
    command = [sys.executable, __file__, study.__name__, str(units)]
    return tuple(json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout))


def commands(path: Path) -> list[float]:
    """Seconds to import the libraries, and for the ozone command without and with its report."""

    def python(*arguments: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, *arguments], capture_output=True, check=True, cwd=folder)

    for package in ("studyrunner", "plugins"):  # as pip does for the libraries, also where Python writes no bytecode
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    run = partial(python, "-m", "studyrunner", "run", "study=ozone", f"data.path={path}")
    imports = partial(python, "-c", "import numpy, pandas, xarray, scipy.special, hydra, netCDF4")
    return in_turn(imports, partial(run, "report=false"), run, repeats=5)


def sweep(path: Path, sizes: int, *overrides: str) -> float:
    """Seconds for the command of an ozone sweep, which has four jobs for each of so many numbers of clusters."""
    with tempfile.TemporaryDirectory() as folder:
        jobs = ["clustering=ward,complete", f"clustering.n_clusters=range(40,{40 + sizes})", "allocation.scale=0.5,1"]
        command = [sys.executable, "-m", "studyrunner", "run", "-m", "study=ozone", f"data.path={path}", *jobs]
        command += [*overrides, f"output={folder}"]
        return seconds(lambda: subprocess.run(command, capture_output=True, check=True), 1)


def further_job(path: Path) -> float:
    """Seconds that each job adds to an ozone sweep without a report, from 4 jobs to 100."""
    few, many = (median(sweep(path, sizes, "report=false") for _ in range(3)) for sizes in (1, 25))
    return (many - few) / 96


def on_disk(*overrides: str) -> tuple[float, float, float]:
    """A sweep's folder in MB: whole, without its jobs' folders, and that zipped."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, archive = Path(scratch) / "sweep", Path(scratch) / "sweep.zip"
        command = [sys.executable, "-m", "studyrunner", "run", *overrides, f"output={folder}"]
        subprocess.run(command, capture_output=True, check=True)
        files = [path for path in folder.rglob("*") if path.is_file()]
        sent = [path for path in files if path.parent in (folder, folder / "figures")]
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as zipped:
            for path in sent:
                zipped.write(path, path.relative_to(folder))
        return tuple(sum(path.stat().st_size for path in paths) / 1e6 for paths in (files, sent, [archive]))


if __name__ == "__main__":
    _, name, size = sys.argv
    globals()[name](6400)()
    took = seconds(globals()[name](int(size)), 3)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps([took, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9]))

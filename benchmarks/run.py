"""Times studyrunner, each piece of work beside another in the same run. Run it with `make bench`."""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import workloads
from workloads import PAPER, analyze_population, in_turn, seconds

import studyrunner

HERE = Path(__file__).resolve().parent


def has_lme4() -> bool:
    command = ["Rscript", "-e", "library(lme4)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def glmer(name: str, table: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "table.csv", index=False)
        output = subprocess.run(["Rscript", HERE / "glmer.R", path], capture_output=True, text=True, check=True).stdout
    took, scaling = output.splitlines()
    print(f"glmer's fit of {name}: {float(took):.2f} s (covariates {scaling})")
    return float(took)


def show(work: str, took: float, against: float | None, name: str, more: str = "") -> None:
    ratio = "" if against is None else f"{took / against:7.3g} × {name}"
    print(f"  {work:52} {took:7.3g} s  {ratio}{more}", flush=True)


def ozone(data: Path, with_r: bool) -> None:
    table, analyze = workloads.ozone(data / "power_plants.csv")
    fit = glmer("the ozone data", table) if with_r else None
    show("Ozone, the paper's method, 42 α", seconds(analyze, 21), fit, "glmer")
    show("With the spatial allocation", seconds(lambda: analyze(allocation="spatial"), 5), fit, "glmer")
    bootstrap = {"name": "bootstrap", "replicates": 2000}
    show("With 2,000 bootstrap refits", seconds(lambda: analyze(inference=bootstrap), 3), fit, "glmer")


def commands(data: Path, with_r: bool) -> None:
    imports, bare, whole = workloads.commands(data / "power_plants.csv")
    show("Importing the libraries", imports, None, "")
    show("The ozone command, without the report", bare, imports, "imports")
    show("With it", whole, imports, "imports")
    _, analyze = workloads.ozone(path := data / "power_plants.csv")
    show("A further job of the ozone sweep", workloads.further_job(path), seconds(analyze, 21), "analyze")
    show("A job of a 100-job sweep, with its share of the report", workloads.sweep(path, 25) / 100, None, "")


def defaults(data: Path, with_r: bool) -> None:
    studies = {
        "300 clusters of 100": partial(analyze_population, workloads.population(300, 100, 100)),
        "75 clusters of 800": partial(analyze_population, workloads.population(75, 800, 800)),
        "60 of 300 to 1,200, sd 1.5": partial(analyze_population, workloads.population(60, 300, 1200, 1.5)),
    }
    if (path := data / "vaccine.csv").is_file():
        roles = {"outcome": "Y", "treatment": "A", "cluster": "group", "covariates": ["X1", "X2"]}
        studies = {"vaccine.csv": partial(studyrunner.analyze, pd.read_csv(path), **roles)} | studies
    for name, analyze in studies.items():
        found, exact = analyze(), analyze(inference={"name": "jackknife", "exact_up_to": 1000})
        error = (
            f"; {int(found['resamples'])} refits, standard errors within {workloads.largest_gap(found, exact):.2%} "
            f"of exact"
        )
        show(f"The defaults, {name}", *in_turn(analyze, partial(analyze, inference="sandwich")), "sandwich", error)


def options(data: Path, with_r: bool) -> None:
    plain = partial(analyze_population, workloads.population(300, 100, 100))
    sandwich, bernoulli = partial(plain, inference="sandwich"), partial(plain, allocation="bernoulli")
    for work, changed, usual in (
        ("doubly_robust, logistic, with the sandwich", {"estimator": "doubly_robust"}, sandwich),
        ("contextual", {"estimator": "contextual"}, plain),
        ("Count weights, under bernoulli", {"estimator": {"name": "hajek", "exposure": "count"}}, bernoulli),
        ("Three exposure levels", {"neighbours": {"name": "cluster", "levels": [0, 40, 50]}}, plain),
        ("Five subgroups", {"subgroups": "group"}, plain),
        ("hidden_confounder", {"sensitivity": "hidden_confounder"}, plain),
    ):
        show(work, *in_turn(partial(usual, **changed), usual), "without")


def simulation(data: Path, with_r: bool) -> None:
    table = workloads.population(2000)
    fit = glmer("2,000 clusters", table.drop(columns=["Y", "group"])) if with_r else None
    paper = seconds(lambda: analyze_population(table, alpha={"points": 40}, **PAPER), 11)
    show("2,000 clusters, the paper's method, 40 α", paper, fit, "glmer")
    show("The paper's simulation, 500 replicates, two cores", workloads.paper_simulation(), fit, "glmer")
    for name in ("paper_simulation", "demo"):
        show(f"Adding 10 replicates to 190, study={name}", *workloads.growth(f"study={name}"), "200 afresh")


def scale(data: Path, with_r: bool) -> None:
    tenfold(workloads.in_clusters, "the defaults, 40 α")


def tenfold(study: Callable[[int], object], words: str) -> float:
    """The seconds for a million units."""
    (small, _), (large, memory) = workloads.at_scale(study, 100_000), workloads.at_scale(study, 1_000_000)
    show(f"100,000 units, {words}", small, None, "")
    show("1,000,000 units", large, small, "100,000", f"; at most {memory:.2f} GB")
    return large


def networks(data: Path, with_r: bool) -> None:
    if (data / "insurance_friends.csv").is_file():
        show("The insurance trial by friends", *in_turn(*workloads.insurance(data)), "by villages")
    by_weights = tenfold(workloads.on_a_map, "ten neighbours each, 20 α")
    show("The million by slopes", tenfold(workloads.by_slopes, "the same map, additive"), by_weights, "hajek")
    took, memory = workloads.at_scale(workloads.weighted_links, 1_000_000)
    show("20 million weighted links from a file, additive", took, None, "", f"at most {memory:.2f} GB")


def censoring(data: Path, with_r: bool) -> None:
    for name, shape in {"300 clusters of 100": (300, 100, 100), "2,000 clusters of 14 to 18": (2000,)}.items():
        binary = partial(analyze_population, workloads.followed(workloads.population(*shape)))
        show(f"Five horizons, {name}", *in_turn(partial(binary, **workloads.FIVE_HORIZONS), binary), "binary")
    tenfold(workloads.with_censoring, "five horizons, 20 α")


def sizes(data: Path, with_r: bool) -> None:
    studies = {"demo_sensitivity": []}
    if (path := data / "power_plants.csv").is_file():
        studies["ozone_sensitivity"] = [f"data.path={path}"]
    for name, overrides in studies.items():
        megabytes = workloads.on_disk(f"study={name}", *overrides)
        print("  study={}: {:.1f} MB, {:.1f} without its jobs' folders, {:.1f} zipped".format(name, *megabytes))


PARTS = {
    part.__name__: part for part in (ozone, commands, defaults, options, simulation, scale, networks, censoring, sizes)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        default=HERE.parents[1] / "shared/data",
        help="the folder of power_plants.csv, vaccine.csv and the insurance trial's files",
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments, with_r = parser.parse_args(), has_lme4()
    data = (arguments.data.parent if arguments.data.is_file() else arguments.data).resolve()
    if not with_r:
        print("R with lme4 is absent (Debian: r-cran-lme4), so there are no ratios to glmer.")
    for name in arguments.only:
        if name in ("ozone", "commands") and not (data / "power_plants.csv").is_file():
            print(f"The part '{name}' is left out. Add it with: make bench DATA=folder/of/power_plants.csv")
        else:
            PARTS[name](data, with_r)


if __name__ == "__main__":
    main()

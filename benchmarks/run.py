"""Times studyrunner beside lme4::glmer's fit of the same data. Run it with `make bench`."""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import workloads
from workloads import PAPER, analyze_population, seconds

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


def show(work: str, value: float, target: float | None, unit: str = "s") -> None:
    verdict = "" if target is None else f"target {target:7.3g} {unit:2}  {'met' if value <= target else 'MISSED'}"
    print(f"  {work:56} {value:7.3g} {unit:2}  {verdict}", flush=True)


def time_ozone(path: Path, with_r: bool) -> None:
    table, analyze = workloads.ozone(path)
    fit = glmer("the ozone data", table) if with_r else None
    alone = seconds(analyze, 21)
    show("Ozone, the paper's method, 42 α", alone, fit and fit / 150)
    spatial = analyze(allocation="spatial")
    error = float(spatial["numerical_error"].max() / spatial["mean_outcome"].sel(stat="estimate").max())
    show(
        f"Ozone, spatial allocation (error {error:.1g})",
        seconds(lambda: analyze(allocation="spatial"), 5),
        fit and fit / 4,
    )
    bootstrap = {"name": "bootstrap", "replicates": 2000}
    show("Ozone, 2,000 bootstrap refits", seconds(lambda: analyze(inference=bootstrap), 1), fit and 2 * fit)
    took, reports = workloads.sweep(path)
    show(f"100-job sweep, overhead for each job ({reports} report)", took / 100 - alone, 0.4)


def time_populations(with_r: bool) -> None:
    table = workloads.population(2000)
    fit = glmer("2,000 clusters", table.drop(columns="Y")) if with_r else None
    paper = seconds(lambda: analyze_population(table, **PAPER), 11)
    show("2,000 clusters, the paper's method, 40 α", paper, fit and fit / 60)
    show("The same with the defaults", seconds(lambda: analyze_population(table), 11), 2 * paper)
    show("The paper's simulation, 500 replicates, two cores", workloads.paper_simulation(), fit and 2 * fit)
    (small, _), (large, memory) = workloads.at_scale(100_000), workloads.at_scale(1_000_000)
    show("100,000 units, the defaults, 40 α", small, None)
    show("1,000,000 units", large, 12 * small)
    show("1,000,000 units, peak memory", memory, 1.5, "GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=HERE.parents[1] / "shared/data/power_plants.csv")
    path, with_r = parser.parse_args().data.resolve(), has_lme4()
    if not with_r:
        print("R with lme4 is absent (Debian: r-cran-lme4), so studyrunner is timed alone.")
    if path.is_file():
        time_ozone(path, with_r)
    else:
        print("The ozone rows are left out. Add them with: make bench DATA=path/to/power_plants.csv")
    time_populations(with_r)


if __name__ == "__main__":
    main()

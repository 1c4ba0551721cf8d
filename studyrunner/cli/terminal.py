"""What commands print: results on standard output; warnings, failures and progress on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import xarray as xr
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from studyrunner.errors import counted
from studyrunner.messages import track_progress
from studyrunner.report import sensitivity
from studyrunner.report.headline import is_trial, stored
from studyrunner.report.methods import method_names
from studyrunner.report.power import main_power, power_table, sweep_power
from studyrunner.report.simulation_table import coverage_table
from studyrunner.report.tables import TextTable, learner_table, main_table, program_table, subgroup_table
from studyrunner.report.tipping import margin_sentence, tipping_sentences
from studyrunner.report.trial_tables import arm_table, complier_table, wald_table

_MOST_RUNS = 30


def tell(prefix: str, message: str) -> None:
    sys.stdout.flush()
    print(f"{prefix}: {message}", file=sys.stderr)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1, notes: Sequence[str] = ()
) -> None:
    """Aligned columns, text to the left and numbers to the right. Nothing is wrapped or cut short."""
    lines = [header, *rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in (header, ["-" * width for width in widths], *lines[1:]):
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = (
            cell + gap if k < text_columns else gap + cell for k, (cell, gap) in enumerate(zip(line, gaps, strict=True))
        )
        print("  ".join(cells).rstrip())
    print(*notes, "", sep="\n")


@contextmanager
def progress_shown() -> Iterator[None]:
    """Bars on a terminal. In a log, a line every few seconds, and one at the end for jobs and replicates."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())

    def bar(items: Iterable[Any], label: str, total: int) -> Iterator[Any]:
        task = bars.add_task(label, total=total, visible=total > 0)
        try:
            for item in items:
                yield item
                bars.advance(task)
        finally:
            bars.remove_task(task)

    def lines(items: Iterable[Any], label: str, total: int) -> Iterator[Any]:
        last = time.monotonic()
        for done, item in enumerate(items, 1):
            yield item
            if time.monotonic() - last > 5 or (done == total and label in ("Jobs", "Replicates")):
                print(f"{label}: {done}/{total}", file=sys.stderr)
                last = time.monotonic()

    bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    if console.is_terminal:
        with bars, track_progress(bar):
            yield
    else:
        with track_progress(lines):
            yield


def print_results(results: xr.Dataset) -> None:
    """The short summary of a run, a simulation or a sweep."""
    print(results.attrs["title"])
    if results.attrs["kind"] == "sweep":
        _print_sweep(results)
        return
    print(*stored(results, "data_notes"), sep="\n")
    if results.attrs["kind"] == "run":
        print(f"{results.sizes['unit']:,} units in {results.sizes['cluster']:,} clusters; {method_names(results)}")
        alpha = results["alpha"].to_numpy()
        meaning = "an arm's nominal coverage" if is_trial(results) else "the mean probability of treatment"
        print(f"α, {meaning}: {counted(len(alpha), 'value')} in [{alpha[0]:.3f}, {alpha[-1]:.3f}]")
        for make in (arm_table, main_table, program_table, wald_table, complier_table, subgroup_table, learner_table):
            if table := make(results):
                print_table(*table)
        if sentences := [*filter(None, [margin_sentence(results)]), *tipping_sentences(results)]:
            print(*sentences, "", sep="\n")
    else:
        print(f"Coverage (%) in {results.sizes['replicate']} replicates, as a range over α:")
        print_table(*coverage_table(results))
        _print_power(power_table(main_power(results)))
    for message in stored(results, "warnings"):
        tell("Warning", message)


def _print_power(table: TextTable | None) -> None:
    if table:
        print("Power (%), the share of intervals that exclude 0:")
        print_table(*table)


def _cut_short(table: TextTable) -> TextTable:
    if len(table.rows) <= _MOST_RUNS:
        return table
    more = [f"and {len(table.rows) - _MOST_RUNS} more", *[""] * (len(table.header) - 1)]
    return table._replace(rows=[*table.rows[:_MOST_RUNS], more])


def _print_sweep(sweep: xr.Dataset) -> None:
    runs = sensitivity.finished_runs(sweep)
    found = sensitivity.specifications(sweep, runs)
    for note in dict.fromkeys(note for run in runs.values() for note in stored(run, "data_notes")):
        print(note)
    if found:
        print(f"Headline effect: {sensitivity.headline_name(found)}")
        for table in filter(None, (sensitivity.run_table(found, direct=False), sensitivity.subgroup_table(found))):
            print_table(*_cut_short(table))
        print(*sensitivity.statement(found), "", sep="\n")
    else:
        for number, run in runs.items():
            print(f"Coverage (%) for {sweep['label'].values[number]}, as a range over α:")
            print_table(*coverage_table(run))
        _print_power(power_table(sweep_power(sweep, runs)) if runs else None)
    warned = sensitivity.warnings_by_frequency(sweep, runs)
    for message, labels in warned[:4]:
        tell(f"Warning ({labels[0]}{f'; similar in {len(labels) - 1} more' * (len(labels) > 1)})", message)
    if len(warned) > 4:
        tell("Warning", f"{len(warned) - 4} more are in the report and in sweep.nc.")
    for label, cause in sensitivity.failures(sweep):
        tell(f"Failed ({label})", cause)

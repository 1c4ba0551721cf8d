"""`studyrunner reproduce`."""

import argparse
import dataclasses
import math
import tempfile
from pathlib import Path

import xarray as xr

from studyrunner import __version__
from studyrunner.cli.terminal import print_results
from studyrunner.config.overrides import PATH_KEYS
from studyrunner.config.plan import Plan
from studyrunner.errors import StudyError, listing, require, unknown
from studyrunner.progress_display import progress_shown
from studyrunner.registry.names import current_registry
from studyrunner.report.headlines import headline_lines
from studyrunner.results.files.storage import load
from studyrunner.results.stored.earlier_faults import made_by
from studyrunner.runner.comparison import TOLERANCE, compare
from studyrunner.runner.execute import execute, missing_jobs
from studyrunner.runner.lock import locked
from studyrunner.runner.record import read_record
from studyrunner.runner.reproduce import changed_inputs, missing_plugins, plan_again


def _run_again(plan: Plan, original: xr.Dataset) -> xr.Dataset:
    try:
        return execute(plan, plan.jobs)
    except StudyError as error:
        same_data = original.attrs.get("data_sha256") == plan.jobs[0].inputs.data_sha256
        if plan.sweep or not same_data or (version := made_by(original)) == __version__:
            raise
        raise StudyError(f"{error} The stored results are from studyrunner {version}, which accepted this.") from error


def _print_headlines(original: xr.Dataset, again: xr.Dataset, labels: list[str]) -> None:
    then, now = (headline_lines(results) if labels else {} for results in (original, again))
    for label in (label for label in labels if label in then and label in now):
        lead = f"Headline of {label}" if label else "Headline"
        print(f"{lead}\n  stored: {then[label]}\n  now:    {now[label]}")


def main(options: argparse.Namespace) -> int:
    folder = Path(options.folder).resolve()
    original = load(folder)
    stored, relative = read_record(folder)
    require(
        not stored.sweep or original["label"].values.tolist() == [job.label for job in stored.jobs],
        "The record and the stored results list different jobs, so the folder's files do not come from one run. Use "
        "an unchanged copy of the folder.",
    )
    keys = dict.fromkeys([*PATH_KEYS, *(key for job in stored.jobs for key in job.inputs.input_files)])
    paths = {}
    for key, _, value in (change.partition("=") for change in options.changes):
        if key not in keys:
            raise unknown("key for reproduce", key, keys)
        paths[key] = Path(value.strip("'\"")).expanduser().resolve()
    lacking = {job.label: names for job in stored.jobs if (names := missing_plugins(job, current_registry()))}
    if runnable := [job for job in stored.jobs if job.label not in lacking]:  # or else planning says what to do
        stored = dataclasses.replace(stored, jobs=runnable)
    with tempfile.TemporaryDirectory() as scratch:
        output = paths.pop("output", Path(scratch))
        require(not output.is_relative_to(folder), "output must be outside the folder being reproduced.")
        plan = plan_again(stored, relative, paths, output, current_registry())
        if files := dict.fromkeys(path for job in plan.jobs for path in job.inputs.files.values()):
            print(f"Reading {listing(files)}")
        for part, changes in changed_inputs(stored, plan).items():
            print(f"{part.capitalize()}: {'differ: ' + listing(changes) if changes else 'the same'}", flush=True)
        with locked(output), progress_shown(in_logs=True):
            require(
                len(missing_jobs(plan)) == len(plan.jobs), f"{output} already holds these results. Choose a new folder."
            )
            again = _run_again(plan, original)
    comparisons = list(compare(original, again))
    for comparison in comparisons:
        if comparison.difference > TOLERANCE or comparison.where == "failed both times":
            has_size = 0 < comparison.difference < math.inf
            size = f" differs by {comparison.difference:.2g} of its scale" if has_size else ""
            print(f"  {comparison.label or 'The run'}: {comparison.where}{size}")
    _print_headlines(original, again, [one.label for one in comparisons if one.difference > TOLERANCE])
    largest = max(comparison.difference for comparison in comparisons)
    if largest > TOLERANCE:
        print("The numbers DIFFER.")
        if reasons := dict.fromkeys(reason for comparison in comparisons for reason in comparison.reasons):
            kept = f"are in {output}" if output.exists() else "follow; add output=DIR to keep them"
            print(*reasons, f"The corrected results {kept}.", "", sep="\n")
            print_results(again)
    else:
        closeness = f", to a relative {largest:.1g}" if largest else " exactly"
        print(f"The numbers{' of the jobs that ran' * bool(lacking)} agree{closeness}.")
    if caveats := dict.fromkeys(caveat for comparison in comparisons for caveat in comparison.caveats):
        print(
            *caveats, "Those models were kept as they were. For today's, run the study's own command again.", sep="\n"
        )
    if lacking:
        plugins = listing(dict.fromkeys(name for names in lacking.values() for name in names))
        print(f"NOT RUN: {listing(lacking)}, for want of {plugins}. Run this inside that folder, or install them.")
    return int(largest > TOLERANCE or bool(lacking))

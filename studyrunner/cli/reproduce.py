"""`studyrunner reproduce`."""

import argparse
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
from studyrunner.results.files.storage import load
from studyrunner.results.stored.earlier_faults import made_by
from studyrunner.runner.comparison import TOLERANCE, compare
from studyrunner.runner.execute import execute, missing_jobs
from studyrunner.runner.lock import locked
from studyrunner.runner.record import read_record
from studyrunner.runner.reproduce import changed_inputs, plan_again


def _run_again(plan: Plan, original: xr.Dataset) -> xr.Dataset:
    try:
        return execute(plan, plan.jobs)
    except StudyError as error:
        same_data = original.attrs.get("data_sha256") == plan.jobs[0].inputs.data_sha256
        if plan.sweep or not same_data or (version := made_by(original)) == __version__:
            raise
        raise StudyError(f"{error} The stored results are from studyrunner {version}, which accepted this.") from error


def main(options: argparse.Namespace) -> int:
    folder = Path(options.folder).resolve()
    original = load(folder)
    stored, relative = read_record(folder)
    keys = dict.fromkeys([*PATH_KEYS, *(key for job in stored.jobs for key in job.inputs.input_files)])
    paths = {}
    for key, _, value in (change.partition("=") for change in options.changes):
        if key not in keys:
            raise unknown("key for reproduce", key, keys)
        paths[key] = Path(value.strip("'\"")).expanduser().resolve()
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
    largest = max(comparison.difference for comparison in comparisons)
    if largest > TOLERANCE:
        print("The numbers DIFFER.")
        if reasons := dict.fromkeys(reason for comparison in comparisons for reason in comparison.reasons):
            kept = f"are in {output}" if output.exists() else "follow; add output=DIR to keep them"
            print(*reasons, f"The corrected results {kept}.", "", sep="\n")
            print_results(again)
    else:
        print(f"The numbers agree{f', to a relative {largest:.1g}' if largest else ' exactly'}.")
    if caveats := dict.fromkeys(caveat for comparison in comparisons for caveat in comparison.caveats):
        print(
            *caveats, "Those models were kept as they were. For today's, run the study's own command again.", sep="\n"
        )
    return int(largest > TOLERANCE)

"""`studyrunner reproduce`."""

import argparse
import math
import tempfile
from pathlib import Path

from studyrunner.cli.terminal import progress_shown
from studyrunner.errors import listing, require, unknown
from studyrunner.registry.names import current_registry
from studyrunner.results.storage import load
from studyrunner.runner.execute import execute, missing_jobs
from studyrunner.runner.record import read_record
from studyrunner.runner.reproduce import TOLERANCE, changed_inputs, compare, plan_again


def main(options: argparse.Namespace) -> int:
    folder, paths = Path(options.folder).resolve(), {}
    for key, _, value in (change.partition("=") for change in options.changes):
        if key not in ("data.path", "output"):
            raise unknown("key for reproduce", key, ("data.path", "output"))
        paths[key] = Path(value.strip("'\"")).expanduser().resolve()
    original, (stored, relative) = load(folder), read_record(folder)
    with tempfile.TemporaryDirectory() as scratch:
        output = paths.get("output", Path(scratch))
        require(not output.is_relative_to(folder), "output must be outside the folder being reproduced.")
        plan = plan_again(stored, relative, paths.get("data.path"), output, current_registry())
        if files := dict.fromkeys(job.inputs.config["data"]["path"] for job in plan.jobs if job.inputs.data_sha256):
            print(f"Reading {listing(files)}")
        for part, changes in changed_inputs(stored, plan).items():
            print(f"{part.capitalize()}: {'differ: ' + listing(changes) if changes else 'the same'}", flush=True)
        require(
            len(missing_jobs(plan)) == len(plan.jobs), f"{output} already holds these results. Choose a new folder."
        )
        with progress_shown():
            comparisons = list(compare(original, execute(plan, plan.jobs)))
    for item in comparisons:
        if item.difference > TOLERANCE or item.where == "failed both times":
            size = f" differs by {item.difference:.2g} of its largest entry" * (0 < item.difference < math.inf)
            print(f"  {item.label or 'The run'}: {item.where}{size}")
    largest = max(item.difference for item in comparisons)
    if largest > TOLERANCE:
        print("The numbers DIFFER.")
    else:
        print(f"The numbers agree{f', to a relative {largest:.1g}' if largest else ' exactly'}.")
    return int(largest > TOLERANCE)

"""A simulation's finished replicates, kept until its results are stored."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from studyrunner.config.plan import Job, digest
from studyrunner.results.files.whole_files import PARTIAL, unwritable
from studyrunner.simulation.experiment import Replicate


class Checkpoint:
    """A file that grows by one replicate at a time. Its name holds the job's identity, so no other job reads it."""

    def __init__(self, folder: Path, job: Job) -> None:
        self.path = folder / f".replicates-{digest(job.inputs.identity)[:16]}{PARTIAL}"

    def finished(self) -> Iterator[Replicate]:
        """Those written whole. What a kill cut short is removed."""
        if not self.path.exists():
            return
        with self.path.open("rb+") as file:
            while True:
                start = file.tell()
                try:
                    values, failures, warned = (np.lib.format.read_array(file) for _ in Replicate._fields)
                except (ValueError, EOFError):
                    file.truncate(start)
                    return
                yield Replicate(values, failures.tolist(), warned.tolist())

    def add(self, replicate: Replicate) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                for part in replicate:
                    np.lib.format.write_array(file, np.asarray(part), allow_pickle=False)
        except OSError as error:
            raise unwritable(self.path, error) from error

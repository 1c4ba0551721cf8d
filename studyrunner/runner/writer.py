"""Storing one job's results while the next job runs."""

import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Self

import xarray as xr

from studyrunner.config.plan import Plan
from studyrunner.errors import StudyError
from studyrunner.forking import spare_cores
from studyrunner.results.files.csv_text import csv_lines
from studyrunner.results.tables.tidy import tidy
from studyrunner.runner.failures import failure_recorded
from studyrunner.runner.folder import clear_other_jobs, store
from studyrunner.runner.lock import at_the_door


class Finished(NamedTuple):
    """A job that has run, and is still to be stored."""

    plan: Plan  # of that one job
    results: xr.Dataset
    table: str | None = None  # the text of its CSV file, if that has been made

    def with_table(self) -> "Finished":
        return self._replace(table="\n".join(self._lines()))

    def _lines(self) -> list[str]:
        return [self.table] if self.table else csv_lines(tidy(self.results))

    def store(self) -> None:
        store(self.plan, self._lines(), self.results)
        clear_other_jobs(self.plan)


class Writer:
    """Stores the jobs that run in this process. With `overlap`, a forked helper does so if there is a core for it.

    The helper is a process because the netCDF library is not safe for threads, and a plugin may use it too. It takes
    one job at a time, and finishes that job even if the command is killed or interrupted.
    """

    def __init__(self, overlap: bool) -> None:
        #: What the jobs found, by the name of each one's folder, so that a sweep need not read it back.
        self.results: dict[str, xr.Dataset] = {}
        self._helper: _Helper | None = None
        self._handed_over: Finished | None = None
        if overlap and spare_cores():
            with suppress(OSError):  # where processes are rationed
                self._helper = _Helper()

    def write(self, finished: Finished) -> None:
        if self._helper is not None and self._handed_over is not None and self._helper.is_busy:
            finished = finished.with_table()  # which is half of the work, and better than waiting
        self._wait()
        self.results[finished.plan.output.name] = finished.results
        if self._helper is not None and self._helper.takes(finished):
            self._handed_over = finished
        else:
            finished.store()

    def _wait(self) -> None:
        """Until the job that was handed over is stored. If the helper failed, it is tried here, to learn the cause."""
        if self._helper is None or self._handed_over is None:
            return
        is_stored = self._helper.succeeded()
        finished, self._handed_over = self._handed_over, None
        if not is_stored:
            # If not even the failure can be written, the job stays pending. The next job is not to blame.
            with suppress(StudyError), failure_recorded(finished.plan.output):
                finished.store()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self._wait()
        except KeyboardInterrupt:  # the last job is stored all the same, unless the user interrupts again
            self._wait()
            raise
        finally:
            if self._helper is not None:
                self._helper.end()


class _Helper:
    def __init__(self) -> None:
        import multiprocessing

        context = multiprocessing.get_context("fork")
        self._pipe, its_end = context.Pipe()
        self._process = context.Process(target=_serve, args=[its_end, self._pipe.close], daemon=True)
        self._process.start()
        its_end.close()

    @property
    def is_busy(self) -> bool:
        """With a job that it has taken."""
        return not self._pipe.poll()

    def takes(self, finished: Finished) -> bool:
        try:
            self._pipe.send(finished)
        except OSError:  # it has ended
            return False
        return True

    def succeeded(self) -> bool:
        try:
            return bool(self._pipe.recv())
        except (EOFError, OSError):
            return False

    def end(self) -> None:
        self._pipe.close()
        self._process.kill()
        self._process.join()


def _serve(pipe: Any, close_the_other_end: Callable[[], None]) -> None:
    """Store what arrives, until the command ends or storing fails. The command then stores the rest itself."""
    close_the_other_end()  # or the pipe would stay open after the command was killed
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(Exception):
        while True:
            finished = pipe.recv()
            with at_the_door(finished.plan.output.parent):  # where the next command waits, if this one was killed
                finished.store()
            pipe.send(True)

"""Writing files whole or not at all, and reading results back."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from studyrunner.errors import StudyError, require
from studyrunner.results.files.provenance import FORMAT_VERSION
from studyrunner.results.files.whole_files import atomic

#: The file that holds each kind of dataset.
FILES = {"sweep": "sweep.nc", "run": "results.nc", "simulation": "simulation.nc"}
#: In bytes. A compressed variable needs an index of about 2.5 kB.
_WORTH_COMPRESSING = 8000
#: Estimates and covariances shrink only to four fifths of their size, and that takes longer than computing them.
_WORTHWHILE_SHARE = 0.7
_VALUES_TRIED = 500


def dump_lines(path: Path, lines: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line}\n" for line in lines)


def write_lines(path: Path, lines: Iterable[str]) -> None:
    with atomic(path) as (temporary,):
        dump_lines(temporary, lines)


class _AfterTheDefinitions:
    """Holds back each variable's values, since netCDF writes all its definitions whenever values follow one."""

    def __init__(self) -> None:
        self.waiting: list[tuple[Any, Any]] = []

    def add(self, values: Any, variable: Any) -> None:
        self.waiting.append((values, variable))


def _compresses_well(values: np.ndarray) -> bool:
    """As padding and whole numbers do. It is tried on a sample, with the bytes shuffled as netCDF would."""
    if values.dtype.kind not in "fiu" or values.nbytes <= _WORTH_COMPRESSING:
        return False
    sample = values.flat[np.linspace(0, values.size - 1, _VALUES_TRIED, dtype=np.intp)]
    shuffled = sample.view(np.uint8).reshape(len(sample), -1).T.tobytes()
    return len(zlib.compress(shuffled, 1)) < _WORTHWHILE_SHARE * len(shuffled)


def _fill(file: netCDF4.Dataset, dataset: xr.Dataset) -> None:
    encoding = {
        name: {"zlib": True, "complevel": 1, "shuffle": True}
        for name, values in dataset.variables.items()
        if _compresses_well(values.values)
    }
    writer = _AfterTheDefinitions()
    dataset.dump_to_store(xr.backends.NetCDF4DataStore(file), encoding=encoding, writer=writer)
    for values, variable in writer.waiting:
        variable[...] = values


def dump_dataset(path: Path, dataset: xr.Dataset) -> None:
    try:
        with netCDF4.Dataset(path, "w") as file:
            _fill(file, dataset)
    except (OSError, RuntimeError):
        # HDF5 locks the file, which some network file systems refuse. Built in memory it needs no lock, though it
        # loses the order of its variables. If the cause is a full disk, writing the bytes says so.
        memory = netCDF4.Dataset(path.name, "w", memory=1)
        _fill(memory, dataset)
        path.unlink(missing_ok=True)
        path.write_bytes(memory.close())


def write_dataset(dataset: xr.Dataset, folder: Path) -> None:
    """Write results under their kind's file name."""
    with atomic(folder / FILES[dataset.attrs["kind"]]) as (temporary,):
        dump_dataset(temporary, dataset)


def opened(file: Path) -> netCDF4.Dataset:
    """From its bytes, so that neither another program's lock nor a file system without locks is in the way."""
    return netCDF4.Dataset("results", memory=file.read_bytes() or b"empty")


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """The results of a run, sweep or simulation, from its folder or its .nc file, read into memory.

    Args:
        path: The folder or the file. It may have been written by any earlier version.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> import studyrunner
        >>> studyrunner.load("demo").sizes["cluster"]
        150
    """
    path = Path(path).expanduser()
    require(
        path.suffix != ".zip" or path.is_dir(),
        f"{path} is a zip file. Unzip it, and name the folder in it that holds the results.",
    )
    file = path if path.is_file() else next((path / name for name in FILES.values() if (path / name).is_file()), None)
    if file is None:
        require(
            not any(path.glob("*/record.json")),
            f"{path} holds other runs or an unfinished sweep. Name one run's folder, or run the sweep's command again.",
        )
        raise StudyError(f"There are no results in {path}: it should hold one of {', '.join(FILES.values())}.")
    try:
        dataset = xr.load_dataset(xr.backends.NetCDF4DataStore(opened(file)), engine="store")
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise StudyError(f"{file} cannot be read ({cause}). It may be damaged, or not a results file.") from error
    require(dataset.attrs.get("kind") in FILES, f"{file} was not written by studyrunner.")
    check_format(int(dataset.attrs["format_version"]), file)
    return dataset.drop_encoding()


def check_results(results: object) -> None:
    require(
        isinstance(results, xr.Dataset) and results.attrs.get("kind") in FILES,
        f"This takes the whole dataset from analyze, sweep or load, and not this {type(results).__name__}.",
    )


def check_format(version: int, file: Path) -> None:
    require(version <= FORMAT_VERSION, f"{file} has format {version}, from a newer studyrunner. Upgrade to read it.")

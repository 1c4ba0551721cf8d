"""Writing files whole or not at all, and reading results back."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr

from studyrunner.errors import StudyError, require
from studyrunner.results.provenance import FORMAT_VERSION

#: The file that holds each kind of dataset.
FILES = {"sweep": "sweep.nc", "run": "results.nc", "simulation": "simulation.nc"}
PARTIAL = ".partial"


def unwritable(path: Path, error: Exception) -> StudyError:
    cause = getattr(error, "strerror", None) or str(error)
    return StudyError(f"Cannot write {path}: {cause}. Free some space, or set output to a folder you can write to.")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once the block has written it."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_lines(path: Path, lines: Iterable[str]) -> None:
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line}\n" for line in lines)


def write_dataset(dataset: xr.Dataset, folder: Path) -> None:
    """Write results under their kind's file name."""
    path = folder / FILES[dataset.attrs["kind"]]
    # A sweep's padding compresses to nothing, and other results hardly compress.
    padded = dataset.attrs["kind"] == "sweep"
    encoding = {
        name: {"zlib": True, "complevel": 1}
        for name, values in dataset.variables.items()
        if padded and values.dtype.kind == "f" and values.size > 1000
    }
    with atomic(path) as temporary:
        try:
            dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:  # how the netCDF library reports a full disk
            raise unwritable(path, error) from error


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """The results of a run, sweep or simulation, from its folder or its .nc file, read into memory."""
    path = Path(path).expanduser()
    file = path if path.is_file() else next((path / name for name in FILES.values() if (path / name).is_file()), None)
    if file is None:
        require(
            not any(path.glob("*/record.json")),
            f"{path} holds other runs or an unfinished sweep. Name one run's folder, or run the sweep's command again.",
        )
        raise StudyError(f"There are no results in {path}: it should hold one of {', '.join(FILES.values())}.")
    try:
        dataset = xr.load_dataset(file, engine="netcdf4")
    except (OSError, ValueError, RuntimeError) as error:
        raise StudyError(f"{file} is damaged or is not a results file ({error}). Run the study again.") from error
    require(dataset.attrs.get("kind") in FILES, f"{file} was not written by studyrunner.")
    check_format(int(dataset.attrs["format_version"]), file)
    return dataset.drop_encoding()


def check_format(version: int, file: Path) -> None:
    require(version <= FORMAT_VERSION, f"{file} has format {version}, from a newer studyrunner. Upgrade to read it.")

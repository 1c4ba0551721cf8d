"""Finding a study's data file and choosing its reader."""

import dataclasses
import hashlib
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from studyrunner.errors import StudyError, listing, require
from studyrunner.readers.arrow import read_parquet
from studyrunner.readers.compression import check_archive, check_size
from studyrunner.readers.delimited import read_delimited
from studyrunner.readers.demo import DEMO_NOTE, DEMO_PATH, demo_frame
from studyrunner.readers.protection import has_password
from studyrunner.readers.r_files import read_r
from studyrunner.readers.statistical import STATISTICAL, read_statistical
from studyrunner.readers.table import Table, check_row_count, table_of_frame
from studyrunner.readers.workbooks import WORKBOOKS, read_workbook
from studyrunner.registry.input_files import file_sha256
from studyrunner.settings import DataSettings, Settings

_READERS = {
    **dict.fromkeys(WORKBOOKS, read_workbook),
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    **dict.fromkeys((".rds", ".rdata", ".rda"), read_r),
    **dict.fromkeys(STATISTICAL, read_statistical),
}
_UNREAD = (".numbers", ".json", ".gal")
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat")


def outcome_file(data: DataSettings) -> DataSettings | None:
    """The settings that read the second table, if there is one."""
    if data.outcome_path is None:
        return None
    require(Path(data.outcome_path).is_file(), f"The file {data.outcome_path} does not exist. Check data.outcome_path.")
    return dataclasses.replace(data, path=data.outcome_path, outcome_path=None, sheet=None)


def _edge_file(settings: Settings) -> DataSettings | None:
    """The settings that read the table of links, if that has a file of its own."""
    columns = settings.neighbours.edge_columns
    if columns is None or columns.path is None:
        return None
    require(Path(columns.path).is_file(), f"The file {columns.path} does not exist. Check neighbours.path.")
    return dataclasses.replace(settings.data, path=columns.path, outcome_path=None, sheet=None)


def _file(data: DataSettings) -> Path:
    source = f" {data.source.strip()}" if data.source else ""
    require(data.path, f"No data file is given. Add data.path=FILE.{source or ' Or try study=demo.'}")
    path = Path(str(data.path))
    require(not path.is_dir(), f"data.path is a folder, not a file: {path}. Set it to the file that holds your table.")
    require(path.is_file(), f"The data file does not exist: {path}. Check data.path.{source}")
    check_size(path.stat().st_size, path)
    return path


def data_sha256(settings: Settings) -> str:
    """The SHA-256 of the data file, and after a space each, those of any files of outcomes and of links."""
    files = (settings.data, outcome_file(settings.data), _edge_file(settings))
    return " ".join(_sha256(file) for file in files if file is not None)


def _sha256(data: DataSettings) -> str:
    if data.path == DEMO_PATH:
        return hashlib.sha256(demo_frame().to_csv(index=False, lineterminator="\n").encode()).hexdigest()
    return file_sha256(_file(data))


def read_table(data: DataSettings, wanted: Sequence[str]) -> Table:
    """The wanted columns of the data file. Its ending picks the reader, and any other ending means text."""
    if data.path == DEMO_PATH:
        return table_of_frame(demo_frame(), wanted, [DEMO_NOTE])
    table = _read(_file(data), wanted, data)
    check_row_count(len(table.rows), wanted)
    return table


def _read_zip(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """The one table in an archive. Notes beside it, and what macOS adds, are passed over."""
    check_archive(path)
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as scratch:
        members = {
            name: PurePosixPath(name.replace("\\", "/")) for name in archive.namelist() if not name.endswith("/")
        }
        members = {name: member for name, member in members.items() if not member.name.startswith((".", "~$"))}
        tables = [name for name, member in members.items() if member.suffix.lower() in (*_READERS, *_TEXT)]
        tables = [name for name in tables if members[name].suffix.lower() != ".txt"] or tables
        require(
            len(tables) == 1,
            f"{path.name} must hold one table, and holds {listing(tables) or 'none'}. Unpack it, and name one file.",
        )
        for catalog in (member.name for member in members.values() if member.suffix.lower() == ".sas7bcat"):
            Path(scratch, catalog.replace(":", "_")).touch()  # so that the reader says that it is not read
        unpacked = Path(scratch, members[tables[0]].name.replace(":", "_"))
        with archive.open(tables[0]) as source, unpacked.open("wb") as target:
            shutil.copyfileobj(source, target)
        return _read(unpacked, wanted, data)


def _read(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    suffix = path.suffix.lower()
    require(suffix not in _UNREAD, f"{suffix} files cannot be read. Save the table as xlsx or CSV.")
    require(
        suffix != ".sas7bcat", f"{path.name} is a SAS catalog of labels, and holds no table. Give the .sas7bdat file."
    )
    try:
        return (_READERS | {".zip": _read_zip}).get(suffix, read_delimited)(path, wanted, data)
    except (StudyError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        require(
            not has_password(path) and "password" not in type(error).__name__.lower(),
            f"{path.name} is protected by a password. Open it in the program that made it, and save a copy without.",
        )
        raise StudyError(
            f"{path.name} cannot be read ({type(error).__name__}: {error}). "
            "Check that it is complete and that its ending matches its format."
        ) from error

"""Formats that store typed columns: Parquet, Stata, SPSS and SAS."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from studyrunner.errors import StudyError
from studyrunner.readers.compression import check_size
from studyrunner.readers.headers import locate
from studyrunner.readers.table import Table, check_row_count, table_of_frame
from studyrunner.settings import DataSettings

STATISTICAL = {
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS", "read_por"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
}


def _extra(module: str, extra: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise StudyError(
            f"Reading {path.suffix} files needs the '{extra}' extra. Run: pip install {module.partition('.')[0]}"
        ) from error


def _present(headers: Sequence[str], wanted: Sequence[str]) -> list[str]:
    return [headers[position] for position in locate(headers, wanted, []).values()]


def read_parquet(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    with _extra("pyarrow.parquet", "parquet", path).ParquetFile(path) as file:
        check_row_count(file.metadata.num_rows)
        check_size(sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups)), path)
        frame = file.read(_present(file.schema_arrow.names, wanted)).to_pandas(ignore_metadata=True)
    return table_of_frame(frame, wanted, [f"Read {path.name} as Parquet."])


def read_statistical(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """Stata, SPSS or SAS. Declared missing values are missing, and value labels are kept beside the codes."""
    program, function = STATISTICAL[path.suffix.lower()]
    read = getattr(_extra("pyreadstat", "stats", path), function)
    options = {"encoding": data.encoding} if data.encoding else {}
    _, about = read(str(path), metadataonly=True, **options)
    check_row_count(about.number_rows or 0)
    frame, about = read(str(path), usecols=_present(about.column_names, wanted), **options)
    return table_of_frame(frame, wanted, [f"Read {path.name} as {program} data."], about.variable_value_labels)

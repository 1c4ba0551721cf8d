"""Parquet files and Arrow tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from studyrunner.errors import StudyError
from studyrunner.readers.compression import check_size
from studyrunner.readers.headers import locate
from studyrunner.readers.table import (
    Column,
    Table,
    check_row_count,
    column_of_cells,
    column_of_series,
    table_of_columns,
)
from studyrunner.settings import DataSettings


def read_parquet(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    notes = [f"Read {path.name} as Parquet."]
    with _opened(path) as file:
        check_row_count(file.metadata.num_rows, wanted)
        check_size(sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups)), path)
        headers = file.schema_arrow.names
        chosen = {name: headers[position] for name, position in locate(headers, wanted, notes).items()}
        stored = file.read(list(chosen.values()))
    return table_of_columns([_column(name, stored[header], name in wanted) for name, header in chosen.items()], notes)


def _opened(path: Path) -> Any:
    try:
        import pyarrow
        from pyarrow.parquet import ParquetFile
    except ImportError as error:
        raise StudyError(f"Reading {path.suffix} files needs the 'parquet' extra. Run: pip install pyarrow") from error
    try:
        return ParquetFile(path)
    except pyarrow.ArrowNotImplementedError:
        # Some column has a type that pyarrow lacks, as polars' Int128. Without the writer's own list of types, which
        # is under this key in the footer, that column is plain bytes and the others are as they were.
        start, _, end = path.read_bytes().rpartition(b"ARROW:schema")
        return ParquetFile(pyarrow.BufferReader(start + b"ARROW:unread" + end))


def table_of_arrow(table: Any, wanted: Sequence[str]) -> Table:
    """The wanted columns of a pyarrow Table or RecordBatch."""
    check_row_count(table.num_rows, wanted)
    notes: list[str] = []
    positions = locate(table.schema.names, wanted, notes)
    return table_of_columns([_column(name, table.column(at), name in wanted) for name, at in positions.items()], notes)


def _column(name: str, cells: Any, is_used: bool) -> Column:
    import pyarrow

    if is_used and pyarrow.types.is_fixed_size_binary(cells.type):
        return column_of_cells(name, [cell and cell.hex() for cell in cells.to_pylist()])  # an id, if anything
    try:
        return column_of_series(name, cells.to_pandas(integer_object_nulls=True))  # which else become floats
    except (ValueError, OverflowError) as error:
        if is_used:
            raise StudyError(f"{name!r} holds a value that cannot be read ({error}). Correct it.") from error
        return column_of_cells(name, [None] * len(cells))

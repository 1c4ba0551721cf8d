"""Parquet files."""

from collections.abc import Sequence
from pathlib import Path

from studyrunner.errors import StudyError
from studyrunner.readers.compression import check_size
from studyrunner.readers.headers import locate
from studyrunner.readers.table import Table, check_row_count, table_of_frame
from studyrunner.settings import DataSettings


def read_parquet(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError as error:
        raise StudyError(f"Reading {path.suffix} files needs the 'parquet' extra. Run: pip install pyarrow") from error
    with ParquetFile(path) as file:
        check_row_count(file.metadata.num_rows)
        check_size(sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups)), path)
        headers = file.schema_arrow.names
        stored = file.read([headers[position] for position in locate(headers, wanted, []).values()])
    # By default, whole numbers beside a null would become floats.
    frame = stored.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    return table_of_frame(frame, wanted, [f"Read {path.name} as Parquet."])

"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from studyrunner.errors import require
from studyrunner.readers.compression import check_archive
from studyrunner.readers.headers import HEADER_ROWS, EveryColumn, choose_sheet, find_header, locate, name_by_place
from studyrunner.readers.table import Table, check_grid_size, column_of_cells
from studyrunner.settings import DataSettings

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_NUMBER_CELL = re.compile(
    rb"<(?:\w+:)?c [^>]*>\s*(?:<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>)?\s*)?"
    rb"<(?:\w+:)?v>(?P<value>-?[\d.]+(?:[eE][+-]?\d+)?)<"
)


def read_workbook(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """The wanted columns of one sheet. Formulas give the values that were last saved, and an error cell is empty."""
    if zipfile.is_zipfile(path):
        check_archive(path)
    try:
        with path.open("rb") as file:
            return _read(file, path, wanted, data)
    except BaseException as error:  # a panic in the library is no Exception
        if type(error).__name__ not in ("OverflowError", "PanicException"):
            raise
    require(
        path.suffix.lower() in (".xlsx", ".xlsm"),
        f"Some cell of {path.name} is formatted as a date or a time, and is far too large for one. Save it as xlsx.",
    )
    return _read(_with_vast_numbers_unformatted(path), path, wanted, data)


def _with_vast_numbers_unformatted(path: Path) -> IO[bytes]:
    """The library converts whole rows, and fails on one number that is formatted as a date or time and cannot be."""

    def unformatted(cell: re.Match[bytes]) -> bytes:
        return re.sub(rb' s="\d+"', b"", cell[0], count=1) if abs(float(cell["value"])) > 1e8 else cell[0]

    copy = io.BytesIO()
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            target.writestr(name, _NUMBER_CELL.sub(unformatted, content) if "worksheets/" in name else content)
    copy.seek(0)
    return copy


def _read(file: IO[bytes], path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with CalamineWorkbook.from_filelike(file) as book:  # which goes by content, not ending
        titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if data.sheet is not None:
            titles = [choose_sheet(dict.fromkeys(titles, 0), wanted, data.sheet, "sheet")]
        sheets = {title: book.get_sheet_by_name(title, load_merged_cells=False) for title in titles}
    sheets = {title: sheet for title, sheet in sheets.items() if sheet.height} or sheets
    headers = {
        title: find_header([_as_text(row) for row in sheet.to_python(skip_empty_area=False, nrows=HEADER_ROWS)], wanted)
        for title, sheet in sheets.items()
    }
    title = choose_sheet({title: best[0][0] for title, best in headers.items()}, wanted, None, "sheet")
    skipped, rows = headers[title][1], sheets[title].to_python(skip_empty_area=False)
    if isinstance(wanted, EveryColumn):
        return _grid(rows, [f"Read the sheet {title!r} of {path.name}."])
    notes = [f"Read the sheet {title!r} of {path.name}, with its header in row {skipped + 1}."]
    positions = locate(_as_text(rows[skipped] if rows else []), wanted, notes)
    filled = [k for k in range(skipped + 1, len(rows)) if any(str(cell).strip() for cell in rows[k])]
    columns = {name: column_of_cells(name, (rows[k][at] for k in filled)) for name, at in positions.items()}
    return Table(columns, np.array(filled, dtype=int) + 1, notes)


def _grid(rows: Sequence[Sequence[Any]], notes: list[str]) -> Table:
    filled = [k for k, row in enumerate(rows) if any(str(cell).strip() for cell in row)]
    require(filled, "The sheet is empty.")
    check_grid_size(len(filled), len(rows[0]))
    columns = [column_of_cells(name_by_place(at), (rows[k][at] for k in filled)) for at in range(len(rows[0]))]
    return Table({column.name: column for column in columns}, np.array(filled) + 1, notes, is_grid=True)


def _as_text(row: Sequence[Any]) -> list[str]:
    return [str(cell).removesuffix(".0" * isinstance(cell, float)) for cell in row]

"""Excel workbooks."""

from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from studyrunner.readers.compression import check_archive
from studyrunner.readers.headers import HEADER_ROWS, choose_sheet, find_header, locate
from studyrunner.readers.table import Table, column_of_cells
from studyrunner.settings import DataSettings


def read_workbook(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """The wanted columns of one sheet. Formulas give the values that were last saved."""
    import openpyxl

    check_archive(path)
    with path.open("rb") as file, closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        headers = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly, which would cut rows off
            top = [_as_text(row) for row in islice(sheet.iter_rows(values_only=True), HEADER_ROWS)]
            headers[sheet.title] = find_header(top, wanted)
        name = choose_sheet({name: best[0][0] for name, best in headers.items()}, wanted, data.sheet, "sheet")
        skipped = headers[name][1]
        notes = [f"Read the sheet {name!r} of {path.name}, with its header in row {skipped + 1}."]
        rows = enumerate(book[name].iter_rows(values_only=True), 1)
        positions = locate(_as_text(next(islice(rows, skipped, None), (0, ()))[1]), wanted, notes)
        numbers, cells = [], []
        for number, row in rows:
            if any(cell is not None and str(cell).strip() for cell in row):
                numbers.append(number)
                cells.append([row[at] if at < len(row) else None for at in positions.values()])
    columns = {name: column_of_cells(name, (row[k] for row in cells)) for k, name in enumerate(positions)}
    return Table(columns, np.array(numbers, dtype=int), notes)


def _as_text(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]

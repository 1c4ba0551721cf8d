"""CSV, TSV and other delimited text."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.memory import require_memory
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.compression import read_bytes
from studyrunner.readers.encodings import decode
from studyrunner.readers.headers import HEADER_ROWS, EveryColumn, find_header, locate, name_by_place
from studyrunner.readers.table import Column, Table, check_grid_size, check_row_count, trimmed
from studyrunner.settings import DataSettings

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_BATCH_CELLS = 60_000
_LINE = re.compile(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")


def read_delimited(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """The wanted columns. The delimiter and the header row are those under which their names appear."""
    content = read_bytes(path)
    require_memory(2 * len(content), f"Reading {path.name}", "Save only the columns needed, or save it as Parquet.")
    text, encoding = decode(content, data.encoding, wanted)
    del content
    require(text.strip(), f"{path.name} is empty.")
    # At once if it is far over, since lines can be empty or quoted.
    check_row_count(max(text.count("\n"), text.count("\r")) // 3, wanted)
    csv.field_size_limit(2**31 - 1)
    declared = re.match(r'"?sep=(.)"?[,;\t]*[\r\n]', text, re.IGNORECASE)
    head = list(islice(_lines(text), HEADER_ROWS))
    found = {}
    for delimiter in [declared[1]] if declared else _DELIMITERS:
        found[delimiter] = find_header((next(_reader(iter([line]), delimiter), []) for line in head), wanted)
        if len(wanted) > 1 and found[delimiter][0][0] == len(wanted):
            break
    if is_grid := isinstance(wanted, EveryColumn):
        delimiter = max(found, key=lambda d: (found[d][0][0], *_how_well_it_splits(head, d)))
    else:
        delimiter = max(found, key=lambda d: (found[d][0][0], d != " ", found[d][0][1]))
    skipped = int(bool(declared)) if is_grid else found[delimiter][1]
    notes = [f"Read {path.name} as {encoding} text separated by {_DELIMITERS.get(delimiter, repr(delimiter))}."]
    if skipped and not is_grid:
        notes.append(f"The header is on line {skipped + 1}.")
    if delimiter != " ":  # padding after a closing quote, which a strict reader refuses
        text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
    if is_grid:
        return _read_grid(text, skipped, delimiter, notes)
    return _read_rows(text, skipped, delimiter, wanted, notes)


def _how_well_it_splits(head: list[str], delimiter: str) -> tuple[bool, int, bool]:
    """For a file whose names are unknown. Commas and spaces also occur within cells, so they count for less."""
    splits = [len(next(_reader(iter([line.strip("\r\n ")]), delimiter), [])) > 1 for line in head if line.strip()]
    longest_run = max((len(list(run)) for is_split, run in groupby(splits) if is_split), default=0)
    return delimiter != " " and 2 * sum(splits) > len(splits), longest_run, delimiter not in ", "


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _reader(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _records(text: str, skipped: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line on which each non-empty record starts, and its fields."""
    reader = _reader(islice(_lines(text), skipped, None), delimiter, strict=True)
    line = skipped + 1
    try:
        for record in reader:
            if "".join(record).strip():
                yield line, record
            line = skipped + reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        raise StudyError(f"A quotation mark on line {line} is not closed properly. Correct or remove it.") from error


def _has_row_names(text: str, skipped: int, delimiter: str, in_a_grid: bool = False) -> bool:
    """Whether this is R's write.table, which gives the column of row names no header."""
    (_, header), *records = islice(_records(text, skipped, delimiter), 200)
    if not records or any(len(record) != len(header) + 1 for _, record in records):
        return False
    distinct = len({record[0] for _, record in records}) == len(records)
    # With commas, one column of unquoted decimal commas would look the same, but for R's quotes.
    quoted = next(islice(_lines(text), records[0][0] - 1, None)).startswith('"')
    counts_up = len(records) > 2 and all(record[0] == str(k) for k, (_, record) in enumerate(records, 1))
    is_plain = quoted or delimiter != "," or (counts_up and in_a_grid)
    return distinct and any(record[-1].strip() for _, record in records) and is_plain


def _read_grid(text: str, skipped: int, delimiter: str, notes: list[str]) -> Table:
    """Every cell, with short rows filled up. The rows come in batches, which hold far less than their lists would."""
    records = _records(text, skipped, delimiter)
    lines: list[Array] = []
    parts: list[list[Array]] = []  # for each column, its cells in each batch
    count = 0
    while batch := list(islice(records, 1 + _BATCH_CELLS // (len(parts) or 1_000))):
        if not lines and _has_row_names(text, skipped, delimiter, in_a_grid=True):
            batch[0][1].insert(0, "")
        count, width = count + len(batch), max(len(parts), *(len(record) for _, record in batch))
        check_grid_size(count, width)
        parts += [[trimmed([""] * len(earlier)) for earlier in lines] for _ in range(width - len(parts))]
        lines.append(np.array([line for line, _ in batch]))
        for _, record in batch:
            record += [""] * (width - len(record))
        cells = trimmed([cell for _, record in batch for cell in record]).reshape(-1, width)
        for of_column, column in zip(parts, cells.T, strict=True):
            of_column.append(column)
    require(lines, "The file holds no cells.")
    names = map(name_by_place, range(len(parts)))
    columns = {name: Column(name, text=np.concatenate(own)) for name, own in zip(names, parts, strict=True)}
    return Table(columns, np.concatenate(lines), notes, "line", semicolons=delimiter == ";", is_grid=True)


def _read_rows(text: str, skipped: int, delimiter: str, wanted: Sequence[str], notes: list[str]) -> Table:
    records = _records(text, skipped, delimiter)
    header = next(records, (0, []))[1]
    if header and _has_row_names(text, skipped, delimiter):
        header = ["", *header]
        notes.append("The first column holds row names.")
    positions = locate(header, wanted, notes)
    width = max(position for position, name in enumerate(header, 1) if name.strip())
    lines, short = [], []
    pieces = {name: [trimmed([])] for name in positions}
    while batch := list(islice(records, 20_000)):
        for line, record in batch:
            if len(record) > len(header) and any(field.strip() for field in record[len(header) :]):
                raise StudyError(
                    f"Line {line} has {len(record)} fields and the header has {len(header)}. "
                    f"Put quotes around values that hold {delimiter!r}."
                )
            if len(record) < width:
                short.append(line)
                record += [""] * (width - len(record))
            lines.append(line)
        check_row_count(len(lines), wanted)
        for name, position in positions.items():
            pieces[name].append(trimmed([record[position] for _, record in batch]))
    if short:
        warn(
            f"{counted(len(short), 'line')} ended early ({listing(short, 5)}), and the last columns were taken "
            "as empty there. Check that no field is missing in the middle."
        )
    columns = {name: Column(name, text=np.concatenate(parts)) for name, parts in pieces.items()}
    return Table(columns, np.array(lines, dtype=int), notes, "line", semicolons=delimiter == ";")

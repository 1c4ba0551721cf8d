"""CSV, TSV and other delimited text."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.messages import warn
from studyrunner.readers.compression import read_bytes
from studyrunner.readers.encodings import decode
from studyrunner.readers.headers import HEADER_ROWS, find_header, locate
from studyrunner.readers.table import Column, Table, check_row_count, trimmed
from studyrunner.settings import DataSettings

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_LINE = re.compile(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")


def read_delimited(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """The wanted columns. The delimiter and the header row are those under which their names appear."""
    text, encoding = decode(read_bytes(path), data.encoding, wanted)
    require(text.strip(), f"{path.name} is empty.")
    check_row_count(max(text.count("\n"), text.count("\r")) // 3)  # at once if far over; lines can be empty or quoted
    csv.field_size_limit(2**31 - 1)
    declared = re.match(r'"?sep=(.)"?[,;\t]*[\r\n]', text, re.IGNORECASE)
    head = list(islice(_lines(text), HEADER_ROWS))
    found = {}
    for delimiter in [declared[1]] if declared else _DELIMITERS:
        found[delimiter] = find_header((next(_reader(iter([line]), delimiter), []) for line in head), wanted)
        if len(wanted) > 1 and found[delimiter][0][0] == len(wanted):
            break
    delimiter = max(found, key=lambda d: (found[d][0][0], d != " ", found[d][0][1]))
    skipped = found[delimiter][1]
    notes = [f"Read {path.name} as {encoding} text separated by {_DELIMITERS.get(delimiter, repr(delimiter))}."]
    if skipped:
        notes.append(f"The header is on line {skipped + 1}.")
    if delimiter != " ":  # padding after a closing quote, which a strict reader refuses
        text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
    return _read_rows(text, skipped, delimiter, wanted, notes)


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
            if any(field.strip() for field in record):
                yield line, record
            line = skipped + reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        raise StudyError(f"A quotation mark on line {line} is not closed properly. Correct or remove it.") from error


def _has_row_names(text: str, skipped: int, delimiter: str) -> bool:
    """Whether this is R's write.table, which gives the column of row names no header."""
    (_, header), *records = islice(_records(text, skipped, delimiter), 200)
    if not records or any(len(record) != len(header) + 1 for _, record in records):
        return False
    distinct = len({record[0] for _, record in records}) == len(records)
    # With commas, one column of unquoted decimal commas would look the same, but for R's quotes.
    quoted = next(islice(_lines(text), records[0][0] - 1, None)).startswith('"')
    return distinct and any(record[-1].strip() for _, record in records) and (quoted or delimiter != ",")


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
        check_row_count(len(lines))
        for name, position in positions.items():
            pieces[name].append(trimmed([record[position] for _, record in batch]))
    if short:
        warn(
            f"{counted(len(short), 'line')} ended early ({listing(short, 5)}), and the last columns were taken "
            "as empty there. Check that no field is missing in the middle."
        )
    columns = {name: Column(name, text=np.concatenate(parts)) for name, parts in pieces.items()}
    return Table(columns, np.array(lines, dtype=int), notes, "line", semicolons=delimiter == ";")

"""Stata, SPSS and SAS files."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from studyrunner.readers.encodings import LabelDecoder
from studyrunner.readers.headers import locate
from studyrunner.readers.table import Table, check_row_count, column_of_series, table_of_columns
from studyrunner.settings import DataSettings

STATISTICAL = {
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS", "read_por"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
}


def read_statistical(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """The wanted columns, with their value labels and their declared codes for missing."""
    import pyreadstat

    program, function = STATISTICAL[path.suffix.lower()]
    notes, decoder = [f"Read {path.name} as {program} data."], LabelDecoder(data.encoding)
    options: dict[str, Any] = {"user_missing": True} if function == "read_sav" else {}

    def read(spell: Callable[[Any], Any], **more: Any) -> Table:
        load = getattr(pyreadstat, function)
        _, about = load(str(path), metadataonly=True, **options, **more)
        check_row_count(about.number_rows or 0)
        own_notes, columns = list(notes), []
        positions = locate([spell(header) for header in about.column_names], wanted, own_notes)
        headers = {name: about.column_names[position] for name, position in positions.items()}
        frame, about = load(str(path), usecols=list(headers.values()), **options, **more)
        for name, header in headers.items():
            series = frame[header].map(spell) if more and frame[header].dtype.kind in "OT" else frame[header]
            labels = {spell(code): spell(label) for code, label in about.variable_value_labels.get(header, {}).items()}
            missing = [(spell(ends["lo"]), spell(ends["hi"])) for ends in about.missing_ranges.get(header, ())]
            columns.append(
                column_of_series(name, series)
                .declaring(labels, missing)
                .labelled(spell(about.column_names_to_labels.get(header)))
            )
        return table_of_columns(columns, own_notes + decoder.notes)

    if data.encoding is None or function == "read_por":  # which takes no encoding
        try:
            return read(lambda value: value)
        except (UnicodeError, pyreadstat.ReadstatError):
            if function == "read_por":
                raise
    # Latin-1 passes every byte through, and each string is then decoded by itself.
    return read(
        lambda value: decoder.decode(value.encode("latin-1")) if isinstance(value, str) else value,
        encoding="iso-8859-1",
    )

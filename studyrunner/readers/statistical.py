"""Stata, SPSS and SAS files."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from studyrunner.errors import listing
from studyrunner.messages import warn
from studyrunner.readers.dates import SECONDS_A_DAY, dates_as_text, times_as_text
from studyrunner.readers.encodings import LabelDecoder
from studyrunner.readers.headers import locate
from studyrunner.readers.table import (
    Column,
    Table,
    check_row_count,
    column_of_dates,
    column_of_series,
    table_of_columns,
)
from studyrunner.settings import DataSettings

STATISTICAL = {
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS", "read_por"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
}
_ORIGINS = {"Stata": "1960-01-01", "SPSS": "1582-10-14", "SAS": "1960-01-01"}
#: The display formats that make a number a date, with the seconds in one unit of that number.
_DATE_FORMATS: dict[str, dict[str, float]] = {
    "Stata": {r"%-?t?d.*": SECONDS_A_DAY, r"%-?t[cC].*": 0.001},
    "SPSS": {r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS)[\d.]*": 1},
    "SAS": {
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|WEEKDAT[EX]|WORDDAT[EX]|MONYY|([BE]|IS)8601DA)[\d.]*": SECONDS_A_DAY,
        r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|([BE]|IS)8601D[NT])[\d.]*": 1,
    },
}
_TIME_FORMATS = r"(D?TIME|TOD|HHMM|TIMEAMPM|([BE]|IS)8601TM)[\d.]*"
#: SAS's own formats for plain numbers and text. Any other may be a user's, whose labels are in a catalog.
_PLAIN_SAS_FORMATS = r"\$?(BEST|CHAR|COMMAX?|DOLLARX?|PERCENT|NUMX|[DEFZ])?[\d.]*"


def read_statistical(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """The wanted columns, with their value labels and their declared codes for missing."""
    import pyreadstat

    program, function = STATISTICAL[path.suffix.lower()]
    notes, decoder = [f"Read {path.name} as {program} data."], LabelDecoder(data.encoding)
    # The library's own conversion knows few date formats, and fails for the whole file on one impossible date.
    options = {"disable_datetime_conversion": True} | ({"user_missing": True} if function == "read_sav" else {})

    def read(spell: Callable[[Any], Any], **more: Any) -> Table:
        load = getattr(pyreadstat, function)
        _, about = load(str(path), metadataonly=True, **options, **more)
        check_row_count(about.number_rows or 0, wanted)
        own_notes = list(notes)
        positions = locate([spell(header) for header in about.column_names], wanted, own_notes)
        headers = {name: about.column_names[position] for name, position in positions.items()}
        frame, about = load(str(path), usecols=list(headers.values()), **options, **more)
        if more:
            frame = frame.apply(lambda series: series.map(spell) if series.dtype.kind in "OT" else series)
        columns = [_column(name, frame[header], about, program, spell) for name, header in headers.items()]
        if program == "SAS":
            used = (column for column in columns if column.name in wanted)
            _warn_of_catalog(path, {column: about.original_variable_types.get(headers[column.name]) for column in used})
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


def _column(name: str, series: pd.Series, about: Any, program: str, spell: Callable[[Any], Any]) -> Column:
    """`about` is pyreadstat's account of the file, and `spell` decodes a text in it."""
    header = series.name
    labels = {spell(code): spell(label) for code, label in about.variable_value_labels.get(header, {}).items()}
    missing = [(spell(ends["lo"]), spell(ends["hi"])) for ends in about.missing_ranges.get(header, ())]
    if about.readstat_variable_types.get(header) == "float":
        series = series.astype(np.float32)
    column = None
    if about.readstat_variable_types.get(header) != "string":
        column = _dated(name, series, about.original_variable_types.get(header) or "", program, missing)
    if column is None:
        column = column_of_series(name, series).declaring(labels, missing)
    return column.labelled(spell(about.column_names_to_labels.get(header)))


def _dated(name: str, series: pd.Series, form: str, program: str, missing: list[tuple[Any, Any]]) -> Column | None:
    """The column as dates or times, if its display format says that it is."""
    is_time = program != "Stata" and re.fullmatch(_TIME_FORMATS, form)
    units = (seconds for pattern, seconds in _DATE_FORMATS[program].items() if re.fullmatch(pattern, form))
    if (unit := 1 if is_time else next(units, None)) is None:
        return None
    counts = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    for low, high in missing:
        counts[(counts >= low) & (counts <= high)] = np.nan
    if not is_time:
        return column_of_dates(name, dates_as_text(counts * unit, _ORIGINS[program]))
    return None if (times := times_as_text(counts)) is None else column_of_dates(name, times)


def _warn_of_catalog(path: Path, formats: dict[Column, str | None]) -> None:
    """SAS keeps value labels in a file of their own, which a record's hash would not cover."""
    coded = [
        f"{column.name!r} ({form})"
        for column, form in formats.items()
        if form and not column.is_dated and not re.fullmatch(_PLAIN_SAS_FORMATS, form)
    ]
    catalogs = sorted(file.name for file in path.parent.iterdir() if file.suffix.lower() == ".sas7bcat")
    if coded or catalogs:
        unread = f"SAS format catalogs{f', such as {catalogs[0]},' if catalogs else ''} are not read"
        warn(
            f"{unread}, so {listing(coded) or 'any column with value labels'} is taken by its codes. Check which code "
            "is which, and use data.treated, data.categorical and data.missing_codes for what the labels would say."
        )

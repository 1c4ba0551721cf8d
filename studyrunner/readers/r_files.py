"""The data frames in RDS and RData files."""

import datetime
import math
import zoneinfo
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.messages import collect_warnings, warn
from studyrunner.readers.compression import read_bytes
from studyrunner.readers.dates import SECONDS_A_DAY, dates_as_text, times_as_text
from studyrunner.readers.encodings import LabelDecoder
from studyrunner.readers.headers import choose_sheet, count_found, locate
from studyrunner.readers.precision import typed_number
from studyrunner.readers.r_objects import NA_INTEGER, RObject, parse
from studyrunner.readers.table import (
    Code,
    Column,
    Table,
    column_of_dates,
    column_of_floats,
    column_of_integers,
    column_of_levels,
    table_of_columns,
    trimmed,
)
from studyrunner.settings import DataSettings


def read_r(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """One data frame. Whatever else a workspace holds is passed over, and so are the columns that are not wanted."""
    decoder = LabelDecoder(data.encoding)
    try:
        saved = parse(read_bytes(path), decoder.decode)
    except RecursionError as error:
        raise StudyError(
            f"{path.name} holds an object that is nested too deeply. In R, save the table alone with saveRDS()."
        ) from error
    objects = saved.value if saved.kind == "pairs" else [(path.stem, saved)]
    frames = {
        str(name): item for name, item in objects if item.kind == "list" and "data.frame" in item.strings("class")
    }
    headers = {name: [header or "" for header in frame.strings("names")] for name, frame in frames.items()}
    name = choose_sheet(
        {name: count_found(names, wanted) for name, names in headers.items()}, wanted, data.sheet, "data frame"
    )
    notes = [f"Read the data frame {name!r} of {path.name}.", *decoder.notes]
    positions = locate(headers[name], wanted, notes)
    described, columns = _variable_labels(frames[name], headers[name]), []
    for column_name, at in positions.items():
        vector = frames[name].value[at]
        if column_name in wanted or _is_plain(vector):
            labels = vector.strings("label") or [described.get(headers[name][at])]  # as haven keeps it, or foreign
            with nullcontext() if column_name in wanted else collect_warnings():
                columns.append(_column(column_name, vector).labelled(labels[0]))
    return table_of_columns(columns, notes)


def _variable_labels(frame: RObject, headers: list[str]) -> dict[str | None, str | None]:
    """By column. R keeps the list as it is when columns are removed, so a position counts only if none was."""
    for attribute in ("var.labels", "variable.labels"):
        if labels := frame.strings(attribute):
            names = frame.attributes[attribute].strings("names") or headers
            return dict(zip(names, labels, strict=True)) if len(names) == len(labels) else {}
    return {}


def _zone(name: str, vector: RObject) -> datetime.tzinfo | None:
    """The time zone that R shows a column in. Without one R uses the machine's, and here it is UTC."""
    zone = next(iter(vector.strings("tzone")), None)
    if not zone:
        warn(f"{name!r} has no time zone, so its times are read in UTC. If they were local, set its tzone in R.")
    if not zone or zone in ("UTC", "GMT"):
        return None
    try:
        return zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        warn(f"The time zone of {name!r}, {zone}, is not known here, so its times are in UTC. Run: pip install tzdata")
        return None


def _dated(name: str, vector: RObject) -> Column | None:
    classes = vector.strings("class")
    if vector.kind not in ("integer", "double") or not {"Date", "POSIXct", "hms"} & set(classes):
        return None
    with np.errstate(invalid="ignore"):
        counts = np.where((vector.value == NA_INTEGER) | np.isnan(vector.value), np.nan, vector.value)
    if "Date" in classes:
        return column_of_dates(name, dates_as_text(np.floor(counts) * SECONDS_A_DAY, "1970-01-01"), per_day=1)
    texts = times_as_text(counts) if "hms" in classes else dates_as_text(counts, "1970-01-01", _zone(name, vector))
    return None if texts is None else column_of_dates(name, texts, per_day=SECONDS_A_DAY)


def _shape(vector: RObject) -> list[int]:
    return vector.attributes["dim"].value.tolist() if "dim" in vector.attributes else []


def _is_plain(vector: RObject) -> bool:
    return vector.kind in ("logical", "integer", "double", "character") and math.prod(_shape(vector)[1:]) == 1


def _column(name: str, vector: RObject) -> Column:
    if not _is_plain(vector):
        shape = _shape(vector)
        what = f"a matrix of {math.prod(shape[1:])} columns" if len(shape) > 1 else "a list, a nested table or the like"
        raise StudyError(f"{name!r} is {what}, and not one value for each row. In R, make plain columns of it.")
    if (dated := _dated(name, vector)) is not None:
        return dated
    classes, values = vector.strings("class"), vector.value
    if "factor" in classes:
        return column_of_levels(name, np.where(values == NA_INTEGER, 0, values) - 1, vector.strings("levels"))
    if vector.kind == "character":
        column = Column(name, text=trimmed([cell or "" for cell in values]))
    elif "integer64" in classes:  # whose bits R keeps in doubles
        column = column_of_integers(name, values.view(np.int64), values.view(np.int64) == -(2**63))
    else:
        column = (
            column_of_floats(name, values)
            if vector.kind == "double"
            else column_of_integers(name, values, values == NA_INTEGER)
        )
    # As the packages haven and foreign keep SPSS's and Stata's labels and codes for missing.
    labelled = vector.attributes.get("labels") or vector.attributes.get("value.labels")
    labels = dict(zip(_codes(labelled), labelled.strings("names"), strict=False)) if labelled else {}
    missing = [(code, code) for code in _codes(vector.attributes.get("na_values"))]
    if len(ends := _codes(vector.attributes.get("na_range"))) == 2:
        missing.append((ends[0], ends[1]))
    return column.declaring({code: label for code, label in labels.items() if label}, missing)


def _codes(vector: RObject | None) -> list[Code]:
    if vector is None or vector.kind not in ("integer", "double", "character"):
        return []
    return (
        [code or "" for code in vector.value]
        if vector.kind == "character"
        else [*map(typed_number, vector.value.tolist())]
    )

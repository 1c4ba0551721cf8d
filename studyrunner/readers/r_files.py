"""RDS and RData files. They are parsed as data: no R code runs."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from studyrunner.errors import require
from studyrunner.readers.compression import read_bytes
from studyrunner.readers.headers import choose_sheet, count_found
from studyrunner.readers.table import Table, table_of_frame
from studyrunner.settings import DataSettings


class _Labelled(NamedTuple):
    """A column that the R package haven imported with value labels."""

    values: Any
    codes: list[float]


class _Frame(NamedTuple):
    frame: pd.DataFrame
    value_labels: dict[str, dict[float, str]]


def _labelled(values: Any, attributes: Mapping[str, Any]) -> _Labelled:
    return _Labelled(values, np.asarray(attributes.get("labels", [])).tolist())


def _frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> _Frame:
    from rdata.conversion import dataframe_constructor

    labelled = {str(name): column for name, column in columns.items() if isinstance(column, _Labelled)}
    plain = {**columns, **{name: column.values for name, column in labelled.items()}}
    # Selected by the stored names, so that a duplicated one stays duplicated and is noticed.
    frame = dataframe_constructor(plain, attributes)[list(attributes["names"])]
    return _Frame(
        frame,
        {name: {code: str(code).removesuffix(".0") for code in column.codes} for name, column in labelled.items()},
    )


def _saved_objects(node: Any) -> Iterator[tuple[Any, Any]]:
    """The name and value, both unconverted, of each entry in an RData file's chain."""
    while node.tag is not None:
        yield node.tag, node.value[0]
        node = node.value[1]


def read_r(path: Path, wanted: Sequence[str], data: DataSettings) -> Table:
    """One data frame. A saved workspace's functions and models are passed over."""
    import rdata

    single, frames, unread = path.suffix.lower() == ".rds", {}, []
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": _frame, "haven_labelled": _labelled}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tibbles and data.tables are announced as being read as data frames
        parsed = rdata.parser.parse_data(read_bytes(path), extension=".rds" if single else ".rda")

        def convert(item: Any) -> Any:
            whole = dataclasses.replace(parsed, object=item)
            return rdata.conversion.convert(whole, classes, default_encoding=data.encoding)

        for tag, item in [(None, parsed.object)] if single else _saved_objects(parsed.object):
            name = path.stem if tag is None else str(convert(tag))
            try:
                if isinstance(converted := convert(item), _Frame):
                    frames[name] = converted
            except Exception:  # what cannot be converted matters only if no data frame can
                unread.append(name)
    found = {name: count_found([str(header) for header in item.frame], wanted) for name, item in frames.items()}
    require(
        not unread or len(wanted) in found.values(),
        f"{path.name} has no readable data frame with these columns; {', '.join(unread)} cannot be read. "
        "In R, save the table alone with write.csv().",
    )
    name = choose_sheet(found, wanted, data.sheet, "data frame")
    frame, value_labels = frames[name]
    return table_of_frame(frame, wanted, [f"Read the data frame {name!r} of {path.name}."], value_labels)

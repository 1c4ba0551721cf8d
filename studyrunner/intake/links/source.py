"""Where a study's links are."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from studyrunner.errors import require
from studyrunner.plugin import EdgeColumns
from studyrunner.readers.files import read_table
from studyrunner.readers.frames import read_frame
from studyrunner.readers.graphs import GRAPHS, is_graph, read_graph
from studyrunner.readers.table import Read, Table
from studyrunner.settings import DataSettings


class LinkSource(NamedTuple):
    """A table to `read`, a sparse `matrix` or a `graph`. With none of those, links are columns of the units' table."""

    columns: EdgeColumns
    where: str | None
    read: Read | None = None
    matrix: sparse.sparray | None = None
    graph: Any = None
    notes: tuple[str, ...] = ()
    prepare: Callable[[Table], Table] | None = None  # what to do to a table once its header is known
    layout: str = ""  # what to tell the user if a column is not found


def link_source(
    columns: EdgeColumns | None, where: str | None, data: DataSettings, given: Any = None
) -> LinkSource | None:
    """`given` is a frame, a matrix or a graph. Without one, the links are in the file that the `columns` name."""
    if columns is None:
        return None
    source = LinkSource(columns, where)
    if sparse.issparse(given):
        return source._replace(matrix=given)
    if is_graph(given):
        return source._replace(graph=given)
    if given is not None:
        frame = pd.DataFrame(given) if isinstance(given, np.ndarray) and given.ndim == 2 else given
        return source._replace(read=functools.partial(read_frame, frame))
    if columns.path is None:
        require(
            columns.targets,
            "Set neighbours.path to the file of links (in analyze, give edge_table). If the data's own columns name "
            "each unit's neighbours, list them in neighbours.target.",
        )
        return source
    path = Path(columns.path)
    require(path.is_file(), f"The file {path} does not exist. Check neighbours.path.")
    if kind := GRAPHS.get(path.suffix.lower()):
        return source._replace(graph=read_graph(path, data.encoding), notes=(f"Read {path.name} as {kind}.",))
    return source._replace(read=functools.partial(read_table, dataclasses.replace(data, path=str(path), sheet=None)))

"""A table of links, as people save them, to the network of a study's units."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.cells import distinct_cells
from studyrunner.intake.missing_codes import without_missing_codes
from studyrunner.intake.variables import NO_ID
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import EdgeColumns, Network
from studyrunner.readers.headers import AndTheRest
from studyrunner.readers.table import Column, Read, Table
from studyrunner.settings import DataSettings

_BLANK, _UNKNOWN = -1, -2
_SOURCE_HEADERS = ("source", "from", "ego", "sender")
_TARGET_HEADERS = ("target", "to", "alter", "receiver")
_TRAILING_ZEROS = re.compile(r"^([-+]?\d+)[.,]0+$")


class EdgeTable(NamedTuple):
    """Where the links are: in a table to `read`, or in a `matrix` over the rows of the study's own."""

    columns: EdgeColumns
    read: Read | None = None
    matrix: sparse.sparray | None = None


def edge_table(
    columns: EdgeColumns | None, read: Read | None, read_units: Read, data: DataSettings
) -> EdgeTable | None:
    """Without a table of their own to `read`, the links are columns of the units' table."""
    if columns is None or read is not None:
        return columns and EdgeTable(columns, read)
    require(
        columns.targets,
        "Set neighbours.path to the file of links (in analyze, give edge_table). If the data's own columns name each "
        "unit's neighbours, list them in neighbours.target.",
    )
    return EdgeTable(columns._replace(source=columns.source or data.id), read_units)


class _Listed(NamedTuple):
    """Links as they were listed. The ends are positions among the table's rows, or _BLANK or _UNKNOWN."""

    source: Array
    target: Array
    strangers: list[str]  # the unknown ids, commonest first


def network_of(edges: EdgeTable, data: DataSettings, table: Table, units: Array, notes: list[str]) -> Network:
    """For the `units` at these positions among the rows of the whole `table`."""
    directed = edges.columns.directed
    if edges.matrix is None:
        listed = _read_links(edges, data, table, notes)
    else:
        listed, directed = _of_matrix(edges.matrix, len(table.rows)), directed is not False
    is_link = (listed.source != _BLANK) & (listed.target != _BLANK)
    source, target = listed.source[is_link], listed.target[is_link]
    is_known = (source >= 0) & (target >= 0)
    is_self = is_known & (source == target)
    require(
        is_known.sum() > is_self.sum(),
        f"No link joins two values of {data.id!r}, whose first is {_ids(table, data)[0]!r}. The links name "
        f"{listing(map(repr, listed.strangers), 3) or 'no two different units'}. Check neighbours.source, "
        "neighbours.target and data.id."
        if edges.matrix is None
        else "The matrix links no two different units.",
    )
    links = Network.of_links(len(table.rows), source[is_known], target[is_known]).matrix
    passed_over = {
        "blank": (~is_link).sum(),
        "link to oneself": is_self.sum(),
        "repeat": (is_known & ~is_self).sum() - links.nnz,
    }
    said = [f"{count:,} {_plural(kind, count)}" for kind, count in passed_over.items() if count]
    also = f", and also {listing(said)}, which are passed over" if said else ""
    notes.append(f"There are {counted(links.nnz, 'link')} between the table's units{also}.")
    links, directed = _with_direction(links, directed, notes)
    inside = sparse.csr_array(links[units][:, units]) if len(units) < len(table.rows) else links
    is_unit = np.isin(np.arange(len(table.rows) + 2), units)  # the last two stand for the negative codes
    outward = is_unit[source] & (target == _UNKNOWN)
    if not directed:
        outward |= is_unit[target] & (source == _UNKNOWN)
    if (~is_known).sum() > is_known.sum():
        warn(
            f"Only {is_known.mean():.0%} of the links join two values of {data.id!r}. Check neighbours.source and "
            "neighbours.target."
        )
    _tell_of_outsiders(int(outward.sum()), int((~is_known & ~outward).sum()), listed.strangers, str(data.id), notes)
    if cut := links[units].nnz - inside.nnz:
        warn(
            f"{counted(cut, 'link')} to rows that data.where or missing values leave out are ignored, and so is any "
            "effect of those rows' treatments. To keep them as neighbours, choose whose outcomes count with "
            "data.target instead."
        )
    return Network(inside)


def _plural(kind: str, count: int) -> str:
    return kind if count == 1 else re.sub(r"^\w+", r"\g<0>s", kind)


def _tell_of_outsiders(outward: int, others: int, strangers: list[str], key: str, notes: list[str]) -> None:
    if others:
        notes.append(f"{counted(others, 'more link')} would affect only units that are not in the table.")
    if outward:
        warn(
            f"{counted(outward, 'link')} to ids that are not in the table ({listing(map(repr, strangers), 3)}) are "
            "ignored, and so is any effect of those people's treatments. Add their rows if you have them. If such an "
            f"id means nobody, list it in data.missing_codes, as {key}=CODE."
        )


def _with_direction(links: sparse.csr_array, directed: bool | None, notes: list[str]) -> tuple[sparse.csr_array, bool]:
    mutual = links.multiply(links.T).nnz
    if mutual == links.nnz:
        notes.append("Every link is listed both ways.")
        return links, bool(directed)
    if directed is None:
        directed = mutual > 0
        seen = f"Only {mutual / links.nnz:.0%} of the links are" if directed else "No link is"
        warn(
            f"{seen} listed both ways, so they are taken to be {'directed' if directed else 'undirected'}. "
            f"Set neighbours.directed={str(directed).lower()} to confirm that, or {str(not directed).lower()}."
        )
    if directed:
        notes.append("The links are directed: a source's outcome may depend on its targets' treatments.")
        return links, True
    notes.append("The links are undirected, so each counts both ways.")
    return sparse.csr_array(links.maximum(links.T)), False


def _of_matrix(matrix: sparse.sparray, size: int) -> _Listed:
    require(
        matrix.shape == (size, size),
        f"The matrix of links is {matrix.shape[0]:,} by {matrix.shape[-1]:,}. It needs a row and a column for each of "
        f"the table's {size:,} rows, in their order.",
    )
    source, target = matrix.nonzero()
    return _Listed(source, target, [])


def _spelled(column: Column) -> tuple[Array, list[str]]:
    """Each cell's position among the distinct ones, and those as ids: 12.0 is 12."""
    codes, distinct = distinct_cells(column)
    return codes, [_TRAILING_ZEROS.sub(r"\1", cell) if cell.endswith("0") else cell for cell in distinct]


def _ids(table: Table, data: DataSettings) -> pd.Index:
    codes, distinct = _spelled(table.columns[str(data.id)])
    ids = pd.Index(np.array(distinct, dtype=object)[codes], dtype=object)
    if (wrong := ids.duplicated(keep=False) | (ids == "")).any():
        raise StudyError(
            f"data.id must name each unit once, and {data.id!r} is repeated or missing in {table.where(wrong)}."
        )
    return ids


def _read_links(edges: EdgeTable, data: DataSettings, table: Table, notes: list[str]) -> _Listed:
    require(data.id is not None, "Links name units by their ids. Set data.id to the column that holds those.")
    assert edges.read is not None
    ids, (_, source, targets, _) = _ids(table, data), edges.columns
    named = [*filter(None, [source]), *(targets or ())]
    try:
        links = edges.read(named if source and targets else AndTheRest(named))
        for_nobody = [
            entry.removeprefix(f"{data.id}=") for entry in data.missing_codes if entry.startswith(f"{data.id}=")
        ]
        links = without_missing_codes(
            links, [*data.missing_codes, *(f"{name}={code}" for name in links.columns for code in for_nobody)]
        )
        require(len(links.rows), "The table has a header and no rows.")
        filled = [name for name, column in links.columns.items() if any(distinct_cells(column)[1])]
        source, targets = _ends(filled, source, targets, ids)
    except StudyError as error:
        message = str(error).replace("Set data.sheet.", "Save the one that you mean as a file of its own.")
        raise StudyError(f"In the table of links: {message}") from error
    notes.extend([*links.notes, f"Each link goes from {source!r} to {listing(map(repr, targets))}."])
    strangers: dict[str, int] = {}

    def positions(name: str) -> Array:
        codes, distinct = _spelled(links.columns[name])
        found, times = ids.get_indexer(pd.Index(distinct, dtype=object)), np.bincount(codes, minlength=len(distinct))
        for position in np.flatnonzero(found < 0):
            if distinct[position].lower() not in NO_ID:
                found[position] = _UNKNOWN
                strangers[distinct[position]] = strangers.get(distinct[position], 0) + times[position]
        return found[codes]

    ends = np.tile(positions(source), len(targets)), np.concatenate([positions(name) for name in targets])
    return _Listed(*ends, sorted(strangers, key=lambda name: -strangers[name]))


def _ends(
    headers: list[str], source: str | None, targets: tuple[str, ...] | None, ids: pd.Index
) -> tuple[str, tuple[str, ...]]:
    """By default those with the usual headers, or else the first two, and any more numbered as the second is."""
    free = [name for name in headers if name != source and name not in (targets or ()) and name != "Unnamed: 0"]
    require(len(free) >= (source is None) + (targets is None), "It needs two columns: a unit, and its neighbour.")
    require(
        source or targets or not set(free[:2]) <= set(ids),
        f"Its first line ({', '.join(free[:2])}) is a link. Add a header above it, such as source,target.",
    )
    free.sort(key=lambda name: name.lower() not in _TARGET_HEADERS)
    if source is None:
        unclaimed = [name for name in free if name.lower() not in _TARGET_HEADERS] or free
        source = min(unclaimed, key=lambda name: name.lower() not in _SOURCE_HEADERS)
        free.remove(source)
    if targets is None:
        stem = free[0].rstrip("0123456789")
        targets = tuple(name for name in free if name == free[0] or (name.rstrip("0123456789") == stem != free[0]))
    return source, targets

"""The links' weights, lengths and kinds, for the neighbours that ask for those."""

import numpy as np

from studyrunner.consoles import quoted
from studyrunner.errors import counted, require
from studyrunner.intake.links.listed import Listed
from studyrunner.intake.values.cells import spell
from studyrunner.intake.values.missing_codes import without_missing_codes
from studyrunner.intake.values.variables import Variable, VariableReader
from studyrunner.numerics import Array
from studyrunner.plugin import EdgeColumns, LinkList, column_code
from studyrunner.settings import DataSettings


def end_columns(columns: EdgeColumns) -> list[str]:
    """Those that the settings name as the links' ends."""
    return [*filter(None, [columns.source]), *(columns.targets or ())]


def value_columns(columns: EdgeColumns) -> list[str]:
    return list(dict.fromkeys(filter(None, [columns.weight, columns.length, columns.kind])))


def valued_links(listed: Listed, columns: EdgeColumns, data: DataSettings) -> LinkList:
    """Each link between two different rows of the units' table, once for each direction and kind that is listed."""
    names = value_columns(columns)
    require(
        listed.targets.shape[1] == 1,
        f"{names[0]!r} cannot describe links that share a row. Save the table with a row for each link.",
    )
    for name in names:
        require(
            name in listed.others.columns or (name, listed.others.row_word) != ("value", "entry"),
            "Every entry of the matrix is 1, so it gives the links no values. Remove the setting that names value.",
        )
        require(
            name in listed.others.columns,
            f"There is no column {name!r} beside the links' ends. A matrix's entries are called value.",
        )
    (unit, neighbour), table = listed.ends, listed.others
    is_link = (unit >= 0) & (neighbour >= 0) & (unit != neighbour)
    table = without_missing_codes(table if is_link.all() else table.take(is_link), data.missing_codes)
    reader = VariableReader(table, data.decimal, [name for name in names if name != columns.kind])

    def checked(name: str, variable: Variable) -> Variable:
        require(
            not variable.missing.any(),
            f"{name!r} is blank in {table.where(variable.missing)}. Fill it in, or leave those links out with "
            f"{quoted(f'neighbours.where=not missing({column_code(name)})')}.",
        )
        return variable

    def amounts(name: str | None) -> Array | None:
        if name is None:
            return None
        values = checked(name, reader.number(name)).values
        require(
            values.min(initial=0) >= 0,
            f"{name!r} is negative in {table.where(values < 0)}. Correct it, or leave those links out with "
            "neighbours.where.",
        )
        return values

    unit, neighbour = (end[is_link].astype(np.int32) for end in (unit, neighbour))
    links = LinkList(unit, neighbour, amounts(columns.weight), amounts(columns.length))
    if columns.kind is not None:
        kinds, kind = np.unique(checked(columns.kind, reader.label(columns.kind)).labels, return_inverse=True)
        labels = reader.value_labels(columns.kind)
        cells = [value if isinstance(value, str) else spell(value) for value in kinds.tolist()]
        is_coded = [cell not in labels and not cell[:1].isalpha() for cell in cells]
        words = [
            f"{columns.kind}={cell}" if coded else labels.get(cell, cell)
            for cell, coded in zip(cells, is_coded, strict=True)
        ]
        links = links._replace(kind=kind, kinds=tuple(words))
    keys = _keys(links, links.unit, links.neighbour)
    order = np.argsort(keys, kind="stable")
    is_repeat = np.diff(keys[order]) == 0
    repeats, earlier = order[1:][is_repeat], order[:-1][is_repeat]
    for column, values in ((columns.weight, links.weight), (columns.length, links.length)):
        differs = np.zeros(len(keys), dtype=bool)
        if values is not None:
            differs[repeats] = ~np.isclose(values[repeats], values[earlier], rtol=1e-6, atol=0)
        require(
            not differs.any(),
            f"{counted(int(differs.sum()), 'link')} listed again with another {column!r}: see {table.where(differs)}. "
            "List each link once, with its whole value, or choose among the rows with neighbours.where.",
        )
    listed.others.notes.append(f"The links take their values from {', '.join(map(repr, names))}.")
    return links.only(np.delete(np.arange(len(keys)), repeats)) if len(repeats) else links


def _keys(links: LinkList, first: Array, second: Array) -> Array:
    """A number for each ordered pair of units in each kind."""
    size = int(max(links.unit.max(initial=0), links.neighbour.max(initial=0))) + 1
    pairs = first.astype(np.int64) * size + second
    return pairs if links.kind is None else pairs * len(links.kinds) + links.kind


def both_ways(links: LinkList, in_each_kind: bool) -> LinkList:
    """With the reverse of each link that lacks one. Unless `in_each_kind`, a reverse of another kind will do."""
    compared = links if in_each_kind else links._replace(kind=None)
    is_lone = ~np.isin(_keys(compared, links.neighbour, links.unit), _keys(compared, links.unit, links.neighbour))
    lone = links.only(is_lone)
    back = lone._replace(unit=lone.neighbour, neighbour=lone.unit)
    return LinkList._make(
        np.append(own, np.asarray(more)) if isinstance(own, np.ndarray) else own
        for own, more in zip(links, back, strict=True)
    )


def among_units(links: LinkList, units: Array, n_rows: int) -> LinkList:
    """For the `units` at these positions among the table's rows."""
    if len(units) == n_rows:
        return links
    position = np.full(n_rows, -1, dtype=np.int32)
    position[units] = np.arange(len(units))
    links = links._replace(unit=position[links.unit], neighbour=position[links.neighbour])
    return links.only((links.unit >= 0) & (links.neighbour >= 0))

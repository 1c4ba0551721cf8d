"""Links as the edges of a graph of networkx."""

import dataclasses
from typing import Any

import numpy as np

from studyrunner.errors import require, unknown
from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.links.ends import Ends
from studyrunner.intake.links.listed import Listed
from studyrunner.intake.links.tables import of_columns
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.intake.values.combinations import joined_label
from studyrunner.intake.values.header_words import says
from studyrunner.readers.table import Column, Table, column_of_cells
from studyrunner.settings import DataSettings

_ENDS = Ends("source", ("target",))


def of_graph(graph: Any, where: Condition | None, ids: UnitIds, data: DataSettings, notes: list[str]) -> Listed:
    """The attributes of its edges are the other columns."""
    edges = list(graph.edges(data=True))
    require(edges, "The graph has no edges.")
    labels, place = _node_labels(graph, ids, notes), {node: k for k, node in enumerate(graph)}
    attributes = dict.fromkeys(str(name) for *_, values in edges for name in values)
    columns = {name: column_of_cells(name, (values.get(name) for *_, values in edges)) for name in attributes}
    for end, name in enumerate([_ENDS.source, *_ENDS.targets]):
        columns[name] = dataclasses.replace(labels[np.array([place[edge[end]] for edge in edges])], name=name)
    for name in set(where.columns if where else ()) - set(columns):
        raise unknown("attribute of the edges", name, columns)
    listed = of_columns(Table(columns, np.arange(1, len(edges) + 1), notes, "edge"), _ENDS, {}, where, ids, data)
    return dataclasses.replace(listed, directed=graph.is_directed())


def _node_labels(graph: Any, ids: UnitIds, notes: list[str]) -> Column:
    """The nodes themselves, or an attribute that holds the ids. igraph numbers its nodes and keeps a name for each."""
    nodes = list(graph.nodes(data=True))
    options = {"": [joined_label(node) if isinstance(node, tuple) else node for node, _ in nodes]}
    attributes = dict.fromkeys(name for _, values in nodes for name in values)
    for name in (name for name in attributes if name == ids.own.name or says(r"id\b|^(name|label)$", str(name))):
        options[name] = [values.get(name) for _, values in nodes]
    if ids.scopes and all(name in values for _, values in nodes for name in ids.parts):
        options["/".join(ids.parts)] = [joined_label(values[name] for name in ids.parts) for _, values in nodes]
    columns = {name: column_of_cells(name, cells) for name, cells in options.items()}

    def fit(name: str) -> tuple[int, bool]:
        """Nodes that only count up are the likelier to match by accident."""
        found = ids.whole.find(columns[name], checked=False).positions
        counts_up = [str(node) for node, _ in nodes] in (
            [str(start + k) for k in range(len(nodes))] for start in (0, 1)
        )
        return len(np.unique(found[found >= 0])), (name != "") == counts_up

    if best := max(columns, key=fit):
        notes.append(f"The graph's nodes are known by their attribute {best!r}.")
    return columns[best]

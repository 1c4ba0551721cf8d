"""Links as a matrix in a file or in memory, and as a graph."""

import sys
from pathlib import Path

import networkx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from link_layouts import Village, write_table
from studyrunner import StudyError, limits
from support import notes_of, warnings_of

VILLAGE = Village.drawn()
CELLS = VILLAGE.matrix().to_numpy()
SHUFFLED = np.random.default_rng(0).permutation(len(CELLS))
UNCLUSTERED = {"cluster": None, "clustering": "none", "inference": "network"}


def r_table(matrix, name):
    lines = [" ".join(f'"{label}"' for label in matrix.columns)]
    Path(name).write_text(
        "\n".join(lines + [f'"{label}" ' + " ".join(map(str, row)) for label, row in matrix.iterrows()])
    )


LABELLED = {
    "m.csv": lambda matrix, name: matrix.to_csv(name),
    "corner.csv": lambda matrix, name: matrix.rename_axis("id").to_csv(name, sep=";"),
    "no_row_labels.csv": lambda matrix, name: matrix.to_csv(name, index=False),
    "other_order.csv": lambda matrix, name: matrix.iloc[:, ::-1].to_csv(name),
    "blanks.csv": lambda matrix, name: matrix.mask(matrix == 0).to_csv(name),
    "truth.csv": lambda matrix, name: matrix.astype(bool).to_csv(name),
    "weights.csv": lambda matrix, name: (matrix * (1 + np.arange(len(matrix)) % 5)).to_csv(name),
    "r_names.csv": lambda matrix, name: matrix.rename(columns=lambda k: k if isinstance(k, str) else f"X{k}").to_csv(
        name
    ),
    "r.txt": r_table,
    "m.xlsx": lambda matrix, name: matrix.to_excel(name),
}


@pytest.mark.parametrize("file", LABELLED)
@pytest.mark.parametrize("ids", ["from 1", "from 0", "long", "text"])
def test_a_labelled_matrix_is_matched_by_id(ids, file):
    village = Village.drawn(ids=ids)
    LABELLED[file](village.matrix().iloc[SHUFFLED, SHUFFLED], file)
    found = village.analysed(file)
    assert village.is_read_in(found) and "link" not in warnings_of(found), notes_of(found)


def test_so_is_a_frame_and_a_matrix_of_only_some_units():
    assert VILLAGE.is_read_in(VILLAGE.analysed(VILLAGE.matrix().iloc[SHUFFLED, SHUFFLED]))
    named = VILLAGE.matrix().loc[:, CELLS.any(axis=0)]
    assert named.shape[1] < len(named) and VILLAGE.is_read_in(VILLAGE.analysed(named))


UNLABELLED = {
    "sparse": lambda: sparse.csr_array(CELLS),
    "array": lambda: CELLS,
    "text": lambda: np.savetxt("m.txt", CELLS) or "m.txt",
    "pandas": lambda: pd.DataFrame(CELLS).to_csv("m.csv") or "m.csv",
    "R": lambda: write_table(pd.DataFrame(CELLS).rename(columns=lambda k: f"V{k + 1}"), "m.txt") or "m.txt",
}


@pytest.mark.parametrize("form", UNLABELLED)
@pytest.mark.parametrize("ids", ["from 1", "text"])
def test_one_without_ids_says_that_it_is_matched_by_position(ids, form):
    found = Village.drawn(ids=ids).analysed(UNLABELLED[form]())
    assert VILLAGE.is_read_in(found) and "matched to the units by position" in notes_of(found)
    assert "link" not in warnings_of(found)


@pytest.mark.parametrize("roles", [{}, UNCLUSTERED], ids=["clusters", "none"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_order_in_which_networkx_met_the_nodes_is_noticed(shuffled, seed, roles):
    village = Village.drawn(seed, n_villages=20)
    links = village.long().sample(frac=1, random_state=seed) if shuffled else village.long()
    graph = networkx.DiGraph(links.to_numpy().tolist())
    doubted = warnings_of(village.analysed(networkx.adjacency_matrix(graph), roles=roles))
    assert "by position, and not by id" in doubted and "Give the graph itself" in doubted
    assert village.is_read_in(village.analysed(graph, roles=roles))
    in_order = village.analysed(networkx.adjacency_matrix(graph, village.units.id.tolist()), roles=roles | {"id": None})
    assert village.is_read_in(in_order) and "position" not in warnings_of(in_order)


def test_so_is_a_table_in_another_order_than_its_matrix():
    units = VILLAGE.units.iloc[SHUFFLED]
    assert "no more than chance" in warnings_of(VILLAGE.analysed(sparse.csr_array(CELLS), units))
    assert "'id' is not used, and there are no clusters" in warnings_of(
        VILLAGE.analysed(sparse.csr_array(CELLS), units, UNCLUSTERED)
    )


def test_rows_that_are_only_numbered_under_a_header_of_ids_are_refused():
    VILLAGE.matrix().iloc[SHUFFLED, SHUFFLED].set_axis(range(1, len(CELLS) + 1)).to_csv("m.csv")
    with pytest.raises(StudyError, match="Remove the first column if the rows are in the header's order"):
        VILLAGE.analysed("m.csv")


def test_a_sparse_matrix_follows_the_rule_for_direction():
    both_ways = np.maximum(CELLS, CELLS.T)
    found = VILLAGE.analysed(sparse.csr_array(np.triu(both_ways)), directed=None)
    assert np.array_equal(found.unit_neighbours, both_ways.sum(axis=1)) and "taken to be undirected" in warnings_of(
        found
    )
    assert "taken to be directed" in warnings_of(VILLAGE.analysed(sparse.csr_array(CELLS), directed=None))


def test_stored_zeros_among_distances_are_warned_of_and_can_be_kept():
    distances = sparse.coo_array((np.arange(len(VILLAGE.source)) % 4 * 0.5, (VILLAGE.source, VILLAGE.target)))
    assert "stores 79 zeros off its diagonal" in warnings_of(VILLAGE.analysed(distances))
    found = VILLAGE.analysed(distances, where="value >= 0")
    assert VILLAGE.is_read_in(found) and "link" not in warnings_of(found)


def test_no_other_entry_is_passed_over_in_silence():
    def with_first(value):
        matrix = sparse.csr_array(CELLS, dtype=float)
        matrix.data[0] = value
        return VILLAGE.analysed(matrix)

    assert "stores 1 zero off its diagonal" in notes_of(with_first(0))
    assert "counts once and alike, whatever it has in 'value'" in notes_of(with_first(2.5))
    assert "'value' is 9 in 1 row" in warnings_of(with_first(9))
    assert "'value' is 0 or less in 1 row" in warnings_of(with_first(-1))
    with pytest.raises(StudyError, match="holds NaN in 1 place"):
        with_first(np.nan)


def test_a_full_matrix_of_distances_needs_a_condition():
    distances = VILLAGE.matrix() * 0 + np.where(CELLS, np.arange(len(CELLS)) % 3, 12) * (1 - np.eye(len(CELLS)))
    distances.to_csv("m.csv")
    with pytest.raises(StudyError, match="neighbours.where=value <="):
        VILLAGE.analysed("m.csv")
    assert VILLAGE.is_read_in(VILLAGE.analysed("m.csv", where="value <= 5"))


def test_a_file_with_too_many_cells_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "LINK_CELLS", 10_000)
    VILLAGE.matrix().to_csv("m.csv")
    with pytest.raises(StudyError, match="over the limit of 10,000 cells. Save it as two columns"):
        VILLAGE.analysed("m.csv")


WRITERS = {
    "g.graphml": networkx.write_graphml,
    "g.gml": networkx.write_gml,
    "g.gexf": networkx.write_gexf,
    "g.net": lambda graph, name: networkx.write_pajek(networkx.relabel_nodes(graph, str), name),
}


@pytest.mark.parametrize("file", WRITERS)
@pytest.mark.parametrize("ids", ["from 1", "from 0", "text"])
def test_a_file_of_a_graph_gives_its_own_direction(ids, file):
    village = Village.drawn(ids=ids)
    WRITERS[file](village.graph(), file)
    found = village.analysed(file, directed=None)
    assert village.is_read_in(found) and "link" not in warnings_of(found)
    WRITERS[file](village.graph().to_undirected(), file)
    assert np.array_equal(village.analysed(file).unit_neighbours, np.maximum(CELLS, CELLS.T).sum(axis=1))


def test_nodes_may_keep_their_ids_in_an_attribute_and_edges_their_weights(cli):
    graph = VILLAGE.graph()
    networkx.set_edge_attributes(graph, 1.0, "weight")
    graph.add_edges_from([(1, 100), (2, 100)], weight=0.0)
    networkx.set_node_attributes(graph, {node: str(node) for node in graph}, "hhid")
    networkx.write_graphml(networkx.relabel_nodes(graph, {node: k for k, node in enumerate(graph, 1)}), "g.graphml")
    assert "'weight' is 0 in 2 rows" in warnings_of(VILLAGE.analysed("g.graphml"))
    VILLAGE.units.to_csv("units.csv")
    found = VILLAGE.analysed("g.graphml", "units.csv", where="weight > 0")
    assert VILLAGE.is_read_in(found) and "known by their attribute 'hhid'" in notes_of(found)


def test_pajek_files_that_networkx_alone_would_misread():
    def pajek(*sections):
        Path("g.net").write_text("\n".join(["% a comment", "*Vertices 120", *sections]))
        return VILLAGE.analysed("g.net", directed=None)

    def lines(links):
        return links.to_csv(index=False, header=False, sep=" ")

    links, is_mutual = VILLAGE.long(), CELLS[VILLAGE.target, VILLAGE.source] == 1
    assert VILLAGE.is_read_in(pajek("*Arcs", lines(links)))
    mutual = links[is_mutual & (links.source < links.target)]
    assert VILLAGE.is_read_in(pajek("*Arcs", lines(links[~is_mutual]), "*Edges", lines(mutual)))
    assert VILLAGE.is_read_in(pajek("*Arcslist", lines(VILLAGE.wide())))


def test_a_damaged_graph_and_a_missing_library_are_named(monkeypatch):
    Path("g.graphml").write_text("<graphml>")
    with pytest.raises(StudyError, match="g.graphml cannot be read as GraphML"):
        VILLAGE.analysed("g.graphml")
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(StudyError, match="pip install networkx"):
        VILLAGE.analysed("g.graphml")

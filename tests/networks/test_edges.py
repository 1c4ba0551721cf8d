"""Tables of links, as people save them."""

import json
import re
from pathlib import Path

import networkx
import numpy as np
import pandas as pd
import polars
import pytest
from scipy import sparse

import studyrunner
from studyrunner import StudyError
from support import assert_matches, on_a_map, warnings_of, within_radius

N = 120
FRIENDS = (np.arange(N)[:, None] + [1, 2, 5]) % N
UNITS = on_a_map(N).assign(id=np.arange(N) + 10)
LONG = pd.DataFrame({"ego": np.repeat(UNITS.id, 3).to_numpy(), "alter": FRIENDS.ravel() + 10})
WIDE = pd.DataFrame({"id": UNITS.id} | {f"friend{k + 1}": FRIENDS[:, k] + 10 for k in range(3)})


def linked(table, frame=UNITS, directed=True, roles=(), **options):
    neighbours = {"name": "edges", "directed": directed} | options
    return within_radius(frame, neighbours=neighbours, edge_table=table, **{"id": "id"} | dict(roles))


def notes(results):
    return " ".join(json.loads(results.attrs["data_notes"]))


def saved(frame, name, write):
    write(frame, name)
    return name


FORMS = {
    "long": lambda: LONG,
    "wide": lambda: WIDE,
    "the target first": lambda: LONG[["alter", "ego"]],
    "after another column": lambda: LONG.set_axis(["From", "To"], axis=1).assign(wave=1)[["wave", "To", "From"]],
    "with an empty column": lambda: LONG.set_axis(["a", "b"], axis=1).assign(gap=None)[["a", "gap", "b"]],
    "polars": lambda: polars.from_pandas(LONG),
    "floats": lambda: saved(LONG.astype(float), "e.csv", lambda frame, name: frame.to_csv(name, index=False)),
    "with an index": lambda: saved(LONG, "e.csv", pd.DataFrame.to_csv),
    "semicolons": lambda: saved(1.0 * WIDE, "e.csv", lambda f, name: f.to_csv(name, index=False, sep=";", decimal=",")),
    "workbook": lambda: saved(WIDE, "e.xlsx", lambda frame, name: frame.to_excel(name, index=False)),
    "stata": lambda: saved(LONG, "e.dta", lambda frame, name: frame.to_stata(name, write_index=False)),
    "graph": lambda: networkx.DiGraph(LONG.to_numpy().tolist()),
    "matrix": lambda: sparse.csr_matrix((np.full(3 * N, 2.5), tuple(LONG.to_numpy().T - 10))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_neighbours(form):
    found = linked(FORMS[form](), roles={"id": None} if form == "matrix" else {})
    assert np.array_equal(found.unit_treated_neighbours, UNITS.A.to_numpy()[FRIENDS].sum(axis=1))
    assert "There are 360 links" in notes(found) and not re.search("link|matrix", warnings_of(found))


def test_the_units_own_table_may_hold_their_friends():
    found = linked(None, UNITS.merge(WIDE), target=["friend1", "friend2", "friend3"])
    assert_matches(found.indirect, linked(LONG).indirect, 1e-12)


def test_what_is_passed_over_is_counted():
    extra = [[10, 10], [10, 11], [10, 11], [11, None], [12, "NA"], [13, 999], [14, 999], [888, 15]]
    found = linked(pd.concat([LONG, pd.DataFrame(extra, columns=LONG.columns)]))
    assert_matches(found.indirect, linked(LONG).indirect, 1e-12)
    assert "and also 2 blanks, 1 link to oneself, 2 repeats, which are passed over" in notes(found)
    lost = "3 of the 366 links are lost to ids that are not in the table, such as '999', '888'"
    assert f"{lost} (2 at the target, 1 at the source)" in warnings_of(found)


def test_a_code_for_nobody_can_be_declared():
    wide = WIDE.assign(friend4=999)
    assert "Only if it means nobody, set 'data.missing_codes=[id=999]'" in warnings_of(linked(wide))
    assert "link" not in warnings_of(linked(wide, roles={"missing_codes": ["id=999"]}))


def test_links_to_rows_that_are_left_out_are_warned_of():
    assert "3 links to rows that data.where" in warnings_of(linked(LONG, roles={"where": "id != 50"}))


def test_direction_is_as_given_or_else_a_guess_that_is_said():
    back = LONG.set_axis(["alter", "ego"], axis=1)
    for table, degree, said in (
        (LONG, 6, "No link is listed both ways, so they are taken to be undirected"),
        (
            pd.concat([LONG, back[::3]]),
            4,
            "Only 240 of the 480 links are listed both ways, so they are taken to be directed",
        ),
    ):
        found = linked(table, directed=None)
        assert (found.unit_neighbours == degree).all() and said in warnings_of(found)
    for found in (
        linked(LONG, directed=False),
        linked(pd.concat([LONG, back]), directed=None),
        linked(networkx.Graph(LONG.to_numpy().tolist()), directed=None),
    ):
        assert (found.unit_neighbours == 6).all() and "link" not in warnings_of(found)
    assert linked(LONG, source="alter", target="ego").unit_treated_neighbours[5] == UNITS.A[[0, 3, 4]].sum()


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (LONG, {"roles": {"id": None}}, "Set data.id"),
        (LONG, {"frame": UNITS.assign(id=UNITS.id // 2)}, "data.id must name each unit once"),
        (LONG + 1000, {}, "No link joins two values of 'id', whose first is '10'. The links name '1010'"),
        (LONG[["ego"]], {}, "It needs two columns"),
        (LONG[:0], {}, "In the table of links: The table has a header and no rows"),
        (LONG.set_axis([10, 11], axis=1), {}, r"Its first line \(10, 11\) is a link"),
        (LONG, {"source": "egos"}, "In the table of links: Unknown column 'egos'"),
        (None, {}, "Set neighbours.path"),
        (sparse.eye_array(5), {}, "a row and a column for each of the table's 120 rows"),
    ],
)
def test_bad_links_are_refused_with_their_cause(table, options, cause):
    with pytest.raises(StudyError, match=cause):
        linked(table, **options)


@pytest.mark.end_to_end
def test_the_file_of_links_is_part_of_a_study(cli):
    UNITS.to_csv("units.csv")
    LONG.to_csv("links.csv")
    data = ["data.path=units.csv", "data.id=id", "data.outcome=Y", "data.treatment=A", "alpha.values=[0.4,0.5]"]
    command = ["run", "study=network", *data, "neighbours=edges", "neighbours.path=links.csv", "output=out"]
    cli(*command)
    assert str(Path.cwd()) not in Path("out/report.html").read_text(encoding="utf-8")
    Path("links.csv").rename("moved.csv")
    assert "Add neighbours.path=FILE" in cli("reproduce", "out", status=2).err
    assert "Data: the same" in cli("reproduce", "out", "neighbours.path=moved.csv").out
    LONG[1:].to_csv("links.csv")
    assert "data" in cli(*command, status=2).err
    studyrunner.save(linked("links.csv", "units.csv"), "saved")
    cli("reproduce", "saved")


def test_a_plain_graph_is_undirected_whatever_is_asked():
    graph = networkx.Graph(LONG.to_numpy().tolist())
    assert_matches(linked(graph, directed=True).indirect, linked(LONG, directed=False).indirect, 1e-12)


def test_links_that_mostly_miss_the_ids_are_warned_of():
    assert "240 of the 360 links are lost" in warnings_of(linked(LONG.assign(ego=np.arange(len(LONG)))))

"""However one network is saved, it gives one answer, or a message that names the cause."""

import json

import numpy as np
import pytest

from link_layouts import FORMATS, HEADERLESS, ID_STYLES, Village
from studyrunner import StudyError

LONG_HEADERS = [
    ("source", "target"), ("From", "To"), ("id", "friend_id"), ("ego_id", "alter_id"), ("respondent", "contact"),
    ("V1", "V2"), ("a", "b"), ("id1", "id2"), ("node_i", "node_j"), ("pid", "pal"),
]  # fmt: skip
WIDE_HEADERS = [("id", "friend{}"), ("id", "friend{}_id"), ("pid", "f{}"), ("ego", "Alter_{}"), ("who", "Q5_{}")]


def harmless_columns(village, of_row, rng):
    """Columns that rule out no link, for rows whose sources are at these positions among the units."""
    size = len(of_row)
    return {
        "g": village.units.g.to_numpy()[of_row],
        "vill": village.units.g.to_numpy()[of_row] + 1,
        "weight": rng.integers(1, 100, size),
        "closeness": rng.integers(1, 6, size),
        "score": rng.uniform(0.1, 1, size).round(3),
        "ego_age": rng.integers(18, 80, len(village.units))[of_row],
        "ego_female": rng.integers(2, size=len(village.units))[of_row],
        "kind": rng.choice(["kin", "work", "school"], size),
        "year": np.full(size, 2021),
        "remark": np.full(size, None),
    }


def saved_at_random(village, rng):
    """A file's name, and what it holds in words."""
    is_wide, has_header = rng.random() < 0.4, rng.random() < 0.75
    if is_wide:
        table, of_row = village.wide(*WIDE_HEADERS[rng.integers(len(WIDE_HEADERS))]), np.arange(len(village.units))
    else:
        table, of_row = village.long(LONG_HEADERS[rng.integers(len(LONG_HEADERS))]), village.source
    own = table.columns[0]
    if has_header and rng.random() < 0.4 and (is_wide or own in ("source", "From", "id", "ego_id", "respondent")):
        table = table[[*table.columns[1:], own]]
    extras = harmless_columns(village, of_row, rng)
    possible = list(extras) if has_header else ["closeness", "score", "kind", "year"]
    for name in rng.choice(possible, rng.integers(4), replace=False).tolist():
        table.insert(rng.integers(table.shape[1] + 1) if has_header else table.shape[1], name, extras[name])
    if rng.random() < 0.5:
        table = table.sample(frac=1, random_state=rng).reset_index(drop=True)
    formats = FORMATS if has_header else HEADERLESS
    name = rng.choice(list(formats)).item()
    formats[name](table, name)
    return name, f"{name}\n{table.head()}"


def link_warnings(results):
    return [text for text in json.loads(results.attrs["warnings"]) if "link" in text and "clusters" not in text]


def drawn_study(seed):
    rng = np.random.default_rng(seed)
    village = Village.drawn(seed, rng.choice(list(ID_STYLES)))
    unclustered = {"cluster": None, "clustering": "none", "inference": "network"}
    return village, unclustered if rng.random() < 0.3 else {}, rng


@pytest.mark.parametrize("seed", range(120))
def test_any_layout_with_harmless_columns_gives_the_network_and_no_warning(seed):
    village, roles, rng = drawn_study(seed)
    name, shown = saved_at_random(village, rng)
    found = village.analysed(name, roles=roles)
    assert village.is_read_in(found) and not link_warnings(found), f"{shown}\n{found.attrs['data_notes']}"


#: A column's name, and its values in the rows that are links and in those that are not.
MARKS = [
    ("link", 1, 0), ("tie", "yes", "no"), ("V3", 1, 0), ("knows", True, False), ("weight", 2.5, 0), ("sign", 1, -1),
    ("marked", "x", None), ("distance", 1.5, 40.0), ("dist_km", 2, 9), ("wave", 1, 2), ("year", 2019, 2021),
    ("status", "current", "former"), ("relation", "friend", "none"), ("confirmed", 1, 2),
]  # fmt: skip


@pytest.mark.parametrize("seed", range(3 * len(MARKS)))
def test_a_column_that_marks_the_real_links_is_named_and_its_setting_gives_the_network(seed):
    village, roles, rng = drawn_study(seed)
    name, real, other = MARKS[seed % len(MARKS)]
    pairs = village.every_pair("is_real")
    if rng.random() < 0.5:  # only some of the pairs that are not links
        pairs = pairs[(pairs.is_real == 1) | (rng.random(len(pairs)) < 0.2)].reset_index(drop=True)
    pairs[name] = pairs.pop("is_real").map({1: real, 0: other})
    file = rng.choice([file for file in FORMATS if not (real is True and file == "stata.dta")]).item()
    FORMATS[file](pairs, file)
    try:
        (message,) = link_warnings(village.analysed(file, roles=roles))
    except StudyError as error:
        message = str(error)
    assert repr(name) in message and "neighbours.where=" in message
    where = f"not missing({name})" if other is None else f"{name} == {real!r}"
    found = village.analysed(file, roles=roles, where=name if real is True else where)
    assert village.is_read_in(found) and not link_warnings(found)

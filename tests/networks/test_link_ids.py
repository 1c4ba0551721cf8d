"""Ids that the links spell otherwise than the units' table does."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from link_layouts import Village
from studyrunner import StudyError
from support import analyze, assert_matches, notes_of, warnings_of

VILLAGE = Village.drawn()
NUMBERS = VILLAGE.units.id.to_numpy()
UNCLUSTERED = {"cluster": None, "clustering": "none", "inference": "network"}


def with_ids(of_units, of_links, **options):
    """Each is an id for every unit. The links go through a text file, unless they are floats."""
    links = pd.DataFrame(
        {"source": np.asarray(of_links)[VILLAGE.source], "target": np.asarray(of_links)[VILLAGE.target]}
    )
    links.to_csv("links.csv", index=False)
    given = links if links.source.dtype.kind == "f" else "links.csv"
    return VILLAGE.analysed(given, VILLAGE.units.assign(id=of_units), **options)


def spelled(form, numbers=NUMBERS):
    return [form.format(number) for number in numbers]


ROUND = 499_950 + NUMBERS
NEARLY = {
    "the width of their characters": (NUMBERS, [text.replace("1", "１") for text in spelled("{}")]),
    "letter case": (spelled("HH{}"), spelled("hh{}")),
    "leading zeros": (spelled("P{:04d}"), spelled("P{}")),
    "scientific notation": (ROUND, [text.replace("500000", "5e+05") for text in spelled("{}", ROUND)]),
    "thousands separators": (NUMBERS + 950, spelled("{:,}", NUMBERS + 950)),
    "the marks between their parts": (spelled("A-{}"), spelled("A_{}")),
    "rounding to single precision": (10**8 + 101 * NUMBERS, (10**8 + 101 * NUMBERS).astype(np.float32)),
    "rounding to double precision": (10**17 + 101 * NUMBERS, (10**17 + 101 * NUMBERS).astype(float)),
}


@pytest.mark.parametrize("kind", NEARLY)
@pytest.mark.parametrize("order", [1, -1], ids=["in the links", "in the units"])
def test_a_difference_that_leaves_no_doubt_is_bridged_and_named(kind, order):
    found = with_ids(*NEARLY[kind][::order])
    assert VILLAGE.is_read_in(found) and f"although they differ by {kind}" in notes_of(found)
    assert "link" not in warnings_of(found)


def test_it_is_not_bridged_if_the_units_own_ids_differ_only_so():
    ids = [f"{'ab'[k % 2].upper() if k % 4 < 2 else 'ab'[k % 2]}x{k // 4}" for k in range(len(NUMBERS))]
    found = with_ids(ids, [text.replace("x0", "X0") for text in ids])
    assert "only by letter case, but so do some of the units' own ids" in warnings_of(found)


@pytest.mark.parametrize(
    ("of_units", "of_links", "cause"),
    [
        (20_000_000 + NUMBERS, (20_000_000 + NUMBERS).astype(np.float32), "rounded to single precision"),
        ((20_000_000 + NUMBERS).astype(np.float32), 20_000_000 + NUMBERS, "rounded to single precision"),
        (10**6 + NUMBERS - 1, spelled("{:.5E}", 10**6 + NUMBERS - 1), "rounded to 6 digits"),
        (NUMBERS, NUMBERS - 1, "count from 0, and those of 'id' count from 1"),
        (NUMBERS - 1, NUMBERS, "count from 1, and those of 'id' count from 0"),
        (NUMBERS + 1000, NUMBERS - 1, "run from 0 to 119, as row numbers would"),
    ],
)
@pytest.mark.parametrize("roles", [{}, UNCLUSTERED], ids=["clusters", "none"])
def test_a_difference_that_would_link_the_wrong_units_is_refused(of_units, of_links, cause, roles):
    with pytest.raises(StudyError, match=cause):
        with_ids(of_units, of_links, roles=roles)


def test_clusters_show_a_count_from_0_even_if_the_first_unit_has_no_link():
    links = VILLAGE.long()
    with pytest.raises(StudyError, match=r"count from 0.* links fewer would join two clusters"):
        VILLAGE.analysed(links[(links > 1).all(axis=1)] - 1)


def test_0_for_nobody_is_no_count_from_0():
    wide = VILLAGE.wide().fillna(0)
    assert "Only if it means nobody, set 'data.missing_codes=[id=0]'" in warnings_of(VILLAGE.analysed(wide))
    found = VILLAGE.analysed(wide, roles={"missing_codes": ["id=0"]})
    assert VILLAGE.is_read_in(found) and "link" not in warnings_of(found)


def test_a_code_for_nobody_that_is_also_an_id_is_warned_of():
    assert "The id 99 is named as a neighbour" in warnings_of(VILLAGE.analysed(VILLAGE.wide().fillna(99)))


def test_a_real_stranger_is_never_offered_as_a_code():
    found = VILLAGE.analysed(VILLAGE.long().replace({"target": {5: 505}}))
    assert "at the target" in warnings_of(found) and "missing_codes" not in warnings_of(found)


def test_links_lost_at_the_source_are_warned_of_if_a_unit_is_left_without_any():
    links = VILLAGE.long()
    assert "at the source). Any effect" in warnings_of(VILLAGE.analysed(links.replace({"source": {5: 505}})))
    assert "such as 'no. 1'" in warnings_of(VILLAGE.analysed(pd.concat([links[:1].assign(source="no. 1"), links[1:]])))
    found = VILLAGE.analysed(pd.concat([links, links[:4].assign(source=505)]))
    assert "(4 at the source). If those are other people, no unit" in notes_of(found) and "link" not in warnings_of(
        found
    )


def encoded(frame, names, file):
    """As Stata's encode does: each column's texts are numbered in alphabetical order."""
    labels = {name: dict(enumerate(sorted(set(frame[name].astype(str))), 1)) for name in names}
    codes = {name: frame[name].astype(str).map({text: k for k, text in labels[name].items()}) for name in names}
    pyreadstat.write_dta(frame.assign(**codes), file, variable_value_labels=labels)
    return file


@pytest.mark.parametrize("style", ["from 1", "text"])
@pytest.mark.parametrize("where", ["links", "units", "both"])
def test_value_labels_are_the_ids(style, where):
    village = Village.drawn(ids=style)
    links = village.long() if where == "units" else encoded(village.long(), ["source", "target"], "links.dta")
    units = village.units if where == "links" else encoded(village.units, ["id"], "units.dta")
    found = village.analysed(links, units)
    assert village.is_read_in(found) and "link" not in warnings_of(found)


def test_codes_are_the_ids_where_their_labels_are_names():
    names = {int(number): f"Person {number}" for number in NUMBERS}
    pyreadstat.write_dta(VILLAGE.long(), "links.dta", variable_value_labels={"source": names, "target": names})
    found = VILLAGE.analysed("links.dta")
    assert VILLAGE.is_read_in(found) and "labels" not in notes_of(found)


WITHIN = VILLAGE.units.assign(id=(NUMBERS - 1) % 12 + 1)
ENDS = {
    "g": VILLAGE.source // 12,
    "a": VILLAGE.source % 12 + 1,
    "h": VILLAGE.target // 12,
    "b": VILLAGE.target % 12 + 1,
}


def within(**names):
    return pd.DataFrame({name: ENDS[part] for name, part in names.items()})


@pytest.mark.parametrize("ids", [["g", "id"], ["id", "g"]])
@pytest.mark.parametrize(
    "links",
    [
        within(g="g", source="a", target="b"),
        within(a="a", b="b", vill="g"),
        within(g="g", id="a", friend_g="h", friend="b"),
        within(g_j="h", id_j="b", g_i="g", id_i="a"),
        VILLAGE.wide().apply(lambda ids: (ids - 1) % 12 + 1).assign(g=WITHIN.g),
    ],
)
def test_ids_may_start_again_in_each_village(links, ids):
    found = VILLAGE.analysed(links, WITHIN, roles={"id": ids})
    assert VILLAGE.is_read_in(found) and "link" not in warnings_of(found), notes_of(found)


@pytest.mark.parametrize("header", ["friend_g", "where_lives"])
@pytest.mark.parametrize("blank_if_the_same", [False, True])
def test_a_link_to_another_village_finds_the_unit_there(header, blank_if_the_same):
    crosses = np.arange(len(VILLAGE.source)) % 9 == 0
    crossing = Village(VILLAGE.units, VILLAGE.source, (VILLAGE.target + 12 * crosses) % len(NUMBERS))
    theirs = pd.Series(crossing.target // 12).where(crosses | (not blank_if_the_same))
    links = within(g="g", id="a").assign(**{header: theirs}, friend=ENDS["b"])
    found = crossing.analysed(links, WITHIN, roles={"id": ["g", "id"]})
    if header == "where_lives" and blank_if_the_same:  # which nothing shows to be a village
        assert "'where_lives' has values of 'g'" in warnings_of(found)
    else:
        assert crossing.is_read_in(found)


def test_both_parts_may_be_in_one_cell_or_in_the_units_own_table():
    links = VILLAGE.long().map(lambda number: f"{(number - 1) // 12}-{(number - 1) % 12 + 1}")
    assert VILLAGE.is_read_in(VILLAGE.analysed(links, WITHIN, roles={"id": ["g", "id"]}))
    friends = VILLAGE.wide().drop(columns="id").apply(lambda ids: (ids - 1) % 12 + 1)
    found = VILLAGE.analysed(None, WITHIN.join(friends), roles={"id": ["g", "id"]}, target=list(friends))
    assert VILLAGE.is_read_in(found)
    with pytest.raises(StudyError, match="the links need a column 'g' too"):
        VILLAGE.analysed(within(source="a", target="b"), WITHIN, roles={"id": ["g", "id"]})


def test_a_second_table_of_outcomes_takes_several_ids_too():
    rows = WITHIN[["g", "id", "Y"]].rename(columns={"id": "key"}).sample(frac=1, random_state=0)
    found = analyze(WITHIN.drop(columns="Y"), id=["g", "id"], outcome_table=rows, outcome_key="key")
    assert_matches(found.direct, analyze(WITHIN).direct, 1e-9)


def test_one_wave_of_a_panel_takes_its_own_links():
    later = Village.drawn(seed=1)
    panel = pd.concat(
        [village.units.merge(village.wide()).assign(wave=k) for k, village in enumerate([later, VILLAGE])]
    )
    for links, options in ((VILLAGE.long(), {}), (None, {"target": ["friend1", "friend2", "friend3"]})):
        found = VILLAGE.analysed(links, panel, roles={"where": "wave == 1"}, **options)
        assert VILLAGE.is_read_in(found) and "link" not in warnings_of(found)

"""Which columns of a table of links are its ends, and what is said of the others."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import studyrunner
from link_layouts import Village, write_table
from studyrunner import StudyError
from support import notes_of, warnings_of, words_of

VILLAGE = Village.drawn()
LONG, WIDE, SIZE = VILLAGE.long(), VILLAGE.wide(), len(VILLAGE.source)
RNG = np.random.default_rng(0)


def doubts(results):
    return " ".join(text for text in json.loads(results.attrs["warnings"]) if "link" in text)


def settings_in(message):
    """The options of neighbours that a message offers, in order."""
    offered = re.findall(r"""(?:"neighbours\.[^"]*"|'neighbours\.[^']*'|neighbours\.\w+=\w+)""", message)
    pairs = [shlex.split(setting)[0].removeprefix("neighbours.").split("=", 1) for setting in offered]
    return [{key: value.strip("[]").split(",") if key == "target" else value} for key, value in pairs]


def text(content):
    Path("links.txt").write_text(content)
    return "links.txt"


RIGHT_AWAY = {
    "ids as the index": lambda: WIDE.set_index("id"),
    "ids as an index without a name": lambda: WIDE.set_index("id").rename_axis(None),
    "ids as row names": lambda: text(WIDE.set_index("id").rename_axis(None).to_csv()),
    "numbers as headers": lambda: text(VILLAGE.wide(friend="{}").to_csv(index=False)),
    "one header for three columns": lambda: text("id,friends,,\n" + WIDE.to_csv(index=False, header=False)),
    "one header three times": lambda: text("id,friend,friend,friend\n" + WIDE.to_csv(index=False, header=False)),
    "ordinals": lambda: WIDE.set_axis(["id", "first_friend", "second_friend", "third_friend"], axis=1),
    "letters": lambda: WIDE.set_axis(["id", "friend_a", "friend_b", "friend_c"], axis=1),
    "ages of the friends": lambda: WIDE.assign(**{f"friend{k}_age": RNG.integers(18, 80, 120) for k in (1, 2, 3)}),
    "a count of friends": lambda: WIDE.assign(friends=WIDE.count(axis=1) - 1).iloc[:, [0, 4, 1, 2, 3]],
    "a ragged list": lambda: text("\n".join(" ".join(map(str, row.dropna())) for _, row in WIDE.iterrows())),
    "a header in a comment": lambda: text(
        "# to from\n" + LONG.iloc[:, ::-1].to_csv(index=False, header=False, sep=" ")
    ),
    "Gephi's": lambda: LONG.assign(Type="Directed", Id=range(SIZE), Label=None, Weight=1.0),
    "numbered links": lambda: VILLAGE.long(["a", "b"]).assign(id=np.arange(SIZE) + 1)[["id", "a", "b"]],
    "two frames joined": lambda: pd.concat([(ab := VILLAGE.long(["a", "b"]))[:120], ab[120:].reset_index(drop=True)]),
    "a plain array": lambda: LONG.to_numpy(),
    "R's, without quotes": lambda: text("from,to\n" + LONG.set_axis(range(1, SIZE + 1)).to_csv(header=False)),
    "R's, without a header": lambda: write_table(LONG, "links.txt", header=False) or "links.txt",
    "which links are mutual": lambda: LONG.assign(m=VILLAGE.matrix().to_numpy()[VILLAGE.target, VILLAGE.source]),
    "a sex of each end": lambda: LONG.assign(s=LONG.source % 2, t=LONG.target % 2),
    "a sex, and who is kin": lambda: LONG.assign(sex=RNG.choice(["F", "M"], SIZE), kin=RNG.integers(2, size=SIZE)),
    "when they met": lambda: LONG.assign(year_met=RNG.integers(2015, 2020, SIZE)),
    "the households of both": lambda: pd.DataFrame(
        {
            "hhid": (LONG.source + 1) // 2,
            "pid": LONG.source,
            "friend_hhid": (LONG.target + 1) // 2,
            "friend_pid": LONG.target,
        }
    ),
    "a household before two ids": lambda: pd.DataFrame(
        {"hh": LONG.source // 2 + 30, "p1": LONG.source, "p2": LONG.target}
    ),
    "minutes before two ids": lambda: pd.DataFrame(
        {"minutes": RNG.integers(1, 120, SIZE), "p1": LONG.source, "p2": LONG.target}
    ),
    "a serial number before a wide table": lambda: (
        WIDE.sample(frac=1, random_state=0)
        .rename(columns={"id": "who"})
        .assign(no=range(1, 121))
        .iloc[:, [4, 0, 1, 2, 3]]
    ),
    "whether the sexes agree": lambda: LONG.assign(same_sex=1 * (LONG.source % 2 == LONG.target % 2)),
}


@pytest.mark.parametrize("form", RIGHT_AWAY)
def test_it_is_read_rightly_with_no_warning(form):
    found = VILLAGE.analysed(RIGHT_AWAY[form]())
    assert VILLAGE.is_read_in(found) and not doubts(found), notes_of(found)


def test_every_unused_column_is_named_in_a_note():
    found = VILLAGE.analysed(LONG.assign(weight=RNG.uniform(1, 2, SIZE), kind="kin"))
    assert "Each link counts once and alike, whatever it has in 'weight', 'kind'." in notes_of(found)


PAIRS = VILLAGE.every_pair()
LATER = Village.drawn(seed=1)
ASKED = {
    "relatives": (
        lambda: WIDE.set_axis(["id", "mother", "father", "aunt"], axis=1),
        "there are ids in 'father', 'aunt'",
    ),
    "the namer second": (lambda: VILLAGE.long(["b", "a"])[["a", "b"]], "the rows are arranged by 'b'"),
    "a flag with any name": (lambda: PAIRS.rename(columns={"link": "q7"}), "'q7' is 0 in 1,007 rows"),
    "words for a flag": (lambda: PAIRS.assign(link=PAIRS.link.map({1: "Yes", 0: "No"})), "'link' is 'No' in some rows"),
    "waves under any name": (
        lambda: pd.concat([LONG.assign(k=1), LATER.long().assign(k=2)]),
        "'k' has the values 1, 2",
    ),
    "waves of a wide table": (
        lambda: pd.concat([WIDE.assign(r="a"), LATER.wide().assign(r="b")]),
        "'r' has the values",
    ),
}


@pytest.mark.parametrize("form", ASKED)
def test_a_doubt_comes_with_a_setting_that_gives_the_network(form):
    make, cause = ASKED[form]
    try:
        message = doubts(VILLAGE.analysed(make()))
    except StudyError as error:
        message = str(error)
    assert cause in message
    first, second, *_ = settings_in(message)
    found = VILLAGE.analysed(make(), **first | (second if "target" in second else {}))
    assert VILLAGE.is_read_in(found) and not doubts(found)


@pytest.mark.parametrize(
    "column",
    [
        {"distance": RNG.uniform(0, 5, SIZE)},
        {"distance": RNG.choice(["near", "far"], SIZE)},
        {"status": RNG.choice([*"abcdefghijklmnopqrst", None], SIZE)},
        {"close": RNG.integers(2, size=SIZE)},
        {"wave": RNG.integers(1, 3, SIZE)},
        {"status": RNG.choice(["current", "former", None], SIZE)},
    ],
)
def test_it_can_be_declared_that_every_row_is_a_link(column):
    found = VILLAGE.analysed(LONG.assign(**column), **settings_in(doubts(VILLAGE.analysed(LONG.assign(**column))))[-1])
    assert VILLAGE.is_read_in(found) and not doubts(found)


def test_a_table_of_every_pair_is_asked_about_whatever_its_third_column_is_called():
    apart = PAIRS.assign(V3=np.where(PAIRS.link, 1, 6) + RNG.random(len(PAIRS))).drop(columns="link")
    assert "pair is listed, one way or both, and counts as a link, whatever its 'V3'" in doubts(VILLAGE.analysed(apart))
    assert VILLAGE.is_read_in(VILLAGE.analysed(apart, where="V3 <= 5"))


@pytest.mark.parametrize("headers", [("pid", "id"), ("contact_id", "contacted_id")])
def test_a_header_that_only_hints_does_not_overrule_the_order_of_both_columns_and_rows(headers):
    found = VILLAGE.analysed(VILLAGE.long(headers))
    assert VILLAGE.is_read_in(found) and "but the headers suggest the reverse" in doubts(found)
    assert not doubts(VILLAGE.analysed(VILLAGE.long(headers), source=headers[0]))
    two_each = VILLAGE.long(headers).groupby(headers[0]).filter(lambda own: len(own) > 1).groupby(headers[0]).head(2)
    found = VILLAGE.analysed(two_each)
    assert found.unit_neighbours.max() == 2 and not doubts(found)


def test_a_source_that_is_written_only_on_its_first_row_is_warned_of():
    found = VILLAGE.analysed(LONG.assign(source=LONG.source.mask(LONG.source.duplicated())))
    assert f"which loses {SIZE - 120} links. Fill in the source on every row" in doubts(found)
    assert f"We lost {SIZE - 120} links because their source was blank." in methods_of(found)


def test_one_condition_does_not_silence_the_doubt_about_another_column():
    waves = pd.concat([PAIRS.assign(wave=1), LATER.every_pair().assign(wave=2)])
    asked = doubts(VILLAGE.analysed(waves, where="link == 1"))
    assert settings_in(asked)[0] == {"where": "(link == 1) and wave == 1"}
    assert VILLAGE.is_read_in(VILLAGE.analysed(waves, **settings_in(asked)[0]))


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (WIDE.drop(columns="id"), {}, "'friend1', 'friend2', 'friend3' all list neighbours"),
        (VILLAGE.units[["id", "g"]], {}, "It needs two columns of ids"),
        (LONG, {"where": "km < 5"}, "Unknown column 'km'"),
        (PAIRS, {"where": "link == 2"}, r"neighbours.where \(link == 2\): no row meets"),
        (LONG.groupby("source").target.agg(lambda ids: ";".join(map(str, [*ids, 1]))).reset_index(), {}, "several ids"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(table, options, cause):
    with pytest.raises(StudyError, match=cause):
        VILLAGE.analysed(table, **options)


def test_the_links_may_be_a_sheet_among_others():
    with pd.ExcelWriter("book.xlsx") as book:
        VILLAGE.units.to_excel(book, sheet_name="nodes", index=False)
        LONG.to_excel(book, sheet_name="edges", index=False)
    with pytest.raises(StudyError, match="Name its columns in neighbours.source and neighbours.target"):
        VILLAGE.analysed("book.xlsx")
    assert VILLAGE.is_read_in(VILLAGE.analysed("book.xlsx", source="source", target="target"))


def test_the_condition_can_be_swept_and_is_recorded(cli):
    VILLAGE.units.to_csv("units.csv")
    further = RNG.integers(2, 20, len(PAIRS))
    PAIRS.assign(distance=np.where(PAIRS.link, 1, further)).drop(columns="link").to_csv("links.csv")
    roles = ["data.path=units.csv", "data.id=id", "data.outcome=Y", "data.treatment=A", "data.cluster=g"]
    links = ["neighbours=edges", "neighbours.path=links.csv", "neighbours.directed=true", "alpha.values=[0.4,0.5]"]
    cli("run", "-m", *roles, *links, "neighbours.where=distance <= 1,distance <= 5", "output=out", "report=false")
    near, far = (studyrunner.select_run(studyrunner.load("out"), run) for run in (0, 1))
    assert VILLAGE.is_read_in(near) and far.unit_neighbours.sum() > SIZE
    cli("reproduce", "out")


def methods_of(results):
    return " ".join(words_of(results).split())


def test_the_methods_say_whether_links_are_directed_and_how_many_were_lost_and_why():
    extra = pd.DataFrame([[1, 1], LONG.iloc[0].tolist(), [2, 777], [778, 3], [778, 779]], columns=LONG.columns)
    found = VILLAGE.analysed(pd.concat([LONG, extra]), roles={"where": "id != 50"})
    to_50, from_50 = (LONG.target == 50).sum(), (LONG.source == 50).sum()
    assert (
        f"We used {SIZE - to_50 - from_50} links, which were directed: a unit could be affected by those that it "
        "named, and not the reverse. We lost 3 links because they named someone who was not in the data and "
        f"{to_50 + from_50} links because they involved a record "
        "that was left out of the study. We passed over 1 link from a "
        "unit to itself and 1 link that repeated another."
    ) in methods_of(found)
    pairs = len({frozenset(pair) for pair in LONG.to_numpy().tolist()})
    found = VILLAGE.analysed(VILLAGE.every_pair(), where="link == 1", directed=False)
    assert f"We used {pairs} links with link == 1, which were undirected" in methods_of(found)
    assert "No link was lost." in methods_of(found) and "link" not in warnings_of(found)

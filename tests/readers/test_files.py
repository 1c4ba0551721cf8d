"""A file as people save it gives the same units as a clean one, or a message that names the cause."""

import csv
import functools
import gzip
import io
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st

from studyrunner import StudyError
from studyrunner.intake.units import take_in
from studyrunner.readers.files import read_table
from studyrunner.settings import DataSettings
from support import write_xls

CLEAN = "Y,A,g,x\n1.5,1,a,1200\n2.25,0,a,-3\n0.125,1,b,4\n"
FRAME = pd.read_csv(io.StringIO(CLEAN))


def read(content=None, name="data.csv", **options):
    if content is not None:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    data = DataSettings(
        **{"path": name, "outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ("x",)} | options
    )
    return take_in(functools.partial(read_table, data), data, [])


def assert_clean(intake):
    assert intake.units.outcome.tolist() == [1.5, 2.25, 0.125]
    assert intake.units.treatment.tolist() == [1, 0, 1]
    assert intake.units.cluster_labels.tolist() == ["a", "a", "b"]
    assert intake.units.covariates.values.tolist() == [[1200], [-3], [4]]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\r\r\n", "\n\n", ",,\n", ",unused\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", "|", " ", " , ")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace(",", "\t").replace(".", ",").replace("1200", "1\u202f200").replace("-", "\u2212"),
        CLEAN.replace("1200", '"1,200"'),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Results, 2004\nY is ozone\n,,,\n" + CLEAN + ",,,\n\x1a",
        '"","Y","A","g","x"\n"1",1.5,TRUE,"a",1200\n"2",2.25,FALSE,"a",-3\n"3",0.125,TRUE,"b",4\n',
        '"Y" "A" "g" "x"\n"1" 1.5 T "a" 1200\n"2" 2.25 F "a" -3\n"3" 0.125 T "b" 4\n',
        CLEAN.replace("Y,A,g,x", " ý ,a,G.,X_"),
        CLEAN.replace(",1,", ",Yes,").replace(",0,", ",NO,"),
        CLEAN.replace("\n", ',"u","u"\n', 1)
        .replace("1200", '1200,"two\nlines",NA')
        .replace("-3", "-3,?,")
        .replace("4\n", "4,,\n"),
    ],
)
def test_text_dialects(content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("page", "header"), [("cp1252", "Âge"), ("cp1251", "Возраст"), ("cp1250", "Věk"), ("cp932", "年齢")]
)
def test_code_pages_are_found_from_the_column_names(page, header):
    assert_clean(read(CLEAN.replace("x", header).encode(page), covariates=(header,)))


def test_one_bad_byte_in_utf_8_is_a_warning():
    intake = read("Y,A,g,x,note\n1.5,1,ééé,1,\n2,0,ééé,2,".encode() + b"\xe9\n")
    assert intake.units.cluster_labels.tolist() == ["ééé", "ééé"]
    assert "line 3" in intake.warnings[0]
    assert read("Y,A,g,x\n1,1,ééé,1\n2,0,éé".encode() + b"\xe9,2\n").units.cluster_labels.tolist() == ["ééé", "ééé"]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("data.xlsx", lambda name: FRAME.to_excel(name, startrow=3, startcol=1)),
        ("data.ods", FRAME.to_excel),
        ("data.xls", lambda name: write_xls(FRAME, name)),
        ("data.csv.zip", FRAME.to_csv),
        ("data.parquet", FRAME.to_parquet),
        ("data.dta", FRAME.to_stata),
        ("data.sav", functools.partial(pyreadstat.write_sav, FRAME)),
        ("data.xpt", functools.partial(pyreadstat.write_xport, FRAME)),
        ("data.por", functools.partial(pyreadstat.write_por, FRAME)),
        ("data.rds", lambda name: rdata.write_rds(name, FRAME.astype({"g": object}))),
        ("data.RData", lambda name: rdata.write_rda(name, {"n": 3, "trial": FRAME.astype({"g": "category"})})),
        ("data.tsv.gz", lambda name: FRAME.to_csv(name, sep="\t")),
    ],
)
def test_formats(name, write):
    write(name)
    assert_clean(read(name=name))
    with pytest.raises(StudyError, match=name):
        read(Path(name).read_bytes()[:40], name)


def test_value_labels():
    frame = FRAME.assign(A=[2, 1, 2], x=[1, 2, 3])
    labels = {"A": {1: "control", 2: "vaccine"}, "x": {1: "north", 2: "south", 3: "west"}}
    pyreadstat.write_sav(frame, "data.sav", variable_value_labels=labels)
    with pytest.raises(StudyError, match="never guessed"):
        read(name="data.sav")
    for treated in ("vaccine", "2"):
        units = read(name="data.sav", treated=treated).units
        assert units.treatment.tolist() == [1, 0, 1]
        assert units.covariates.values.tolist() == [[0, 0], [1, 0], [0, 1]]
        assert units.covariates.terms == ("x[south]", "x[west]")


def test_a_saved_r_workspace():
    """Made in R: a function, a fitted model, `trial` with x as haven labels it, and `twice` with two Y columns."""
    path = str(Path(__file__).with_name("workspace.RData"))
    units = read(name=path, sheet="trial").units
    assert units.outcome.tolist() == [1.5, 2.25, 0.125] and units.covariates.terms == ("x[south]", "x[west]")
    with pytest.raises(StudyError, match="'Y' is duplicated"):
        read(name=path, sheet="twice")


def test_sheets():
    with pd.ExcelWriter("data.xlsx") as book:
        pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="Read me")
        FRAME.to_excel(book, sheet_name="2004")
    assert_clean(read(name="data.xlsx"))
    book = openpyxl.load_workbook("data.xlsx")
    book.copy_worksheet(book["2004"])["B3"] = "oops"
    book.save("data.xlsx")
    with pytest.raises(StudyError, match="Set data.sheet"):
        read(name="data.xlsx")
    assert_clean(read(name="data.xlsx", sheet="2004"))
    with pytest.raises(StudyError, match="'oops' in row 3"):
        read(name="data.xlsx", sheet="3")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace(",x", ",x,Y"), "'Y' is duplicated"),
        (CLEAN.replace("Y", "Yy", 1), "Unknown column 'Y'. Did you mean 'Yy'"),
        (CLEAN.replace(",0,", ",2,"), "holds '1' and '2', and which means yes is never guessed"),
        (CLEAN + "1,7,b,1\n", "must be binary.*'7'.*line 5"),
        (CLEAN.replace("-3", "unknown"), "'x' should hold numbers, but has 'unknown' in line 3"),
        (CLEAN.replace("-3", "no"), "'x' should hold numbers, but has 'no' in line 3"),
        (CLEAN.replace("-3", "1_0"), "'1_0' in line 3"),
        (CLEAN.replace("-3", "NA").replace("0.125", "inf"), "'Y' has 1 .line 4., 'x' has 1 .line 3.*data.missing=drop"),
        (CLEAN.replace(",b,", ",,"), "'g' has 1 .line 4."),
        (CLEAN.replace(",a,", ",1,").replace(",b,", ",NA,"), "'g' has 1 .line 4."),
        (CLEAN.replace(".", ","), "Line 2 has 5 fields"),
        (CLEAN.replace(",a,-3", ',"a,-3'), "quotation mark on line 3"),
        ("Y;A;g;x\n1.200;1;a;1\n2.500;0;a;2\n", "could be a decimal or a number in the thousands"),
        ('Y,A,g,x\n"1,200",1,a,1\n7,0,a,2\n', "Set data.decimal"),
        ("Y,A,g,x\n" + "".join(f"1,{k % 2},a,{k % 9}%\n" for k in range(40)), "Make it a plain number"),
        ("Y,A,g,x\n" + "".join(f"1,{k % 2},a,id{k}\n" for k in range(40)), "40 categories"),
        ("Y,A,g,x\n", "no rows"),
        ("", "is empty"),
        (bytes(range(256)), "not plain text"),
    ],
)
def test_named_causes(content, cause):
    with pytest.raises(StudyError, match=cause):
        read(content)


def test_the_decimal_mark_can_be_given():
    text = "Y;A;g;x\n1.200;1;a;1\n2.500;0;a;2\n"
    assert [read(text, decimal=mark).units.outcome[0] for mark in ("point", "comma")] == [1.2, 1200]


def test_other_treatment_labels_and_the_note_about_them():
    intake = read(CLEAN.replace(",1,", ",Scrubber,").replace(",0,", ",None,"), treated="scrubber")
    assert_clean(intake)
    assert "'Scrubber' is treated and 'None' untreated: 2 of 3" in " ".join(intake.notes)


def test_labels_stay_as_written():
    text = "Y,A,g,x\n1,1,007,NA\n2,0,7,EU\n3,1,NA,E\u00a0U\n4,1,7.0,E U\n"
    units = read(text).units
    assert units.cluster_labels.tolist() == ["007", "7", "NA", "7.0"]
    assert units.covariates.terms == ("x[EU]", "x[NA]")
    assert read(CLEAN, categorical=("x",)).units.covariates.terms == ("x[4]", "x[1200]")


def test_dropping_is_explicit_and_reported():
    intake = read(CLEAN.replace("\n", "\n9,1,c,\n", 1), missing="drop")
    assert_clean(intake)
    assert intake.positions.tolist() == [1, 2, 3]
    assert "Dropped 1 of 4 rows" in intake.warnings[0]


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("e,n", ["40,-100", "41,-80"], "look swapped"),
        ("Fac.Latitude,Fac.Longitude", ["40,-70", "41,-80"], "look swapped"),
        ("e,n", ["-100,40", "-80,410"], "'n' is out of range for degrees in line 3"),
        ("e,n", ["500000,40", "-80,41"], "'e' is out of range.*data.x and data.y"),
    ],
)
def test_bad_coordinates(header, rows, cause):
    longitude, latitude = header.split(",")
    with pytest.raises(StudyError, match=cause):
        read(f"Y,A,g,x,{header}\n1,1,a,1,{rows[0]}\n2,0,a,2,{rows[1]}\n", longitude=longitude, latitude=latitude)


@pytest.mark.parametrize("name", ["data.csv.gz", "data.xlsx"])
def test_the_decompressed_size_is_limited(monkeypatch, name):
    large = pd.concat([FRAME] * 1500)
    large.to_excel(name, index=False) if name.endswith("xlsx") else large.to_csv(name, index=False)
    monkeypatch.setattr("studyrunner.limits.FILE_BYTES", 2 * Path(name).stat().st_size)
    with pytest.raises(StudyError, match="which is the limit"):
        read(name=name)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(StudyError, match="pip install pyarrow"):
        read(b"any", "data.parquet")


@given(
    seed=st.integers(0, 10**6),
    delimiter=st.sampled_from(",;\t|"),
    comma=st.booleans(),
    grouped=st.booleans(),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    words=st.sampled_from([("0", "1"), ("FALSE", "TRUE"), ("no", "Yes")]),
    title=st.sampled_from([[], [["A study; of, Y"], []]]),
    zipped=st.booleans(),
)
def test_a_table_in_a_random_dialect_reads_back(
    seed, delimiter, comma, grouped, quoting, ending, encoding, words, title, zipped
):
    rng = np.random.default_rng(seed)
    numbers = (rng.normal(size=(8, 2)) * 10.0 ** rng.integers(-1, 8, (8, 2))).round(2)
    labels = rng.choice(["007", "7", "é, ü", 'a "b"', "x;y|z"], 8).tolist()
    labels[0], order = "north", rng.permutation(5)

    def spelled(number):
        text = f"{number:,.2f}" if grouped else f"{number:.2f}"
        return text.translate(str.maketrans(",.", ".,")) if comma else text

    rows = [[spelled(y), words[k % 2], labels[k], spelled(x), "1,5\n?"] for k, (y, x) in enumerate(numbers)]
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows(title + [[row[k] for k in order] for row in [["Y", "A", "g", "x", "unused"], *rows]])
    content = text.getvalue().encode(encoding)
    units = read(gzip.compress(content) if zipped else content).units
    assert np.column_stack([units.outcome, units.covariates.values]).tolist() == numbers.tolist()
    assert units.treatment.tolist() == [0, 1] * 4
    assert units.cluster_labels.tolist() == labels


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (CLEAN.replace("2.25", "-999"), "'Y' is -999 in line 3"),
        (CLEAN.replace(",a,1200", ",7,1200").replace(",a,", ",7.0,"), "a final .0"),
        (CLEAN.replace(",a,1200", ",A,1200"), "kept apart: 'A' and 'a'"),
    ],
)
def test_doubtful_values_are_kept_with_a_warning(content, doubt):
    assert doubt in read(content).warnings[0]
    assert not read(CLEAN).warnings

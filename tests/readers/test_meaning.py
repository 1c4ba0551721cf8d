"""Labels, codes for missing and long ids mean the same in every format."""

import functools
import shlex
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from studyrunner import StudyError
from studyrunner.intake.units import take_in
from studyrunner.intake.values.missing_codes import without_missing_codes
from studyrunner.readers.files import read_table
from studyrunner.readers.table import Table, column_of_integers, table_of_frame
from studyrunner.settings import DataSettings
from support import analyze, trial, warnings_of, write_xls

HERE = Path(__file__).parent


def read(source, **options):
    data = DataSettings(**{"outcome": "Y", "treatment": "A", "cluster": "g", "missing": "drop"} | options)
    if isinstance(source, pd.DataFrame):
        return take_in(lambda wanted: table_of_frame(source, wanted, []), data, [])
    return take_in(functools.partial(read_table, DataSettings(path=str(source), encoding=data.encoding)), data, [])


def write_rds(frame, name, labels, missing):
    """As haven stores a labelled table, in R's big-endian format."""

    def integers(*values):
        return struct.pack(f">{len(values)}i", *values)

    def characters(text):
        return integers(0x8009, len(text.encode())) + text.encode()

    def vector(values, **attributes):
        values, flag = list(values), 512 * bool(attributes)
        if isinstance(values[0], bytes):
            body = integers(19 + flag, len(values)) + b"".join(values)
        elif isinstance(values[0], str):
            body = integers(16 + flag, len(values)) + b"".join(map(characters, values))
        else:
            body = integers(14 + flag, len(values)) + struct.pack(f">{len(values)}d", *values)
        pairs = (integers(1026, 1) + characters(key) + value for key, value in attributes.items())
        return body + b"".join(pairs) + integers(254) * bool(attributes)

    def column(name):
        own = {"labels": vector(labels[name], names=vector(labels[name].values()))} if name in labels else {}
        return vector(frame[name], **own, **({"na_values": vector(missing[name])} if name in missing else {}))

    table = vector(map(column, frame), names=vector(frame.columns), **{"class": vector(["data.frame"])})
    Path(name).write_bytes(b"X\n" + integers(2, 0x40202, 0x20300) + table)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    yes_no=st.sampled_from([(1, 0), (1, 2), (2, 1), (0, 1), (5, 1)]),
    words=st.sampled_from([("Yes", "No"), ("yes", "no"), ("TRUE", "FALSE")]),
    refused=st.sampled_from([9, -1, 99]),
    binary_outcome=st.booleans(),
)
def test_one_table_in_every_format_gives_one_answer(seed, yes_no, words, refused, binary_outcome):
    rng, n = np.random.default_rng(seed), 14
    treated, region, lost = np.arange(n) % 2, rng.permutation(np.arange(n) % 3), np.arange(n) == rng.integers(n)
    outcome = 1.0 * rng.permutation(treated) if binary_outcome else rng.uniform(0, 5, n).round(2)
    group, regions = rng.integers(1, 4, n) + 10**6, np.array(["east", "north", "west"])

    def coded(values, pair):
        return np.where(values, *pair)

    codes = pd.DataFrame({"Y": np.where(lost, refused, coded(outcome, yes_no) if binary_outcome else outcome)})
    codes = codes.assign(A=coded(treated, yes_no), g=group, r=region + 1).astype(float)
    answers = dict(zip(yes_no, words, strict=True))
    labels = {"A": answers | {refused: "Refused"}, "r": dict(enumerate(regions.tolist(), 1))}
    labels["Y"] = (answers if binary_outcome else {}) | {refused: "Refused"}
    text = pd.DataFrame(
        {
            "Y": coded(outcome, words) if binary_outcome else outcome,
            "A": coded(treated, words),
            "g": group,
            "r": regions[region],
        }
    )
    text["Y"] = text.Y.mask(lost)

    pyreadstat.write_sav(codes, "t.sav", variable_value_labels=labels, missing_ranges={"Y": [refused]})
    pyreadstat.write_sav(
        codes,
        "t.zsav",
        compress=True,
        variable_value_labels=labels,
        missing_ranges={"Y": [{"lo": refused - 0.5, "hi": refused + 0.5}]},
    )
    pyreadstat.write_dta(codes.assign(Y=codes.Y.mask(lost)), "t.dta", variable_value_labels=labels)
    pyreadstat.write_dta(codes, "undeclared.dta", variable_value_labels=labels)
    write_rds(codes, "t.rds", labels, {"Y": [refused]})
    write_xls(text, "t.xls")
    for name, write in {
        "csv": text.to_csv,
        "zip": text.to_csv,
        "xlsx": text.to_excel,
        "ods": text.to_excel,
        "parquet": text.to_parquet,
    }.items():
        write(f"t.{name}" if name != "zip" else "t.csv.zip")
    pyreadstat.write_xport(text, "t.xpt")
    pyreadstat.write_por(text, "t.por")
    sources = [text, text.astype("category").assign(Y=text.Y), *Path().glob("t.*")]
    assert len(sources) == 14
    for source, options in [*((own, {}) for own in sources), ("undeclared.dta", {"missing_codes": ("Y=refused",)})]:
        units = read(source, covariates=("r",), **options).units
        assert (
            units.observed.tolist() == (~lost).tolist() and units.counted_outcomes.tolist() == outcome[~lost].tolist()
        )
        assert units.treatment.tolist() == treated.tolist() and units.cluster_labels.tolist() == group.tolist()
        assert units.covariates.terms == ("r[north]", "r[west]")
        assert units.covariates.values.tolist() == np.eye(3)[region, 1:].tolist()


def labelled(**columns):
    """An SPSS file with these (values, labels)."""
    frame = pd.DataFrame(
        {"Y": [1.5, 2, 3, 4], "A": [0, 1, 0, 1], "g": [1, 1, 2, 2]} | {k: v[0] for k, v in columns.items()}
    )
    pyreadstat.write_sav(frame, "t.sav", variable_value_labels={name: own[1] for name, own in columns.items()})
    return "t.sav"


@pytest.mark.parametrize(
    "labels",
    [{0: "Yes", 1: "No", 9: "Refused"}, {0: "1. Yes", 1: "2. No"}, {0: "Sí", 1: "No"}, {0: "Yes, twice", 1: "No."}],
)
def test_labels_of_yes_and_no_outrank_the_codes(labels):
    assert read(labelled(A=([0, 1, 0, 1], labels))).units.treatment.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    "labels", [{0: "Vaccine", 1: "Placebo"}, {0: "Treated", 1: "Other"}, {1: "Control"}, {0: "Yes"}]
)
def test_labels_that_contradict_the_codes_are_never_guessed(labels):
    with pytest.raises(StudyError, match="never guessed"):
        read(labelled(A=([0, 1, 0, 1], labels)))
    assert read("t.sav", treated="0").units.treatment.tolist() == [1, 0, 1, 0]


def test_a_labelled_code_for_no_answer_is_named_and_the_advice_works():
    file = labelled(Y=([1, 5, 6, 3], {1: "poor", 5: "excellent", 6: "Don't know"}))
    (warning,) = read(file).warnings
    assert "'Y' is 6 (Don't know) in row 3" in warning
    (setting,) = shlex.split(warning.partition("set ")[2].rstrip("."))
    assert setting == "data.missing_codes=[Y=6]"
    mended = read(file, missing_codes=("Y=6",))
    assert mended.units.counted_outcomes.tolist() == [1, 5, 3] and not mended.warnings
    assert not read(labelled(Y=([1, 7, 6, 3], {1: "poor", 7: "excellent"}))).warnings


def test_an_outcome_of_yes_no_and_more_is_no_amount():
    with pytest.raises(StudyError, match="not amounts"):
        read(labelled(Y=([1, 2, 3, 1], {1: "Yes", 2: "No", 3: "Unsure"})))
    assert "set data.event" in read(labelled(Y=([1, 2, 2, 1], {1: "Ill", 2: "Well"}))).warnings[0]
    assert read("t.sav", event="well").units.outcome.tolist() == [0, 1, 1, 0]


FRAME = pd.DataFrame({"Y": [1.5, 2, 3, 4], "A": [0, 1, 0, 1], "g": [1, 1, 2, 2]})


@pytest.mark.parametrize("pair", [("F", "N"), ("T", "Y"), ("f", "M")])
def test_letters_that_only_look_like_truth_values(pair):
    frame = FRAME.assign(A=[*pair, *pair])
    assert read(frame, treated=pair[0]).units.treatment.tolist() == [1, 0, 1, 0]
    assert read(frame, treated=pair[1]).units.treatment.tolist() == [0, 1, 0, 1]
    with pytest.raises(StudyError, match="never guessed"):
        read(frame)
    assert read(FRAME.assign(x=[*pair, *pair]), covariates=("x",)).units.covariates.values.std() == 0.5
    rare = pd.concat([FRAME] * 10, ignore_index=True).assign(x=lambda f: np.where(f.index == 0, pair[1], pair[0]))
    assert read(rare, covariates=("x",)).units.covariates.values.sum() in (1, 39)


@pytest.mark.parametrize("first", [2**53 + 1, 2**62 + 1, 2**63 + 1])
def test_long_ids_stay_apart_beside_a_null(first):
    ids, kind = [first, first + 1, None, first + 2], pyarrow.uint64() if first > 2**63 else pyarrow.int64()
    pyarrow.parquet.write_table(pyarrow.table({"Y": FRAME.Y, "A": FRAME.A, "g": pyarrow.array(ids, kind)}), "t.parquet")
    FRAME.assign(g=pd.array(ids, dtype=object)).to_csv("t.csv")
    scalars = pd.array([None if own is None else np.uint64(own) for own in ids], dtype=object)
    columns = [pd.array(ids, dtype=own) for own in ("UInt64", object, pd.ArrowDtype(kind))]
    for source in (
        "t.parquet",
        "t.csv",
        *(FRAME.assign(g=column) for column in (*columns, scalars, pd.Categorical(columns[0]))),
    ):
        assert [int(label) for label in read(source).units.cluster_labels] == [first, first + 1, first + 2]
    assert "may already have merged" in read(FRAME.assign(g=[2.0**60, 1, 1, 1])).warnings[0]


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#N/A", "#VALUE!"])
def test_a_spreadsheets_error_cells_are_missing(error):
    frame = FRAME.assign(g=["a", error, "b", "b"], Y=[1, 2, error, 4])
    frame.to_excel("t.xlsx")
    frame.to_csv("t.csv")
    assert openpyxl.load_workbook("t.xlsx").active["D3"].data_type == "e"
    for name in ("t.xlsx", "t.csv"):
        units = read(name).units
        assert units.cluster_labels.tolist() == ["a", "b", "b"] and units.observed.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("name", "write"),
    [("t.dta", pyreadstat.write_dta), ("t.sav", pyreadstat.write_sav), ("t.xpt", pyreadstat.write_xport)],
)
def test_a_stray_byte_spoils_only_its_own_label(name, write):
    write(FRAME.assign(g=["né", "né", "nQz", "nQz"], u=1), name, column_labels={"u": "aQz"})
    Path(name).write_bytes(Path(name).read_bytes().replace(b"Qz", b"\xb5z"))
    intake = read(name)
    assert intake.units.cluster_labels.tolist() == ["né", "né", "nµz", "nµz"] and "cp1252" in intake.notes[1]


@pytest.mark.parametrize("name", ["awkward.rds", "awkward_ascii.rds", "fits.RData"])
def test_r_columns_with_a_class_or_a_dim(name):
    """make_r_files.R writes these."""
    numbers = {
        "n": [1, 2, 3, 4],
        "scaled": [1, 0, 0.5, 2.5],
        "series": [4, 3, 2, 1],
        "named": [7, 5, 6, 8],
        "sorted": [1, 2, 3, 4],
    }
    units = read(HERE / name, treated="Vaccine", covariates=tuple(numbers)).units
    assert units.covariates.values.T.tolist() == list(numbers.values()) and units.treatment.tolist() == [1, 0, 1, 0]
    assert units.cluster_labels.tolist() == ["a", "a", "b", 'é "x"?']
    assert read(HERE / name, treated="2", outcome="declared").units.counted_outcomes.tolist() == [1, 2]
    for column, labels in (("level", ["z", "y", "z"]), ("text", [10, 20, 40]), ("flag", [1, 0, 1])):
        assert read(HERE / name, treated="2", cluster=column).units.cluster_labels.tolist() == labels
    for column, what in (("curve", "a matrix of 2 columns"), ("nested", "a nested table"), ("listed", "a list")):
        with pytest.raises(StudyError, match=what):
            read(HERE / name, treated="2", covariates=(column,))


def test_rs_64_bit_integers():
    assert read(HERE / "awkward.rds", treated="2", cluster="long").units.cluster_labels.tolist() == [
        2**60 + 1,
        2**60 + 2,
        -5,
    ]
    assert read(HERE / "awkward.rds", treated="2", outcome="long").units.counted_outcomes.tolist() == [
        2.0**60,
        2.0**60,
        -5,
    ]


def test_a_zip_needs_exactly_one_table():
    FRAME.to_stata("t.dta")
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write("t.dta", "../study/t.dta")
        for name in ("README.txt", "__MACOSX/study/._t.dta", "codebook.pdf"):
            archive.writestr(name, "notes")
    assert read("t.zip").units.outcome.tolist() == FRAME.Y.tolist() and not Path("../study").exists()
    with zipfile.ZipFile("t.zip", "a") as archive:
        archive.writestr("other.csv", "Y")
    with pytest.raises(StudyError, match="must hold one table, and holds .*t.dta, other.csv"):
        read("t.zip")


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.rds"])
def test_the_limit_on_rows_is_exact(monkeypatch, name):
    {"t.csv": FRAME.to_csv, "t.xlsx": FRAME.to_excel, "t.rds": lambda name: write_rds(FRAME, name, {}, {})}[name](name)
    monkeypatch.setattr("studyrunner.limits.ROWS", 4)
    assert len(read(name).positions) == 4
    monkeypatch.setattr("studyrunner.limits.ROWS", 3)
    with pytest.raises(StudyError, match="over 3 rows"):
        read(name)


@pytest.mark.parametrize("variant", ["north side", "NorthSide", "North Side."])
def test_labels_that_look_alike_are_named_also_in_an_error(variant):
    frame = trial().assign(zone=lambda f: np.where(f.index == 0, variant, np.where(f.g % 2, "South", "North Side")))
    named = " and ".join(sorted(map(repr, ["North Side", variant]), key=lambda text: text.strip("'")))
    assert named in warnings_of(
        analyze(
            frame.assign(g=frame.zone + " " + frame.g.astype(str)).replace(
                {"g": {"North Side 0": "North Side", f"{variant} 0": variant}}
            )
        )
    )
    with pytest.raises(StudyError, match=f"{named}.*Separation"):
        analyze(frame, covariates=["zone"])


@pytest.mark.parametrize(
    ("file", "options", "direct", "said"),
    [
        ("declared_missing.rds", ["data.missing=drop"], 1.03, "missing for 40 of"),
        ("refused_code.dta", [], 0.02, "9 (refused)"),
        ("yes_no_outcome.sav", [], 0.556, "'1' (Yes) counts as 1"),
        ("value_labels.rds", ["data.treated=Vaccine"], 2.21, "(Vaccine) is treated"),
        ("integer64.rds", [], 2.205e9, ""),
        ("scaled_column.rds", [], 2.21, ""),
        ("stray_byte.dta", ["data.covariates=[]"], 2.79, ""),
        ("coded_F_N.csv", ["data.treated=F"], 2.21, ""),
        ("third_label.sav", None, 9.88, "(Yes) is treated"),
        ("error_cells.xlsx", None, None, "in 30 clusters"),
        ("long_ids.parquet", None, None, "in 30 clusters"),
    ],
)
def test_the_shared_cases(cli, shared, file, options, direct, said):
    roles = ["data.outcome=y", "data.treatment=a", "data.covariates=[x]", "alpha.values=[0.3,0.7]", *(options or [])]
    if options is None:
        roles = [
            "data.outcome=Y",
            "data.treatment=A",
            "data.covariates=[x]",
            "propensity=logit",
            "alpha.values=[0.4,0.6]",
            "data.missing=drop",
        ]
    outcome = cli("run", f"data.path={shared}/cases/{file}", "data.cluster=g", *roles, "report=false", "output=out")
    assert said in outcome.out + outcome.err
    if direct:
        assert pd.read_csv("out/effects.csv").query("estimand == 'direct'").estimate.iloc[0] == pytest.approx(
            direct, rel=0.005, abs=0.005
        )


def test_a_missing_code_is_found_among_thousands_separators():
    frame = trial()
    amounts = (1000 * (frame.Y + 20)).round().mask(frame.index == 3, 99_999)
    frame.assign(Y=[f"{amount:,.0f}" for amount in amounts]).to_csv("t.csv", index=False)
    found = analyze("t.csv", missing_codes=["Y=99999"], missing="drop", decimal="point")
    expected = analyze(frame.assign(Y=amounts.mask(frame.index == 3)), missing="drop")
    np.testing.assert_allclose(found.direct, expected.direct)


def test_clearing_a_missing_code_keeps_the_columns_description():
    column = column_of_integers("status", np.array([0, 1, 9]), np.zeros(3, dtype=bool)).labelled("1 = censored")
    table = without_missing_codes(Table({"status": column}, np.arange(3), []), ["status=9"])
    assert table.columns["status"].label == "1 = censored"


def test_an_archive_with_a_damaged_directory_gets_a_short_error():
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("t.csv", trial().to_csv())
    Path("t.zip").write_bytes(Path("t.zip").read_bytes().replace(b"PK\x01\x02", b"PK\x00\x00"))
    with pytest.raises(StudyError, match="cannot be read"):
        analyze("t.zip")


def test_a_decimal_comma_does_not_make_a_missing_code():
    frame = trial()
    frame["Y"] = frame.Y.round(2).mask(frame.index == 3, 9.999)
    frame.to_csv("t.csv", index=False, sep=";", decimal=",")
    np.testing.assert_allclose(analyze("t.csv", missing_codes=["Y=9999"]).direct, analyze(frame).direct)

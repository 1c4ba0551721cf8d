"""Single precision, dates and decimals mean the same in every format and kind of frame."""

import datetime
import decimal
import functools
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from studyrunner import StudyError
from studyrunner.intake.units import take_in
from studyrunner.readers.files import read_table
from studyrunner.readers.frames import read_frame
from studyrunner.settings import DataSettings
from support import analyze, as_trial, randomised, trial, warnings_of

HERE = Path(__file__).parent
FRAME = pd.DataFrame({"Y": [1.5, 2, 3, 4], "A": [0, 1, 0, 1], "g": [1, 1, 2, 2]})


def read(source, **options):
    data = DataSettings(**{"outcome": "Y", "treatment": "A", "cluster": "g", "missing": "drop"} | options)
    if isinstance(source, str | Path):
        return take_in(functools.partial(read_table, DataSettings(path=str(source))), data, [])
    return take_in(functools.partial(read_frame, source), data, [])


def rows(source, condition):
    return np.flatnonzero(read(source, target=condition).units.target_weight).tolist()


def in_every_form(plain):
    """`plain` has doubles in share and Y, and datetime.date in visit. Each form stores them in its own types."""
    single = plain.astype({"share": "float32", "Y": "float32"})
    stamped = single.assign(visit=pd.to_datetime(plain.visit))
    exact = plain.assign(**{name: [decimal.Decimal(str(x)) for x in plain[name]] for name in ("share", "Y")})
    stamped.to_stata("t.dta", convert_dates={"visit": "td"}, write_index=False)
    stamped.to_stata("clock.dta", convert_dates={"visit": "tc"}, write_index=False)
    pyreadstat.write_sav(plain, "t.sav")
    pyreadstat.write_xport(plain, "t.xpt")
    plain.to_csv("t.csv")
    plain.assign(visit=stamped.visit.dt.strftime("%d %b %Y")).to_csv("words.csv")
    plain.to_excel("t.xlsx")
    plain.to_excel("t.ods")
    single.to_parquet("t.parquet")
    exact.to_parquet("exact.parquet")
    widened = stamped.astype({"share": float, "Y": float})
    arrows = [pyarrow.Table.from_pandas(frame) for frame in (single, stamped, exact)]
    backed = [table.to_pandas(types_mapper=pd.ArrowDtype) for table in arrows]
    zoned = stamped.assign(visit=stamped.visit.dt.tz_localize("Pacific/Auckland"))
    frames = [plain, single, stamped, exact, widened, zoned, *arrows, *backed, *map(polars.from_arrow, arrows)]
    return [*Path().glob("*.*"), *frames]


@pytest.mark.end_to_end
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), cut=st.sampled_from([0.1, 0.3, 0.7]), code=st.sampled_from([99.9, -9.99]))
def test_one_typed_table_in_every_form_gives_one_answer(seed, cut, code):
    rng, n = np.random.default_rng(seed), 24
    share, day = rng.permutation(np.resize([0.1, 0.3, 0.7, 0.9], n)), rng.permutation(n) * 3
    outcome = np.where(np.arange(n) == 5, code, rng.uniform(0, 5, n).round(3))
    visit = [datetime.date(2021, 4, 15) + datetime.timedelta(days) for days in day.tolist()]
    plain = pd.DataFrame({"Y": outcome, "A": np.arange(n) % 2, "g": np.arange(n) // 4, "share": share, "visit": visit})
    sources = in_every_form(plain)
    assert len(sources) == 25
    for source in sources:
        units = read(source, missing_codes=(f"Y={code}",), subgroups=("share",)).units
        assert units.counted_outcomes.tolist() == np.delete(outcome, 5).tolist()
        assert [name.partition("=")[2].strip() for name in units.subgroups] == ["0.1", "0.3", "0.7", "0.9"]
        assert read(source, target=f"share <= {cut}").units.weight.tolist() == (share <= cut).tolist()
        for condition in ("visit >= '2021-05-15'", "visit >= 2021-05-15", "visit - '2021-04-15' >= 30"):
            assert read(source, target=condition).units.weight.tolist() == (day >= 30).tolist()


def dated(*cells):
    return pd.concat([FRAME] * 2, ignore_index=True).assign(d=[*cells] * 2)


@pytest.mark.parametrize(
    "cells",
    [
        ("14/05/2021", "15/05/2021", "01/06/2021", "02/01/2021"),
        ("5/14/2021", "5/15/2021", "6/1/2021", "1/2/2021"),
        ("14may2021", "15may2021", "01jun2021", "02jan2021"),
        ("May 14, 2021", "May 15, 2021", "June 1, 2021", "Jan 2, 2021"),
        ("2021-05-14T23:59:59", "2021-05-15 00:00", "2021-06-01 13:00", "2021-01-02 1:00 pm"),
    ],
)
def test_dates_in_text(cells):
    assert rows(dated(*cells), "d >= '2021-05-15'") == [1, 2, 5, 6]


@pytest.mark.parametrize(
    ("cells", "condition", "message"),
    [
        (("01/02/2021", "03/04/2021", "05/06/2021", "07/08/2021"), "d > '2021-03-01'", "which number is the day"),
        (("13/02/2021", "03/14/2021", "05/06/2021", "07/08/2021"), "d > '2021-03-01'", "which number is the day"),
        (("2021-01-01", "2021-02-30", "2021-05-06", "2021-07-08"), "d > '2021-03-01'", "'2021-02-30' in rows 2"),
        (("2021-01-01", "2021-02-03", "2021-05-06", "2021-07-08"), "d > '03/04/2021'", "either way round"),
        (("2021-01-01", "2021-02-03", "2021-05-06", "2021-07-08"), "d > 2021", "date or a time with a number"),
        (("2021-01-01", "2021-02-03", "2021-05-06", "2021-07-08"), "d > 20210301", "date or a time with a number"),
        (("2021-01-01", "2021-02-03", "2021-05-06", "2021-07-08"), "Y > 2021-03-01", "date or a time with a number"),
        (("2021-01-01", "2021-02-03", "2021-05-06", "2021-07-08"), "d > '13:00'", "do not compare"),
    ],
)
def test_dates_are_never_guessed(cells, condition, message):
    with pytest.raises(StudyError, match=message):
        rows(dated(*cells), condition)


def test_a_date_without_a_time_stands_for_its_whole_day():
    frame = dated(*pd.to_datetime(["2021-05-14 23:00", "2021-05-15 09:30", "2021-05-15 18:00", "2021-05-16 00:00"]))
    assert rows(frame, "d <= '2021-05-15'") == [0, 1, 2, 4, 5, 6]
    assert rows(frame, "d == 2021-05-15") == [1, 2, 5, 6]
    assert rows(frame, "d > '2021-05-15 09:30'") == [2, 3, 6, 7]
    assert rows(frame.assign(d=frame.d.dt.time), "d > '09:00' and d < '20:00'") == [1, 2, 5, 6]


def test_rs_dates_times_and_labels():
    """make_r_files.R writes this."""
    file = HERE / "dated.rds"
    assert rows(file, "day >= 2021-05-15") == rows(file, "day >= 18762") == [1, 2]
    assert rows(file, "stamp >= '2021-05-15 09:00'") == [1, 2]  # on the clocks of its own zone
    assert read(file).variable_labels == {"Y": "Days of fever"}


def test_many_dates_as_a_covariate_are_days():
    days = np.random.default_rng(0).integers(0, 300, len(frame := trial()))
    by_date = analyze(frame.assign(d=pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D")), covariates=["d"])
    np.testing.assert_allclose(by_date.direct, analyze(frame.assign(d=days), covariates=["d"]).direct, rtol=1e-6)


def test_decimal_ids_stay_apart():
    ids = [decimal.Decimal(10**20 + k) for k in (1, 1, 2, 2)]
    table = pyarrow.table({"Y": FRAME.Y, "A": FRAME.A, "g": pyarrow.array(ids, pyarrow.decimal128(38, 0))})
    pyarrow.parquet.write_table(table, "t.parquet")
    for source in ("t.parquet", table, polars.from_arrow(table), FRAME.assign(g=ids)):
        assert [int(label) for label in read(source).units.cluster_labels] == ids


def test_columns_that_are_not_used_can_be_anything():
    polars.from_pandas(FRAME).with_columns(big=polars.lit(2**100, polars.Int128)).write_parquet("wide.parquet")
    far = pyarrow.array([0, 1, 2, 2**31 - 1], pyarrow.int32()).cast(pyarrow.date32())
    twice = pyarrow.table([*FRAME.to_dict("list").values(), far, far], names=[*FRAME, "u", "u"])
    pyarrow.parquet.write_table(twice, "twice.parquet")
    for source in ("wide.parquet", polars.read_parquet("wide.parquet"), "twice.parquet", twice):
        assert read(source).units.outcome.tolist() == FRAME.Y.tolist()


@pytest.mark.parametrize("word", ["None", "NULL"])
def test_a_programs_word_for_nothing_is_no_cluster(word):
    assert read(FRAME.assign(g=["1", word, "2", "2"])).units.cluster_labels.tolist() == [1, 2, 2]


def test_a_dummy_does_not_take_a_covariates_place():
    frame = FRAME.assign(region=["east", "north", "north", "east"], **{"region[north]": [0.5, 1, 2, 7]})
    covariates = read(frame, covariates=("region[north]", "region")).units.covariates
    assert covariates.terms == ("region[north]", "region[north] (2)")
    assert covariates.values.T.tolist() == [[0.5, 1, 2, 7], [0, 1, 1, 0]]


@pytest.mark.parametrize("role", ["Y", "x1"])
@pytest.mark.parametrize("code", [999.9, 99.99, -999.9])
def test_codes_with_decimals_are_noticed(role, code):
    frame = trial()
    frame.loc[:4, role] = code
    assert f"{role}={code}" in " ".join(read(frame, covariates=("x1",)).warnings)


def test_levels_follow_a_factors_order():
    frame = randomised()
    named = frame.assign(arm=pd.Categorical(np.where(frame.arm < 0.5, "low", "high"), ["low", "high"]))
    by_list = as_trial(named, propensity={"name": "trial", "arm": "arm", "levels": [0.25, 0.75]})
    np.testing.assert_allclose(by_list.indirect, as_trial(frame).indirect)
    alphabetical = as_trial(named, propensity={"name": "trial", "arm": "arm", "levels": [0.75, 0.25]})
    np.testing.assert_allclose(alphabetical.indirect, by_list.indirect)
    assert "alphabetical order" in warnings_of(alphabetical) and "alphabetical" not in warnings_of(by_list)


def test_zstd():
    Path("t.csv.zst").write_bytes(pyarrow.compress(FRAME.to_csv().encode(), "zstd", asbytes=True))
    assert read("t.csv.zst").units.outcome.tolist() == FRAME.Y.tolist()


def test_a_password_is_named():
    Path("t.xlsx").write_bytes(b"\xd0\xcf\x11\xe0".ljust(600, b"\0") + "EncryptedPackage".encode("utf-16-le"))
    Path("t.sav").write_bytes(b"\x1c".ljust(8, b"\0") + b"ENCRYPTEDSAV".ljust(200, b"\0"))
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("t.csv", FRAME.to_csv())
        archive.infolist()[0].flag_bits |= 1
    for name in ("t.xlsx", "t.sav", "t.zip"):
        with pytest.raises(StudyError, match="password"):
            read(name)


def test_sas_formats_are_said_to_be_unread():
    pyreadstat.write_xport(FRAME, "t.xpt", variable_format={"A": "ARMF."})
    assert "so 'A' (ARMF" in read("t.xpt").warnings[0]
    pyreadstat.write_xport(FRAME, "t.xpt")
    assert not read("t.xpt").warnings
    Path("formats.sas7bcat").touch()
    assert "such as formats.sas7bcat" in read("t.xpt").warnings[0]


@pytest.mark.parametrize("digits", [15, 17])
def test_single_precision_that_was_widened_and_saved_as_text(digits):
    frame = FRAME.assign(s=np.float32([0.1, 0.3, 0.7, 0.3]), Y=np.float32([1.5, 99.9, 3, 4])).astype(float)
    frame.to_csv("t.csv", float_format=f"%.{digits}g")
    frame.to_excel("t.xlsx")
    for source in ("t.csv", "t.xlsx", frame.assign(s=[-99.9, *frame.s[1:]])):
        assert rows(source, "s <= 0.3") == [0, 1, 3] and rows(source, "s == 0.3") == [1, 3]
        assert read(source, missing_codes=("Y=99.9",)).units.counted_outcomes.tolist() == [1.5, 3, 4]


def test_rounding_decides_no_comparison():
    frame = FRAME.assign(s=[0.7, 0.07, 0.5, 0.9], big=np.float32([1e11, 1e10, 1e12, 1]), id=2**60 + np.arange(4))
    assert rows(frame, "1 - s <= 0.3") == [0, 3] and rows(frame, "s * 100 <= 7 or s > 0.8") == [1, 3]
    assert rows(frame, "big >= 1e11") == [0, 2]
    assert rows(frame.assign(other=2**60 + np.array([0, 0, 0, 3])), "id == other") == [0, 3]


def test_a_column_of_dates_stands_for_whole_days():
    frame = dated(*pd.to_datetime(["2021-05-14 23:00", "2021-05-15 09:30", "2021-05-15 18:00", "2021-05-16 00:00"]))
    assert rows(frame.assign(last=datetime.date(2021, 5, 15)), "d <= last") == [0, 1, 2, 4, 5, 6]


@pytest.mark.parametrize("code", ["1900-01-01", "01/01/1900", "-25567"])
def test_a_date_as_a_code_for_missing(code):
    frame = dated("01/01/1900", "15/05/2021", "01/06/2021", "02/01/2021")
    assert read(frame, where="missing(d) or Y > 3", missing_codes=(f"d={code}",)).positions.tolist() == [0, 3, 4, 7]


def test_one_date_in_two_spellings_is_noticed():
    assert "are one date" in read(FRAME.assign(g=["01/05/2021", "1/5/2021", "15/05/2021", "15/05/2021"])).warnings[0]


def test_durations_are_days_and_titres_are_categories():
    frame = FRAME.assign(wait=pd.to_timedelta([1, 36, 48, 960], "h"))
    for source in (frame, polars.from_pandas(frame)):
        assert rows(source, "wait < 2") == [0, 1]
    titres = pd.concat([FRAME] * 5, ignore_index=True).assign(titre=["1:10", "1:20", "1:30", "1:40", "1:50"] * 4)
    assert len(read(titres, covariates=("titre",)).units.covariates.terms) == 4


def test_a_factor_backed_by_arrow_keeps_its_order():
    FRAME.assign(dose=pd.Categorical(["low", "high"] * 2, ["low", "high"])).to_parquet("t.parquet")
    frame = pd.read_parquet("t.parquet", dtype_backend="pyarrow")
    assert read(frame, covariates=("dose",)).units.covariates.terms == ("dose[high]",)

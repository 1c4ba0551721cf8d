"""The text of tables, and which arrays are compressed."""

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from studyrunner.results.files.csv_text import csv_lines
from studyrunner.results.files.storage import dump_dataset


@given(st.lists(st.floats().filter(lambda number: number != 0), min_size=1, max_size=12))
def test_every_number_is_written_as_python_spells_it(numbers):
    table = pd.DataFrame({"a": numbers, "text": "x,y", "empty": np.nan, "b": [-number for number in reversed(numbers)]})

    def spelt(number):
        return "" if np.isnan(number) else repr(number)

    rows = [f'{spelt(a)},"x,y",,{spelt(-b)}' for a, b in zip(numbers, reversed(numbers), strict=True)]
    assert csv_lines(table) == ["a,text,empty,b", *rows]


def test_padding_and_counts_are_compressed_and_estimates_are_not(tmp_path):
    estimates = np.random.default_rng(0).normal(size=(50, 100))
    padded = np.where(np.arange(100) < 30, estimates, np.nan)
    arrays = {"estimates": estimates, "padded": padded, "counts": estimates.round().astype(int)}
    dataset = xr.Dataset({name: (("run", "place"), values) for name, values in arrays.items()})
    dump_dataset(path := tmp_path / "file.nc", dataset)
    with netCDF4.Dataset(path) as file:
        assert [name for name in arrays if file[name].filters()["zlib"]] == ["padded", "counts"]
    xr.testing.assert_identical(xr.load_dataset(path), dataset)

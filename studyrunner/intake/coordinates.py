"""Locations, checked for the usual slips."""

import contextlib
import re

import numpy as np

from studyrunner.errors import StudyError, require
from studyrunner.intake.variables import VariableReader
from studyrunner.messages import collect_warnings
from studyrunner.numerics import Array
from studyrunner.plugin import Coordinates
from studyrunner.readers.table import Table
from studyrunner.settings import DataSettings


def checked_coordinates(axes: list[Array], data: DataSettings, table: Table) -> Coordinates | None:
    if not axes:
        return None
    if data.longitude is not None and data.latitude is not None:
        longitude, latitude = axes
        swapped = re.search(r"(?i)(\b|_)lat(itude)?(\b|_)", data.longitude) and re.search("(?i)lo?ng?", data.latitude)
        require(
            not swapped
            and not (
                np.abs(longitude).max() <= 90 < np.abs(latitude).max() <= 360 and (np.abs(latitude) > 90).mean() > 0.05
            ),
            f"data.longitude={data.longitude} and data.latitude={data.latitude} look swapped. Exchange them.",
        )
        for name, outside in ((data.latitude, np.abs(latitude) > 90), (data.longitude, np.abs(longitude - 90) > 270)):
            require(
                not outside.any(),
                f"{name!r} is out of range for degrees in {table.where(outside)}. "
                "Correct it, or give projected coordinates as data.x and data.y, in place of longitude and latitude.",
            )
    return Coordinates(np.column_stack(axes), geographic=data.longitude is not None)

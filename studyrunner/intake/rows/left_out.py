"""The rows that data.where leaves out, which may have been neighbours of the units that stay."""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.intake.request import Request
from studyrunner.intake.rows.repeats import id_keys
from studyrunner.intake.values.cells import cell_codes, joint_codes
from studyrunner.intake.values.header_words import OCCASION, says
from studyrunner.intake.values.variables import VariableReader
from studyrunner.messages import collect_warnings
from studyrunner.numerics import Array
from studyrunner.readers.table import Table


class LeftOut(NamedTuple):
    """m rows that are other units than the study's, and not the same ones at another time."""

    may_be_treated: Array  # (m,) booleans
    mate: Array  # (m,) the position among the study's units of one with the same data.cluster, or −1
    places: Array  # (m, 2) coordinates, NaN where there are none
    can_be_neighbours: bool  # whether data.target could take the place of data.where, which needs their treatments


def left_out_by_where(table: Table, request: Request, selected: Array, units: Array) -> LeftOut:
    """`selected` are booleans for the rows of the whole `table`, and `units` the positions of the study's among them.

    The other rows are not in the study, so nothing that is wrong with them is an error.
    """
    data, reader = (
        request.data,
        VariableReader(dataclasses.replace(table, notes=[]), request.data.decimal, request.numeric),
    )
    cluster = joint_codes([0 * selected, *(cell_codes(table.columns[name]) for name in data.cluster_columns)])
    rows = ~selected & ~_are_other_occasions(table, request, cluster, selected)
    unit_of_cluster = np.full(cluster.max() + 2, -1)  # whose last entry is for a missing cluster
    if data.cluster_columns:
        unit_of_cluster[cluster[units]] = np.arange(len(units))
    treatment, places = np.ones(len(rows)), np.full((len(rows), 2), np.nan)
    with collect_warnings(), contextlib.suppress(StudyError):
        if request.treatment is not None:
            treatment = request.treatment.truth(reader)
        elif request.control is None:
            treatment = reader.binary(str(data.treatment), data.treated, "")[0].values
    with collect_warnings(), contextlib.suppress(StudyError):
        if request.axes:
            places = np.column_stack([reader.codes(name) for name in request.axes])
    assert request.where is not None
    can_be_neighbours = not np.isnan(treatment[rows]).any() and request.treatment_column not in request.where.columns
    return LeftOut(treatment[rows] != 0, unit_of_cluster[cluster[rows]], places[rows], can_be_neighbours)


def _are_other_occasions(table: Table, request: Request, cluster: Array, selected: Array) -> Array:
    """Booleans for each row: whether it is of a period that was not chosen, or has the id of a unit that was."""
    assert request.where is not None
    periods = [cell_codes(table.columns[name]) for name in request.where.columns if says(OCCASION, name)]
    is_other = np.any([np.zeros(len(selected)), *(~np.isin(codes, codes[selected]) for codes in periods)], axis=0)
    keys = list(id_keys(table, request.data, cluster))
    if keys and not any(key.repeats.any() for key in keys):
        return np.zeros(len(selected), dtype=bool)  # every unit has one row, so its `year` is something like its class
    for key in keys:
        chosen = key.codes[selected & (key.codes >= 0)]
        if len(np.unique(chosen)) == len(chosen):
            is_other |= np.isin(key.codes, chosen)
    return is_other

"""Whether a unit has several rows, as it has in a panel, or where its follow-up was cut into pieces."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.consoles import quoted
from studyrunner.errors import StudyError
from studyrunner.intake.expressions.conditions import as_code
from studyrunner.intake.values.cells import cell_codes, distinct_cells, joint_codes
from studyrunner.intake.values.header_words import OCCASION, PERIOD, says
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import column_code
from studyrunner.readers.table import Column, Table
from studyrunner.settings import DataSettings

_ID = r"(id|pidp|idnum|idcode|\bid (no|num|number))$|^id\b|^(pidlink|folio|name|line|member)( no)?$"
_OF_OTHER_PEOPLE = r"^(mother|father|parent|teacher|doctor|provider|enumerator|interviewer|pair|twin|partner|friend)"
_OF_ONE_PERSON = (
    r"^(unit|person|pers|patient|pat|participant|subject|subj|usubj|respondent|individual|indiv|ind|child|pupil|student)"
    r"( ?(id|no|num|number))?$|^[ip]id$"
)
#: A column tells a unit's rows apart if chance would have given so many pairs of them one value, and almost none has.
_EXPECTED_TIES, _TIES_ALLOWED = 5, 0.02
#: A guessed id that repeats in a smaller share of the rows shows only slips of the pen.
_MANY_REPEATS = 0.05
#: An id with more rows than this on average, and nothing to order them, is more likely that of a group.
_MOST_ROWS_EACH = 10


def may_identify_rows(header: str) -> bool:
    """Whether a column that the study does not name is worth reading, to check that each unit has one row."""
    return says(f"{_ID}|{_OF_ONE_PERSON}|{OCCASION}", header)


class _Key(NamedTuple):
    """Columns that may name a unit within its cluster."""

    columns: Sequence[str]
    in_words: str
    codes: Array  # (n,) for their values together with the cluster, and −1 where one is missing

    @property
    def repeats(self) -> Array:
        """Booleans (n,): the rows that share their code with another."""
        return (self.codes >= 0) & (np.bincount(self.codes + 1)[self.codes + 1] > 1)


def _key(table: Table, names: Sequence[str], cluster: Array, in_words: str = "") -> _Key:
    codes = joint_codes([cluster, *(cell_codes(table.columns[name]) for name in names)])
    return _Key(names, in_words or " and ".join(map(repr, names)), codes)


def id_keys(table: Table, data: DataSettings, cluster: Array) -> Iterator[_Key]:
    """That of data.id; or else each column that is named like an id, and then all of those together."""
    if data.id_columns:
        yield _key(table, data.id_columns, cluster)
        return
    names = [
        name
        for name, column in table.columns.items()
        if says(f"{_ID}|{_OF_ONE_PERSON}", name) and not says(_OF_OTHER_PEOPLE, name)
        if name not in data.cluster_columns
        if np.mean(cell_codes(column) < 0) < _MANY_REPEATS
    ]
    yield from (_key(table, [name], cluster) for name in names)
    if len(names) > 1:
        yield _key(table, names, cluster)


def check_one_row_each(table: Table, data: DataSettings, cluster: Array, treatment: Array) -> None:
    """`table` has the study's rows, and the columns that `may_identify_rows`. `cluster` (n,) is −1 where missing."""
    n_clusters = len(np.unique(cluster))
    keys = list(id_keys(table, data, cluster))
    if any(len(key.columns) == 1 and says(_OF_ONE_PERSON, *key.columns) and not key.repeats.any() for key in keys):
        return
    occasions = [column for name, column in table.columns.items() if says(OCCASION, name)]
    occasions = [column for column in occasions if column.name not in (data.treatment, data.outcome)]
    occasions.sort(key=lambda column: column.name in data.time_columns)
    baseline = [name for name in data.covariates if not says(PERIOD, name)]
    alike = [_key(table, baseline, cluster, "the covariates")] if baseline and occasions and not data.id_columns else []
    for key in [*keys, *alike]:
        is_slight = not data.id_columns and not data.time_columns and key.repeats.mean() < _MANY_REPEATS
        if not key.repeats.any() or is_slight or key.codes.max() < n_clusters:
            continue
        if occasion := next((column for column in occasions if _tells_apart(column, key)), None):
            is_in_pieces = data.time_columns and (occasion.name in data.time_columns or not says(PERIOD, occasion.name))
            _object(table, data, key, occasion, stop=bool(data.id_columns or is_in_pieces))
            return
    for key in keys[-1:]:
        is_finer = key.repeats.any() and key.codes.max() >= n_clusters
        if is_finer and (data.id_columns or _looks_like_one_unit(table, key, treatment)):
            _object(table, data, key, None, stop=bool(data.id_columns and data.time_columns))


def _pairs(codes: Array) -> int:
    """How many pairs of rows share a code."""
    counts = np.bincount(codes[codes >= 0])
    return int(counts @ (counts - 1)) // 2


def _tells_apart(column: Column, key: _Key) -> bool:
    codes = cell_codes(column)
    if column.name in key.columns or np.mean(codes < 0) > _MANY_REPEATS:
        return False
    by_chance = _pairs(key.codes) * _pairs(codes) / (len(codes) * (len(codes) - 1) / 2)
    return by_chance >= _EXPECTED_TIES and _pairs(joint_codes([key.codes, codes])) <= _TIES_ALLOWED * by_chance


def _looks_like_one_unit(table: Table, key: _Key, treatment: Array) -> bool:
    """A bare `id` may be a household's, unless its rows always share their treatment."""
    if key.repeats.mean() < _MANY_REPEATS or len(key.codes) > _MOST_ROWS_EACH * (key.codes.max() + 1):
        return False
    without_clusters = joint_codes([cell_codes(table.columns[name]) for name in key.columns])
    if 2 * without_clusters.max() < key.codes.max():  # it starts again in each cluster, and so may in each class too
        return False
    is_treated_alike = _pairs(joint_codes([key.codes, 1 * (treatment == 1)])) == _pairs(key.codes)
    return says(_OF_ONE_PERSON, *key.columns) or (is_treated_alike and says("^id$", *key.columns))


def _object(table: Table, data: DataSettings, key: _Key, occasion: Column | None, stop: bool) -> None:
    first = key.codes == key.codes[key.repeats.argmax()]
    n_units = key.codes.max() + 1 + np.sum(key.codes < 0)
    each = f", with a row for each {occasion.name!r}" if occasion and not data.time_columns else ""
    seen = (
        f"Judging by {key.in_words}, the {len(key.codes):,} rows are those of only {n_units:,} units{each}: see "
        f"{table.where(first)}."
    )
    harm = "Each row would count as a unit of its own" if stop else "Each row counts as a unit of its own"
    if data.time_columns:
        advice = "Give each unit one row, with the time and the event at which its follow-up ended."
    elif occasion is not None:
        advice = f"Panels are not handled, so choose one {occasion.name!r}, as in {_only_the_last(occasion, data)}."
    else:
        advice = "Panels are not handled, so keep one row for each unit."
    otherwise = "If the rows are different units, list the columns that tell them apart in data.id."
    message = f"{seen} {harm}, and as its own neighbour. {advice} {otherwise}"
    if stop:
        raise StudyError(message)
    warn(message)


def _only_the_last(occasion: Column, data: DataSettings) -> str:
    cells = [cell for cell in distinct_cells(occasion)[1] if cell]
    try:
        value = max(cells, key=float)
    except ValueError:
        value = repr(max(cells))
    condition = f"{column_code(occasion.name)} == {value}"
    return quoted(f"data.where=({as_code(data.where)}) and {condition}" if data.where else f"data.where={condition}")

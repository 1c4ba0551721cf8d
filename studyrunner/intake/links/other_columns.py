"""The columns of a table of links that are not its ends, and whether one of them could change who is linked."""

import contextlib
import dataclasses
import re
from functools import cached_property

import numpy as np
from scipy import sparse

from studyrunner.consoles import quoted
from studyrunner.errors import StudyError, counted, listing
from studyrunner.intake.expressions.conditions import Condition, as_code
from studyrunner.intake.links import words
from studyrunner.intake.links.listed import ENTRY, IN_THE_LINKS, Listed
from studyrunner.intake.rows.id_matching import BLANK
from studyrunner.intake.values.cells import cell_codes, distinct_cells, joint_codes, spell, value_labels
from studyrunner.intake.values.header_words import says
from studyrunner.intake.values.variables import VariableReader
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import column_code

#: A column with more values than this is no flag or wave.
_FEW_VALUES = 12
#: The rows list every pair if they have this share of the pairs within each connected group, and those are not tiny.
_NEARLY_ALL_PAIRS, _SMALLEST_GROUPS = 0.95, 4
#: So many rows must repeat a unit before a column that never varies within one is known to describe the unit.
_REPEATS = 20
#: Under this share of the rows, repeated pairs or zeros are slips and not a pattern.
_NOTABLE = 0.05
#: Beside a 1 for a link, these are a survey's codes for no answer.
_DONT_KNOW = (8, 9, 77, 88, 98, 99, 888, 998, 999)


def account_for_other_columns(listed: Listed, where: Condition | None, used: list[str], decimal: str) -> None:
    """Stop or warn for each column that could change who is linked, unless it is `used` or neighbours.where uses it.

    Note the rest.
    """
    is_link = (listed.source != BLANK) & (listed.targets != BLANK).any(axis=1)
    links = _Links(listed if is_link.all() else listed.take(is_link), have_values=bool(used))
    table = dataclasses.replace(links.table, notes=[])
    reader = VariableReader(table, decimal, list(table.columns))
    unused = [name for name in table.columns if name not in [*used, *(where.columns if where else ())]]
    for name in unused if is_link.any() else ():
        _Column(name, reader, links, where).check()
    if unused:
        counts = "counts" if used else "counts once and alike,"
        listed.others.notes.append(f"Each link {counts} whatever it has in {listing(map(repr, unused), len(unused))}.")


class _Links:
    def __init__(self, listed: Listed, have_values: bool) -> None:
        self._have_values = have_values  # which may well be given for every pair
        self.table, self.source, self.target = listed.others, listed.source, listed.targets[:, 0]
        self.is_wide = listed.targets.shape[1] > 1
        self.known = (self.source >= 0) & (self.is_wide | (self.target >= 0))

    @cached_property
    def pair(self) -> Array:
        """A number for each row's link, or in a wide table for its unit; and −1 if that is unknown."""
        return joint_codes([self.source] if self.is_wide else [self.source, self.target])

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        rows = self.known & (self.source != self.target)
        size = max(self.source.max(), self.target.max(), 0) + 1
        return sparse.csr_array((np.ones(rows.sum()), (self.source[rows], self.target[rows])), shape=(size, size))

    @cached_property
    def has_every_pair(self) -> bool:
        from scipy.sparse.csgraph import connected_components

        if self._have_values or self.is_wide or not self._matrix.nnz:
            return False
        sizes = np.bincount(connected_components(self._matrix, directed=False)[1])
        is_complete = (self._matrix + self._matrix.T).nnz >= _NEARLY_ALL_PAIRS * (sizes @ (sizes - 1))
        return bool(is_complete and sizes[sizes > 1].mean() > _SMALLEST_GROUPS)

    @property
    def join_everyone(self) -> bool:
        """Whether they tie most of their units to most others, in which case no spillover could be seen."""
        size = len(np.union1d(*self._matrix.nonzero()))
        return self.has_every_pair and 4 * self._matrix.nnz > size**2

    def says_which_are_mutual(self, flag: Array) -> bool:
        rows = self.known & (self.source != self.target)
        return np.array_equal(self._matrix[self.target[rows], self.source[rows]] > 0, flag[rows])


def _n_distinct(codes: Array) -> int:
    return int(codes.max(initial=-1)) + 1


class _Column:
    def __init__(self, name: str, reader: VariableReader, links: _Links, where: Condition | None) -> None:
        self._name, self._links, self._where, self._code = name, links, where, column_code(name)
        self._column = reader.table.columns[name]
        self._codes = cell_codes(self._column)
        self._blank = self._codes < 0
        self._n_values = _n_distinct(self._codes)
        self._numbers: Array | None = None
        with collect_warnings(), contextlib.suppress(StudyError):
            is_words = distinct_cells(self._column[self._codes == 0])[1][0].isalpha() if self._n_values else True
            self._numbers = None if is_words or reader.is_dated(name) else reader.codes(name)

    def _says(self, pattern: str) -> bool:
        return says(pattern, self._name)

    def _adding(self, *conditions: str) -> str:
        earlier = [f"({as_code(self._where.text)})"] if self._where else []
        return quoted(f"neighbours.where={' and '.join([*earlier, *conditions])}")

    def _setting(self, *conditions: str) -> str:
        """The one that keeps the rows in which the column has a value, and meets the conditions."""
        return self._adding(*[f"not missing({self._code})"] * bool(self._blank.any()), *conditions)

    @property
    def _keeping_all(self) -> str:
        """The sentence on how to declare that the column rules out no link."""
        if self._n_values <= _FEW_VALUES:
            condition = f"{self._code} in [{', '.join(self._values)}]"
        elif self._numbers is not None:
            condition = f"{self._code} <= {spell(np.ceil(np.nanmax(self._numbers)))}"
        else:
            condition = f"not missing({self._code})"
        condition = f"(missing({self._code}) or {condition})" if self._blank.any() else condition
        return f"If every row is a link, say so with {self._adding(condition)}."

    @cached_property
    def _values(self) -> dict[str, str]:
        """Its first few values, each as a condition would spell it, and what it means in words."""
        codes, cells = distinct_cells(self._column)
        rows = np.unique(self._codes, return_index=True)[1][int(self._blank.any()) :][: _FEW_VALUES + 1]
        labels, values = value_labels(self._column), {}
        for row in rows.tolist():
            cell = cells[codes[row]]
            values[repr(cell) if self._numbers is None else spell(self._numbers[row])] = labels.get(cell, cell)
        return values if self._numbers is None else dict(sorted(values.items(), key=lambda item: float(item[0])))

    def check(self) -> None:
        if self._n_values + self._blank.any() < 2 or self._describes_the_units or self._numbers_the_rows:
            return
        if self._links.is_wide:
            doubt = self._as_a_wave() if self._splits_repeats else ""
        else:
            doubt = self._as_a_distance() or self._as_a_wave() or self._as_a_flag() or self._as_a_choice_of_pairs()
        if doubt and self._links.join_everyone:
            raise StudyError(doubt)
        if doubt and self._says(words.IS_A_LINK) and self._as_a_flag():
            raise StudyError(f"{doubt} {self._keeping_all}")
        if doubt:
            warn(f"{IN_THE_LINKS}, {doubt} {self._keeping_all}")

    @property
    def _describes_the_units(self) -> bool:
        """Whether it is the same in all rows of a source, or in all of a target, as a unit's age would be."""
        for end in (self._links.source, self._links.target)[: 2 - self._links.is_wide]:
            n_units = len(np.unique(end[end >= 0]))
            if np.sum(end >= 0) - n_units >= _REPEATS and _n_distinct(joint_codes([end, self._codes + 1])) == n_units:
                return True
        return False

    @property
    def _numbers_the_rows(self) -> bool:
        is_named = self._says(f"{words.DISTANCE}|{words.WEIGHT}")
        is_whole = self._numbers is None or not np.any(self._numbers % 1)
        return self._n_values == len(self._codes) > _FEW_VALUES and is_whole and not is_named

    @property
    def _splits_repeats(self) -> bool:
        """Whether many links are listed again, each time with another of its few values."""
        pair = self._links.pair
        repeats = int(np.sum(pair >= 0)) - _n_distinct(pair)
        with_one_value = int(np.sum(pair >= 0)) - _n_distinct(joint_codes([pair, self._codes + 1]))
        is_often = repeats >= _NOTABLE * len(pair)
        return self._n_values <= _FEW_VALUES and is_often and with_one_value <= _NOTABLE * repeats

    @property
    def _stacks_tables(self) -> bool:
        """Whether each of its few values has one run of rows, and most units are a source in several of them."""
        source, n_runs = self._links.source, 1 + int(np.count_nonzero(np.diff(self._codes)))
        is_in_runs = n_runs <= self._n_values <= _FEW_VALUES
        return is_in_runs and _n_distinct(joint_codes([source, self._codes])) > 1.5 * len(np.unique(source))

    def _as_a_distance(self) -> str:
        if self._numbers is None or self._n_values < 2 or not self._says(words.DISTANCE):
            return ""
        low, high = np.nanquantile(self._numbers, [0, 1])
        within = f"{self._code} <= {np.median(self._numbers[self._numbers < high]):.2g}"
        return (
            f"{self._name!r} runs from {low:.3g} to {high:.3g}, and every row counts as a link however far it reaches. "
            f"If only near pairs are neighbours, set their limit, as in {self._setting(within)}."
        )

    def _as_a_wave(self) -> str:
        is_named = self._says(words.WAVE) and self._n_values <= _FEW_VALUES
        is_layered = not self._says(words.WEIGHT) and (self._splits_repeats or self._stacks_tables)
        if self._n_values < 2 or not (is_named or is_layered) or (self._as_a_flag() and not is_named):
            return ""
        return (
            f"{self._name!r} has the values {listing(self._values)}, like waves or kinds of link, and the links of all "
            "are pooled. Links that formed after treatment may be its effect. To use those of one value, set "
            f"{self._setting(f'{self._code} == {next(iter(self._values))}')}."
        )

    def _as_a_flag(self) -> str:
        numbers, is_named = self._numbers, self._says(f"{words.IS_A_LINK}|{words.FLAG}|{words.DISTANCE}")
        meanings = {value: meaning.lower() for value, meaning in self._values.items()}
        denials = [value for value, meaning in meanings.items() if re.search(words.DENIAL, meaning)]
        denials += [value for value, meaning in meanings.items() if meaning == "f" and "t" in meanings.values()]
        if self._says(words.DESCRIPTION) and not self._links.has_every_pair:
            return ""
        if self._n_values <= _FEW_VALUES and denials and (numbers is None or self._column.value_labels):
            return self._denying(f"{' or '.join(denials)} in some rows", f"{self._code} not in [{', '.join(denials)}]")
        if numbers is not None and (is_none := numbers <= 0).any():
            is_two_valued = self._n_values <= 3 and not np.any(np.abs(numbers) > 1)
            if is_two_valued and self._links.says_which_are_mutual(numbers == 1):
                return ""
            is_weight = self._says(words.WEIGHT) or np.mean(numbers == 0) >= _NOTABLE
            if is_two_valued or is_weight or is_named:
                value = "0" if np.nanmin(numbers) == 0 else "0 or less"
                return self._denying(f"{value} in {counted(int(is_none.sum()), 'row')}", f"{self._code} > 0")
        if numbers is not None and self._n_values <= 3 and np.nanmin(numbers) == 1 and np.nanmax(numbers) in _DONT_KNOW:
            code = f"{np.nanmax(numbers):g}"
            return self._denying(
                f"{code} in {counted(int(np.sum(numbers == float(code))), 'row')}", f"{self._code} < {code}"
            )
        if self._blank.any() and (self._n_values == 1 or is_named or self._links.has_every_pair):
            return (
                f"{self._name!r} is blank in {counted(int(self._blank.sum()), 'row')}, and those would count as links "
                f"too. If they are not, set {self._setting()}."
            )
        if is_named and self._n_values <= _FEW_VALUES:
            return (
                f"{self._name!r} has the values {listing(self._values)}, and each row counts as a link whichever it "
                f"has. If one of them marks the real links, set a condition such as "
                f"{self._setting(f'{self._code} == {next(iter(self._values))}')}."
            )
        return ""

    def _denying(self, values: str, condition: str) -> str:
        return (
            f"{self._name!r} is {values}, which may mean that there is no link, but each row would count as one. To "
            f"keep the real links, set {self._setting(condition)}."
        )

    def _as_a_choice_of_pairs(self) -> str:
        if not self._links.has_every_pair:
            return ""
        example = f"{self._code} == {next(iter(self._values))}"
        if self._numbers is not None and self._n_values > 2:
            low, high = np.nanquantile(self._numbers, [0.1, 0.9])
            is_a_strength = self._says(words.WEIGHT) and self._name != ENTRY
            example = f"{self._code} >= {high:.2g}" if is_a_strength else f"{self._code} <= {low:.2g}"
        return (
            f"nearly every possible pair is listed, one way or both, and counts as a link, whatever its {self._name!r}."
            f" If that column says which pairs are neighbours, set a condition on it, as in {self._setting(example)}."
        )

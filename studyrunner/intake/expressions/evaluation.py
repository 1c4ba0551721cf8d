"""Working out a parsed condition for every row of a table."""

import ast
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from studyrunner.errors import StudyError, require
from studyrunner.intake.expressions.cluster_terms import BY_CLUSTER, Surroundings
from studyrunner.intake.expressions.date_arithmetic import comparable, with_dates
from studyrunner.intake.expressions.grammar import TRANSFORMS
from studyrunner.intake.values.dates import Moments, looks_dated, written_moment
from studyrunner.intake.values.digit_dates import digit_dates
from studyrunner.intake.values.variables import VariableReader
from studyrunner.numerics import Array
from studyrunner.plugin.options import column_code
from studyrunner.readers.precision import unwidened
from studyrunner.readers.table import EXACT

FUNCTIONS = ("I", "missing", *TRANSFORMS, *BY_CLUSTER)
_OPERATIONS: dict[type, Callable[..., Array]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.USub: np.negative, ast.UAdd: np.positive},
}


def _all(truths: list[Array]) -> Array:
    return np.where(functools.reduce(np.fmin, truths) == 0, 0, functools.reduce(np.minimum, truths))


def _any(truths: list[Array]) -> Array:
    return 1 - _all([1 - truth for truth in truths])


def _are_exact(numbers: Array) -> bool:
    """Whether floats can tell such numbers apart, which they cannot for long ids."""
    return not np.any(np.abs(numbers) >= EXACT)


class Evaluation:
    def __init__(self, names: dict[str, str], reader: VariableReader, surroundings: Surroundings | None) -> None:
        self._names, self._reader, self._surroundings = names, reader, surroundings
        self._size = len(reader.table.rows)

    def truth(self, node: ast.expr) -> Array:
        if isinstance(node, ast.Name):
            name = self._names[node.id]
            variable, _ = self._reader.binary(name, None, f"Compare it with a value, as in {column_code(name)} == 1.")
            return variable.values
        values = self.number(node)
        require(np.isin(values[~np.isnan(values)], (0, 1)).all(), "it gives a number where true or false is needed.")
        return values

    def number(self, node: ast.expr) -> Array:
        value = self._value(node)
        if isinstance(value, Moments):
            require(value.per_day, "a date can be compared, subtracted from another, or moved by a number of days.")
            return value.days * value.per_day
        return value

    def _value(self, node: ast.expr) -> Array | Moments:
        match node:
            case ast.Name(alias):
                name = self._names[alias]
                return self._reader.moments(name) if self._reader.is_dated(name) else self._reader.codes(name)
            case ast.Constant(int() | float() as value):
                return np.full(self._size, float(value))
            case ast.Constant(str() as text) if looks_dated(text):
                written = written_moment(text)
                return written._replace(days=np.full(self._size, written.days))
            case ast.BoolOp(operator, parts):
                return (_all if isinstance(operator, ast.And) else _any)([self.truth(part) for part in parts])
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - self.truth(operand)
            case ast.UnaryOp(sign, operand):
                return _OPERATIONS[type(sign)](self.number(operand))
            case ast.BinOp(left, ast.Add() | ast.Sub() as operation, right):
                a, b = self._value(left), self._value(right)
                if isinstance(operation, ast.Sub) and isinstance(left, ast.Name) and isinstance(right, ast.Name):
                    a, b = self._with_digits_as_dates([(left, a), (right, b)])
                if isinstance(a, Moments) or isinstance(b, Moments):
                    return with_dates(a, b, adding=isinstance(operation, ast.Add))
                return _OPERATIONS[type(operation)](a, b)
            case ast.BinOp(left, operation, right) if type(operation) in _OPERATIONS:
                return _OPERATIONS[type(operation)](self.number(left), self.number(right))
            case ast.Compare(first, operators, rest):
                return _all([self._compare(*step) for step in zip([first, *rest], operators, rest, strict=False)])
            case ast.Call(ast.Name("I"), [argument], []):
                return self._value(argument)
            case ast.Call(ast.Name(function), arguments, []) if function in FUNCTIONS:
                return self._call(function, arguments)
        raise StudyError(
            "text can only be compared with a column, by ==, != or in; and a list goes after `in`. "
            "Write a date as '2021-05-15'."
        )

    def _with_digits_as_dates(self, columns: list[tuple[ast.Name, Array | Moments]]) -> list[Array | Moments]:
        """The two sides of a subtraction, since 20210401 − 20210331 is one day and not 70."""
        numbers = {self._names[node.id]: values for node, values in columns if not isinstance(values, Moments)}
        as_dates = (digit_dates(numbers, self._reader.table) if numbers else None) or {}
        return [as_dates.get(self._names[node.id], values) for node, values in columns]

    def _ordered(self, left: ast.expr, operation: Callable[..., Array], right: ast.expr) -> Array:
        """The comparison of two numbers, two dates or two times."""
        b, a = self._value(right), self._value(left)  # text on the right is the likelier slip
        if isinstance(a, Moments) or isinstance(b, Moments):
            a, b = comparable(a, b)
        else:
            a, b = self._as_stored(a, left, beside=right), self._as_stored(b, right, beside=left)
            # 1 − 0.7 is not quite 0.3 in binary. Whole numbers have no such error, and long ids differ by less.
            is_tie = np.isclose(a, b, rtol=1e-13, atol=0) & ((a != np.round(a)) | (b != np.round(b)))
            b = np.where(is_tie, a, b)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, operation(a, b))

    def _as_stored(self, values: Array, node: ast.expr, beside: ast.expr) -> Array:
        """A column's numbers as they were typed, or a constant as a single-precision column beside it would hold it."""
        is_single = isinstance(beside, ast.Name) and self._reader.table.columns[self._names[beside.id]].is_single
        return unwidened(
            values.astype(np.float32).astype(float) if is_single and isinstance(node, ast.Constant) else values
        )

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Array:
        if isinstance(operator, ast.In | ast.NotIn):
            items: Any = right.args if isinstance(right, ast.Call) and ast.unparse(right.func) == "c" else [right]
            items = right.elts if isinstance(right, ast.List | ast.Tuple) else items
            require(items, "the list after `in` is empty.")
            found = _any([self._equal(left, item) for item in items])
        elif isinstance(operator, ast.Eq | ast.NotEq):
            found = self._equal(left, right)
        else:
            return self._ordered(left, _OPERATIONS[type(operator)], right)
        return 1 - found if isinstance(operator, ast.NotIn | ast.NotEq) else found

    def _equal(self, left: ast.expr, right: ast.expr) -> Array:
        if isinstance(left, ast.Constant):
            left, right = right, left
        if not isinstance(left, ast.Name):
            return self._ordered(left, np.equal, right)
        name = self._names[left.id]
        if not self._reader.is_dated(name):
            as_labels = self._equal_as_labels(name, right)
            return self._ordered(left, np.equal, right) if as_labels is None else as_labels
        try:
            return self._ordered(left, np.equal, right)
        except StudyError as error:  # text that is no clear date can still be matched as it is written
            with contextlib.suppress(StudyError):
                is_text = not self._reader.table.columns[name].is_dated
                if is_text and (as_labels := self._equal_as_labels(name, right)) is not None:
                    return as_labels
            raise error

    def _equal_as_labels(self, name: str, other: ast.expr) -> Array | None:
        """None if the two are to be compared as numbers."""
        reader = self._reader
        if isinstance(other, ast.Constant):
            value: Any = other.value
            if isinstance(value, str) or abs(value) > EXACT or not reader.is_numeric(name):
                return reader.equals(name, str(value))
        elif isinstance(other, ast.Name) and not (reader.is_numeric(name) and _are_exact(reader.codes(name))):
            a, b = reader.spelled(name), reader.spelled(self._names[other.id])
            return np.where((a == "") | (b == ""), np.nan, a == b)
        return None

    def _call(self, function: str, arguments: list[ast.expr]) -> Array:
        wanted = int(function != "cluster_size")
        require(len(arguments) == wanted, f"{function}() takes {('no', 'one')[wanted]} argument.")
        if function == "missing" and isinstance(arguments[0], ast.Name):
            return 1.0 * self._reader.is_missing(self._names[arguments[0].id])
        values = self.number(arguments[0]) if arguments else np.ones(self._size)
        if function not in BY_CLUSTER:
            return 1.0 * np.isnan(values) if function == "missing" else getattr(np, function)(values)
        if self._surroundings is None:
            return np.full(self._size, np.nan)
        return self._surroundings.evaluate(function, values)

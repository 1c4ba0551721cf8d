"""Conditions on rows, such as `year == 1998 and arm != 'placebo'`. They are interpreted here, and never run as code.

A truth value is 1, 0, or NaN where a missing value leaves it open. So `not missing(x) and x > 3` is never open.
"""

import ast
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from studyrunner.errors import StudyError, require, unknown
from studyrunner.intake.cluster_terms import BY_CLUSTER, by_cluster
from studyrunner.intake.grammar import ARITHMETIC, COMPARISONS, KEYWORDS, TRANSFORMS, Token, not_allowed, tokens
from studyrunner.intake.variables import VariableReader
from studyrunner.numerics import Array
from studyrunner.plugin.columns import column_code

_FUNCTIONS = ("I", "missing", *TRANSFORMS, *BY_CLUSTER)
#: R's spellings.
_SYNONYMS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in", "^": "**", "is.na": "missing"}
_CONSTANTS = dict.fromkeys(("TRUE", "True", "true"), "1") | dict.fromkeys(("FALSE", "False", "false"), "0")
_OPERATIONS: dict[type, Callable[..., Array]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.USub: np.negative, ast.UAdd: np.positive},
}


def is_condition(text: str) -> bool:
    """Whether text that may be a column's name can also be read as a condition."""
    return bool(re.search(r"[<>=!&|`]|%in%|\b(and|or|not|in)\b|\b(missing|is\.na)\(", text))


def as_code(text: str | None) -> str:
    """A condition or a column's name, spelled so that it can stand inside another condition."""
    return str(text) if is_condition(str(text)) else column_code(str(text))


class Condition:
    """A condition, or the name of a yes/no column. `key` names it in errors."""

    def __init__(self, text: str, key: str, clustered: bool = False) -> None:
        """If `clustered` it may use the functions that depend on the clustering."""
        self.text, self._where = text, f"In {key} ({text})"
        self._names: dict[str, str] = {}
        try:
            found = tokens(as_code(text))
            called = {token.word for token in found if token.kind == "function"}
            #: Whether it can be decided only once the clusters are known.
            self.by_cluster = bool(called & set(BY_CLUSTER))
            require(clustered or not self.by_cluster, "the clusters are not formed yet. Only data.target can use them.")
            self._tree = ast.parse(" ".join(map(self._code, found)), mode="eval").body
        except StudyError as error:
            raise StudyError(f"{self._where}: {error}") from error
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise StudyError(
                f"{self._where}: the condition is incomplete. Check its operators and parentheses, put 'quotes' around "
                "text, and `backticks` around column names that hold spaces."
            ) from error

    @property
    def columns(self) -> list[str]:
        """The columns that it uses."""
        return list(self._names.values())

    def _code(self, token: Token) -> str:
        word = token.word if token.kind in ("quoted", "string") else _SYNONYMS.get(token.word, token.word)
        if token.kind == "function":
            if word not in (*_FUNCTIONS, "c"):
                raise unknown("function", word, _FUNCTIONS)
            return f"{word}("
        if token.kind == "string":
            return repr(word[1:-1])
        if token.kind == "number":
            return repr(int(word) if word.isdigit() and len(word) < 25 else min(float(word), 1e300))
        if token.kind == "operator":
            require(word != "=", "write == to compare.")
            if word not in (*COMPARISONS, *KEYWORDS, *ARITHMETIC, *"()[],"):
                raise not_allowed(word)
            return word
        if token.kind == "name" and word in (*KEYWORDS, *_CONSTANTS):
            return _CONSTANTS.get(word, word)
        require(token.kind == "quoted" or word != "NA", "write missing(x) to ask whether x is missing.")
        alias = next((alias for alias, name in self._names.items() if name == word), f"v{len(self._names)}")
        self._names[alias] = word
        return alias

    def truth(self, reader: VariableReader, clusters: Array | None = None) -> Array:
        """1, 0 or NaN for each row. `clusters` numbers each row's cluster; without it, what needs them is open."""
        try:
            with np.errstate(all="ignore"):
                return _Evaluation(self._names, reader, clusters).truth(self._tree)
        except StudyError as error:
            raise StudyError(f"{self._where}: {error}") from error
        except RecursionError as error:
            raise StudyError(f"{self._where}: it is too long. Use `in [...]` for a list of values.") from error

    def decided(self, reader: VariableReader, clusters: Array | None = None) -> Array:
        """Booleans for each row, or an error if it is open for one or true for none. Cluster −1 is passed over."""
        truth = self.truth(reader, clusters)
        if clusters is not None:
            truth = np.where(clusters < 0, 0, truth)
        if (open_rows := np.isnan(truth)).any():
            gaps = [name for name in self.columns if reader.is_missing(name)[open_rows].any()]
            guards = " and ".join(f"not missing({column_code(name)})" for name in gaps)
            advice = f"Fill it in, or write: {guards} and ({as_code(self.text)})" if gaps else "Check its arithmetic."
            cause = "a value is missing" if gaps else "it is undefined"
            raise StudyError(f"{self._where}: {cause} in {reader.table.where(open_rows)}. {advice}")
        require(truth.any(), f"{self._where}: no row meets the condition, so it selects nobody.")
        return truth > 0


def _all(truths: list[Array]) -> Array:
    return np.where(functools.reduce(np.fmin, truths) == 0, 0, functools.reduce(np.minimum, truths))


def _any(truths: list[Array]) -> Array:
    return 1 - _all([1 - truth for truth in truths])


class _Evaluation:
    def __init__(self, names: dict[str, str], reader: VariableReader, clusters: Array | None) -> None:
        self._names, self._reader, self._clusters = names, reader, clusters
        self._size = len(reader.table.rows)

    def truth(self, node: ast.expr) -> Array:
        if isinstance(node, ast.Name):
            name = self._names[node.id]
            return self._reader.binary(name, None, f"Compare it with a value, as in {column_code(name)} == 1.")[
                0
            ].values
        values = self._number(node)
        require(np.isin(values[~np.isnan(values)], (0, 1)).all(), "it gives a number where true or false is needed.")
        return values

    def _number(self, node: ast.expr) -> Array:
        match node:
            case ast.Name(alias):
                return self._reader.codes(self._names[alias])
            case ast.Constant(int() | float() as value):
                return np.full(self._size, float(value))
            case ast.BoolOp(operator, parts):
                return (_all if isinstance(operator, ast.And) else _any)([self.truth(part) for part in parts])
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - self.truth(operand)
            case ast.UnaryOp(sign, operand):
                return _OPERATIONS[type(sign)](self._number(operand))
            case ast.BinOp(left, operation, right) if type(operation) in _OPERATIONS:
                return _OPERATIONS[type(operation)](self._number(left), self._number(right))
            case ast.Compare(first, operators, rest):
                return _all([self._compare(*step) for step in zip([first, *rest], operators, rest, strict=False)])
            case ast.Call(ast.Name(function), arguments, []) if function in _FUNCTIONS:
                return self._call(function, arguments)
        raise StudyError("text can only be compared with a column, by ==, != or in; and a list goes after `in`.")

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Array:
        if isinstance(operator, ast.In | ast.NotIn):
            items: Any = right.args if isinstance(right, ast.Call) and ast.unparse(right.func) == "c" else [right]
            items = right.elts if isinstance(right, ast.List | ast.Tuple) else items
            require(items, "the list after `in` is empty.")
            found = _any([self._equal(left, item) for item in items])
        elif isinstance(operator, ast.Eq | ast.NotEq):
            found = self._equal(left, right)
        else:
            b, a = self._number(right), self._number(left)  # text on the right is the likelier slip
            return np.where(np.isnan(a) | np.isnan(b), np.nan, _OPERATIONS[type(operator)](a, b))
        return 1 - found if isinstance(operator, ast.NotIn | ast.NotEq) else found

    def _equal(self, left: ast.expr, right: ast.expr) -> Array:
        if isinstance(left, ast.Constant):
            left, right = right, left
        if isinstance(left, ast.Name):
            name, reader = self._names[left.id], self._reader
            if isinstance(right, ast.Constant):
                value: Any = right.value
                if isinstance(value, str) or abs(value) > 2**53 or not reader.is_numeric(name):
                    return reader.equals(name, str(value))
            elif isinstance(right, ast.Name) and not reader.is_numeric(name):
                a, b = reader.spelled(name), reader.spelled(self._names[right.id])
                return np.where((a == "") | (b == ""), np.nan, a == b)
        a, b = self._number(left), self._number(right)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, a == b)

    def _call(self, function: str, arguments: list[ast.expr]) -> Array:
        wanted = int(function != "cluster_size")
        require(len(arguments) == wanted, f"{function}() takes {('no', 'one')[wanted]} argument.")
        if function == "missing" and isinstance(arguments[0], ast.Name):
            return 1.0 * self._reader.is_missing(self._names[arguments[0].id])
        values = self._number(arguments[0]) if arguments else np.ones(self._size)
        if function not in BY_CLUSTER:
            return (
                1.0 * np.isnan(values)
                if function == "missing"
                else values
                if function == "I"
                else getattr(np, function)(values)
            )
        if self._clusters is None:
            return np.full(self._size, np.nan)
        return by_cluster(function, values, self._clusters + 1)

"""Conditions on rows, such as `year == 1998 and arm != 'placebo'`, and calculations, such as `after - before`.

They are interpreted here, and never run as code.
A truth value is 1, 0, or NaN where a missing value leaves it open. So `not missing(x) and x > 3` is never open.
"""

import ast
import re
from collections.abc import Callable

import numpy as np

from studyrunner.errors import StudyError, require, unknown
from studyrunner.intake.expressions.cluster_terms import BY_CLUSTER, Surroundings
from studyrunner.intake.expressions.evaluation import FUNCTIONS, Evaluation
from studyrunner.intake.expressions.grammar import ARITHMETIC, COMPARISONS, KEYWORDS, Token, not_allowed, tokens
from studyrunner.intake.values.variables import VariableReader
from studyrunner.numerics import Array
from studyrunner.plugin.options import column_code

#: R's spellings.
_SYNONYMS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in", "^": "**", "is.na": "missing"}
_SYNONYMS |= dict.fromkeys(("as.Date", "as.POSIXct"), "I")
_CONSTANTS = dict.fromkeys(("TRUE", "True", "true"), "1") | dict.fromkeys(("FALSE", "False", "false"), "0")


def is_condition(text: str) -> bool:
    """Whether text that may be a column's name can also be read as a condition."""
    return bool(re.search(r"[<>=!&|`]|%in%|\b(and|or|not|in)\b|\b(missing|is\.na)\(", text))


def is_expression(text: str) -> bool:
    """Whether text that may be a column's name can also be read as a calculation."""
    return is_condition(text) or bool(re.search(r"[-+*/^(]", text))


def as_code(text: str | None) -> str:
    """A condition or a column's name, spelled so that it can stand inside another condition."""
    return str(text) if is_condition(str(text)) else column_code(str(text))


class Expression:
    """A calculation on each row's cells. `key` names it in errors."""

    _noun = "calculation"

    def __init__(self, text: str, key: str, clustered: bool = False) -> None:
        """If `clustered` it may use the functions that depend on the clustering."""
        self.text = text
        #: How an error about it starts.
        self.where = f"In {key} ({text})"
        self._names: dict[str, str] = {}
        try:
            found = tokens(self._source)
            called = {token.word for token in found if token.kind == "function"}
            #: Whether it can be decided only once the clusters are known.
            self.by_cluster = bool(called & set(BY_CLUSTER))
            require(clustered or not self.by_cluster, "the clusters are not formed yet. Only data.target can use them.")
            self._tree = ast.parse(" ".join(map(self._code, found)), mode="eval").body
        except StudyError as error:
            raise StudyError(f"{self.where}: {error}") from error
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise StudyError(
                f"{self.where}: the {self._noun} is incomplete. Check its operators and parentheses, put 'quotes' "
                "around text, and `backticks` around column names that hold spaces."
            ) from error

    @property
    def _source(self) -> str:
        return self.text

    @property
    def columns(self) -> list[str]:
        """The columns that it uses."""
        return list(self._names.values())

    def _code(self, token: Token) -> str:
        word = token.word if token.kind in ("quoted", "string") else _SYNONYMS.get(token.word, token.word)
        if token.kind == "function":
            if word not in (*FUNCTIONS, "c"):
                raise unknown("function", word, FUNCTIONS)
            return f"{word}("
        if token.kind == "string":
            return repr(word[1:-1])
        if token.kind == "date":  # which nobody means as a subtraction
            return repr(word)
        if token.kind == "number":
            return repr(int(word) if word.isdigit() and len(word) < 80 else min(float(word), 1e300))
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

    def values(self, reader: VariableReader) -> Array:
        """A number or NaN for each row."""
        return self._evaluated(Evaluation(self._names, reader, None).number)

    def _evaluated(self, evaluate: Callable[[ast.expr], Array]) -> Array:
        try:
            with np.errstate(all="ignore"):
                return evaluate(self._tree)
        except StudyError as error:
            raise StudyError(f"{self.where}: {error}") from error
        except RecursionError as error:
            raise StudyError(f"{self.where}: it is too long. Use `in [...]` for a list of values.") from error


class Condition(Expression):
    """A condition, or the name of a yes/no column."""

    _noun = "condition"

    @property
    def _source(self) -> str:
        return as_code(self.text)

    def truth(self, reader: VariableReader, surroundings: Surroundings | None = None) -> Array:
        """1, 0 or NaN for each row. Without the `surroundings`, what needs them is open."""
        return self._evaluated(Evaluation(self._names, reader, surroundings).truth)

    def decided(self, reader: VariableReader, surroundings: Surroundings | None = None) -> Array:
        """Booleans for each row, or an error if it is open for one or true for none. Only units count."""
        truth = self.truth(reader, surroundings)
        if surroundings is not None and surroundings.rows is not None:
            truth = np.where(surroundings.rows, truth, 0)
        if (open_rows := np.isnan(truth)).any():
            gaps = [name for name in self.columns if reader.is_missing(name)[open_rows].any()]
            guards = " and ".join(f"not missing({column_code(name)})" for name in gaps)
            advice = f"Fill it in, or write: {guards} and ({as_code(self.text)})" if gaps else "Check its arithmetic."
            cause = "a value is missing" if gaps else "it is undefined"
            raise StudyError(f"{self.where}: {cause} in {reader.table.where(open_rows)}. {advice}")
        require(
            truth.any(),
            f"{self.where}: no row meets the condition, so it selects nobody. Check the values in it against those in "
            "the table.",
        )
        return truth > 0

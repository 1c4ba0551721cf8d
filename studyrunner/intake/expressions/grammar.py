"""The tokens that formulas and conditions are made of. Nothing outside this set ever reaches a parser."""

import re
from typing import NamedTuple

from studyrunner.errors import StudyError, require

COMPARISONS = ("==", "!=", "<=", ">=", "<", ">", "%in%")
KEYWORDS = ("and", "or", "not", "in")
ARITHMETIC = ("**", "^", "+", "-", "*", "/")
TRANSFORMS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_TOKEN = re.compile(
    r"\s*(?:`(?P<quoted>[^`]+)`"
    r"""|(?P<string>'[^']*'|"[^"]*")"""
    r"|(?P<date>(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d{4})(?:[T ]\d\d?:\d\d(?::\d\d)?)?(?![\w.]))"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.]))"
    r"|(?P<function>(?!(?:and|or|not|in)\s*\()[\w.]+)\s*\("
    r"|(?P<name>[\w.][\w.\u0300-\u036f]*)"
    r"|(?P<operator>\*\*|[=!<>]=|%in%|&&?|\|\|?|[-+*/:^()\[\],=<>!]))"
)


class Token(NamedTuple):
    kind: str  # quoted, string, date, number, function, name or operator. A function includes its opening parenthesis
    word: str
    start: int
    end: int

    @property
    def opens(self) -> bool:
        return self.kind == "function" or (self.kind, self.word) == ("operator", "(")

    @property
    def closes(self) -> bool:
        return (self.kind, self.word) == ("operator", ")")

    @property
    def compares(self) -> bool:
        """Whether it can only be part of a condition."""
        return (self.kind == "operator" and self.word in COMPARISONS) or (self.kind == "name" and self.word in KEYWORDS)


def tokens(text: str) -> list[Token]:
    require(len(text) <= 5000, "it is over 5,000 characters long.")
    found, position, text = [], 0, text.rstrip()
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise not_allowed(text[position:])
        kind = str(match.lastgroup)
        found.append(Token(kind, match[kind], position, match.end()))
        position = match.end()
    return found


def not_allowed(rest: str) -> StudyError:
    return StudyError(f"{rest.strip()[:20]!r} is not allowed. Put `backticks` around such a column name.")

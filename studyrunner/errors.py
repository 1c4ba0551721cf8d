"""The one error and the one warning that users see, and the phrases they are built from."""

import difflib
import traceback
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


class StudyError(ValueError):
    """A mistake in input or config, or data that cannot support the analysis. Names the cause and the fix."""


class Refusal(StudyError):
    """A plugin said that it cannot take this study."""


class StudyWarning(UserWarning):
    """Results were produced, but there is a reason to doubt them."""


def require(condition: object, message: str) -> None:
    """Raise `StudyError(message)` unless the condition holds.

    Args:
        condition: Anything that is true or false.
        message: The cause, and then what to do about it.

    Example:
        >>> from studyrunner.plugin import require
        >>> require(-1 > 0, "scale must be positive.")
        Traceback (most recent call last):
        studyrunner.errors.StudyError: scale must be positive.
    """
    if not condition:
        raise StudyError(message)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items joined by commas, cut short after `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(number: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def rows_named(word: str, numbers: Sequence[int] | Any) -> str:
    """'line 3', 'rows 3, 7, 8, 9, 11 and 12 more'. Those of a table of outcomes below the units' are negative."""
    if not isinstance(numbers, Sequence) and numbers.dtype.kind == "i" and (is_below := numbers < 0).any():
        above = [rows_named(word, numbers[~is_below])] * (not is_below.all())
        return " and ".join([*above, f"{rows_named(word, sorted(-numbers[is_below]))} of the outcome table"])
    return f"{word}{'s' * (len(numbers) > 1)} {listing(numbers, 5)}"


def unknown(what: str, name: object, valid: Iterable[str]) -> StudyError:
    """The error for a name that does not exist, with the nearest one that does.

    Args:
        what: What kind of thing was named, such as "column".
        name: The name that was given.
        valid: The names that exist.

    Example:
        >>> from studyrunner.plugin import unknown
        >>> print(unknown("column", "agee", ["age", "income"]))
        Unknown column 'agee'. Did you mean 'age'?
    """
    by_case = {choice.casefold(): choice for choice in valid}
    close = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
    if close:
        return StudyError(f"Unknown {what} {name!r}. Did you mean {by_case[close[0]]!r}?")
    choices = f"Choose from: {listing(sorted(by_case.values()), 25)}." if by_case else "There are none to choose from."
    return StudyError(f"Unknown {what} {name!r}. {choices}")


def as_clause(error: Exception) -> str:
    """An error's message, to follow 'because'."""
    return str(error)[0].lower() + str(error)[1:].rstrip(".")


def first_sentence(error: Exception) -> str:
    """An error's cause, without its advice or a full stop."""
    return str(error).partition(". ")[0].rstrip(".")


def describe(error: BaseException) -> str:
    """One line for an error. For a bug it says where, preferring a plugin's file to a library's."""
    if isinstance(error, StudyError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    of_plugins = [frame for frame in frames if {"plugins", "studyrunner_plugins"} & set(Path(frame.filename).parts)]
    frame = (of_plugins or frames)[-1]
    return f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"

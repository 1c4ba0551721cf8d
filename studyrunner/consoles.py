"""Text for consoles that lack some letters, and arguments from shells that lack single quotes."""

import codecs
import re
import shlex
import sys
import unicodedata
from collections.abc import Sequence

#: The name of the codec error handler that spells letters out.
SPELLED_OUT = "studyrunner.spelled_out"
_PLAIN = {
    "†": "*",
    "→": "->",
    "−": "-",
    "–": "-",
    "×": "x",
    "≥": ">=",
    "≤": "<=",
    "“": '"',
    "”": '"',
    "…": "...",
    "∞": "inf",
}


def _spelled(letter: str) -> str:
    greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(unicodedata.normalize("NFKD", letter)[0], ""))
    if greek:
        name = greek[1].lower().replace("lamda", "lambda")
        return name.title() if letter.isupper() else name
    return _PLAIN.get(letter) or unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode() or "?"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELLED_OUT, _spell_out)


def printable(text: str) -> str:
    """The text with any letter that standard output cannot encode spelled out, as α is 'alpha' in cp1252."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELLED_OUT).decode(encoding)


def quoted(argument: str) -> str:
    """As one argument of a command. cmd knows only double quotes, which also read better around single ones."""
    is_plain_in_double_quotes = not re.search(r'["$`\\!]', argument)
    if sys.platform == "win32" or ("'" in argument and is_plain_in_double_quotes):
        return f'"{argument}"'
    return shlex.quote(argument)


def without_single_quotes(arguments: Sequence[str]) -> list[str]:
    """cmd hands on 'key=a b' as two arguments, with the quotes still on. This makes them the one that was meant."""
    mended, rest = [], list(arguments)
    while rest:
        last = next((k for k, argument in enumerate(rest) if argument.endswith("'")), None)
        if last is not None and re.match(r"'[+~]*[\w.]+=", rest[0]):
            rest[: last + 1] = [" ".join(rest[: last + 1])[1:-1]]
        mended.append(rest.pop(0))
    return mended

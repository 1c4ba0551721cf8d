"""From bytes to text."""

import codecs
import contextlib
import re
from collections.abc import Sequence

from studyrunner.errors import StudyError, require
from studyrunner.messages import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_STRAY = re.compile("[\udc80-\udcff]+")  # how Python keeps bytes that are not UTF-8
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "latin-1"),
)


def decode(content: bytes, encoding: str | None, wanted: Sequence[str]) -> tuple[str, str]:
    """The text, and a description of its encoding."""
    encoding = encoding or _marked(content)
    if encoding is not None:
        try:
            text, how = content.decode(encoding), encoding
        except (LookupError, UnicodeError) as error:
            raise StudyError(f"The file cannot be read as {encoding}: {error}. Check data.encoding.") from error
    else:
        text, how = _unmarked(content, wanted)
    require(
        "\0" not in text,
        "The file holds NUL bytes, so it is not plain text. Give it its format's ending, or save it as CSV.",
    )
    return text.lstrip("\ufeff").rstrip("\x1a"), how


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > len(content[:2000]) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _as_cp1252(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")


def _unmarked(content: bytes, wanted: Sequence[str]) -> tuple[str, str]:
    """UTF-8, or else the first code page that spells most of the wanted names.

    A wrong page can misspell a label, but it keeps different labels apart and never changes a number.
    """
    try:
        return content.decode("utf-8"), "utf-8"
    except UnicodeDecodeError as error:
        lenient = content[:2_000_000].decode("utf-8", "replace")
        invalid = lenient.count("\ufffd")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 3 * invalid:
            line = content.count(b"\n", 0, error.start) + 1
            warn(f"The file is UTF-8 except for some bytes, first on line {line}. Check any label that holds them.")
            return _STRAY.sub(_as_cp1252, content.decode("utf-8", "surrogateescape")), "utf-8"

    def spelled(page: str) -> int:
        head = content[:200_000].decode(page, "replace").casefold()
        return sum(name.casefold() in head for name in wanted)

    for page in sorted(_CODE_PAGES, key=spelled, reverse=True):
        try:
            return content.decode(page), f"{page} (a guess: set data.encoding if labels look wrong)"
        except UnicodeError:
            continue
    raise AssertionError("latin-1 decodes any bytes")


class LabelDecoder:
    """Decodes the names and labels of a typed file one by one, so that a stray byte spoils nothing else."""

    def __init__(self, encoding: str | None) -> None:
        try:
            self._given = encoding and codecs.lookup(encoding).name
        except LookupError as error:
            raise StudyError(f"data.encoding={encoding} is not a known encoding. Try cp1252 or utf-8.") from error
        self.notes: list[str] = []

    def decode(self, content: bytes, declared: str = "") -> str:
        for encoding in filter(None, ("utf-8" * (declared == "utf-8"), self._given, declared, "utf-8")):
            with contextlib.suppress(UnicodeError, LookupError):
                return content.decode(encoding)
        self.notes = [
            "Some text is not in the file's encoding, and was read as cp1252. Set data.encoding if a label looks wrong."
        ]
        return content.decode("cp1252", "backslashreplace")

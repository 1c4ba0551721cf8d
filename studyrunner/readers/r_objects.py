"""R's serialisation format, parsed as data. No R code runs.

A workspace can hold anything, so every type is at least stepped over: byte code, environments and external pointers
too. Only vectors, lists and their attributes are kept.
"""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from studyrunner import limits
from studyrunner.numerics import Array

NA_INTEGER = -(2**31)
#: A formula nests once for each term. The parser's calls are all Python's own, so they take no room on the C stack.
_DEPTH = 100_000
_SYMBOL, _ENVIRONMENT, _CHARACTERS, _BYTE_CODE, _POINTER, _WEAK, _S4, _ALTREP, _REFERENCE = (
    1,
    4,
    9,
    21,
    22,
    23,
    25,
    238,
    255,
)
_PAIRS = (2, 3, 5, 6, 17)  # pair lists, closures, promises, calls and dots
_PRIMITIVES, _NAMED_ENVIRONMENTS, _CONSTANTS = (7, 8), (247, 248, 249), (0, 241, 242, 250, 251, 252, 253, 254)
_CODE_PAIRS, _CODE_WITH_ATTRIBUTES, _CODE_REPEAT, _CODE_DEFINITION = (2, 6), (239, 240), 243, 244
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15


@dataclass(eq=False)
class RObject:
    """`value` is an array, a list of objects or strings, (tag, object) pairs for a pair list, or None."""

    kind: str  # logical, integer, double, character, list, pairs, symbol, or other
    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def strings(self, attribute: str) -> list[str | None]:
        """A character attribute, or nothing."""
        found = self.attributes.get(attribute)
        return found.value if found is not None and found.kind == "character" else []


class _Binary:
    def __init__(self, content: bytes, position: int, order: str) -> None:
        self._content, self._position, self._order = content, position, order
        self._endian: Any = "big" if order == ">" else "little"

    def string(self, length: int) -> bytes:
        start, self._position = self._position, self._position + length
        if length < 0 or self._position > len(self._content):
            raise EOFError("the file ends early")
        return self._content[start : self._position]

    raw = string

    def integer(self) -> int:
        return int.from_bytes(self.string(4), self._endian, signed=True)

    def numbers(self, kind: str, count: int) -> Array:
        return np.frombuffer(self.string(count * int(kind[1])), self._order + kind).astype(kind)


class _Text:
    """What save(ascii = TRUE) writes: one value on each line."""

    def __init__(self, content: bytes, position: int) -> None:
        self._lines = iter(content[position:].lstrip().splitlines())

    def _line(self) -> bytes:
        line = next(self._lines, None)
        if line is None:
            raise EOFError("the file ends early")
        return line

    def string(self, length: int) -> bytes:
        return (
            re.sub(rb"\\(.)", lambda m: b"?" if m[1] == b"?" else m[0], self._line())
            .decode("unicode_escape")
            .encode("latin-1")
        )

    def raw(self, length: int) -> bytes:
        return bytes(int(self._line(), 16) for _ in range(length))

    def integer(self) -> int:
        return NA_INTEGER if (word := self._line()) == b"NA" else int(word)

    def numbers(self, kind: str, count: int) -> Array:
        if kind == "i4":
            return np.array([self.integer() for _ in range(count)], dtype=kind)
        words = (self._line().decode().replace("NA", "nan") for _ in range(count))
        return np.array([float.fromhex(word) if "x" in word else float(word) for word in words], dtype=kind)


def parse(content: bytes, decode: Callable[[bytes, str], str]) -> RObject:
    """An RDS file's object, or an RData file's pair list. `decode` gets each string with its declared encoding."""
    header = re.match(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n", content)
    if header is None:
        raise ValueError("it does not start as R's files do")
    start, form = header.end(), header[1]
    stream = _Text(content, start) if form == b"A" else _Binary(content, start, ">" if form == b"X" else "<")
    version, _, _ = stream.integer(), stream.integer(), stream.integer()
    if version not in (2, 3):
        raise ValueError(f"it has version {version} of R's format")
    native = stream.string(stream.integer()).decode("ascii") if version == 3 else ""
    usual_depth = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual_depth, _DEPTH))
    try:
        return _Parser(stream, decode, native).item()
    finally:
        sys.setrecursionlimit(usual_depth)


class _Parser:
    def __init__(self, stream: _Binary | _Text, decode: Callable[[bytes, str], str], native: str) -> None:
        self._stream, self._decode, self._native = stream, decode, native
        self._seen: list[RObject] = []

    def _remembered(self, item: RObject) -> RObject:
        self._seen.append(item)
        return item

    def item(self, flags: int | None = None) -> RObject:
        stream = self._stream
        flags = stream.integer() if flags is None else flags
        code = flags & 255
        if code in _CONSTANTS:
            return RObject("other")
        if code == _REFERENCE:
            return self._seen[((flags >> 8) or stream.integer()) - 1]
        if code == _SYMBOL:
            return self._remembered(RObject("symbol", self._string()))
        if code in _PAIRS:
            return self._pairs(flags)
        if code == _ALTREP:
            return self._compact(self.item(), self.item(), self.item())
        if code in _NAMED_ENVIRONMENTS:
            stream.integer()
            for _ in range(stream.integer()):
                self._string()
            return self._remembered(RObject("other"))
        if code == _ENVIRONMENT:
            stream.integer()
            environment = self._remembered(RObject("other"))
            for _ in range(4):  # its enclosure, frame, hash table and attributes
                self.item()
            return environment
        item = self._body(code, flags)
        if flags & _HAS_ATTRIBUTES:
            item.attributes = dict(self.item().value or ())
        return item

    def _length(self) -> int:
        length = self._stream.integer()
        return length if length >= 0 else (self._stream.integer() << 32) + self._stream.integer() % 2**32

    def _string(self, flags: int | None = None) -> str | None:
        flags = self._stream.integer() if flags is None else flags
        if (length := self._stream.integer()) < 0:
            return None
        declared = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self._native
        return self._decode(self._stream.string(length), declared)

    def _body(self, code: int, flags: int) -> RObject:
        stream = self._stream
        match code:
            case 10 | 13:
                return RObject("logical" if code == 10 else "integer", stream.numbers("i4", self._length()))
            case 14:
                return RObject("double", stream.numbers("f8", self._length()))
            case 15:  # complex
                stream.numbers("f8", 2 * self._length())
            case 16:
                return RObject("character", [self._string() for _ in range(self._length())])
            case 19 | 20:
                return RObject("list", [self.item() for _ in range(self._length())])
            case 24:
                stream.raw(self._length())
            case _ if code in (_POINTER, _WEAK):
                item = self._remembered(RObject("other"))
                for _ in range(2 * (code == _POINTER)):
                    self.item()
                return item
            case _ if code in _PRIMITIVES:
                stream.string(stream.integer())
            case _ if code == _CHARACTERS:
                self._string(flags)
            case _ if code == _BYTE_CODE:
                stream.integer()
                self._skip_byte_code()
            case _ if code != _S4:
                raise ValueError(f"it has an object of the unknown type {code}")
        return RObject("other")

    def _pairs(self, flags: int) -> RObject:
        """Along the chain in a loop, since a workspace's can be longer than Python's stack."""
        pairs = []
        while flags & 255 in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item() if flags & _HAS_TAG else RObject("other")
            pairs.append((tag.value if tag.kind == "symbol" else None, self.item()))
            flags = self._stream.integer()
        if (last := self.item(flags)).kind != "other":
            pairs.append((None, last))
        return RObject("pairs", pairs)

    def _skip_byte_code(self) -> None:
        self.item()
        for _ in range(self._stream.integer()):
            if (code := self._stream.integer()) == _BYTE_CODE:
                self._skip_byte_code()
            else:
                self._skip_language(code)

    def _skip_language(self, code: int) -> None:
        while code in (*_CODE_PAIRS, *_CODE_WITH_ATTRIBUTES, _CODE_DEFINITION):
            if code == _CODE_DEFINITION:
                _, code = self._stream.integer(), self._stream.integer()
            for _ in range(1 + (code in _CODE_WITH_ATTRIBUTES)):  # any attributes, and the tag
                self.item()
            self._skip_language(self._stream.integer())
            code = self._stream.integer()
        if code == _CODE_REPEAT:
            self._stream.integer()
        else:
            self.item()

    def _compact(self, info: RObject, state: RObject, attributes: RObject) -> RObject:
        """A vector that R stores as a recipe, such as 1:n."""
        name, item = info.value[0][1].value, RObject("other")
        if name in ("compact_intseq", "compact_realseq"):
            length, first, step = state.value
            if length <= limits.LINKS + 1:
                values = first + step * np.arange(int(length))
                item = (
                    RObject("integer", values.astype("i4")) if name == "compact_intseq" else RObject("double", values)
                )
        elif name.startswith("wrap_") or name == "deferred_string":
            inner = state.value[0][1] if state.kind == "pairs" else state.value[0]
            item = RObject(inner.kind, inner.value)
            if name == "deferred_string" and inner.kind in ("integer", "double"):
                missing = np.isnan(inner.value) | (inner.value == NA_INTEGER)
                item = RObject(
                    "character",
                    [None if gap else f"{x:.15g}" for x, gap in zip(inner.value.tolist(), missing, strict=True)],
                )
        elif name.startswith("arrow::"):  # whose state is the plain vector
            item = RObject(state.kind, state.value, state.attributes)
        item.attributes = item.attributes | dict(attributes.value or ())
        return item

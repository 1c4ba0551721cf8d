"""Matching the names in a study to a file's headers."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

from studyrunner.errors import StudyError, listing, require, unknown

#: A header is looked for in this many rows at the top of a file.
HEADER_ROWS = 100


class UnknownColumn(StudyError):
    """No header matches the `name`."""

    name: str


class AndTheRest(list[str]):
    """Wanted names that also ask for every other column that has a header of its own, or for those `like` some."""

    def __init__(self, names: Iterable[str] = (), like: Callable[[str], bool] = bool) -> None:
        super().__init__(names)
        self.like = like


class EveryColumn(list[str]):
    """Wanted names that also ask for all other columns. One without a header of its own is named by its place.

    A text file or a sheet may have no header at all, so its reader leaves that to the caller, and gives a grid.
    """


def name_by_place(position: int) -> str:
    return f"column {position + 1}"


def _exact(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().strip("\ufeff\u200b")


@functools.lru_cache(maxsize=4096)
def _loose(name: str) -> str:
    """Without case, accents, spaces, dots, hyphens and underscores. A hyphen at the start is a minus, and stays."""
    letters = (letter for letter in unicodedata.normalize("NFKD", name) if not "\u0300" <= letter <= "\u036f")
    return re.sub(r"[\s._\ufeff\u200b]+|(?<!^)-", "", "".join(letters)).casefold()


def count_found(headers: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of the wanted names a row of headers holds."""
    present = {_loose(header) for header in headers}
    return sum(_loose(name) in present for name in wanted)


def find_header(rows: Iterable[Sequence[str]], wanted: Sequence[str]) -> tuple[tuple[int, int], int]:
    """How good the best header is, and its position: the first row with most wanted names, or the widest."""
    best = ((-1, 0), 0)
    for position, row in enumerate(rows):
        found, width = count_found(row, wanted), sum(bool(cell.strip()) for cell in row)
        if position == 0 and width > 1 and not row[0].strip():  # the header of an index
            width += 1
        if position and not any(letter.isalpha() for cell in row for letter in cell):  # a row of numbers is no wider
            width = min(width, 1)
        if found > best[0][0] or (found == best[0][0] and best[0][1] < min(width, 3)):
            best = ((found, width), position)
        if wanted and found == len(wanted):
            break
    return best


def locate(headers: Sequence[str], wanted: Sequence[str], notes: list[str]) -> dict[str, int]:
    """The position of each wanted column. An exact name wins; a loose match is added to `notes`."""
    positions: dict[str, int] = {}
    exact, respelled = [_exact(header) for header in headers], []
    if isinstance(wanted, EveryColumn):
        exact = _told_apart(exact, wanted)
    for name in wanted:
        spelled = _exact(name)
        found = [position for position, header in enumerate(exact) if header == spelled]
        if not found:
            found = [position for position, header in enumerate(exact) if _loose(header) == _loose(name)]
            respelled += [f"{name!r} as {exact[position]!r}" for position in found]
        if not found:
            lacking = UnknownColumn(str(unknown("column", name, filter(None, exact))))
            lacking.name = name
            raise lacking
        if len(found) > 1:
            places = listing(f"{exact[position]!r} (column {position + 1})" for position in found)
            raise StudyError(f"The header {name!r} is duplicated: {places}. Rename all but one.")
        for other in (other for other, position in positions.items() if position == found[0]):
            raise StudyError(f"{other!r} and {name!r} both name the column {exact[found[0]]!r}. Use one spelling.")
        positions[name] = found[0]
    if respelled:
        notes.append(f"Found {listing(respelled)}.")
    named = {position: name for name, position in positions.items()}
    if isinstance(wanted, EveryColumn):
        return {named.get(k, header): k for k, header in enumerate(exact)}
    if isinstance(wanted, AndTheRest):
        times = Counter(header for header in exact if header and wanted.like(header))
        if repeated := [header for header, count in times.items() if count > 1]:
            notes.append(f"These headers are duplicated, so their columns cannot be used: {listing(repeated)}.")
        return {named.get(k, header): k for k, header in enumerate(exact) if k in named or times[header] == 1}
    return positions


def _told_apart(headers: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """A wanted header that is duplicated stays so, and is then refused."""
    times = Counter(header for header in headers if header not in wanted)
    return [
        name_by_place(k) if not header else f"{header} ({name_by_place(k)})" if times[header] > 1 else header
        for k, header in enumerate(headers)
    ]


def choose_sheet(found: Mapping[str, int], wanted: Sequence[str], chosen: str | None, noun: str) -> str:
    """The sheet asked for by name or number, or else the only one that has every wanted column."""
    require(found, f"The file holds no {noun}.")
    if chosen is not None:
        numbered = {str(number): name for number, name in enumerate(found, 1)}
        if chosen not in found and chosen not in numbered:
            raise unknown(noun, chosen, found)
        return chosen if chosen in found else numbered[chosen]
    complete = [name for name, count in found.items() if count == len(wanted)]
    several = f"More than one {noun} has these columns" if wanted else f"The file holds more than one {noun}"
    require(len(complete) < 2, f"{several}: {listing(complete)}. Set data.sheet.")
    return max(found, key=lambda name: found[name])

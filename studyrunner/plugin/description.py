"""What a plugin says of itself in a report's methods section."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Reference:
    """A work to cite. Each author is written "Surname, Initials", and `journal` may be an archive with its number."""

    authors: tuple[str, ...]
    year: int
    title: str
    journal: str
    volume: str = ""
    pages: str = ""


@dataclass(frozen=True)
class Description:
    """A sentence in the past tense, as an author would write it. The references are cited at its end."""

    sentence: str
    references: tuple[Reference, ...] = ()

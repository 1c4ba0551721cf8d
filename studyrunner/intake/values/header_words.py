"""The words in a column's name, which hint at its role. A hint is checked against the values wherever it can be."""

import functools
import re
import unicodedata

_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)|[\W_]")
#: The whole name of a column that tells apart the occasions on which a unit was seen.
PERIOD = (
    r"^((survey|study|data|panel|calendar) )?"
    r"(year|yr|wave|round|period|visit|avisit|time|timepoint|time point|occasion|month|week|quarter|svy|survey|ronda"
    r"|welle|vague|endline|redcap event name)( (id|no|num|number))?$"
)
#: The name of a column that holds the time at which a row's follow-up starts.
ENTRY = r"^((t|time|age) ?(start|entry|in|0)|(start|entry)( time| age)?|age at entry)$"
#: Either of those, or a name that means a period only where something else suggests a panel.
OCCASION = f"{PERIOD}|{ENTRY}|^(t|post)$"


@functools.lru_cache(maxsize=4096)
def words_in(header: str) -> tuple[str, ...]:
    """In lower case and without accents. `Friend1_ID` has friend, 1 and id."""
    letters = "".join(letter for letter in unicodedata.normalize("NFKD", header) if not unicodedata.combining(letter))
    return tuple(word.lower() for word in _BOUNDARY.split(letters) if word)


def says(pattern: str, *headers: str) -> bool:
    """Whether the pattern is found in the words of some header, when single spaces join them."""
    return any(re.search(pattern, " ".join(words_in(header))) for header in headers)

"""The values of a column of labels, and finding the one that a user names."""

import contextlib
from collections.abc import Mapping
from typing import Any

from studyrunner.errors import unknown


class Labels:
    """`values` in the order that the file gives them, and their `names`: the file's labels, if all differ."""

    def __init__(self, values: list[Any], value_labels: Mapping[str, str]) -> None:
        self.values = values
        self._spelled = [str(value) for value in values]
        labelled = [value_labels.get(value, value) for value in self._spelled]
        self.names = labelled if len(set(labelled)) == len(values) else self._spelled

    def find(self, given: str, key: str) -> int:
        """The position of the value or name that the option `key` gives. Case counts only where it must."""
        for spell in (str, _loosely):
            for spellings in (self._spelled, self.names):
                matches = [position for position, text in enumerate(spellings) if spell(text) == spell(given)]
                if len(matches) == 1:
                    return matches[0]
        raise unknown(f"value of {key}:", given, self.names)


def _loosely(text: str) -> str | float:
    with contextlib.suppress(ValueError):
        return float(text)
    word = text.strip().casefold()
    return {"false": 0.0, "true": 1.0}.get(word, word)

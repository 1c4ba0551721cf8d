"""Cells that are read as they stand, though they may mean something else."""

import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from studyrunner.intake.cells import spell
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.table import EXACT, Table

#: Starts the warning that an error repeats, since such labels can be its cause.
LOOKALIKES = "These labels"
_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|not (sure|known|applicable|asked|stated|ascertained|recorded|available)|"
    r"(do ?n.?t|does ?n.?t|do not|does not) know|no (answer|response|data|sabe|respon|contest)|non.?response|"
    r"prefer not|inapplicable|skipped|ne sait|keine angabe|weiß nicht|^(dk|nr|ns|na|n/a|niu|dk/\w+|ns/\w+)$",
    re.IGNORECASE,
)


def warn_of_missing_codes(name: str, values: Array, labels: Mapping[str, str], table: Table) -> None:
    """Numbers whose label says that there was no answer, or that look like −999 and lie far from the others."""
    suspects = {code: f" ({label})" for code, label in labels.items() if _NO_ANSWER.search(label)}
    for end in (np.fmin.reduce(values), np.fmax.reduce(values)):
        code = spell(end)
        if re.fullmatch(r"-?99+", code) or (code in labels and re.fullmatch(r"-\d+|9*[6-9]|8+|7+", code)):
            rest = values[np.isfinite(values) & (values != end)]
            steps = np.diff(np.unique(rest)) if code in labels else np.zeros(0)
            far = 2 * steps.max() if len(steps) else 3 * np.ptp(rest) if len(rest) else 0
            if far and np.abs(rest - end).min() > far:
                suspects.setdefault(code, f" ({labels[code]})" if code in labels else "")
    found = {
        code: rows for code in suspects if re.fullmatch(r"-?[\d.]+", code) and (rows := values == float(code)).any()
    }
    if found:
        setting = shlex.quote(f"data.missing_codes=[{','.join(f'{name}={code}' for code in found)}]")
        places = (f"{code}{suspects[code]} in {table.where(rows)}" for code, rows in found.items())
        warn(f"{name!r} is {', and '.join(places)}. That counts as a number. If it means missing, set {setting}.")


def warn_of_lookalikes(name: str, labels: Iterable[str]) -> None:
    alike = defaultdict(list)
    for label in sorted(labels):
        alike[re.sub(r"\.0*$", "", "".join(unicodedata.normalize("NFKC", label).casefold().split()))].append(
            repr(label)
        )
    if groups := [" and ".join(group) for group in alike.values() if len(group) > 1]:
        warn(
            f"{LOOKALIKES} in {name!r} differ only in letter case, spaces, a final full stop or a final .0, and are "
            f"kept apart: {'; '.join(groups[:5])}{f'; and {len(groups) - 5:,} more' * (len(groups) > 5)}. "
            "Respell them if they are the same."
        )


def warn_of_rounded_ids(name: str, numbers: Array | None) -> None:
    if numbers is not None and numbers.dtype.kind == "f" and np.any(np.isfinite(numbers) & (np.abs(numbers) > EXACT)):
        warn(
            f"{name!r} holds floating-point numbers too long to be exact, so different labels may already have "
            "merged. Store it as text or as whole numbers."
        )

"""Ways in which the ids of links can match the units' ids and still be wrong."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from studyrunner.errors import StudyError, counted
from studyrunner.intake.rows.id_matching import BLANK, UNKNOWN, Ids, Match, whole_numbers
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.intake.values.missing_codes import missing_codes_setting
from studyrunner.messages import warn

#: Shifting the ids is what was meant if it brings all but this share of the links between clusters back within them.
_STILL_CROSSING = 0.2
_FEWEST_CROSSING = 5
#: An id is used as a code if it is named so many times as often as any other.
_TIMES_THE_NEXT = 3
_LIKE_A_CODE = re.compile(r"-\d+|0+|9+|9+[78]|88+|77+")


def check_numbering(source: Match, targets: Sequence[Match], ids: UnitIds, known: Ids) -> None:
    """Refuse links that count the units from 0 where the data count from 1, or the reverse."""
    matches = [source, *targets]
    cells = [
        [cell if found != BLANK else "0" for cell, found in zip(match.cells, match.found, strict=True)]
        for match in matches
    ]
    numbers = [whole_numbers(own) for own in cells]
    if known.numbers is None or any(own is None for own in numbers):
        return
    index = pd.Index(known.numbers)
    for shift in (1, -1):
        shifted = [
            match._replace(found=np.where(match.found == BLANK, BLANK, np.where(found < 0, UNKNOWN, found)))
            for match, own in zip(matches, numbers, strict=True)
            for found in [index.get_indexer(np.asarray(own) + shift)]
        ]
        if any((match.found == UNKNOWN).any() for match in shifted):
            continue
        before, after = (_crossing(ends, ids) if known is ids.whole else 0 for ends in (matches, shifted))
        has_targets = np.any([match.positions != BLANK for match in targets], axis=0)
        lacks_a_source = (has_targets & (source.positions == UNKNOWN)).any()
        if (lacks_a_source and after <= before) or (before >= _FEWEST_CROSSING and after <= _STILL_CROSSING * before):
            first = int(known.numbers.min())
            fewer = f", and {counted(before - after, 'link')} fewer would join two clusters" * (after < before)
            raise StudyError(
                f"Its ids seem to count from {first - shift}, and those of {known.name!r} count from {first}. With 1 "
                f"{'added to' if shift > 0 else 'taken from'} each, every link would join two units{fewer}. Make that "
                "change in the links, or set data.id to a column that counts as they do."
            )


def _crossing(matches: Sequence[Match], ids: UnitIds) -> int:
    """How many links join two clusters."""
    if ids.cluster is None:
        return 0
    source, *targets = (ids.rows_of_whole(match.positions) for match in matches)
    cluster = ids.cluster
    return sum(int(np.sum((source >= 0) & (end >= 0) & (cluster[source] != cluster[end]))) for end in targets)


def hints_on_strangers(
    source: Match, targets: Sequence[Match], known: Ids, codes_given: Sequence[str]
) -> Iterator[str]:
    """Sentences on what the ids that no unit has may be."""
    matches = [source, *targets]
    named = {cell for match in matches for cell, found in zip(match.cells, match.found, strict=True) if found != BLANK}
    strangers = {match.cells[k] for match in matches for k in np.flatnonzero(match.found == UNKNOWN)}
    numbers = whole_numbers(list(named))
    if not strangers:
        return
    if numbers is not None and numbers.min() >= 0 and len(known.values) / 2 < numbers.max() <= len(known.values):
        if known.numbers is None or known.numbers.max() > len(known.values):
            yield (
                f"The links' ids run from {numbers.min()} to {numbers.max()}, as row numbers would. If they are, add "
                "a column of those numbers to the data, and make it data.id."
            )
            return
        if str(known.numbers.max()) not in named and strangers == {"0"}:
            yield f"No link names the last id, {known.numbers.max()}, so they may count from 0. If so, add 1 to each."
            return
    if lists := [
        cell for cell in sorted(strangers) if sum(part in known for part in re.split(r"[\s,;|()\[\]]+", cell)) > 1
    ]:
        yield f"{lists[0]!r} seems to list several ids. Give each a column or a row of its own."
    codes = [cell for cell in sorted(strangers - set(source.cells)) if _LIKE_A_CODE.fullmatch(cell) or cell.isalpha()]
    if codes and (known.numbers is not None or _LIKE_A_CODE.fullmatch(codes[0])):
        setting = missing_codes_setting([*codes_given, f"{known.name}={codes[0]}"])
        yield f"{codes[0]!r} is never a source, and looks like a code. Only if it means nobody, set {setting}."


def warn_of_a_code_among_the_ids(source: Match, targets: Sequence[Match], known: Ids) -> None:
    """99 for nobody makes a hub of the unit whose id is 99."""
    positions = np.column_stack([match.positions for match in targets])
    times = np.bincount(positions[positions >= 0], minlength=len(known.values))
    if len(times) < 2:
        return
    *_, next_most, most = np.argsort(times)
    naming = source.positions[np.nonzero(positions == most)[0]]
    is_repeated = len(np.unique(naming)) < len(naming) - 1
    cell = known.values[most]
    if (
        times[most] > _TIMES_THE_NEXT * times[next_most]
        and _LIKE_A_CODE.fullmatch(cell)
        and (is_repeated or len(cell) > 1)
    ):
        warn(
            f"The id {cell} is named as a neighbour {times[most]:,} times, and no other more than "
            f"{times[next_most]:,}. It is read as the unit with that id. Where it is a code for nobody, empty those "
            "cells of the links."
        )

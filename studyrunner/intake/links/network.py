"""From the links as they were listed to the network of the study's units, with an account of every one that is lost."""

import re
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from studyrunner.errors import counted, listing, require
from studyrunner.intake.links.listed import IN_THE_LINKS, Listed
from studyrunner.intake.rows.id_matching import BLANK, UNKNOWN, whole_numbers
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Network


@dataclass(frozen=True)
class LinkAccount:
    """What became of the links, for a report's methods."""

    directed: bool
    kept: int  # between the study's units. An undirected link counts once
    where: str | None  # the condition that chose among the rows
    unknown: int  # lost because the id at one end, or at both, is not in the units' table
    without_source: int  # lost because the source's cell is empty
    left_out: int  # lost because the row at one end, or at both, is not in the study
    to_oneself: int
    repeats: int
    by_position: bool  # whether they were a matrix without ids


def network_of(
    listed: Listed, directed: bool | None, where: str | None, ids: UnitIds, units: Array
) -> tuple[Network, LinkAccount]:
    """For the `units` at these positions among the rows of their table."""
    notes, (source, target) = listed.others.notes, listed.ends
    is_link = (source != BLANK) & (target != BLANK)
    is_orphan = (source == BLANK) & (target != BLANK)
    _warn_of_orphans(listed, is_orphan)
    source, target = source[is_link], target[is_link]
    is_known = (source >= 0) & (target >= 0)
    to_oneself = int(np.sum(is_known & (source == target)))
    require(is_known.sum() > to_oneself, _why_none(listed, ids))
    links = Network.of_links(ids.n_rows, source[is_known], target[is_known]).matrix
    repeats = int(is_known.sum()) - to_oneself - links.nnz
    passed_over = {"blank": (~is_link & ~is_orphan).sum(), "link to oneself": to_oneself, "repeat": repeats}
    said = [f"{count:,} {_plural(kind, count)}" for kind, count in passed_over.items() if count]
    verb = "is" if sum(passed_over.values()) == 1 else "are"
    also = f", and also {listing(said)}, which {verb} passed over" if said else ""
    notes.append(f"There are {counted(links.nnz, 'link')} between the table's units{also}.")
    if listed.directed is not None:  # a plain graph's edges have no order, whatever is asked
        directed = listed.directed and directed is not False
    links, directed = _with_direction(links, directed, notes)
    if directed and listed.if_directed:
        warn(listed.if_directed)
    _tell_of_strangers(listed, source, target, directed, ids, units)
    inside = sparse.csr_array(links[units][:, units]) if len(units) < ids.n_rows else links
    if cut := links[units].nnz - inside.nnz:
        warn(
            f"{counted(cut, 'link')} to rows that data.where or missing values leave out are ignored, and so is any "
            "effect of those rows' treatments. To keep them as neighbours, choose whose outcomes count with "
            "data.target instead."
        )
    entries_each = 1 if directed else 2
    return Network(inside), LinkAccount(
        directed=directed,
        kept=inside.nnz // entries_each,
        where=where,
        unknown=int(np.sum(~is_known)),
        without_source=int(is_orphan.sum()),
        left_out=(links.nnz - inside.nnz) // entries_each,
        to_oneself=to_oneself,
        repeats=repeats,
        by_position=listed.is_by_position,
    )


def _warn_of_orphans(listed: Listed, is_orphan: Array) -> None:
    if is_orphan.any():
        rows = np.asarray(is_orphan.reshape(listed.targets.shape).any(axis=1))
        warn(
            f"{IN_THE_LINKS}, a neighbour is named and the source is blank in {listed.others.where(rows)}, which "
            f"loses {counted(int(is_orphan.sum()), 'link')}. Fill in the source on every row, also where it is the "
            "same as in the row above."
        )


def _plural(kind: str, count: int) -> str:
    return kind if count == 1 else re.sub(r"^\w+", r"\g<0>s", kind)


def _examples(listed: Listed) -> str:
    return listing((repr(name) for name, _ in listed.strangers.most_common()), 3)


def _why_none(listed: Listed, ids: UnitIds) -> str:
    if not listed.strangers:
        return "No link joins two different units. Check neighbours.source, neighbours.target and data.id."
    advice = " ".join(listed.hints) or "Check neighbours.source, neighbours.target and data.id."
    return (
        f"No link joins two values of {ids.in_words}, whose first is {ids.whole.values[0]!r}. The links name "
        f"{_examples(listed)}. {advice}"
    )


def _with_direction(links: sparse.csr_array, directed: bool | None, notes: list[str]) -> tuple[sparse.csr_array, bool]:
    mutual = links.multiply(links.T).nnz
    if mutual == links.nnz:
        notes.append("Every link is listed both ways.")
        return links, False
    if directed is None:
        directed = mutual > 0
        seen = f"Only {mutual:,} of the {links.nnz:,} links are" if directed else "No link is"
        other = "every link acts both ways" if directed else "only the source of a link is affected by its target"
        warn(
            f"{seen} listed both ways, so they are taken to be {'directed' if directed else 'undirected'}. Set "
            f"neighbours.directed={str(directed).lower()} to confirm that. If instead {other}, set it to "
            f"{str(not directed).lower()}."
        )
    if directed:
        notes.append("The links are directed: a source's outcome may depend on its targets' treatments.")
        return links, True
    notes.append("The links are undirected, so each counts both ways.")
    return sparse.csr_array(links.maximum(links.T)), False


def _tell_of_strangers(
    listed: Listed, source: Array, target: Array, directed: bool, ids: UnitIds, units: Array
) -> None:
    """A warning if a unit of the study may have lost a neighbour to an unknown id, and otherwise a note."""
    from_stranger, to_stranger = source == UNKNOWN, target == UNKNOWN
    if not (lost := from_stranger | to_stranger).any():
        return
    places = {
        "the target": to_stranger & ~from_stranger,
        "the source": from_stranger & ~to_stranger,
        "both ends": from_stranger & to_stranger,
    }
    counts = ", ".join(f"{rows.sum():,} at {place}" for place, rows in places.items() if rows.any())
    examples = f", such as {_examples(listed)}" if listed.strangers else ""
    seen = (
        f"{lost.sum():,} of the {counted(len(lost), 'link')} {'is' if lost.sum() == 1 else 'are'} lost to ids that are "
        f"not in the table{examples} ({counts})."
    )
    loses_a_neighbour = np.isin(source[to_stranger], units).any() or (
        not directed and np.isin(target[from_stranger], units).any()
    )
    # An unknown source may be a unit under another id, which would then be left with no link of its own.
    without_links = len(np.setdiff1d(units, source if directed else np.concatenate([source, target])))
    may_be_misspelt = from_stranger.any() and 2 * without_links >= len(listed.strangers)
    if ids.own.numbers is not None and not ids.scopes and places["the source"].any():
        may_be_misspelt |= whole_numbers(list(listed.strangers)) is None
    if not loses_a_neighbour and not may_be_misspelt and lost.mean() <= 0.5:
        listed.others.notes.append(f"{seen} If those are other people, no unit of the study is affected.")
        return
    advice = listed.hints or ["If those are other people, add their rows. If they are misspelt, correct the ids."]
    if lost.mean() > 0.5 and not listed.hints:
        advice = ["Check neighbours.source, neighbours.target and data.id."]
    warn(f"{seen} Any effect along those links is ignored, which biases the spillover toward 0. {' '.join(advice)}")

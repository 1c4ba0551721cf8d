"""Which differences between a sweep's runs are real, in plain sentences."""

from collections import defaultdict
from collections.abc import Iterable

from studyrunner.errors import listing
from studyrunner.report.choice.differences import MUCH_WIDER, Difference
from studyrunner.report.choice.questions import slopes_moved

_MOST_NAMED = 8


def difference_sentences(found: list[Difference]) -> list[str]:
    if not found:
        return []
    tested = [difference for difference in found if difference.is_tested]
    of_method = [difference for difference in tested if not difference.changed]
    of_estimand = [difference for difference in tested if difference.changed and not difference.changes_both]
    reference, sentences = found[0].reference.label, []
    if of_method:
        sentences.append(f"Where only the method changes, {_verdict(of_method, reference)}.")
        if moved := [one for one in of_method if one.is_clear and slopes_moved(one.reference, one.spec)]:
            sentences.append(f"In {_named(moved)}, the propensity also gives the allocation other slopes.")
    if of_estimand:
        parts = " or the ".join(dict.fromkeys(part for difference in of_estimand for part in difference.changed))
        sentences.append(
            f"Changing the {parts} asks another question, so a difference is no sign of error. "
            f"There, {_verdict(of_estimand, reference)}."
        )
    if of_both := [difference for difference in tested if difference.changes_both]:
        sentences.append(
            f"Where the question and the method both change, either can make a difference. "
            f"There, {_verdict(of_both, reference)}."
        )
    if len(tested) > 1:
        sentences.append(_allowance(tested))
    if same := [difference for difference in found if difference.row.se == 0]:
        sentences.append(f"The estimate is exactly that of {reference} in {_named(same)}.")
    return [*sentences, *_apparent_changes(found), *_unpaired(found, reference)]


def _named(found: Iterable[Difference]) -> str:
    return listing((difference.spec.label for difference in found), _MOST_NAMED)


def _verdict(found: list[Difference], reference: str) -> str:
    if clear := [difference for difference in found if difference.is_clear]:
        names = (one.spec.label + " (with weak support)" * (one.row.support == "weak") for one in clear)
        return f"the difference from {reference} is more than chance in {listing(names, _MOST_NAMED)}"
    widest = max(found, key=lambda difference: max(-difference.row.lower, difference.row.upper)).row
    figures = widest.figures()
    reach = (figures.lower if -widest.lower > widest.upper else figures.upper).lstrip("-")
    which = "the" if len(found) == 1 else "every"
    return f"{which} difference from {reference} is within chance, though the data allow one of up to {reach}"


def _allowance(tested: list[Difference]) -> str:
    borderline = [difference for difference in tested if difference.row.significant and not difference.is_clear]
    alone = f"; taken alone, the difference would be significant in {_named(borderline)}" if borderline else ""
    return f"These verdicts allow for making {len(tested)} comparisons{alone}."


def _apparent_changes(found: list[Difference]) -> list[str]:
    """Runs whose sign or significance is not the reference's, though nothing shows that their effect differs."""
    wider, others = [], []
    for difference in found:
        ours, theirs = difference.spec.headline, difference.reference.headline
        if difference.row.reason or difference.row.significant:
            continue
        if theirs.significant and not ours.significant and difference.width_ratio >= MUCH_WIDER:
            wider.append(f"{difference.spec.label} ({difference.width_ratio:.1f} times as wide)")
        elif (ours.sign, ours.significant) != (theirs.sign, theirs.significant):
            others.append(difference)
    sentences = []
    if wider:
        sentences.append(
            f"Significance is lost with a wider interval, and no clear difference, in {listing(wider, _MOST_NAMED)}."
        )
    if others:
        sentences.append(f"The sign or the significance changes with no clear difference in {_named(others)}.")
    return sentences


def _unpaired(found: list[Difference], reference: str) -> list[str]:
    by_reason = defaultdict(list)
    for difference in found:
        by_reason[difference.row.reason].append(difference)
    return [
        f"No test compares {reference} with {_named(runs)}, because {reason}."
        for reason, runs in by_reason.items()
        if reason
    ]

"""Whether a column of 1 and 0 that is read as a flag of the event may be one of censoring."""

import re
from enum import Enum, auto

from studyrunner.errors import StudyError
from studyrunner.intake.values.coding import Values
from studyrunner.intake.values.header_words import says
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.table import Column

#: So many units that share the longest time show a set end of follow-up, at which they were censored.
_AT_A_SET_END, _TO_OVERRULE_A_NAME = 5, 20
_CODE_OF_CENSORING = re.compile(r"\b([01]) ?(?:[=:-]|if)? ?(?:right.?)?cens", re.IGNORECASE)
_ONE_IS_THE_EVENT = re.compile(r"\b1 ?(?:[=:-]|if)? ?(?:event|dea[dt]|died|fail)", re.IGNORECASE)


class _Naming(Enum):
    """What a column's name or description says that 1 means."""

    EVENT = auto()
    CENSORED = auto()  # by CDISC's standard, or in plain words
    EITHER = auto()  # as under the name cens, for which both codings are common
    NOTHING = auto()


def _naming(column: Column) -> _Naming:
    for text in (column.label, column.name):
        if code := _CODE_OF_CENSORING.search(text):
            return _Naming.CENSORED if code[1] == "1" else _Naming.EVENT
        if _ONE_IS_THE_EVENT.search(text):
            return _Naming.EVENT
    # In death_censored_graft_failure or not_censored, other words say what is flagged.
    texts = [
        text for text in (column.name, column.label) if not says(r"\b(no[nt]|un|event|dea[dt]h?|died|fail\w*)\b", text)
    ]
    if says(r"cnsr|\bcensored\b|^(is |still )?(alive|survived)$", *texts) or says("^event free$", column.name):
        return _Naming.CENSORED
    return _Naming.EITHER if says(r"(?<!li)(?<!un)cens(?!us)|zensier", *texts) else _Naming.NOTHING


def check_the_flag(name: str, column: Column | None, found: Values, yes: str, flag: Array, time: Array) -> None:
    """Stop or warn if the value `yes`, which is 1 in the `flag`, may mean censored. A calculation has no `column`."""
    naming = _Naming.NOTHING if column is None else _naming(column)
    at_the_end = flag[time == time.max()]
    has_a_set_end = len(at_the_end) >= _AT_A_SET_END
    if naming is _Naming.CENSORED:
        is_the_event = len(at_the_end) >= _TO_OVERRULE_A_NAME and not at_the_end.any()
    else:
        is_the_event = naming is _Naming.EVENT or (has_a_set_end and at_the_end.mean() < 0.5)
    if is_the_event:
        return
    no = next(value for value in found.values if value != yes)
    settle = (
        f"Set data.event={found.written(no)} if {found.shown([yes])} means censored, or "
        f"data.event={found.written(yes)} if it means the event."
    )
    if column is None:
        settle = "Check that the calculation is true for the units with the event."
    seen = f"{at_the_end.sum():,.0f} of the {len(at_the_end):,} units with the longest time have {found.shown([yes])}"
    if naming is _Naming.CENSORED:
        raise StudyError(
            f"The name or description of {name!r} says that it flags the units that were censored, and not those with "
            f"the event. {settle}"
        )
    if naming is _Naming.EITHER and has_a_set_end:
        raise StudyError(f"{name!r} seems to flag the units that were censored, since {seen}. {settle}")
    if naming is _Naming.EITHER:
        warn(
            f"{name!r} is read as a flag of the event, but its name or description suggests one of censoring. {settle}"
        )
    elif has_a_set_end and at_the_end.mean() > max(0.9, flag.mean()):
        warn(
            f"{name!r} is read as a flag of the event, but {seen}, as those who are censored at the end of a study "
            f"would. {settle}"
        )

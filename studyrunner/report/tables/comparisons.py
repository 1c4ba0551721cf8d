"""The tables that set a sweep's runs against each other."""

from studyrunner.report.choice.differences import Difference
from studyrunner.report.choice.effect import level_text
from studyrunner.report.choice.families import Member
from studyrunner.report.choice.headline import subgroup_names
from studyrunner.report.choice.names import outcome_name
from studyrunner.report.choice.reach import reach_of, steps_along
from studyrunner.report.choice.specifications import Specification, key_to_marks
from studyrunner.report.tables.markup import TextTable, table_of


def difference_table(found: list[Difference]) -> TextTable | None:
    """Each run's headline effect less the first's."""
    if all(difference.row.reason for difference in found):
        return None
    rows = []
    for difference in found:
        cells = ("0", "") if difference.row.se == 0 else difference.row.cells()
        if difference.row.reason:
            cells = difference.row._replace(se=difference.spec.headline.se).figures().estimate, "not paired"
        verdict = "yes" if difference.is_clear else "no" if difference.is_tested else ""
        rows.append([difference.spec.label, difference.changes_in_words, *cells, verdict])
    header = ["Run", "Changes", f"Minus {found[0].reference.label}", "Interval", "Clear"]
    note = "Clear: more than chance, allowing for the number of comparisons. Each interval is for one comparison."
    marks = key_to_marks([found[0].reference, *(difference.spec for difference in found)])
    return TextTable(header, rows, 2, (note, *marks))


def reach_table(specs: list[Specification]) -> TextTable | None:
    """The change in the spillover from each distance, or number of neighbours, to the next."""
    reach = reach_of(specs)
    rows = [
        [line[step.start].label, line[step.end].label, *step.change.cells(), "yes" if step.grows else "no"]
        for line in (reach.lines if reach else [])
        for step in steps_along(line)
    ]
    note = "Grows: the spillover moves away from 0 by more than chance, allowing for the number of steps."
    header = ["From", "To", "Change in the spillover", "Interval", "Grows"]
    return TextTable(header, rows, 2, (note, *key_to_marks(specs))) if rows else None


def family_table(families: list[list[Member]]) -> TextTable | None:
    """The headline effect for each outcome and subgroup, with the intervals that hold all at once."""
    members = [member for family in families for member in family]
    if not members:
        return None
    columns = {
        "Set": [str(number) for number, family in enumerate(families, 1) for _ in family],
        "Outcome": [outcome_name(member.spec.results) for member in members],
        "Run": [member.spec.label for member in members],
        "Subgroup": [
            subgroup_names(member.spec.results).get(member.effect.subgroup or "", "all") for member in members
        ],
        "Effect": [", ".join(member.row.heading) for member in members],
    }
    columns = {name: cells for name, cells in columns.items() if len(set(cells)) > 1}
    text_columns = len(columns)
    columns |= {
        "Estimate": [member.row.cells()[0] for member in members],
        "Interval": [member.row.cells()[1] for member in members],
        "All at once": [member.at_once.cells()[1] for member in members],
        "Support": [member.row.support for member in members],
    }
    scope = "of one set" if len(families) > 1 else "in this table"
    note = f"All at once: with {level_text(members[0].spec.results)} confidence, every such interval {scope} holds."
    notes = (note, *key_to_marks(member.spec for member in members if "Run" in columns))
    return table_of(columns, text_columns, *notes)

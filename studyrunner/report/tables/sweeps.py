"""The tables of a sweep of runs."""

from studyrunner.analysis.estimation.gaps import INELIGIBLE
from studyrunner.errors import listing
from studyrunner.report.choice.along_alpha import direct_effect
from studyrunner.report.choice.effect import Footnotes, warnings_of
from studyrunner.report.choice.headline import subgroup_names
from studyrunner.report.choice.questions import policy_coverages
from studyrunner.report.choice.specifications import Specification, key_to_marks
from studyrunner.report.choice.threats import main_threat
from studyrunner.report.tables.markup import TextTable, table_of
from studyrunner.report.tables.tipping import two_digits
from studyrunner.results.stored.design import design_of


def _coverage(spec: Specification) -> str:
    if coverages := policy_coverages(spec):
        return " → ".join(f"{coverage:.1%}" for coverage in coverages)
    values = (value for key, value in spec.effect.at.items() if key.startswith("program"))
    return " → ".join(f"{float(spec.results['program_coverage'].sel(program=value)):.1%}" for value in values)


def run_table(specs: list[Specification], direct: bool) -> TextTable:
    """Each run's headline effect and its tipping point, and with `direct` that effect too."""
    notes = Footnotes()
    estimates, intervals = zip(*(notes.cells(spec.headline) for spec in specs), strict=True)
    columns = {"Run": [spec.label for spec in specs], "Estimate": list(estimates), "Interval": list(intervals)}
    if len({spec.headline.heading for spec in specs}) > 1:
        is_one_effect = len({spec.headline.effect for spec in specs}) == 1
        places = [spec.headline.where if is_one_effect else ", ".join(spec.headline.heading) for spec in specs]
        columns = {"Run": columns["Run"], "At": places} | columns
    if any(spec.headline.support == "weak" for spec in specs):
        columns["Support"] = [spec.headline.support for spec in specs]
    threats = [main_threat(spec.results, spec.effect) for spec in specs]
    key = []
    if any(threats):
        points = (list(map(two_digits, threat.tipping_points())) if threat else None for threat in threats)
        columns["Tipping λ"] = ["{} ({})".format(*pair) if pair else "not computed" for pair in points]
        kinds = listing(dict.fromkeys(threat.words for threat in threats if threat))
        key = [
            f"Tipping λ: the strength of a hidden confounder {kinds} at which the estimate (its interval) reaches 0."
        ]
    steps = {_coverage(spec) for spec in specs if policy_coverages(spec)}
    if len(steps) > 1 or any("program_to" in spec.effect.at for spec in specs):
        columns["Mean coverage"] = [_coverage(spec) for spec in specs]
    if any(design_of(spec.results).has_margin for spec in specs):
        columns["Units kept"] = [f"{float(spec.results.get('margin_share', 1)):.0%}" for spec in specs]
    if direct and not any(design_of(spec.results).goes_by_arm for spec in specs):
        rows = (direct_effect(spec.results).row(spec.results) for spec in specs)
        columns["Direct effect"] = [f"{' '.join(notes.cells(row))} at {row.where}" for row in rows]
    columns["Warnings"] = [str(len(warnings_of(spec.results))) for spec in specs]
    return table_of(columns, 2 if "At" in columns else 1, *notes.lines, *key, *key_to_marks(specs))


def subgroup_table(specs: list[Specification]) -> TextTable | None:
    """The headline effect in each subgroup of each run."""
    notes = Footnotes()
    rows = [
        [shown, spec.label, *notes.cells(row)]
        for spec in specs
        if spec.effect.subgroup is None
        for name, shown in subgroup_names(spec.results).items()
        if (row := spec.effect.within(name).row(spec.results)).reason != INELIGIBLE
    ]
    order = list(dict.fromkeys(subgroup for subgroup, *_ in rows))
    rows.sort(key=lambda row: order.index(row[0]))
    return (
        TextTable(["Subgroup", "Run", "Estimate", "Interval"], rows, 2, (*notes.lines, *key_to_marks(specs)))
        if rows
        else None
    )

"""The short summary of a run, a sweep or a simulation, for a terminal or a notebook."""

import html
from collections.abc import Iterator
from dataclasses import dataclass

import xarray as xr

from studyrunner.consoles import printable
from studyrunner.errors import counted
from studyrunner.report.choice import specifications, sweep_runs
from studyrunner.report.choice.differences import differences
from studyrunner.report.choice.effect import stored, warnings_of
from studyrunner.report.choice.families import families
from studyrunner.report.choice.names import outcome_name, treatment_name
from studyrunner.report.choice.performance import Study, effect_title, study_of
from studyrunner.report.choice.population import neighbours_in_words, size_in_words, who_counts
from studyrunner.report.choice.solutions import solutions
from studyrunner.report.choice.targeting import targeting_tests
from studyrunner.report.prose import sweep_findings
from studyrunner.report.prose.differences import difference_sentences
from studyrunner.report.prose.findings import findings
from studyrunner.report.prose.methods import method_names
from studyrunner.report.prose.simulation_findings import scope, simulation_findings
from studyrunner.report.prose.targeting import targeting_sentences
from studyrunner.report.prose.tipping import margin_sentence, tipping_sentences
from studyrunner.report.prose.verdict import verdict
from studyrunner.report.tables import runs as run_tables
from studyrunner.report.tables import sweeps as sweep_tables
from studyrunner.report.tables import trials as trial_tables
from studyrunner.report.tables.comparisons import difference_table, family_table
from studyrunner.report.tables.follow_up import horizon_table
from studyrunner.report.tables.markup import TextTable, as_html, as_text
from studyrunner.report.tables.networks import exposure_table
from studyrunner.report.tables.performance import performance_table, power_table, solution_table
from studyrunner.report.tables.simulations import coverage_table, places_in_words
from studyrunner.report.tables.slopes import slope_table, subgroup_slope_table
from studyrunner.results.files.storage import check_results
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.estimates import require_units
from studyrunner.results.stored.user_labels import user_labels

_MOST_RUNS = 30
#: A sweep's analyses, by their outcome.
_Sections = dict[str, list[specifications.Specification]]
_MOST_WARNINGS = 4

#: Lines of text that belong together, or a table.
Block = list[str] | TextTable | None


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    _blocks: list[list[str] | TextTable]
    _cautions: list[str]  # warnings and failures, which a command sends to standard error

    def parts(self) -> tuple[str, str]:
        """The results, and the cautions, in the letters that standard output has."""
        return "\n\n".join(map(_text, self._blocks)), _text(self._cautions)

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, self.parts()))

    def _repr_html_(self) -> str:
        blocks = "".join(_html(block) for block in self._blocks)
        cautions = f'<div style="border-left:4px solid #e69f00;padding-left:.7em">{_html(self._cautions)}</div>'
        # The classes keep a notebook from reading a label's dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{blocks}{cautions if self._cautions else ""}</div>'


def _text(block: list[str] | TextTable) -> str:
    if not isinstance(block, TextTable):
        return printable("\n".join(block))
    header, *rows = ([*map(printable, cells)] for cells in (block.header, *block.rows))  # before they are aligned
    return printable(as_text(block._replace(header=header, rows=rows)))


def _html(block: list[str] | TextTable) -> str:
    if not isinstance(block, TextTable):
        return f"<p>{'<br>'.join(map(html.escape, block))}</p>"
    return as_html(block)


def summary(results: xr.Dataset) -> Summary:
    """What the terminal prints for a run, a sweep or a simulation. In a notebook it shows as HTML.

    Args:
        results: The results of a run, a sweep or a simulation.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> import studyrunner
        >>> results = studyrunner.load("demo")
        >>> print(studyrunner.summary(results))
        Vaccination in 150 villages (synthetic data)
        ...
    """
    check_results(results)
    require_units(results)
    title = [results.attrs["title"]] if "title" in results.attrs else []
    if results.attrs["kind"] == "sweep":
        runs = sweep_runs.finished_runs(results)
        notes = dict.fromkeys(note for run in runs.values() for note in stored(run, "data_notes"))
        study, sections = study_of(results), specifications.by_outcome(results, runs)
        blocks = [[*title, *notes], *(_simulations(study) if study.cells else _sweep(results, len(runs), sections))]
        cautions = _cautions(results, _MOST_WARNINGS, runs, sections)
    else:
        body = _run(results) if results.attrs["kind"] == "run" else _simulations(study_of(results))
        blocks = [[*title, *stored(results, "data_notes")], *body]
        cautions = [f"Warning: {message}" for message in warnings_of(results)]
    return Summary([block for block in blocks if block], cautions)


def _alpha_line(results: xr.Dataset) -> str:
    if design_of(results).goes_by_arm:
        return ""
    alpha = results["alpha"].to_numpy()
    meaning = "an arm's nominal coverage" if design_of(results).is_trial else "the mean probability of treatment"
    return f"α, {meaning}: {counted(len(alpha), 'value')} in [{alpha[0]:.3f}, {alpha[-1]:.3f}]"


def _run(results: xr.Dataset) -> Iterator[Block]:
    variables = f"Effects of {treatment_name(results)} on {outcome_name(results)}"
    yield [
        f"{size_in_words(results)}; {method_names(results)}",
        *filter(None, [neighbours_in_words(results)]),
        *filter(
            None,
            [who_counts(results), variables if "“" in variables or user_labels(results) else "", _alpha_line(results)],
        ),
    ]
    yield [f"{lead}: {sentence}" for lead, sentence in findings(results)]
    yield slope_table(results)
    yield from (trial_tables.arm_table(results), run_tables.main_table(results), run_tables.program_table(results))
    yield from (
        horizon_table(results),
        exposure_table(results),
        trial_tables.wald_table(results),
        trial_tables.randomisation_table(results),
        trial_tables.complier_table(results),
    )
    yield from (run_tables.subgroup_table(results), subgroup_slope_table(results), run_tables.learner_table(results))
    yield [*filter(None, [margin_sentence(results)]), *tipping_sentences(results)]


def _simulations(study: Study) -> Iterator[Block]:
    yield [*(f"{lead}: {sentence}" for lead, sentence in simulation_findings(study)), scope(study)]
    yield solution_table(study) if len(solutions(study.cells)) > 1 else None
    if study.headline:
        yield from ([f"{effect_title(study.headline)}:"], _cut_short(performance_table(study.headline)))
    if study.others:
        yield from (["Power (%):"], _cut_short(power_table(study)))
    yield [f"Coverage (%), as a range over {places_in_words(study.cells)}:"]
    yield _cut_short(coverage_table(study.cells))


def _cut_short(table: TextTable | None) -> TextTable | None:
    if table is None or len(table.rows) <= _MOST_RUNS:
        return table
    more = [f"and {len(table.rows) - _MOST_RUNS} more", *[""] * (len(table.header) - 1)]
    return table._replace(rows=[*table.rows[:_MOST_RUNS], more])


def _sweep(sweep: xr.Dataset, finished: int, sections: _Sections) -> Iterator[Block]:
    for outcome, specs in sections.items():
        lead = f"Headline effect on {outcome}" if len(sections) > 1 else "Headline effect"
        yield [f"{lead}: {specifications.headline_name(specs)}"]
        yield [f"{words}: {sentence}" for words, sentence in verdict(specs, sweep.sizes["run"] - finished)]
        if who_counts(specs[0].results):
            yield [f"{specs[0].label}: {size_in_words(specs[0].results)}"]
        yield from map(_cut_short, (sweep_tables.run_table(specs, direct=False), sweep_tables.subgroup_table(specs)))
        yield sweep_findings.statement(specs)
        found = differences(specs)
        yield from (_cut_short(difference_table(found)), difference_sentences(found))
        yield from map(targeting_sentences, targeting_tests(specs))
    yield _cut_short(family_table(families([spec for specs in sections.values() for spec in specs])))


def sweep_cautions(sweep: xr.Dataset, most: int | None) -> list[str]:
    """The commonest kinds of warning, and every failure."""
    runs = sweep_runs.finished_runs(sweep)
    return _cautions(sweep, most, runs, specifications.by_outcome(sweep, runs))


def _cautions(sweep: xr.Dataset, most: int | None, runs: dict[int, xr.Dataset], sections: _Sections) -> list[str]:
    labels = specifications.marked_labels(sweep, sections)
    warned = sweep_runs.warnings_by_frequency(labels, runs)
    lines = []
    for message, (first, *others) in warned[:most]:
        where = f"{first}; similar in {len(others)} more" if others else first
        lines.append(f"Warning ({where}): {message}")
    if len(warned) > len(lines):
        lines.append(f"Warning: {len(warned) - len(lines)} more are in the report, and in the dataset's `warnings`.")
    return lines + [f"Failed ({label}): {cause}" for label, cause in sweep_runs.failures(sweep)]

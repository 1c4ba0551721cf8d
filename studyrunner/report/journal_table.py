"""`table`: results as a journal's table, in the formats that journals take."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from studyrunner.consoles import printable
from studyrunner.errors import require, unknown
from studyrunner.messages import warn
from studyrunner.report.choice.names import joined, outcome_name, treatment_name
from studyrunner.report.choice.performance import Study, study_of
from studyrunner.report.choice.sweep_runs import failures, finished_runs, run_labels
from studyrunner.report.local_paths import without_local_paths
from studyrunner.report.tables.journal import FAMILIES, journal_table
from studyrunner.report.tables.markup import TextTable, as_html, as_latex, as_markdown, as_text
from studyrunner.report.tables.performance import performance_caption, performance_table
from studyrunner.report.word import write_table
from studyrunner.results.files.storage import check_results, write_lines
from studyrunner.results.stored.estimates import require_units

_FORMATS = {".tex": as_latex, ".md": as_markdown, ".html": as_html}


@dataclass(frozen=True, repr=False)
class JournalTable:
    """Prints as text, and shows as HTML in a notebook. `save` writes it as LaTeX, Markdown, HTML or Word."""

    _cells: TextTable
    _caption: str

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write it in the format of the path's ending, which is .tex, .md, .html or .docx, and return the path."""
        path = Path(path).expanduser()
        ending = path.suffix.lower()
        require(ending in (*_FORMATS, ".docx"), f"{path.name} must end in .tex, .md, .html or .docx.")
        if ending == ".docx":
            write_table(self._cells, self._caption, path)
        else:
            lead = ['<meta charset="utf-8">'] * (ending == ".html")
            write_lines(path, [*lead, _FORMATS[ending](self._cells, self._caption)])
        return path

    def __repr__(self) -> str:
        return printable(f"{self._caption}\n{as_text(self._cells)}")

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{as_html(self._cells, self._caption)}</div>'


def table(
    results: xr.Dataset | Mapping[str, xr.Dataset],
    effects: str | Sequence[str] | None = None,
    *,
    intervals: bool = False,
    p_values: bool = True,
) -> JournalTable:
    """The main effects with a column for each outcome or run, over the control means and the numbers of units.

    The rows are the differences in the report's main table. Give the runs the same values of α for them to line up.

    For a simulation study it is the table of bias, spread, coverage and power, with a row for each setting and method.

    Args:
        results: Those of a run, a sweep or a simulation; or those of several runs, by the names for their columns.
        effects: Which of "slope", "direct", "indirect", "total" and "overall" to show. By default that is all, or for a
            simulation its headline effect.
        intervals: Whether to give intervals in the place of standard errors.
        p_values: Whether to give p-values. Before rounding, each is under 0.05 exactly if the 95% interval excludes 0.

    Example:
        After `studyrunner run -m study=demo estimator=hajek,regression output=sweep`:

        >>> import studyrunner
        >>> studyrunner.table(studyrunner.load("sweep"), ["direct", "overall"]).save("effects.tex").name
        'effects.tex'
    """
    families = [effects] if isinstance(effects, str) else list(FAMILIES if effects is None else effects)
    for name in set(families) - set(FAMILIES):
        raise unknown("effect", name, FAMILIES)
    is_named = isinstance(results, Mapping) and not isinstance(results, xr.Dataset)
    if not is_named:
        check_results(results)
        assert isinstance(results, xr.Dataset)
        if (study := study_of(without_local_paths(results))).cells:
            _warn_of_failures(results)
            return _of_simulations(study, None if effects is None else families)
    runs = {str(name): _one_run(run) for name, run in results.items()} if is_named else _columns(results)
    require(runs, "There is no finished run to put in a table.")
    cells = journal_table(runs, families, intervals, p_values)
    require(cells.rows[0][0] != "Units", f"These results have no {' or '.join(families)} effect. Choose other effects.")
    treatments, outcomes = (
        joined([*dict.fromkeys(map(name, runs.values()))]) for name in (treatment_name, outcome_name)
    )
    return JournalTable(cells, f"Estimated effects of {treatments} on {outcomes}.")


def _of_simulations(study: Study, families: list[str] | None) -> JournalTable:
    rows = (
        study.headline if families is None else [row for row in study.every if row.effect.choosable.family in families]
    )
    require(
        rows,
        "These simulations have no estimates of that effect among those that their report follows. "
        "Choose other effects, or run the command again with another headline, which refits nothing.",
    )
    return JournalTable(performance_table(rows), performance_caption(rows))


def _warn_of_failures(results: xr.Dataset) -> None:
    for label, cause in failures(without_local_paths(results)) if results.attrs["kind"] == "sweep" else ():
        warn(f"The table lacks the job {label}, which failed: {cause}")


def _one_run(results: object) -> xr.Dataset:
    check_results(results)
    assert isinstance(results, xr.Dataset)
    require_units(results)
    require(
        results.attrs["kind"] == "run", "Each column of a table must be one analysis, and not a sweep or a simulation."
    )
    return results


def _columns(results: object) -> dict[str, xr.Dataset]:
    """Named by their outcomes if those tell them apart, and else by their labels."""
    check_results(results)
    assert isinstance(results, xr.Dataset)
    if results.attrs["kind"] != "sweep":
        return {outcome_name(_one_run(results), again=True): results}
    sweep = without_local_paths(results)
    _warn_of_failures(results)
    runs = {run_labels(sweep)[number]: _one_run(run) for number, run in finished_runs(sweep).items()}
    by_outcome = {outcome_name(run, again=True): run for run in runs.values()}
    return by_outcome if len(by_outcome) == len(runs) else runs

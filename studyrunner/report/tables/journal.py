"""A journal's table: effects down the side, runs along the top, and the control means and sizes at the foot."""

from collections.abc import Collection, Mapping

import xarray as xr

from studyrunner.analysis.population.layout import ARMS, GRID, POLICIES
from studyrunner.report.choice.effect import Effect, Footnotes, Row, level_text
from studyrunner.report.choice.headline import choices_for
from studyrunner.report.choice.p_values import given_p_value_text, p_value_text
from studyrunner.report.choice.population import count_clusters, count_units
from studyrunner.report.choice.slopes import slopes_of, step_in_words
from studyrunner.report.choice.soundness import MARK, doubt_about
from studyrunner.report.tables.markup import TextTable
from studyrunner.report.tables.means import place_name
from studyrunner.results.stored.design import design_of
from studyrunner.results.stored.estimates import stored_estimates

FAMILIES = ("slope", "direct", "indirect", "total", "overall")
_WHOSE = {"direct": "untreated", "total": "untreated", "overall": ""}

#: One run's cells, by the heading of their row and their line under it.
_Column = dict[tuple[str, int], str]


def journal_table(
    runs: Mapping[str, xr.Dataset], families: Collection[str], intervals: bool, p_values: bool
) -> TextTable:
    """The runs are by their columns' names. A cell is empty where a run has no such effect."""
    notes = Footnotes()
    doubts: dict[str, None] = {}

    def column(run: xr.Dataset, rows: list[tuple[Row, str]]) -> _Column:
        """From rows, each with the text of its p-value."""
        doubts.update(dict.fromkeys(filter(None, (doubt_about(run, row) for row, _ in rows))))
        cells = (_cells(run, row, notes, intervals, p_value if p_values else None) for row, p_value in rows)
        return {key: cell for of_a_row in cells for key, cell in of_a_row.items()}

    slopes, columns, feet = [], [], []
    for run in runs.values():
        chosen = slopes_of(run) if "slope" in families else []
        slopes.append(column(run, [(slope.row, given_p_value_text(slope.p_value)) for slope in chosen]))
        effects = [effect for effect in _differences(run) if effect.family in families]
        texts = [p_value_text(run, effect) if p_values and not effect.row(run).reason else "" for effect in effects]
        columns.append(column(run, [(effect.row(run), text) for effect, text in zip(effects, texts, strict=True)]))
        feet.append({(name, 0): mean for effect in effects for name, mean in _control_mean(run, effect).items()})
    sizes = [_sizes(run) for run in runs.values()]
    rows = [row for part in (slopes, columns, feet, sizes) for row in _rows(part)]
    levels = " or ".join(dict.fromkeys(map(level_text, runs.values())))
    key = [f"Under each estimate is its {f'{levels} interval' if intervals else 'standard error'}."]
    key += ["Each p-value is two-sided, and for one comparison."] * p_values
    steps = dict.fromkeys(step_in_words(run) for run in runs.values() if design_of(run).has_slopes)
    key += [f"A row for neighbours is the effect of {', or of '.join(steps)}."] * any(slopes)
    key += ["A control mean is the mean that an effect subtracts."] * any(feet)
    key += ["The units are those that the estimates speak for, whether or not their outcome was observed."]
    marks = [f"{MARK} Unreliable here, because {', or because '.join(doubts)}."] * bool(doubts)
    return TextTable(["", *runs], rows, 1, (" ".join(key), *notes.lines, *marks))


def _differences(run: xr.Dataset) -> list[Effect]:
    """The effects of the main table that are one mean less another."""
    effects = choices_for(run).main_effects(run)
    return [one for one in effects if one.kind in (GRID, ARMS, POLICIES) and one.at and not (one.scale or one.version)]


def _cells(run: xr.Dataset, row: Row, notes: Footnotes, intervals: bool, p_value: str | None) -> _Column:
    estimate, spread = notes.cells(row)
    if not (row.reason or intervals):
        spread = f"({row._replace(estimate=row.se).figures().estimate})"
    lines = [estimate + MARK * bool(doubt_about(run, row)), spread]
    if p_value is not None:
        lines.append("" if row.reason else f"p {p_value}")
    return {(", ".join(filter(None, row.heading)), line): cell for line, cell in enumerate(lines)}


def _control_mean(run: xr.Dataset, effect: Effect) -> dict[str, str]:
    """By the name of its row, to the digits of the effect. There is none if that has no estimate."""
    if (row := effect.row(run)).reason:
        return {}
    minus = effect.estimand(run).minus
    assert minus is not None
    mean = stored_estimates(run).mean.ravel()[minus].item()
    whose = _WHOSE.get(effect.family, "treated" if effect.at.get("treatment") else "untreated")
    name = ", ".join(filter(None, ["Control mean", whose, place_name(run, effect.kind, effect.places[0])]))
    return {name: Row("", "", mean, row.se, mean, mean).figures().estimate}


def _sizes(run: xr.Dataset) -> _Column:
    clusters = {} if design_of(run).unclustered else {("Clusters", 0): f"{count_clusters(run):,}"}
    return {("Units", 0): f"{count_units(run):,}"} | clusters


def _rows(columns: list[_Column]) -> list[list[str]]:
    keys = dict.fromkeys(key for column in columns for key in column)
    return [["" if line else name, *(column.get((name, line), "") for column in columns)] for name, line in keys]

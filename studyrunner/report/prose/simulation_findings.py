"""What a simulation study shows, in a colleague's words."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from studyrunner.errors import counted
from studyrunner.report.choice.cells import some_cells
from studyrunner.report.choice.names import joined
from studyrunner.report.choice.performance import Performance, Study, effect_phrase, effect_scale
from studyrunner.report.choice.shortcomings import Paired, biased, missing_coverage, precision
from studyrunner.report.choice.solutions import solutions
from studyrunner.report.prose.findings import Finding
from studyrunner.report.prose.power import answer_sentences, power_sentences
from studyrunner.report.tables.tipping import two_digits

_MOST_NAMED = 3


def simulation_findings(study: Study) -> list[Finding]:
    """A study of one method in several cells, or one that solves, is about power, and so opens with that."""
    rows = study.every
    measures = {
        "Bias": _bias(rows, study),
        "Coverage": _coverage(rows, study),
        "Precision": _precision(study),
    }
    power = {"Power": power_sentences(study)}
    is_about_power = len(study.methods) == 1 < len(study.cells)
    parts = (power | measures) if is_about_power else (measures | power)
    if solutions(study.cells):
        parts = {"Answer": answer_sentences(study)} | measures
    parts |= {"Failures": _failures(study)}
    return [Finding(lead, " ".join(sentences)) for lead, sentences in parts.items() if sentences]


def scope(study: Study) -> str:
    """What the findings are about."""
    sizes = sorted({one.run.sizes["replicate"] for cell in study.cells for one in cell.methods})
    each = "–".join(f"{size:,}" for size in dict.fromkeys([sizes[0], sizes[-1]]))
    settings = f" in each of {len(study.cells)} settings" * (len(study.cells) > 1)
    sentences = [f"{counted(len(study.methods), 'method')} on {each} replicates{settings}."]
    if study.headline:
        sentences.append(f"The headline effect is {effect_phrase(study.headline)}.")
    if study.others:
        others = joined([*dict.fromkeys(rows[0].phrase for rows in study.others)])
        sentences.append(f"The findings on bias and coverage {'also ' * bool(study.headline)}cover {others}.")
    sentences.append("The findings do not cover the mean outcomes, whose measures are in summary.csv.")
    return " ".join([*sentences, *effect_scale(study.every)])


def _by_method(rows: Iterable[Performance]) -> dict[str, list[Performance]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.method].append(row)
    return groups


def _extent(rows: list[Performance], study: Study) -> str:
    """The effects, each with the cells in which it is at fault."""
    cells, effects = defaultdict(list), defaultdict(list)
    for row in rows:
        cells[row.phrase].append(row.cell)
    for phrase, its_cells in cells.items():
        effects[some_cells(its_cells, study.cells)].append(phrase)
    return ", and ".join(f"for {joined(phrases)}{where}" for where, phrases in effects.items())


def _cleared(rows: list[Performance], at_fault: list[Performance]) -> list[Performance]:
    """The measured rows of the methods that are nowhere at fault."""
    blamed = {row.method for row in at_fault}
    return [row for row in rows if row.measures and row.method not in blamed]


def _names(rows: list[Performance]) -> str:
    return joined(list(_by_method(rows)))


def _number(value: float) -> str:
    return two_digits(value).replace("-", "−")


def _in_sds(value: Callable[[Performance], float]) -> Callable[[Performance], float]:
    return lambda row: abs(value(row)) / row["sd"] if row["sd"] > 1e-12 else 0.0


def _bias(rows: list[Performance], study: Study) -> list[str]:
    sentences, found, size = [], biased(rows), _in_sds(lambda row: row["bias"])
    for method, its_rows in _by_method(found).items():
        worst = max(its_rows, key=size)
        beside = f", which is {_number(size(worst))} times the sd of its estimates" * bool(size(worst))
        sentences.append(
            f"With {method}, estimates are biased by more than chance {_extent(its_rows, study)}. "
            f"{'At worst, the' if len(its_rows) > 1 else 'The'} bias is {_number(worst['bias'])}{beside}. "
            f"The true {worst.effect.choosable.family} effect there is {_number(worst['truth'])}."
        )
    if cleared := _cleared(rows, found):
        unseen = max(map(_in_sds(lambda row: abs(row["bias"]) + 2 * row["bias_se"]), cleared))
        sentences.append(
            f"With {_names(cleared)}, no bias in these effects is more than chance. These replicates cannot rule "
            f"out one of {_number(unseen)} times the sd of the estimates."
        )
    return sentences


def _share_range(rows: list[Performance]) -> str:
    shares = [100 * row["coverage"] for row in rows]
    return " to ".join(dict.fromkeys(f"{share:.1f}%" for share in (min(shares), max(shares))))


def _coverage(rows: list[Performance], study: Study) -> list[str]:
    sentences, (short, over) = [], missing_coverage(rows)
    for found, verdict in ((short, "too seldom"), (over, "more often than they need to")):
        for method, its_rows in _by_method(found).items():
            sentences.append(
                f"With {method}, {100 * its_rows[0].analysed.level:g}% intervals hold the truth {verdict} "
                f"({_share_range(its_rows)}) {_extent(its_rows, study)}."
            )
    if cleared := _cleared(rows, short + over):
        levels = {row.analysed.level for row in cleared}
        level = f"{100 * min(levels):g}%" if len(levels) == 1 else "their levels"
        sentences.append(
            f"With {_names(cleared)}, intervals for these effects hold the truth {_share_range(cleared)} of the time, "
            f"which is within chance of {level}."
        )
    return sentences


def _excess(pairs: list[Paired]) -> str:
    ratios = [pair.ratio for pair in pairs]
    return " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (min(ratios), max(ratios))))


def _precision(study: Study) -> list[str]:
    """Cells that give one verdict share its sentence."""
    alike: dict[tuple[object, ...], list[list[Paired]]] = defaultdict(list)
    for pairs in (compared := precision(study.headline).values()):
        alike[pairs[0].best.method, *((pair.row.method, pair.is_worse, pair.is_same) for pair in pairs)].append(pairs)
    some_failed = any(pair.row.failed or pair.best.failed for of_cell in compared for pair in of_cell)
    caveat = [
        "These comparisons use only the replicates in which both methods had an estimate, and so may disagree with "
        "the table's RMSEs."
    ] * some_failed
    if len(alike) > _MOST_NAMED:
        wins = Counter(pairs[0].best.method for groups in alike.values() for pairs in groups)
        tally = joined([f"{method} in {counted(count, 'setting')}" for method, count in wins.most_common()])
        return [
            f"The least RMSE for the headline effect is that of {tally}. Some of those leads may be chance.",
            *caveat,
        ]
    return [sentence for groups in alike.values() for sentence in _ranking(groups, study)] + caveat


def _ranking(groups: list[list[Paired]], study: Study) -> list[str]:
    first = groups[0]
    best = joined([first[0].best.method, *(pair.row.method for pair in first if pair.is_same)])
    about = f"For the headline effect{some_cells((pairs[0].row.cell for pairs in groups), study.cells)}"
    if all(pair.is_same for pair in first):
        return [f"{about}, {best} give the same estimates."]
    close = [pair.row.method for pair in first if not (pair.is_worse or pair.is_same)]
    worse = [
        f"{_excess([pairs[k] for pairs in groups])} times as large with {pair.row.method}"
        for k, pair in enumerate(first)
        if pair.is_worse
    ]
    is_plural = any(pair.is_same for pair in first)
    sentences = [f"{about}, {best} {'are' if is_plural else 'is'} the most precise, by RMSE."]
    if close:
        sentences = [f"{about}, the RMSE is least with {best}, but within chance of that with {joined(close)}."]
    return sentences + [f"On the same replicates, the RMSE is {joined(worse)}."] * bool(worse)


def _failures(study: Study) -> list[str]:
    sentences = []
    for method, rows in _by_method(row for row in study.headline if row.failed).items():
        worst = rows[int(np.argmax([row.failed / row.attempted for row in rows]))]
        most = "up to " * (len({(row.failed, row.attempted) for row in rows}) > 1)
        sentences.append(
            f"With {method}, the headline effect has no estimate in {most}{worst.failed:,} of {worst.attempted:,} "
            f"replicates{some_cells((row.cell for row in rows), study.cells)}."
        )
    sentences += ["The measures leave those replicates out, which may flatter a method."] * bool(sentences)
    if lacking := study.without_headline:
        sentences.append(
            f"No method could estimate the headline effect in most replicates{some_cells(lacking, study.cells)}, "
            "or the study has no such effect."
        )
    return sentences

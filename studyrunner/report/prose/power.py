"""A simulation study's power, and the answer of `solve`, in sentences."""

from collections import defaultdict

import numpy as np

from studyrunner.report.choice.cells import some_cells
from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.names import joined
from studyrunner.report.choice.performance import Performance, Study, effect_phrase
from studyrunner.report.choice.solutions import Solved, solutions, value_simulated

#: The power that trials are usually planned for.
USUAL_POWER = 0.8
_MOST_LISTED = 6
#: A difference between two powers that the first hundred replicates at each would seldom give by chance.
_CLEAR_FALL = 0.2


def _is_null(row: Performance) -> bool:
    return abs(row["truth"]) <= max(3 * row["truth_se"], 1e-9 * row["sd"])


def _shares(rows: list[Performance], study: Study) -> str:
    if len(rows) > _MOST_LISTED:
        return f"from {min(row['power'] for row in rows):.0%} to {max(row['power'] for row in rows):.0%}"

    def whose(row: Performance) -> str:
        names = [row.method] * (len(study.methods) > 1) + [row.cell.label] * (len(study.cells) > 1)
        return f" with {' and '.join(names)}" * bool(names)

    return joined([f"{row['power']:.0%}{whose(row)}" for row in rows])


def _enough(rows: list[Performance], study: Study) -> list[str]:
    """Which settings reach the usual power."""
    methods = defaultdict(list)
    for method in dict.fromkeys(row.method for row in rows) if len(study.cells) > 1 else ():
        cells = [row.cell for row in rows if row.method == method and row["power"] >= USUAL_POWER]
        methods[some_cells(cells, study.cells) if cells else " in no setting"].append(method)
    leads = {where: f"With {joined(names)}, it" if len(study.methods) > 1 else "It" for where, names in methods.items()}
    return [f"{lead} is at least {USUAL_POWER:.0%}{where}." for where, lead in leads.items()]


def power_sentences(study: Study) -> list[str]:
    rows = [row for row in study.headline if row.measures]
    real, null = [row for row in rows if not _is_null(row)], list(filter(_is_null, rows))
    sentences = []
    if real:
        sentences += [f"The power to detect {effect_phrase(real)} is {_shares(real, study)}.", *_enough(real, study)]
    if null:
        sentences.append(f"Where {effect_phrase(null)} is 0, the rate of false positives is {_shares(null, study)}.")
    return sentences


def _answer(found: Solved, effect: str) -> str:
    goal = f"{100 * found.power:g}% power to detect {effect}"
    if found.limit == "smallest":
        least = f"{found.key_words}={found.spelled(found.values[0])}"
        return f"There is {goal} even with {least}, the nearest to 0 that the search could try."
    if found.has_answer:
        estimate, lower, upper = (figure.replace("-", "−") for figure in found.figures())
        answer = f"It takes {found.key_words}={estimate} (95% interval {lower} to {upper}) to have {goal}."
        if (coverage := found.short_coverage) is None:
            return answer
        return (
            f"{answer} Do not plan on that: near this answer, the method's {100 * found.analysed.level:g}% intervals "
            f"held the truth only {coverage:.0%} of the time, so its power is not that of a valid test."
        )
    reached = f"At {found.spelled(found.values[-1])} the power is {found.powers[-1]:.0%}"
    if found.powers[0] > found.powers[-1] + _CLEAR_FALL:
        return (
            f"The power falls as {found.key_words} grows, from {found.powers[0]:.0%} at "
            f"{found.spelled(found.values[0])} to {found.powers[-1]:.0%} at {found.spelled(found.values[-1])}. "
            "The search is only for keys that raise the power, so sweep over this one instead."
        )
    if found.limit == "largest":
        refusals = stored(found.analysed.run, "solved")["limits"][:1]
        reason = f"{reached}, and the search could go no further."
        reason += "".join(f" The design refuses twice that: {refusal}" for refusal in refusals)
    elif np.max(found.powers) >= found.power:
        return (
            f"No one value of {found.key_words} stands out as giving {goal}, because the power hardly changes with it."
        )
    else:
        reason = f"{reached}, and going further hardly changes it."
    return f"No value of {found.key_words} that was tried gives {goal}. {reason}"


def answer_sentences(study: Study) -> list[str]:
    found, sentences = solutions(study.cells), []
    for one in found[:_MOST_LISTED]:
        rows = [row for row in study.headline if row.cell is one.cell]
        sentence = _answer(one, effect_phrase(rows) if rows else "the headline effect")
        names = [one.analysed.method] * (len(study.methods) > 1) + [one.cell.label] * (len(study.cells) > 1)
        sentences.append(f"With {' and '.join(names)}, {sentence[0].lower()}{sentence[1:]}" if names else sentence)
    if len(found) > _MOST_LISTED:
        sentences.append(f"The table has the other {len(found) - _MOST_LISTED} answers.")
    where = f"{found[0].key_words}={found[0].spelled(value_simulated(study.cells[0]))}"
    if len(study.cells) > 1:
        where = "each setting's first answer, or the last value tried where there is none"
    return [*sentences, f"The other findings are from further replicates with {where}."]

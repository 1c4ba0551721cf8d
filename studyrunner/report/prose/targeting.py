"""Whether targeting matters, in plain sentences."""

from studyrunner.errors import listing
from studyrunner.report.choice.effect import Row, stored
from studyrunner.report.choice.p_values import p_value_in_prose
from studyrunner.report.choice.targeting import Targeting


def targeting_sentences(test: Targeting) -> list[str]:
    if test.gaps is None:
        runs = listing(rule.spec.label for rule in [*test.rules, *test.left_out])
        return [f"There is no test of targeting among {runs}, because {test.obstacle}."]
    lowest, highest = test.rules[0].spec, test.rules[-1].spec
    gap = Row("", "", *test.gaps.stats[:, 0, -1].tolist())
    p_value = p_value_in_prose(test.gaps.p_value)
    whose = f" in {test.effect.subgroup}" if test.effect.subgroup else ""
    mean = f"the mean outcome{whose} {test.effect.where}"
    estimate, lower, upper = gap.figures()
    extremes = f"lowest under {lowest.label} and highest under {highest.label}"
    if test.gaps.p_value < 1 - lowest.results.attrs["level"]:
        sentences = [
            f"Targeting matters: {mean} differs between the {len(test.rules)} rules tested ({p_value}).",
            f"Its estimate is {extremes}, with a gap of {estimate} ({lower} to {upper}).",
            *_rivals(test, 0, "lowest"),
            *_rivals(test, len(test.rules) - 1, "highest"),
        ]
    else:
        sentences = [
            f"There is no clear evidence that targeting matters for {mean} ({p_value}, over {len(test.rules)} rules).",
            f"Its estimate is {extremes}, but that gap of {estimate} ({lower} to {upper}) could be chance.",
        ]
    if len(test.rules) > 2:
        sentences.append("The largest of several gaps tends to be overstated, and its interval allows for that choice.")
    if test.left_out:
        sentences.append(
            f"For want of support, the test leaves out {listing(rule.spec.label for rule in test.left_out)}."
        )
    if stored(lowest.results, "config")["estimator"].get("exposure") == "count":
        sentences.append("With estimator.exposure=count, it is assumed not to matter which neighbours are treated.")
    return sentences


def _rivals(test: Targeting, position: int, end: str) -> list[str]:
    """The rules that the data cannot tell from the one at an end."""
    assert test.gaps is not None
    *_, lower, upper = test.gaps.stats[:, position]
    rivals = [rule.spec.label for k, rule in enumerate(test.rules) if k != position and lower[k] <= 0 <= upper[k]]
    if rivals:
        return [f"The true {end} could also be under {listing(rivals)}."]
    return [f"Every other rule tested differs clearly from the {end}."] if len(test.rules) > 2 else []

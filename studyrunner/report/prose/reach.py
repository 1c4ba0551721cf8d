"""How far a spillover reaches, in plain sentences."""

from studyrunner.report.choice.reach import Line, Reach, finds_spillover, reach_of, steps_along
from studyrunner.report.choice.specifications import Specification


def reach_sentences(specs: list[Specification]) -> list[str]:
    """For the first set of runs that differ in that alone. The figure and the table have the others too."""
    if (reach := reach_of(specs)) is None:
        return []
    line = reach.lines[0]
    sentence = _sentence(reach, line)
    if len(reach.lines) > 1:
        sentence += f" That is for the runs like {next(iter(line.values())).label}."
    return [sentence + " Some of those runs are unreliable." * any(spec.doubt for spec in line.values())]


def in_words(reach: Reach, value: float) -> str:
    if reach.option == "distance":
        return f"{value:g} km" if reach.is_in_km else f"a distance of {value:g}"
    return f"the {value:g} nearest units" if reach.option == "k" else f"neighbours.{reach.option} = {value:g}"


def _sentence(reach: Reach, line: Line) -> str:
    nearest, furthest = (in_words(reach, value) for value in (min(line), max(line)))
    if not finds_spillover(line):
        return (
            f"Allowing for their number, none of the runs from {nearest} to {furthest} finds a spillover, so they do "
            "not show how far one reaches."
        )
    if not (steps := steps_along(line)):
        return (
            f"The runs from {nearest} to {furthest} cannot be compared step by step, which takes paired estimates "
            "for the same change of α."
        )
    if not (growing := [step for step in steps if step.grows]):
        return (
            f"Counting neighbours beyond {in_words(reach, steps[0].start)} adds no more to the spillover than chance "
            "would, so nothing shows that it reaches further."
        )
    start, end = (in_words(reach, value) for value in (growing[-1].start, growing[-1].end))
    if growing[-1] is steps[-1]:
        return f"The spillover reaches beyond {start}. It still grows up to {end}, so it may reach further still."
    return f"The spillover reaches beyond {start}. Past {end}, no step adds more to it than chance would."

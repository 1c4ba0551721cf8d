"""Which of a sweep's choices change the sign or significance of its headline effect, in plain sentences."""

import itertools
from collections import Counter, defaultdict

from studyrunner.errors import counted, listing
from studyrunner.report.choice.soundness import MARK
from studyrunner.report.choice.specifications import Specification, grid_keys
from studyrunner.results.stored.design import design_of


def statement(specs: list[Specification]) -> list[str]:
    """Plain sentences on how the headline effect varies."""
    lost: dict[str, list[str]] = defaultdict(list)
    for spec in specs:
        lost[spec.headline.reason].append(spec.label)
    gaps = [f"It is not estimable in {listing(labels)}, because {reason}." for reason, labels in lost.items() if reason]
    estimable = [spec for spec in specs if not spec.headline.reason]
    return _variation(estimable) + gaps if estimable and len(specs) > 1 else gaps


def _variation(specs: list[Specification]) -> list[str]:
    if len(specs) == 1:
        return [f"Only the run {specs[0].label} has an estimate, so there is nothing to compare."]
    tally = Counter((spec.headline.sign, spec.headline.significant) for spec in specs)
    ends = (pick(specs, key=lambda spec: spec.headline.estimate) for pick in (min, max))
    low, high = (spec.headline.figures().estimate for spec in ends)
    points = ", where 0.01 is a percentage point" if design_of(specs[0].results).binary_outcome else ""
    parts = [
        f"{word} in {count} (significantly in {tally[sign, True]})"
        for sign, word in ((-1, "negative"), (1, "positive"), (0, "zero"))
        if (count := tally[sign, True] + tally[sign, False])
    ]
    sentences = [
        f"Across {counted(len(specs), 'finished run')} the headline effect ranges from {low} to "
        f"{high}{points}. It is {' and '.join(parts)}."
    ]
    if len(tally) == 1:
        return [*sentences, "No choice changes its sign or its significance."]
    keys = grid_keys(specs)
    if "scenario" in specs[0].choices:
        sentences += _scenario_sentences(specs, keys)
    everything = [*keys, "scenario"]
    return sentences + [sentence for key in keys if (sentence := _key_sentence(specs, key, everything))]


def _scenario_sentences(specs: list[Specification], keys: list[str]) -> list[str]:
    base = specs[0].choices["scenario"]
    references = [spec for spec in specs if spec.choices["scenario"] == base]
    pairs = [
        (reference, spec)
        for spec in specs
        for reference in references
        if spec.choices["scenario"] != base and _alike(reference, spec, keys)
    ]
    sentences = []
    for what, attribute in (("sign", "sign"), ("significance", "significant")):
        changed = [
            b.parts["scenario"] + MARK * bool(b.doubt)
            for a, b in pairs
            if getattr(a.headline, attribute) != getattr(b.headline, attribute)
        ]
        ending = f"changes in {listing(dict.fromkeys(changed), 30)}" if changed else "changes in no scenario"
        mark = MARK * all(reference.doubt for reference in references)
        sentences.append(f"Compared with {specs[0].parts['scenario']}{mark}, its {what} {ending}.")
    return sentences


def _alike(a: Specification, b: Specification, keys: list[str]) -> bool:
    """Whether two runs agree on each of these keys that both have."""
    return all(a.choices[key] == b.choices[key] for key in keys if key in a.choices and key in b.choices)


def _key_sentence(specs: list[Specification], key: str, keys: list[str]) -> str:
    """Compares the pairs of runs that differ in this key alone."""
    having = [spec for spec in specs if key in spec.choices]
    others = [other for other in keys if other != key]
    universal = [other for other in others if all(other in spec.choices for spec in having)]
    groups = defaultdict(list)
    for spec in having:
        groups[tuple(spec.choices[other] for other in universal)].append(spec)
    pairs = signs = significances = 0
    for group in groups.values():
        for a, b in itertools.combinations(group, 2):
            if a.choices[key] != b.choices[key] and _alike(a, b, others):
                pairs += 1
                signs += a.headline.sign != b.headline.sign
                significances += a.headline.significant != b.headline.significant
    if not pairs:
        return ""
    if not signs and not significances:
        return f"Changing {key} alone changes neither its sign nor its significance."
    return (
        f"Changing {key} alone changes its sign in {signs} and its significance in {significances} "
        f"of {counted(pairs, 'comparison')}."
    )

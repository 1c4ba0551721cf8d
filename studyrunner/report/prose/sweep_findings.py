"""Which of a sweep's choices change the sign or significance of its headline effect, in plain sentences."""

import itertools
from collections import defaultdict

from studyrunner.errors import counted, listing
from studyrunner.report.choice.specifications import Specification, grid_keys


def statement(specs: list[Specification]) -> list[str]:
    """What each key of a grid does by itself, if sound runs disagree; and which runs have no estimate."""
    lost: dict[str, list[str]] = defaultdict(list)
    for spec in specs:
        lost[spec.headline.reason].append(spec.label)
    gaps = [
        f"The headline effect is not estimable in {listing(labels)}, because {reason}."
        for reason, labels in lost.items()
        if reason
    ]
    estimable = [spec for spec in specs if not spec.headline.reason]
    if len(estimable) == 1 < len(specs):
        return [f"Only the run {estimable[0].label} has an estimate, so there is nothing to compare.", *gaps]
    sound = [spec for spec in estimable if spec.is_sound]
    if len({(spec.headline.sign, spec.headline.significant) for spec in sound}) < 2:
        return gaps
    keys = grid_keys(sound)
    sentences = list(filter(None, (_key_sentence(sound, key, [*keys, "scenario"]) for key in keys)))
    if sentences and len(sound) < len(estimable):
        sentences.append("Those comparisons leave out the unreliable runs.")
    return [*sentences, *gaps]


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
        return f"Changing {key} alone changes neither the effect's sign nor its significance."
    return (
        f"Changing {key} alone changes the effect's sign in {signs} and its significance in {significances} "
        f"of {counted(pairs, 'comparison')}."
    )

"""What a sweep shows, as a colleague would say it: whether the finding holds, what moves it, and why runs dissent."""

from collections import Counter, defaultdict

from studyrunner.errors import counted
from studyrunner.report.choice.agreement import Agreement, agreements
from studyrunner.report.choice.arms import arms_of
from studyrunner.report.choice.differences import MUCH_WIDER, at_same_alpha, difference_between
from studyrunner.report.choice.effect import Row, level_text
from studyrunner.report.choice.importance import Swing, largest_swing, shares_of_spread
from studyrunner.report.choice.names import joined
from studyrunner.report.choice.p_values import p_value_in_prose
from studyrunner.report.choice.questions import changed_parts, follow_one_effect, policy_coverages, slopes_moved
from studyrunner.report.choice.specifications import Specification
from studyrunner.report.prose.findings import Finding
from studyrunner.report.prose.reach import reach_sentences
from studyrunner.results.stored.design import design_of

_MOST_NAMED = 4
_MOST_SENTENCES = 3  # of one kind


def verdict(specs: list[Specification], failed: int = 0) -> list[Finding]:
    """For the finished runs of one outcome, beside so many `failed` jobs. One run alone has only its doubts."""
    with_estimates = [spec for spec in specs if not spec.headline.reason]
    doubts = [
        Finding("Unreliable runs", " ".join(sentences)) for sentences in [_doubts(with_estimates, [])] if sentences
    ]
    if len(with_estimates) < 2:
        return doubts
    first = with_estimates[0]
    estimable = [spec for spec in with_estimates if follow_one_effect(first, spec)]
    if len(estimable) < 2:
        return [
            Finding("Nothing to compare", f"No other run has an estimate of the effect that {first.label} follows."),
            *doubts,
        ]
    sound = [spec for spec in estimable if spec.is_sound]
    lead, conclusion = _conclusion(first, sound)
    parts = {
        lead: [conclusion, *_scope(specs, estimable, failed)],
        "Unreliable runs": _doubts(estimable, sound)
        + _doubts([spec for spec in with_estimates if spec not in estimable], []),
        "Runs that dissent": _dissent(sound),
        "What matters most": _importance(estimable, sound),
        "Agreement": _agreements(agreements(estimable)),
        "Policies": _policies(estimable),
        "Reach": reach_sentences(specs),
    }
    return [Finding(lead, " ".join(sentences)) for lead, sentences in parts.items() if sentences]


def _scope(specs: list[Specification], compared: list[Specification], failed: int) -> list[str]:
    """What the conclusion is not about."""
    first, sentences = compared[0], []
    if design_of(first.results).goes_by_arm and len(arms_of(first.results)) > 2:
        sentences.append(f"That is about {first.headline.where} alone, and says nothing of the other arms.")
    if len({spec.headline.heading for spec in compared}) > 1:
        sentences.append("The runs do not all estimate it for the same change, so its size need not agree.")
    lacking = sum(bool(spec.headline.reason) for spec in specs)
    left_out = {"that failed": failed, "without an estimate": lacking}
    left_out["that followed another effect"] = len(specs) - lacking - len(compared)
    if parts := [f"{counted(count, 'job')} {which}" for which, count in left_out.items() if count]:
        sentences.append(f"This leaves out {joined(parts)}, and the finding is that of {first.label}.")
    return sentences


def _named(specs: list[Specification]) -> str:
    labels = [spec.label for spec in specs]
    if len(labels) > _MOST_NAMED:
        labels[_MOST_NAMED - 1 :] = [f"{len(labels) - _MOST_NAMED + 1} more"]
    return joined(labels)


def _figures(row: Row, spec: Specification) -> list[str]:
    """On the scale of the findings, which give a binary outcome's effects in percentage points."""
    shown = row.in_percent() if design_of(spec.results).binary_outcome else row
    return [figure.replace("-", "−") for figure in shown.figures()]


def _unit(spec: Specification) -> str:
    return " percentage points" * design_of(spec.results).binary_outcome


def _with_interval(row: Row, spec: Specification) -> str:
    estimate, lower, upper = _figures(row, spec)
    return f"{estimate}{_unit(spec)} ({level_text(spec.results)} interval {lower} to {upper})"


def _direction(spec: Specification) -> int:
    """The sign of its effect if the interval excludes 0, and else 0."""
    return spec.headline.sign * spec.headline.significant


def _conclusion(first: Specification, sound: list[Specification]) -> tuple[str, str]:
    """A lead and its sentences. The finding is that of the first run, sound or not."""
    if not sound:
        return "No run is sound", "Each that has an estimate is unreliable."
    if len(sound) == 1:
        (only,) = sound
        return "Only one run is sound", f"In {only.label}, the effect is {_with_interval(only.headline, only)}."
    counts, claimed = Counter(map(_direction, sound)), _direction(first)
    kinds = {-1: "clearly negative", 1: "clearly positive", 0: "not clearly different from 0"}
    if len(counts) == 1:
        every = "both" if len(sound) == 2 else f"all {len(sound)}"
        if counts[0]:
            every = "either of the" if len(sound) == 2 else f"any of the {len(sound)}"
        tally = f"The effect is {kinds[_direction(sound[0])]} in {every} sound runs."
    else:
        parts = [f"{kinds[direction]} in {count}" for direction, count in counts.most_common()]
        tally = f"Of {len(sound)} sound runs, the effect is {joined(parts)}."
    if counts[-1] and counts[1]:
        lead = "Sound runs contradict each other"
    elif counts[0] == len(sound):
        lead = "The finding does not hold" if claimed else "No sound run finds an effect"
    elif not claimed:
        lead = "Other runs find an effect"
    elif not counts[claimed]:
        lead = "The finding does not hold"
    else:
        lead = "The finding holds" + " in some runs only" * bool(counts[0])
    ends = (pick(sound, key=lambda spec: spec.headline.estimate) for pick in (min, max))
    low, high = (_figures(spec.headline, spec)[0] for spec in ends)
    spread = f"all come to {low}" if low == high else f"range from {low} to {high}"
    return lead, f"{tally} Their estimates {spread}{_unit(first)}."


def _doubts(estimable: list[Specification], sound: list[Specification]) -> list[str]:
    by_doubt = defaultdict(list)
    for spec in estimable:
        by_doubt[spec.doubt].append(spec)
    by_doubt.pop("", None)
    sentences = [f"In {_named(runs)}, {doubt}." for doubt, runs in by_doubt.items()]
    conclusions = set(map(_direction, sound))
    apart = [spec for spec in estimable if spec.doubt and _direction(spec) not in conclusions]
    if sound and apart:
        sentences.append(f"No sound run reaches the conclusion of {_named(apart)}.")
    return sentences


def _dissent(sound: list[Specification]) -> list[str]:
    """Why each sound run does not reach the commonest conclusion."""
    if len(counts := Counter(map(_direction, sound))) < 2:
        return []
    ((usual, _),) = counts.most_common(1)
    anchor = next(spec for spec in sound if _direction(spec) == usual)
    by_reason = defaultdict(list)
    for spec in (spec for spec in sound if _direction(spec) != usual):
        by_reason[_why_apart(anchor, spec)].append(spec)
    return [f"In {_named(runs)}, {reason}." for reason, runs in by_reason.items()]


def _why_apart(anchor: Specification, spec: Specification) -> str:
    found = difference_between(anchor, spec)
    if found.row.reason:
        evidence = f"no test can compare the estimate with that of {anchor.label}"
    elif found.row.significant:
        evidence = f"the estimate differs from that of {anchor.label} by more than chance"
    else:
        width = (
            "wider" if found.width_ratio >= MUCH_WIDER else "narrower" if found.width_ratio <= 1 / MUCH_WIDER else ""
        )
        evidence = f"the estimate is within chance of that of {anchor.label}" + f", with a {width} interval" * bool(
            width
        )
    return f"the question changes with the {joined(found.changed)}, and {evidence}" if found.changed else evidence


def _swing(swing: Swing) -> str:
    row = difference_between(swing.sound, swing.other).row
    size = _with_interval(row, swing.sound)
    if row.reason:
        size = _figures(row._replace(se=swing.sound.headline.se), swing.sound)[0] + _unit(swing.sound)
    chance = ", which is within chance" * (not row.reason and not row.significant)
    return f"{swing.choice}: going from {swing.sound.label} to {swing.other.label} changes it by {size}{chance}"


def _importance(estimable: list[Specification], sound: list[Specification]) -> list[str]:
    if (largest := largest_swing(estimable)) is None:
        return []
    if largest.other.is_sound:
        sentences = [f"The single choice that moves the estimate most is {_swing(largest)}."]
    elif among_sound := largest_swing(sound):
        sentences = [
            f"Among sound runs, the single choice that moves the estimate most is {_swing(among_sound)}.",
            f"If unreliable runs are counted too, it is {_swing(largest)}.",
        ]
    else:
        sentences = [f"Counting unreliable runs, the choice that moves the estimate most is {_swing(largest)}."]
    if shares := shares_of_spread(sound):
        parts = [f"{key} {share:z.0%}" for key, share in shares.items()]
        sentences.append(
            f"The shares of the variance between sound runs that each choice explains are {', '.join(parts)}, "
            f"and their combinations {1 - sum(shares.values()):z.0%}."
        )
    return sentences


def _agreements(tests: list[Agreement]) -> list[str]:
    sentences, rest = list(map(_agreement, tests[:_MOST_SENTENCES])), tests[_MOST_SENTENCES:]
    if rejected := sum(test.is_rejected for test in rest):
        return [
            *sentences,
            f"The methods differ by more than chance in {rejected} of {counted(len(rest), 'further set')} of runs.",
        ]
    return sentences + [f"The methods agree in {counted(len(rest), 'further set')} of runs."] * bool(rest)


def _agreement(test: Agreement) -> str:
    first, *others = test.specs
    p_value = p_value_in_prose(test.p_value)
    lead = f"The sound runs {_named(test.specs)} ask one question by different methods, and"
    if not test.is_rejected:
        return f"{lead} agree to within chance ({p_value}). Their mean is {_with_interval(test.pooled, first)}."
    cause = "At least one of them is biased here"
    if any(slopes_moved(first, other) for other in others):
        cause += ", or the slopes that their propensities give the allocation make the difference"
    pair = f" The clearest difference is between {_named(list(test.furthest))}." * (len(others) > 1)
    return f"{lead} differ by more than chance ({p_value}). {cause}.{pair}"


def _policies(specs: list[Specification]) -> list[str]:
    """Runs whose policies have the first run's names and settings, and take another step in coverage."""

    def step(spec: Specification) -> str:
        coverages = policy_coverages(spec)
        return f"{100 * (coverages[1] - coverages[0]):.1f}" if len(coverages) == 2 else ""

    first = specs[0]
    apart = [
        spec
        for spec in specs
        if step(first)
        and step(spec) not in ("", step(first))
        and not {"policy", "comparison"} & {*changed_parts(first, spec)}
    ]
    if not apart:
        return []
    furthest = max(apart, key=lambda spec: abs(float(step(spec)) - float(step(first))))
    sentences = [
        f"Under the same names, the policies change mean coverage by {step(first)} points in {first.label} and by "
        f"{step(furthest)} in {furthest.label}, so those runs ask about different changes."
    ]
    if row := at_same_alpha(difference_between(first, furthest)):
        sentences.append(f"For {row.where} in both, they differ by {_with_interval(row, first)}.")
    return sentences

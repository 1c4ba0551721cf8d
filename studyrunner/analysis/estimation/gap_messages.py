"""Telling the user what is not estimable."""

from collections.abc import Iterator, Mapping

import numpy as np

from studyrunner.analysis.estimation.gaps import ALL_OR_NONE, INDISTINCT, INELIGIBLE, UNREACHABLE, Gaps
from studyrunner.analysis.population.layout import MAIN, PROGRAMS
from studyrunner.analysis.population.regimes import Regimes
from studyrunner.analysis.population.targets import Target
from studyrunner.errors import StudyError, listing
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import Mean


def require_some_estimate(by_target: list[Gaps], main: Target) -> None:
    if all((gaps.reason != "").all() for gaps in by_target):
        reasons = dict.fromkeys(by_target[MAIN].reason.ravel())
        advice = "Choose alpha.values within the observed coverage, and keep the allocation's slopes moderate."
        if main.sample.network is not None:
            typical = np.median(main.sample.eligible_others)
            advice = (
                f"A typical unit has {typical:,.0f} neighbours. If that is as meant, {advice[0].lower()}{advice[1:]}"
            )
            if main.sample.follows_links and not main.sample.network.stand_ins:
                advice += " Many neighbours are no obstacle to estimator=additive."
        if ALL_OR_NONE in reasons:
            advice = "Set 'alpha.values=[0,1]', which compares whole clusters."
        if UNREACHABLE in reasons:
            advice = "Use allocation=as_assigned, which keeps to the design."
        raise StudyError(f"Nothing is estimable, because {'; '.join(reasons)}. {advice}")


def warn_of_gaps(by_target: Mapping[Target, Gaps]) -> None:
    """One warning for each reason, which names the targets unless it concerns them all."""
    concerned: dict[str, dict[str, list[str]]] = {}  # the targets' names, by reason and by what they lack
    for target, gaps in by_target.items():
        for reason, lacking in _lacking(target.regimes, gaps):
            concerned.setdefault(reason, {}).setdefault(lacking, []).append(target.name or "the main results")
    for reason, by_lack in concerned.items():
        parts = (
            lacking if len(names) == len(by_target) else f"{lacking} (in {listing(names)})"
            for lacking, names in by_lack.items()
        )
        warn(f"Not estimable: {'; '.join(parts)}, because {reason}.")


def _lacking(regimes: Regimes, gaps: Gaps) -> Iterator[tuple[str, str]]:
    """Each reason, and what it leaves without an estimate. What follows from the design is no news."""
    reasons = np.where(regimes.absent_by_design, "", gaps.reason)
    for reason in sorted(set(reasons.ravel()) - {"", INELIGIBLE}):
        yield reason, _means(regimes, reasons == reason)
    if whose := [mean.whose for mean in Mean if gaps.indistinct[mean].any()]:
        changed = "the programme" if regimes.kind is PROGRAMS else "α"
        yield INDISTINCT, f"some effects of changing {changed} on {' or '.join(whose)} units"


def _means(regimes: Regimes, lost: Array) -> str:
    """The means that the booleans (3, T) choose, in words."""
    if lost.all() and regimes.kind.has_marginal:
        return f"every mean{regimes.kind.scope}"
    means = [mean for mean in (Mean.UNTREATED, Mean.TREATED) if lost[mean].any()] or [Mean.MARGINAL]
    return "the mean of " + ", and of ".join(f"{mean.whose} units {regimes.in_words(lost[mean])}" for mean in means)

"""The one way in which every model chooses its terms: forward, by score tests, for as long as there is room."""

from collections.abc import Iterable, Sequence

import numpy as np

from studyrunner.plugin import Array, Sample, warn

from .. import _thresholds as thresholds
from .._wording.phrases import joined
from .catalogue import Candidates
from .screen import Regression, Screen
from .term import Term, by_name, factors_of


class Selection:
    """Among the `candidates`, the terms that any of the regressions needs."""

    def __init__(self, sample: Sample, regressions: Sequence[Regression], candidates: Candidates) -> None:
        self._candidates, factors = candidates, factors_of(sample)
        bounds = np.cumsum([0, *(term.width(factors) for term in candidates)])
        self._positions = {term: np.arange(bounds[k], bounds[k + 1]) for k, term in enumerate(candidates)}
        offered = np.empty((len(sample.outcome), bounds[-1]), order="F")
        for term, positions in self._positions.items():  # one at a time, since together they are large
            offered[:, positions] = term.columns(factors)
        self._screens = [Screen(sample, each, offered) for each in regressions if each.weight.any()]
        #: In the order in which they entered.
        self.chosen: list[Term] = []

    def _columns_of(self, terms: Iterable[Term]) -> Array:
        return np.array([k for term in terms for k in self._positions[term]], dtype=np.intp)

    def _entering(self, terms: Sequence[Term]) -> list[Term]:
        with_needs = [*(need for term in terms for need in term.needs), *terms]
        return [term for term in dict.fromkeys(with_needs) if term not in self.chosen]

    def width_with(self, terms: Sequence[Term]) -> int:
        """How many columns would be chosen if these terms entered."""
        return len(self._columns_of([*self.chosen, *self._entering(terms)]))

    def take(self, terms: Sequence[Term]) -> None:
        """Let these enter untested."""
        entering = self._entering(terms)
        self.chosen += entering
        for screen in self._screens:
            screen.hold(self._columns_of(entering))

    def p_value(self, terms: Sequence[Term]) -> float:
        return min((screen.p_value(self._columns_of(terms)) for screen in self._screens), default=1)

    def forward(self, room: float, model: str, together: Sequence[Term] = ()) -> list[Term]:
        """Take the term with the most evidence, again and again, up to `room` columns. Returns all that were chosen.

        Those of the terms `together` that are left are also tested as one, since many weak ones show only so.
        """
        while True:
            steps = [[term] for term in self._candidates if term not in self.chosen]
            if len(left := [term for term in together if term not in self.chosen]) > 1:
                steps.append(left)
            evidence = [self.p_value(step) / self._candidates[step[0]] for step in steps]
            if min(evidence, default=1) >= 1:
                return self.chosen
            best = steps[int(np.argmin(evidence))]
            if self.width_with(best) > max(1, room):
                if min(evidence) < thresholds.LEFT_OUT_EVIDENCE:
                    warn(
                        f"The {model} has no room for {joined(by_name(best))}, though the data suggest that it "
                        "belongs in the model. The study has too few clusters or events for more terms, so the "
                        "effects may be confounded."
                    )
                return self.chosen
            self.take(best)


def information(sample: Sample, rows: Array, response: Array) -> float:
    """How many neighbourhoods the booleans (n,) choose; or the events of a binary response (n,), if those are fewer."""
    neighbourhoods = float(np.sum(rows / (1 + sample.neighbours.sum(1.0 * rows))))
    values = response[rows]
    if np.all((values == 0) | (values == 1)):
        return min(neighbourhoods, float(values.sum()), float(np.sum(1 - values)))
    return neighbourhoods

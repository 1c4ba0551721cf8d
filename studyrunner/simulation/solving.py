"""`solve`: the value of one of the design's keys at which an effect has a wanted power."""

import dataclasses
import json
import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import xarray as xr

from studyrunner import limits
from studyrunner.errors import StudyError, require
from studyrunner.registry.options import to_plain
from studyrunner.results.stored.headline_choice import headline_attribute
from studyrunner.results.tables.main_effects import SimulatedEffect, completed, estimable, usual_effects
from studyrunner.results.tables.simulation_summary import summary_table
from studyrunner.results.variables.labels import Variables, variable
from studyrunner.settings import SimulationSettings, value_at, with_values
from studyrunner.simulation.power_curve import Answer, Search, Try
from studyrunner.simulation.replicates import Simulator

#: A count is looked for among so many next to the wanted one, as for sets of one cluster in each arm.
_NEIGHBOURING_COUNTS = 12


class _Key:
    """The key's values as positive sizes. An effect keeps its sign, and a range of sizes keeps its proportions."""

    def __init__(self, settings: SimulationSettings, key: str) -> None:
        self._settings, self.name = dataclasses.replace(settings, solve=None), key
        self._given = value_at(to_plain(settings), key)
        self.is_count = not isinstance(self._given, float)
        self.sign = -1 if np.mean(self._given) < 0 else 1
        self.start = abs(float(np.mean(self._given)))
        require(self.start, f"solve starts from {key}, which is 0. Set that to a guess, with the sign that you expect.")

    def settings_at(self, size: float) -> SimulationSettings:
        value: Any = round(size) if self.is_count else self.sign * size
        if isinstance(self._given, list):
            half_width = min(round(size * (self._given[1] / self.start - 1)), round(size) - 1)
            value = (value - half_width, value + half_width)
        design = with_values({"design": self._settings.design}, {self.name: value})["design"]
        return dataclasses.replace(self._settings, design=design)

    def _is_allowed(self, size: float) -> bool:
        try:
            return size > 0 and bool(self.settings_at(size))
        except ValueError:
            return False

    def nearest(self, wanted: float, known: float) -> float:
        """Past what the design allows, it is the last size that it does."""
        best, beyond = known, wanted
        for _ in range(20):
            candidates = [wanted]
            if self.is_count:
                counts = range(round(wanted) - _NEIGHBOURING_COUNTS, round(wanted) + _NEIGHBOURING_COUNTS)
                candidates = sorted(map(float, counts), key=lambda count: abs(count - wanted))
            if (allowed := next(filter(self._is_allowed, candidates), None)) is None:
                beyond = wanted
            elif wanted == beyond:
                return allowed
            else:
                best = allowed
            wanted = (best + beyond) / 2
        return best

    def refusal_beyond(self, size: float) -> str:
        """Why the design allows nothing much larger, if it does not."""
        try:
            self.settings_at(2 * size)
        except ValueError as error:
            return str(error)
        return ""

    def at_least(self, wanted: float) -> float:
        if not self.is_count:
            return wanted
        counts = range(first := math.ceil(wanted - 1e-9), first + _NEIGHBOURING_COUNTS)
        return float(next(filter(self._is_allowed, counts), first))


def _effect_to_follow(pilot: xr.Dataset, given: Any, key: str) -> SimulatedEffect:
    """A key that ends in an arm's name is about that arm, unless the user chose another."""
    summary, choice = estimable(summary_table(pilot)), json.loads(headline_attribute(given))
    candidates = usual_effects(pilot, summary)
    if choice:
        chosen = completed(choice, summary)
        in_each_arm = [one for one in candidates if chosen and one.name == chosen.name and choice.keys() == {"effect"}]
        candidates = [chosen, *in_each_arm] if chosen else []
    effect = min(candidates, key=lambda one: one.places[-1] != key.rpartition(".")[2], default=None)
    require(
        effect,
        f"solve needs the effect {choice['effect'] if choice else 'that it follows'} to be estimable where it starts, "
        "and it is not. Choose another with headline, or start from a larger study.",
    )
    assert effect is not None
    return effect


def _in_these(effect: SimulatedEffect, results: xr.Dataset) -> SimulatedEffect | None:
    """The values of α may follow the population, and so change with the key."""
    held = {key: value for key, value in effect.at.items() if value in results[key].values.tolist()}
    return completed({"effect": effect.name} | held, summary_table(results))


class _Solver:
    def __init__(self, settings: SimulationSettings, simulator: Simulator) -> None:
        assert settings.solve is not None
        self._wanted, self._simulator, self._methods = settings.solve, simulator, settings.named_methods
        self.key = _Key(settings, settings.solve.key)
        #: The design's reasons for refusing the sizes that a search still wanted.
        self.limits: list[str] = []
        #: For each method and size, the replicates whose interval missed the true effect.
        self.misses: dict[str, Counter[float]] = defaultdict(Counter)
        pilot = dataclasses.replace(self.key.settings_at(self.key.start), replicates=20)
        self.effect = _effect_to_follow(simulator.run(pilot), settings.solve.effect, settings.solve.key)

    def answer(self, method: str) -> Answer:
        steps = iter(range(1, 1000))

        def simulate(size: float, replicates: int) -> Try:
            """A replicate that fails, or has no estimate, detects nothing."""
            settings = self.key.settings_at(size)
            alone = dataclasses.replace(settings, replicates=replicates, methods={method: self._methods[method]})
            try:
                # Each step has replicates of its own, beyond those of any ordinary simulation.
                results = self._simulator.run(alone, next(steps) * limits.REPLICATES)
            except StudyError as error:
                if size > self.key.start or not self.key.is_count:  # a study may well be too small to analyse
                    raise StudyError(f"solve tried {self._wanted.key}={self.key.sign * size:g}. {error}") from error
                return Try(size, replicates, 0, math.nan)
            if (effect := _in_these(self.effect, results)) is None:
                return Try(size, replicates, 0, math.nan)
            _, se, lower, upper = effect.replicates(results, method)
            truth = float(results[f"{effect.variable}_truth"].sel(effect.at))
            self.misses[method][size] += int(np.sum((lower > truth) | (upper < truth)))
            signal = round(abs(truth) / max(float(np.nanmedian(se)), 1e-300), 9)
            return Try(size, replicates, int(np.sum((lower > 0) | (upper < 0))), signal)

        answer = Search(simulate, self.key, self._wanted.power, self._wanted.error).answer(self.key.start)
        if answer.limit == "largest":
            self.limits += filter(None, [self.key.refusal_beyond(max(answer.tries).size)])
        return answer


def solved(settings: SimulationSettings, simulator: Simulator) -> xr.Dataset:
    """An ordinary simulation at the first method's answer, or else at the last value tried, with every answer."""
    solver = _Solver(settings, simulator)
    answers = [solver.answer(method) for method in settings.named_methods]
    misses = [solver.misses[method] for method in settings.named_methods]
    size = answers[0].solution.size if answers[0].solution else answers[0].tries[-1].size
    results = simulator.run(solver.key.settings_at(size))
    effect = _in_these(solver.effect, results) or solver.effect
    simulated = {
        "value": solver.key.sign * size,
        "setting": value_at(json.loads(results.attrs["config"]), solver.key.name),
    }
    return results.assign(_variables(answers, misses, solver.key.sign)).assign_attrs(
        config=json.dumps(to_plain(settings), ensure_ascii=False, default=repr),
        solved=json.dumps({"effect": {"effect": effect.name} | effect.at, "limits": solver.limits} | simulated),
    )


def _variables(answers: list[Answer], misses: list[Counter[float]], sign: int) -> Variables:
    solutions = np.array([answer.solution or [math.nan] * 4 for answer in answers], dtype=float)
    if sign < 0:
        solutions = solutions[:, [0, 1, 3, 2]] * [-1, 1, -1, -1]
    sizes = [sorted({one.size for one in answer.tries}) for answer in answers]
    tried = np.full((4, len(answers), max(map(len, sizes))), np.nan)
    for position, answer in enumerate(answers):
        for step, size in enumerate(sizes[position]):
            replicates, detections = np.sum(
                [(one.replicates, one.detections) for one in answer.tries if one.size == size], axis=0
            )
            tried[:, position, step] = (
                sign * size,
                replicates,
                detections / replicates,
                misses[position][size] / replicates,
            )
    values, replicates, powers, missed = tried
    return {
        "solution": variable("stat", solutions[0], "value of solve.key that gives the first method the wanted power"),
        "method_solution": variable("method_name stat", solutions, "value of solve.key that gives the wanted power"),
        "solution_limit": variable(
            "method_name", np.array([answer.limit for answer in answers]), "what ended the search early, or empty"
        ),
        "tried_value": variable("method_name tried", values, "value of solve.key"),
        "tried_replicates": variable("method_name tried", replicates, "replicates at that value"),
        "tried_power": variable("method_name tried", powers, "share of them whose interval excluded 0"),
        "tried_misses": variable("method_name tried", missed, "share of them whose interval missed the true effect"),
    }

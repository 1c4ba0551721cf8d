"""From a command line to checked jobs: the sweep's grid, crossed with the study's scenarios."""

import copy
import glob
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import OverrideType
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from studyrunner import limits
from studyrunner.config.changes import Change, changes_of, in_order, refuse_sweeps, with_resets
from studyrunner.config.composer import Composer
from studyrunner.config.overrides import parse, respell, scenario_overrides, typed_labels
from studyrunner.config.plan import COMMANDS, Hashes, Inputs, Job, Plan, digest
from studyrunner.config.schema import RunnerSettings
from studyrunner.config.variables import PREFIX, REFERENCE, with_variables
from studyrunner.errors import StudyError, require, unknown
from studyrunner.plugin.base import KINDS, option_types
from studyrunner.readers.demo import DEMO_PATH
from studyrunner.registry.input_files import input_files, located
from studyrunner.registry.options import coerce, to_plain
from studyrunner.results.stored.headline_choice import headline_attribute, with_solved_effect
from studyrunner.results.stored.sweep import job_label
from studyrunner.results.stored.user_labels import LABELS_KEY, labels_attribute
from studyrunner.settings import FILE_KEYS, Settings, build_settings, files_in, value_at, with_values

#: A scenario's name, if any, and all the changes that make one job.
_Point = tuple[str | None, list[Change]]


class Planner:
    """Plans one command. Every job's config is composed and checked here, before any runs."""

    def __init__(self, command: str, composer: Composer, arguments: Sequence[str], multirun: bool) -> None:
        self._command = command
        self._composer = composer
        self._registry = composer.registry
        self._bare: dict[tuple[str, ...], DictConfig] = {}
        self._hashes: Hashes = {}
        self._refused: dict[str, StudyError] = {}
        self._accepted: set[str] = set()
        self._referenced: set[str] = set()  # the names under `vars` that some job uses
        self._labels: list[Any] = []  # each job's
        self._typed_labels, arguments = typed_labels(arguments)
        multirun = multirun or "hydra.mode=MULTIRUN" in arguments
        axes = self._axes(arguments, multirun, typed=True)
        first = [axis[0] for axis in axes]
        #: The first job's config, whose `hydra` part and runner keys hold for the whole command.
        self.config = composer.compose(
            lines := [change.line for change in self._applicable(first) if not change.resets]
        )
        self._first_lines = lines
        HydraConfig.instance().set_config(copy.deepcopy(self.config))  # for ${hydra:...} in a path
        self._multirun = multirun or self.config.hydra.mode == RunMode.MULTIRUN
        if not self._multirun:
            refuse_sweeps(first)
        self._resets = [change for change in first if change.resets]
        require(
            self.config.hydra.runtime.choices["hydra/sweeper"] == "basic",
            "Only Hydra's basic sweeper is supported: a study has nothing to optimise. Remove the choice of "
            "hydra/sweeper.",
        )
        stored = self.config.hydra.sweeper.params if self._multirun else None
        params = [f"{key}={value}" for key, value in (stored.items_ex(resolve=False) if stored else ())]
        of_study = self._axes(params, True, typed=False)
        if solved := OmegaConf.select(self.config, "solve.key", default=None):
            # The search takes the place of a study's own sweep over that key.
            kept = [axis for axis in of_study if axis[0].key != solved]
            self._multirun &= multirun or bool(kept) or not of_study
            of_study = kept
        self._grid = {axis[0].slot: axis for axis in [*of_study, *axes]}
        self._typed = {axis[0].key for axis in axes}

    def _axes(self, arguments: Sequence[str], multirun: bool, typed: bool) -> list[list[Change]]:
        overrides = [parse(respell(text, multirun, self._registry), self._composer.parser) for text in arguments]
        return in_order(changes_of(override, self._composer, typed) for override in overrides)

    def _with_groups(self, changes: Sequence[Change]) -> DictConfig:
        """The config with only the changes that choose a config, composed once for all jobs that share them."""
        groups = tuple(change.line for change in changes if change.group)
        if groups not in self._bare:
            self._bare[groups] = self._composer.compose(groups)
        return self._bare[groups]

    def _applicable(self, changes: Sequence[Change]) -> list[Change]:
        """The changes without the options that this job's plugins lack. Some job must take each option."""
        kept = []
        for change in changes:
            kind, _, option = change.key.partition(".")
            if kind in KINDS and option and not change.line.startswith("~"):
                bare = self._with_groups(changes)
                require(kind in bare, f"{change.key} is for studyrunner simulate.")
                node = bare[kind]
                option = option.partition(".")[0]
                if option not in list(node):
                    error = unknown(f"option of {kind}={node.name}:", option, set(node) - {"name"})
                    owners = [
                        name for name, (cls, *_) in self._registry.plugins(kind).items() if option in option_types(cls)
                    ]
                    advice = (
                        f" It is an option of {kind}={' or '.join(owners)}, so remove it or use that." if owners else ""
                    )
                    self._refused.setdefault(change.key, StudyError(f"{error}{advice}"))
                    continue
                self._accepted.add(change.key)
            kept.append(change)
        return kept

    def _scenarios(self, scenarios: Mapping[str, Any] | None) -> Iterator[tuple[str | None, dict[str, Change]]]:
        for name, changes in (scenarios or {}).items():
            try:
                lines = scenario_overrides(changes, self._registry)
                overrides = [parse(line, self._composer.parser) for line in lines]
                for override in overrides:
                    key = override.key_or_group
                    require(
                        not override.is_hydra_override() and key not in ("study", *option_types(RunnerSettings)),
                        f"{key} holds for the whole study, so a scenario cannot change it.",
                    )
                    require(override.type != OverrideType.DEL, f"set {key} to a value, or to null.")
                axes = in_order(changes_of(override, self._composer, False) for override in overrides)
                refuse_sweeps(axis[0] for axis in axes)
                yield name, {change.slot: change for change, *_ in axes}
            except StudyError as error:
                raise StudyError(f"In the scenario {name!r}: {error}") from error
        if not scenarios:
            yield None, {}

    def plan(self) -> Plan:
        """The plan, or the first mistake in any job."""
        runner = self._runner_settings()
        scenarios = dict(self._scenarios(runner.scenarios))
        crossed = self._crossed(scenarios)
        self._check_every_key_is_used(crossed)
        changed = dict.fromkeys(change.key for changes in scenarios.values() for change in changes.values())
        varied = [key for key in changed if not key.startswith(LABELS_KEY)]
        jobs = [self._job(name, changes, varied) for name, changes in crossed]
        for key in sorted(key for key in {*self._typed, *self._grid, *varied} if key.startswith(PREFIX)):
            require(
                key.removeprefix(PREFIX) in self._referenced,
                f"{key} would change nothing, because no key uses it. Write ${{{key}}} where its value belongs.",
            )
        study = self.config.hydra.runtime.choices.get("study")
        sweep = self._multirun or bool(runner.scenarios)
        output, earlier_outputs = self._output(runner.output, study, jobs, sweep)
        return Plan(
            command=self._command,
            title=runner.title or study or "Study",
            headline=headline_attribute(runner.headline),
            labels=labels_attribute(*self._labels, typed=self._typed_labels),
            jobs=jobs,
            sweep=sweep,
            output=output,
            earlier_outputs=earlier_outputs,
            study_folder=self._registry.folder,
            report=runner.report,
            overwrite=runner.overwrite,
            rerun=runner.rerun,
            workers=runner.workers,
            jobs_per_task=runner.jobs_per_task,
        )

    def _runner_settings(self) -> RunnerSettings:
        plain = with_resets(self._composer.plain(self.config), self._resets)
        keys = {key: plain[key] for key in option_types(RunnerSettings) if key in plain}
        runner: RunnerSettings = coerce(RunnerSettings, keys, "", self._registry.find)
        require(runner.workers is None or runner.workers >= 1, "workers must be at least 1, or null for every core.")
        require(runner.jobs_per_task is None or runner.jobs_per_task >= 1, "jobs_per_task must be at least 1, or null.")
        return runner

    def _crossed(self, scenarios: Mapping[str | None, dict[str, Change]]) -> list[_Point]:
        """Each scenario at each point of the grid. Points that differ only in options that do not apply are one."""
        count = len(scenarios) * math.prod(len(axis) for axis in self._grid.values())
        require(count <= limits.JOBS, limits.TOO_MANY_JOBS)
        distinct: dict[tuple[Any, ...], _Point] = {}
        for (name, scenario), point in itertools.product(scenarios.items(), itertools.product(*self._grid.values())):
            changes = self._applicable(list(({change.slot: change for change in point} | scenario).values()))
            for key in {change.key for change in scenario.values()} - {change.key for change in changes}:
                raise StudyError(f"In the scenario {name!r}: {self._refused[key]}")
            distinct.setdefault((name, *(change.line for change in changes)), (name, changes))
        return list(distinct.values())

    def _check_every_key_is_used(self, crossed: list[_Point]) -> None:
        for key in self._refused.keys() - self._accepted:
            raise self._refused[key]
        for key in self._typed - {change.key for _, changes in crossed for change in changes if change.typed}:
            raise StudyError(f"{key} would change nothing, because the study's scenarios set it. Edit them instead.")

    def _job(self, scenario: str | None, changes: list[Change], varied: list[str]) -> Job:
        swept = {change.key: change.value for change in changes if change.sweep}
        label = job_label(scenario, swept)
        try:
            settings, variables = self._settings(changes)
        except StudyError as error:
            raise StudyError(f"In the job {label}: {error}" if label else str(error)) from error
        resolved = to_plain(settings) | {"vars": variables}
        choices = {} if scenario is None else {"scenario": scenario} | {key: value_at(resolved, key) for key in varied}
        return Job(label or "base", choices | swept, Inputs.of_settings(settings, self._registry, self._hashes))

    def _settings(self, changes: list[Change]) -> tuple[Settings, dict[str, Any]]:
        """With the job's own values of `vars`."""
        bare = config = self.config  # composing is slow, and a single run needs no more of it
        if [change.line for change in changes if not change.resets] != self._first_lines:
            bare = self._with_groups(changes)
            config = self._composer.vary(
                bare, [change.line for change in changes if not (change.group or change.resets)]
            )
        require(
            config.scenarios == self.config.scenarios,
            "studies with different scenarios cannot be swept together. Run them one by one.",
        )
        plain = with_resets(self._composer.plain(config), changes)
        variables = plain.get("vars") or {}
        unresolved: Any = OmegaConf.to_container(config)
        self._referenced |= set(REFERENCE.findall(str([unresolved.get(key) for key in plain])))
        plain = with_solved_effect(plain, plain.get("headline"))
        plain = {key: value for key, value in plain.items() if key not in option_types(RunnerSettings)}
        plain = with_variables(plain, variables)
        self._labels.append(plain["data"].pop("labels", None))
        plain = self._with_resolved_paths(plain, changes, bare.hydra.runtime.choices.get("study"))
        settings = build_settings(COMMANDS[self._command], plain, self._registry)
        for key in {change.key for change in changes if not change.resets} & {
            "alpha.points",
            "alpha.quantiles",
            "alpha.include",
        }:
            require(
                settings.alpha.values is None, f"{key} does nothing while alpha.values is set. Add alpha.values=null."
            )
        return settings, variables

    def _with_resolved_paths(self, config: dict[str, Any], changes: list[Change], study: str | None) -> dict[str, Any]:
        """A path that was typed starts from the working directory, and one in a study file from that file's home."""

        def home_of(key: str) -> Path:
            # Choosing a plugin does not type the default of its file.
            setting = (change for change in changes if key in FILE_KEYS or not change.group)
            typed = any(change.typed and f"{key}.".startswith(f"{change.key}.") for change in setting)
            return Path.cwd() if typed else self._composer.home(study)

        tables = {
            key: path if path == DEMO_PATH else str((home_of(key) / Path(path).expanduser()).resolve())
            for key, path in files_in(config).items()
        }
        of_plugins = located(input_files(COMMANDS[self._command], config, self._registry.find), home_of)
        return with_values(config, tables | of_plugins)

    def _output(
        self, given: str | None, study: str | None, jobs: list[Job], sweep: bool
    ) -> tuple[Path, tuple[Path, ...]]:
        """By default the folder is named after the jobs, so the same command resumes and another never collides.

        The study's other folders that were named so come with it.
        """
        hydra_key = "hydra.sweep.dir" if sweep else "hydra.run.dir"
        given = given or OmegaConf.select(self.config, hydra_key)
        if not given:
            name = digest([sweep, sorted(digest([job.label, job.inputs.identity]) for job in jobs)])[:8]
            parent, stem = (self._registry.folder or Path.cwd()) / "outputs", Path(study or self._command).name
            output = parent / f"{stem}-{name}"
            return output, tuple(sorted(set(parent.glob(f"{glob.escape(stem)}-{'?' * len(name)}")) - {output}))
        home = Path.cwd() if self._typed & {"output", hydra_key} else self._composer.home(study)
        return (home / Path(given).expanduser()).resolve(), ()

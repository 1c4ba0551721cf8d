"""The overrides that make `--cfg` print what a run would use."""

from collections.abc import Sequence

from studyrunner.config.changes import changes_of, with_resets
from studyrunner.config.composer import Composer
from studyrunner.config.overrides import parse, scenario_overrides
from studyrunner.config.plan import COMMANDS
from studyrunner.config.schema import RunnerSettings
from studyrunner.errors import StudyError
from studyrunner.plugin.base import KINDS, option_types
from studyrunner.registry.options import to_plain
from studyrunner.settings import build_settings


def as_they_run(command: str, composer: Composer, overrides: Sequence[str]) -> list[str]:
    """To Hydra, ~key deletes a key, which in a run takes its default. A run may also put one plugin in another's place.

    The overrides of a config that cannot run yet stay as they are.
    """
    changes = [changes_of(parse(line, composer.parser), composer, typed=True)[0] for line in overrides]
    lines = [change.line for change in changes if not change.resets]
    try:
        reset = with_resets(composer.plain(composer.compose(lines)), changes)
        of_the_study = {key: value for key, value in reset.items() if key not in option_types(RunnerSettings)}
        of_the_study["data"].pop("labels", None)
        running = to_plain(build_settings(COMMANDS[command], of_the_study, composer.registry))
    except StudyError:
        if len(lines) < len(changes):  # the defaults of the keys that were reset are then unknown
            raise
        return list(overrides)
    running |= to_plain(RunnerSettings())
    differences = {
        kind: running[kind] for kind in KINDS if kind in running and running[kind]["name"] != reset[kind]["name"]
    }
    for change in (change for change in changes if change.resets):
        section, _, key = change.key.rpartition(".")
        differences[change.key] = running[section].get(key) if section else running[key]
    return [*lines, *scenario_overrides(differences, composer.registry)]

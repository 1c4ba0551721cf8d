"""The `studyrunner` command. Nothing scientific is imported until a subcommand needs it."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence
from types import ModuleType

import studyrunner
from studyrunner.consoles import SPELLED_OUT, without_single_quotes
from studyrunner.errors import StudyError, describe, unknown
from studyrunner.memory import within_memory

_EPILOG = """\
examples:
  studyrunner run study=demo
  studyrunner init mystudy data.path=trial.csv
  studyrunner run data.path=trial.csv data.outcome=Y data.treatment=A data.cluster=group
  studyrunner run -m study=demo estimator=hajek,ipw allocation=bernoulli,spatial

exit status: 0 done; 1 a job failed or a result differs; 2 a mistake in input or config; 130 interrupted
"""
_COMMANDS = {
    "run": "run a study, or with -m a sweep (run --help lists its keys)",
    "simulate": "test methods on a population whose true effects are known",
    "report": "rebuild the report from stored results",
    "reproduce": "run again from the stored record, and compare",
    "bundle": "pack results into one zip that others can read and run again",
    "init": "make a study folder, with an example or a draft for your own file",
    "plugins": "list the plugins, or write or check one",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="studyrunner",
        description="Causal inference under partial interference.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="show the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    parsers = {name: commands.add_parser(name, help=text, description=text) for name, text in _COMMANDS.items()}
    for name in ("report", "reproduce", "bundle", "init"):
        parsers[name].add_argument("folder", metavar="DIR")
    parsers["reproduce"].add_argument(
        "changes",
        nargs="*",
        metavar="KEY=VALUE",
        help="data.path=FILE if the data moved; output=DIR to keep the new results",
    )
    parsers["bundle"].add_argument(
        "changes",
        nargs="*",
        metavar="KEY=VALUE",
        help="output=FILE.zip; data=true adds the input files; data.path=FILE if those moved; overwrite=true",
    )
    parsers["init"].add_argument(
        "keys",
        nargs="*",
        metavar="KEY=VALUE",
        help="data.path=FILE drafts a study of that file; other data keys fill it in",
    )
    actions = parsers["plugins"].add_subparsers(dest="action", metavar="ACTION")
    for name, text in {"new": "write a small working plugin", "check": "verify a plugin's mathematics"}.items():
        action = actions.add_parser(name, help=text, description=text)
        action.add_argument("kind", metavar="KIND")
        action.add_argument("name", metavar="NAME")
        if name == "check":
            action.add_argument("options", nargs="*", metavar="OPTION=VALUE")
            action.add_argument("--pairs", action="store_true", help="try an estimator on each pair of features")
    return parser


def _command(name: str, owns_process: bool) -> ModuleType:
    """Most of a command's objects come from its imports, and no collection would free those. So they are set aside."""
    if not owns_process:
        return importlib.import_module(f"studyrunner.cli.{name}")
    gc.disable()
    module = importlib.import_module(f"studyrunner.cli.{name}")
    gc.freeze()
    gc.set_threshold(200_000)
    gc.enable()
    atexit.register(gc.freeze)
    return module


def _dispatch(arguments: Sequence[str], owns_process: bool) -> int:
    if arguments and not arguments[0].startswith("-") and arguments[0] not in _COMMANDS:
        raise unknown("command", arguments[0], _COMMANDS)
    if arguments and arguments[0] in ("run", "simulate"):  # Hydra's own parser takes these
        return _command("run", owns_process).main(arguments[0], arguments[1:])
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.version:
        print(f"studyrunner {studyrunner.__version__}")
    elif options.command is None:
        parser.print_help()
    else:
        return _command(options.command, owns_process).main(options)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELLED_OUT)  # a terminal that has no α should not stop a run
    words = without_single_quotes(sys.argv[1:] if arguments is None else arguments)
    try:
        with within_memory():
            return _dispatch(words, owns_process=arguments is None)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (StudyError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resumes = " Finished jobs and replicates are kept, and the same command runs the rest."
        print(f"\nInterrupted.{resumes * (words[:1] in (['run'], ['simulate']))}", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"Error: {describe(error)}\nSet HYDRA_FULL_ERROR=1 for the traceback.", file=sys.stderr)
        return 1

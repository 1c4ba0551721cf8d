"""`studyrunner run` and `studyrunner simulate`, which take Hydra's flags and overrides."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from studyrunner.cli.terminal import print_results, tell
from studyrunner.config.composer import Composer
from studyrunner.config.expansion import Planner
from studyrunner.config.hydra_internals import argument_parser
from studyrunner.config.overrides import parse, respell, typed_labels
from studyrunner.config.plan import Plan
from studyrunner.config.shown import as_they_run
from studyrunner.errors import require
from studyrunner.progress_display import progress_shown
from studyrunner.registry.names import current_registry
from studyrunner.report.choice.sweep_runs import failures
from studyrunner.runner.callbacks import around_command, callback_settings
from studyrunner.runner.execute import execute, missing_jobs
from studyrunner.runner.launch import launcher
from studyrunner.runner.lock import locked


def main(command: str, arguments: Sequence[str]) -> int:
    parser = argument_parser()
    parser.prog = f"studyrunner {command}"
    options = parser.parse_intermixed_args(arguments)
    require(options.experimental_rerun is None, "Use studyrunner reproduce DIR to run a stored study again.")
    require(not options.shell_completion, f"There is no shell completion. studyrunner {command} --help lists the keys.")
    folders = [Path(folder).resolve() for folder in (options.config_path, options.config_dir) if folder]
    composer = Composer(command, current_registry(), folders, options.config_name, options.overrides)
    if options.help or options.hydra_help or options.cfg or options.info:
        _show(command, composer, parser, options)
        return 0

    planner = Planner(command, composer, options.overrides, options.multirun)
    plan = planner.plan()
    for problem in composer.registry.problems():
        tell("Warning", problem)
    with locked(plan.output), around_command(planner.config, plan):
        return _carry_out(plan, composer, planner.config)


def _carry_out(plan: Plan, composer: Composer, config: DictConfig) -> int:
    missing = missing_jobs(plan)
    if plan.sweep:
        print(f"Jobs: {len(missing)} to run, {len(plan.jobs) - len(missing)} already done.", flush=True)
    elif not missing:
        print("Already done: the config, data and plugin code are unchanged. To run it all the same, add rerun=true.")
    if missing and plan.command == "simulate" and not plan.rerun:
        from studyrunner.runner.growth import carry_over  # a run need not wait for its imports

        kept, total = carry_over(plan, missing)
        if kept:
            print(f"Analyses, each of one replicate by one method: {total - kept:,} to run, {kept:,} already done.")
    launch = launcher(composer.hydra, config, plan) if plan.sweep and missing else None
    with progress_shown(in_logs=True):
        results = execute(plan, missing, launch, callback_settings(config))
    print_results(results)
    print(f"Results: {plan.output}", flush=True)
    if plan.report:
        from studyrunner.report.page import write_report  # matplotlib is slow to import

        print(f"Report: {write_report(results, plan.output)}")
    return int(plan.sweep and bool(failures(results)))


def _show(command: str, composer: Composer, parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    """Hydra's flags that print something and run nothing."""
    hydra = composer.hydra
    name = composer.config_name
    options.overrides = [respell(text, False, composer.registry) for text in typed_labels(options.overrides)[1]]
    for text in options.overrides:
        parse(text, composer.parser)
    if options.cfg:
        options.overrides = as_they_run(command, composer, options.overrides)
    composer.compose(options.overrides)  # for its short errors
    if options.help:
        hydra.app_help(name, parser, options)
    elif options.hydra_help:
        hydra.hydra_help(name, parser, options)
    elif options.cfg:
        hydra.show_cfg(name, options.overrides, options.cfg, options.package, options.resolve)
    else:
        hydra.show_info(options.info, name, options.overrides)

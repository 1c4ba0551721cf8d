"""Running a simulation study's replicates in parallel, and labelling them."""

import contextlib
import functools
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import joblib
import numpy as np
import xarray as xr

from studyrunner import limits
from studyrunner.analysis.pipeline import single_threaded
from studyrunner.errors import listing, require
from studyrunner.messages import collect_warnings, progress, warn
from studyrunner.numerics import Array
from studyrunner.registry.names import Registry, registry_for
from studyrunner.registry.options import to_plain
from studyrunner.results.files.provenance import attributes, input_hashes
from studyrunner.results.variables.labels import labelled, variable
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.experiment import Experiment, Replicate
from studyrunner.single_run import read_data


def simulate(
    settings: SimulationSettings,
    registry: Registry,
    workers: int | None,
    finished: Iterable[Replicate] = (),
    keep: Callable[[Replicate], None] = lambda replicate: None,
) -> xr.Dataset:
    """The dataset of every replicate. `workers` (None: every core) changes no result.

    It goes on after the first replicates, if those are `finished`, and passes each new one to `keep`.
    """
    intake, sha256 = read_data(settings) if settings.design.uses_data else (None, "")
    with collect_warnings() as warnings, single_threaded():
        with intake.explaining() if intake else contextlib.nullcontext():
            experiment = Experiment(settings, intake)
        require(
            settings.replicates * len(experiment.methods) * experiment.n_estimands <= limits.SIMULATION_CELLS,
            f"That is over {limits.SIMULATION_CELLS:,} estimates to store. Use fewer replicates or values of alpha.",
        )
        truth = experiment.true_means()
        replicates = list(finished)
        left = range(len(replicates), settings.replicates)
        hashes = " ".join([sha256, *input_hashes(settings, registry).values()])
        running = _replicates(experiment, left, registry, hashes, workers or joblib.cpu_count())
        for replicate in progress(running, "Replicates", len(left)):
            keep(replicate)
            replicates.append(replicate)
        _account_for_failures(experiment, replicates)
        gaps = _account_for_gaps(experiment, replicates)
    notes, earlier = (intake.notes, intake.warnings) if intake else (["SYNTHETIC data that the design generated."], ())
    unused = ["The simulation has no hidden confounder, so sensitivity plays no part."] * settings.sensitivity.active
    every_note = [*notes, *experiment.population.notes, *gaps, *unused]
    attrs = attributes("simulation", settings, registry, sha256, every_note, [*earlier, *warnings])
    return _dataset(experiment, truth, replicates).assign_attrs(attrs)


def _replicates(
    experiment: Experiment, left: range, registry: Registry, sha256: str, workers: int
) -> Iterator[Replicate]:
    count = len(left)
    if workers == 1 or not count:
        return map(experiment.replicate, left)
    config, size = json.dumps(to_plain(experiment.settings)), max(1, min(10, count // (4 * workers)))
    batches = (left[first : first + size] for first in range(0, count, size))
    tasks = (joblib.delayed(_batch)(config, registry.folder, sha256, batch) for batch in batches)
    return chain.from_iterable(joblib.Parallel(min(workers, count), return_as="generator")(tasks))


def _batch(config: str, folder: Path | None, sha256: str, indices: range) -> list[Replicate]:
    with collect_warnings(), single_threaded():  # the main process has already reported the set-up's warnings
        return [_rebuilt(config, folder, sha256).replicate(index) for index in indices]


@functools.lru_cache(maxsize=1)
def _rebuilt(config: str, folder: Path | None, sha256: str) -> Experiment:
    """A worker builds the experiment from its config, so plugins need not survive pickling.

    The files' hashes only keep a worker from reusing an experiment after one of them has changed.
    """
    settings = build_settings(SimulationSettings, json.loads(config), registry_for(folder))
    return Experiment(settings, read_data(settings)[0] if settings.design.uses_data else None)


def _account_for_failures(experiment: Experiment, replicates: list[Replicate]) -> None:
    methods = defaultdict(list)  # those that failed alike share a warning
    for position, name in enumerate(experiment.methods):
        if causes := Counter(cause for replicate in replicates if (cause := replicate.failures[position])):
            methods[causes.total(), causes.most_common(1)[0][0]].append(name)
    for (count, cause), names in methods.items():
        message = f"{count} of {len(replicates)} replicates failed for {listing(names)}"
        require(len(replicates) - count >= 2, f"{message}. The usual cause: {cause}")
        warn(f"{message}, and the summary covers the rest. The usual cause: {cause}")


def _account_for_gaps(experiment: Experiment, replicates: list[Replicate]) -> list[str]:
    """Warn of estimands that were only sometimes estimable, and return a note if some never were."""
    lost = np.isnan([replicate.values[:, 0] for replicate in replicates])
    never = lost.all(axis=(0, 1))
    for position, name in enumerate(experiment.methods):
        worked = [not replicate.failures[position] for replicate in replicates]
        if most := lost[worked, position][:, ~never].sum(axis=0).max(initial=0):
            warn(
                f"For {name}, some estimands were not estimable in up to {most} of {len(replicates)} replicates. "
                "Each row of the summary covers the rest, and counts those as failed."
            )
    return ["The summary leaves out what no replicate could estimate."] if never.any() else []


def _dataset(experiment: Experiment, truth: Array, replicates: list[Replicate]) -> xr.Dataset:
    values, failures, warned = (np.array(part).swapaxes(0, 1) for part in zip(*replicates, strict=True))
    clusters, settings, first = experiment.population.sample.clusters, experiment.settings, 0
    levels = [(method.inference or settings.inference).level for method in experiment.methods.values()]
    variables = {
        "failure": variable("method_name replicate", failures, "why the method failed, or empty"),
        "warned": variable("method_name replicate", warned.astype(np.int8), "1 if the analysis gave a warning"),
        "level": variable("method_name", levels, "confidence level of the intervals"),
        "n_clusters": variable("", len(clusters), "clusters in the population"),
        "n_units": variable("", clusters.n_units, "units in the population"),
    }
    if (network := experiment.population.sample.network) is not None:
        variables["mean_neighbours"] = variable("", network.degrees.mean(), "mean number of a unit's neighbours")
    if size := experiment.population.sample_size:
        variables["sample_size"] = variable("", size, "clusters in each replicate")
    for name, measure in experiment.measures.items():
        dims, what = measure.dims, measure.long_name
        block = values[..., first : first + measure.size].reshape(*values.shape[:3], *measure.shape)
        first += measure.size
        true = np.array([measure.truth(means) for means in truth])
        error = true.std(axis=0) / np.sqrt(max(len(true) - 1, 1))
        variables[name] = variable(("method_name", "replicate", "stat", *dims), block, what)
        variables[f"{name}_truth"] = variable(dims, true.mean(axis=0), f"true {what}")
        variables[f"{name}_truth_se"] = variable(dims, error, f"Monte Carlo error of the true {what}; 0 if exact")
    layout = experiment.layout
    labels = {kind.dim: places for kind, places in layout.places.items()} | {"horizon": layout.horizons}
    return labelled(variables, labels | {"method_name": list(experiment.methods), "subgroup": layout.subgroups}, {})

"""A simulation study from its settings to its dataset. It runs only the replicates that are not kept already."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from studyrunner import limits
from studyrunner.analysis.pipeline import single_threaded
from studyrunner.errors import listing, require
from studyrunner.intake.units import Intake
from studyrunner.messages import collect_warnings, progress, warn
from studyrunner.numerics import Array
from studyrunner.registry.names import Registry
from studyrunner.results.files.provenance import attributes
from studyrunner.results.variables.labels import labelled, variable
from studyrunner.settings import SimulationSettings
from studyrunner.simulation.batches import Batch, Shelf, Shelves, in_order
from studyrunner.simulation.experiment import Experiment
from studyrunner.simulation.workers import Workers
from studyrunner.single_run import read_data


@dataclass(frozen=True)
class Simulator:
    """How simulations are run. None of this changes a result.

    Attributes:
        workers: The number of processes, or None for every core.
        shelves: Where finished replicates are kept and found again, if anywhere.
        table: The data and its hash, for settings that name no file.
    """

    registry: Registry
    workers: int | None = None
    shelves: Shelves | None = None
    table: tuple[Intake, str] | None = None

    def run(self, settings: SimulationSettings, first: int = 0) -> xr.Dataset:
        """The dataset of every replicate, numbered from `first`."""
        intake, sha256 = (self.table or read_data(settings)) if settings.design.uses_data else (None, "")
        with collect_warnings() as warnings, single_threaded():
            with intake.explaining() if intake else contextlib.nullcontext():
                experiment = Experiment(settings, intake)
            require(
                settings.replicates * len(experiment.methods) * experiment.n_estimands <= limits.SIMULATION_CELLS,
                f"That is over {limits.SIMULATION_CELLS:,} estimates to store. "
                "Use fewer replicates or values of alpha.",
            )
            truth = experiment.true_means()
            with collect_warnings():  # a draw's own are counted with its replicate
                draws = experiment.fingerprint(truth)
            shelves = {name: self.shelves(settings, name, draws) for name in experiment.methods} if self.shelves else {}
            workers = Workers(settings, self.registry, sha256, self.workers)
            batches = _completed(experiment, range(first, first + settings.replicates), shelves, workers)
            _account_for_failures(batches)
            gaps = _account_for_gaps(batches)
        synthetic = ["SYNTHETIC data that the design generated."]
        notes, earlier = (intake.notes, intake.warnings) if intake else (synthetic, ())
        unused = [
            "The simulation has no hidden confounder, so sensitivity plays no part."
        ] * settings.sensitivity.active
        every_note = [*notes, *experiment.population.notes, *gaps, *unused]
        attrs = attributes("simulation", settings, self.registry, sha256, every_note, [*earlier, *warnings])
        return _dataset(experiment, truth, batches.values()).assign_attrs(attrs, draws=draws)


def _completed(experiment: Experiment, wanted: range, shelves: dict[str, Shelf], workers: Workers) -> dict[str, Batch]:
    """Each method's replicates: those on its shelf, and the rest, which are run and put there."""
    batches = {name: list(shelves[name].batches()) if shelves else [] for name in experiment.methods}
    held = {name: {index for batch in batches[name] for index in batch.indices.tolist()} for name in batches}
    work = {index: names for index in wanted if (names := tuple(name for name in held if index not in held[name]))}

    def finished() -> Iterator[int]:
        for by_method in workers.run(experiment, work):
            for name, batch in by_method.items():
                batches[name].append(batch)
                if shelves:
                    shelves[name].add(batch)
            yield from {index for batch in by_method.values() for index in batch.indices.tolist()}

    list(progress(finished(), "Replicates", len(work)))
    return {name: in_order(its_batches, wanted) for name, its_batches in batches.items()}


def _account_for_failures(batches: dict[str, Batch]) -> None:
    methods = defaultdict(list)  # those that failed alike share a warning
    for name, batch in batches.items():
        if causes := Counter(filter(None, batch.failures.tolist())):
            methods[causes.total(), len(batch.indices), causes.most_common(1)[0][0]].append(name)
    any_works = any(np.sum(batch.failures == "") >= 2 for batch in batches.values())
    for (count, total, cause), names in methods.items():
        message = f"{count} of {total} replicates failed for {listing(names)}"
        require(any_works, f"{message}. The usual cause: {cause}")
        warn(f"{message}{', and the summary covers the rest' * (count < total)}. The usual cause: {cause}")


def _account_for_gaps(batches: dict[str, Batch]) -> list[str]:
    """Warn of estimands that were only sometimes estimable, and return a note if some never were."""
    lost = {name: np.isnan(batch.values[:, 0]) for name, batch in batches.items()}
    never = np.all(list(lost.values()), axis=(0, 1))
    for name, batch in batches.items():
        if most := lost[name][batch.failures == ""][:, ~never].sum(axis=0).max(initial=0):
            warn(
                f"For {name}, some estimands were not estimable in up to {most} of {len(batch.indices)} replicates. "
                "Each row of the summary covers the rest, and counts those as failed."
            )
    return ["The summary leaves out what no replicate could estimate."] if never.any() else []


def _dataset(experiment: Experiment, truth: Array, batches: Iterable[Batch]) -> xr.Dataset:
    _, values, failures, warned = map(np.array, zip(*batches, strict=True))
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

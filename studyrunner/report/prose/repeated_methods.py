"""The methods section of a study that repeats an analysis: a sweep or a simulation."""

import xarray as xr

from studyrunner.report.choice.differences import Difference
from studyrunner.report.choice.names import joined
from studyrunner.report.prose.methods import Methods, Writer, run_methods
from studyrunner.results.stored.design import design_of


def sweep_methods(
    results: xr.Dataset, label: str, outcomes: list[str], keys: list[str], runs: int, paired: list[Difference]
) -> Methods:
    """Those of the run `label`, and what the others change. `paired` has the differences between runs."""
    paragraphs, references = run_methods(results)
    changes = [f"the outcome ({joined(outcomes)})"] if len(outcomes) > 1 else []
    changes += [key for key in keys if key not in ("data.outcome", "scenario")]
    varied = joined(changes) or "nothing else"
    if runs > 1:
        paragraphs.append(f"That describes the analysis “{label}”. We ran {runs} in all, varying {varied}.")
    if paired:
        paragraphs[-1] += (
            " We compared analyses in pairs: each estimate kept its standard error, and their correlation came from "
            "the independent units' influences on both."
        )
    if any("clustering" in difference.changed for difference in paired):
        paragraphs[-1] += " Where the clusterings differed, we matched clusters that overlap."
    return Methods(paragraphs, references)


def simulation_methods(simulation: xr.Dataset) -> Methods:
    writer = Writer(simulation)
    population = f"{int(simulation['n_units']):,} units"
    population += "" if writer.design.unclustered else f" in {int(simulation['n_clusters']):,} clusters"
    if "mean_neighbours" in simulation:
        population += f", with {float(simulation['mean_neighbours']):.1f} neighbours on average"
    else:
        population += " with fixed potential outcomes"
    sentences = [
        f"We drew treatment {simulation.sizes['replicate']:,} times for a population of {population} "
        f"(seed {writer.config['seed']}), and applied every method to the same draws."
    ]
    if "sample_size" in simulation:
        drawn = "units" if writer.design.unclustered else "clusters"
        sentences.append(f"Each draw was a sample of {int(simulation['sample_size']):,} of those {drawn}.")
    if rate := writer.config.get("attrition", {}).get("rate"):
        lost = "units was censored before the last horizon" if design_of(simulation).is_timed else "outcomes was lost"
        sentences.append(f"A share {rate:g} of the {lost}.")
    return writer.finish(
        [*sentences, *writer.roles(), *map(writer.plugin, ("design", "allocation", "f_alpha", "program"))]
    )

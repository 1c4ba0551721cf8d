"""The methods section of a simulation study: its design, its truth, its methods and its measures."""

from typing import Any

from studyrunner.report.choice.cells import Analysed
from studyrunner.report.choice.effect import stored
from studyrunner.report.choice.names import joined
from studyrunner.report.choice.performance import Study, effect_phrase, effect_scale
from studyrunner.report.choice.solutions import solutions
from studyrunner.report.prose.methods import Methods, Writer, spelled
from studyrunner.report.prose.references import MORRIS
from studyrunner.results.stored.design import design_of
from studyrunner.settings import with_values

_ROLES = {"estimator": "the estimator", "propensity": "the propensity model", "inference": "intervals by"}


def _draws(writer: Writer) -> list[str]:
    simulation = writer.results
    population = f"{int(simulation['n_units']):,} units"
    population += "" if writer.design.unclustered else f" in {int(simulation['n_clusters']):,} clusters"
    if "mean_neighbours" in simulation:
        population += f", with {float(simulation['mean_neighbours']):.1f} neighbours on average"
    sentences = [
        f"We drew {simulation.sizes['replicate']:,} replicates, each with new treatments, from a population of "
        f"{population} (seed {writer.config['seed']})."
    ]
    if "sample_size" in simulation:
        drawn = "units" if writer.design.unclustered else "clusters"
        sentences.append(f"Each replicate was a sample of {int(simulation['sample_size']):,} of those {drawn}.")
    if rate := writer.config.get("attrition", {}).get("rate"):
        lost = "units was censored before the last horizon" if design_of(simulation).is_timed else "outcomes was lost"
        sentences.append(f"A share {rate:g} of the {lost}.")
    return sentences


def _settings(study: Study) -> list[str]:
    if len(study.cells) == 1:
        return []
    keys = dict.fromkeys(key for cell in study.cells for key in cell.parts)
    values = {key: joined([*{cell.values[key]: None for cell in study.cells if key in cell.parts}]) for key in keys}
    varied = joined([f"{study.cells[0].called(key)} ({listed})" for key, listed in values.items()])
    return [
        f"That describes the setting “{study.cells[0].label}”. "
        f"We simulated {len(study.cells)} in all, varying {varied}."
    ]


def _truth(study: Study) -> list[str]:
    if not (rows := [row for row in study.headline if row.measures]):
        return []
    truths = [row["truth"] for row in rows]
    values = " to ".join(dict.fromkeys(f"{value:z.3g}".replace("-", "−") for value in (min(truths), max(truths))))
    error = max(row["truth_se"] for row in rows)
    source = f"from random draws, with a standard error of at most {error:.2g}" if error else "exactly"
    return [
        f"Our main estimand was {effect_phrase(rows)}, whose true value {'ranged from' if ' to ' in values else 'was'} "
        f"{values}. We computed true values {source}.",
        *effect_scale(rows),
    ]


def _plugins(analysed: Analysed) -> dict[str, dict[str, Any]]:
    """By kind. A method's true propensity is no plugin."""
    config = stored(analysed.run, "config")
    own = (config.get("methods") or {}).get(analysed.stored_name, {})
    plugins = {kind: own.get(kind) or config.get(kind) for kind in (*_ROLES, "response")}
    return {
        kind: plugin
        for kind, plugin in plugins.items()
        if plugin and not (kind == "propensity" and own.get("true_propensity"))
    }


def _methods(study: Study) -> list[str]:
    """Each by its plugins, with the options that tell it from the others."""
    plugins = {one.method: _plugins(one) for cell in reversed(study.cells) for one in cell.methods}

    def described(kind: str, plugin: dict[str, Any]) -> str:
        namesakes = [own[kind] for own in plugins.values() if kind in own and own[kind]["name"] == plugin["name"]]
        options = [
            f"{key} = {spelled(value)}" for key, value in plugin.items() if any(one[key] != value for one in namesakes)
        ]
        return f"{_ROLES.get(kind, 'the response model')} “{plugin['name']}”" + f" ({', '.join(options)})" * bool(
            options
        )

    responses_differ = len({str(own.get("response")) for own in plugins.values()}) > 1
    sentences = ["Within a setting, every method analysed the same replicates."] * (len(plugins) > 1)
    for method in study.methods:
        own = {kind: plugin for kind, plugin in plugins[method].items() if kind != "response" or responses_differ}
        parts = [described(kind, plugin) for kind, plugin in own.items()] + ["the true propensity"] * (
            "propensity" not in own
        )
        sentences.append(f"The method “{method}” used {joined(parts)}.")
    return sentences


def _new_plugins(study: Study) -> list[str]:
    """What each method that the manual does not cover says of itself, in the first line of its docstring."""
    runs = (one.run for cell in study.cells for one in cell.methods)
    records = {key: record for run in runs for key, record in stored(run, "plugins").items()}
    return [
        f"The plugin “{name}” is not part of studyrunner, and describes itself as “{record['purpose'].rstrip('.')}”."
        for key, record in records.items()
        for kind, _, name in [key.partition("=")]
        if kind in (*_ROLES, "response") and record["origin"] != "studyrunner" and record.get("purpose")
    ]


def _search(study: Study) -> list[str]:
    if not (found := solutions(study.cells)):
        return []
    first = found[0]
    return [
        f"To find the {first.key} that gives {100 * first.power:g}% power, we simulated {first.replicates.sum():,.0f} "
        f"further replicates at {len(first.values)} values, most of them near the answer"
        f"{', and likewise for each other answer' * (len(found) > 1)}. We fitted the probit of power as a line in "
        f"{'the square root of the value' if first.is_count else 'the value'}, or in a lower power of it if that "
        "fitted better, and inverted the line by Fieller's method. "
        "A replicate without an estimate counted as detecting nothing."
    ]


def _writer(study: Study) -> Writer:
    """A study that solves was simulated at its answer, and not at the value in its config."""
    writer = Writer(study.cells[0].run)
    if found := solutions(study.cells[:1]):
        writer.config = with_values(writer.config, {found[0].key: stored(writer.results, "solved")["setting"]})
    return writer


def simulation_methods(study: Study) -> Methods:
    writer = _writer(study)
    design = [writer.plugin("design"), *_draws(writer), *writer.roles()]
    design += [*map(writer.plugin, ("allocation", "f_alpha", "program")), *_settings(study), *_truth(study)]
    measures = writer.cited.cite(
        "We report bias, the standard deviation of the estimates, the root mean square of their standard errors, root "
        "mean squared error, coverage and power, each with its Monte Carlo standard error.",
        [MORRIS],
    )
    version = f"We used studyrunner {stored(writer.results, 'versions')['studyrunner']}."
    return writer.finish(design, [*_methods(study), *_new_plugins(study), measures, *_search(study), version])

"""Coverage of estimator=additive. Each population keeps its units and their noise, and draws the treatments again.

The noise is smooth over the map, and reaches further than the links. docs/each-neighbour.md has the results.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import expit

import studyrunner
from studyrunner.plugin import Array

ALPHA = [0.3, 0.6]
OWN = 1.0
UNCLUSTERED = {"clustering": "none", "propensity": "lottery"}


@dataclass
class Population:
    table: pd.DataFrame  # with the outcome that nobody's treatment would leave, as y
    terms: list  # a matrix for each term of the exposure
    slopes: list  # true, on the untreated
    assign: Callable
    options: dict
    effects: Callable | None = None  # of the neighbours, given the treatments, if not the terms times the slopes
    lost: Callable | None = None
    outcomes: pd.DataFrame | None = None  # a second table, which then has y
    more: dict = field(default_factory=dict)


def smooth(points: Array, scale: float, rng: Generator) -> Array:
    """A field with a variance of 1, as a sum of random waves."""
    waves = rng.normal(size=(points.shape[1], 200)) / scale
    return np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 200)).sum(axis=1) / 10


def within(points: Array, outer: float, inner: float = -1.0) -> sparse.csr_array:
    pairs = KDTree(points).query_pairs(outer, output_type="ndarray")
    pairs = pairs[np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) > inner]
    matrix = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    return matrix + matrix.T


def table_at(points: Array, rng: Generator, scale: float = 2.0) -> pd.DataFrame:
    noise = smooth(points, scale, rng) + 0.7 * rng.normal(size=len(points))
    return pd.DataFrame({"east": points[:, 0], "north": points[:, 1], "y": noise})


def scattered(size: int, links: float, rng: Generator) -> Array:
    return rng.uniform(0, np.sqrt(size * np.pi / links), (size, 2))


def shuffled(values: Array, blocks: Array | None = None) -> Callable:
    order = np.argsort(np.zeros(len(values)) if blocks is None else blocks, kind="stable")

    def assign(rng: Generator) -> Array:
        drawn = np.empty(len(values))
        drawn[order] = values[np.argsort((0 if blocks is None else blocks) + rng.random(len(values)))]
        return drawn

    return assign


def on_a_map(size: int, links: float, rng: Generator, points: Array | None = None) -> Population:
    points = scattered(size, links, rng) if points is None else points
    options = UNCLUSTERED | {"neighbours": {"name": "radius", "distance": 1}}
    assign = shuffled(1.0 * (np.arange(size) < 0.4 * size))
    return Population(table_at(points, rng), [within(points, 1)], [0.1], assign, options)


def town_and_country(rng: Generator) -> Population:
    towns = rng.uniform(0, 40, (6, 2)).repeat(75, axis=0) + rng.normal(0, 0.8, (450, 2))
    found = on_a_map(1500, 0, rng, np.vstack([towns, rng.uniform(0, 40, (1050, 2))]))
    found.table["y"] += 0.05 * found.terms[0].sum(axis=1)
    return found


def three_rings(rng: Generator) -> Population:
    found = on_a_map(1500, 38, rng)
    points = found.table[["east", "north"]].to_numpy()
    found.terms = [within(points, outer, inner) for inner, outer in ((-1, 1 / 3), (1 / 3, 2 / 3), (2 / 3, 1))]
    found.slopes = [0.3, 0.1, 0.0]
    found.options["neighbours"] |= {"rings": [1 / 3, 2 / 3]}
    return found


def own_effects(rng: Generator) -> Population:
    found = on_a_map(1500, 12, rng)
    effects = found.terms[0].copy()
    effects.data = rng.exponential(0.2, effects.nnz)
    found.slopes, found.effects = [effects.data.mean()], effects.dot
    return found


def confounded(rng: Generator) -> Population:
    found = on_a_map(1500, 12, rng)
    x = smooth(found.table[["east", "north"]].to_numpy(), 2, rng) + 0.3 * rng.normal(size=1500)
    found.table = found.table.assign(x1=x, y=found.table.y + x + 0.5 * np.tanh(x))
    found.assign = lambda rng: 1.0 * (rng.random(1500) < expit(0.8 * x - 0.4))
    found.options |= {"propensity": "logit", "covariates": ["x1"]}
    return found


def schools(count: int, paired: bool, rng: Generator) -> Population:
    sites = scattered(count, 3, rng)
    school = np.arange(count).repeat(rng.integers(12, 29, count))
    points = sites[school] + rng.normal(0, 0.15, (len(school), 2))
    table = table_at(points, rng).assign(school=school, pair=school // 2)
    table["y"] += 0.3 * rng.normal(size=count)[school]
    links = within(points, 1).tocoo()
    links.data *= school[links.row] != school[links.col]
    of_schools = shuffled(np.arange(count) % 2, np.arange(count) // 2 if paired else None)
    options = {
        "cluster": "school",
        "cluster_weights": "size",
        "propensity": {"name": "trial", "arm": "a", "blocks": "pair" if paired else None},
        "neighbours": {"name": "radius", "distance": 1, "other_clusters": True},
    }
    return Population(table, [links.tocsr()], [0.01], lambda rng: of_schools(rng)[school], options)


def plants(rng: Generator) -> Population:
    sources, places = rng.uniform(0, 12, (200, 2)), rng.uniform(0, 12, (1500, 2))
    size, distance = rng.lognormal(0, 0.5, 200), cdist(places, sources)
    weights = size * np.exp(-distance) * (distance <= 3)
    outcomes = table_at(places, rng)
    outcomes["y"] += 0.3 * weights.sum(axis=1)
    table = pd.DataFrame({"east": sources[:, 0], "north": sources[:, 1], "size": size})
    options = UNCLUSTERED | {"neighbours": {"name": "radius", "distance": 3, "decay": 1, "weight": "size"}}
    return Population(table, [weights], [-0.3], shuffled(1.0 * (np.arange(200) < 80)), options, outcomes=outcomes)


def with_interaction(found: Population) -> Population:
    """The treated get none of the spillover."""
    found.effects = lambda treated: (1 - treated) * (found.terms[0] @ treated) * found.slopes[0]
    found.options["estimator"] = {"name": "additive", "interaction": True}
    return found


def villages(count: int, crossing: bool, rng: Generator) -> Population:
    """Their units choose, with a random intercept."""
    village = np.arange(count).repeat(15)
    points = scattered(count, 1.5, rng)[village] + rng.normal(0, 0.5, (len(village), 2))
    x = rng.normal(size=len(village)) + 0.5 * rng.normal(size=count)[village]
    table = table_at(points, rng).assign(village=village, x1=x)
    table["y"] += x
    options = {"cluster": "village", "covariates": ["x1"], "propensity": "mixed_logit"}
    options["neighbours"] = {"name": "radius", "distance": 1} if crossing else "cluster"
    links = within(points, 1) if crossing else within(10.0 * village[:, None], 1)

    def assign(rng: Generator) -> Array:
        return 1.0 * (rng.random(len(x)) < expit(0.5 * x - 0.3 + 0.8 * rng.normal(size=count)[village]))

    return Population(table, [links], [0.1], assign, options)


def missing_outcomes(rng: Generator) -> Population:
    found = on_a_map(1500, 12, rng)
    x = rng.normal(size=1500)
    found.table = found.table.assign(x1=x, y=found.table.y + x)
    found.lost = lambda treated, rng: rng.random(1500) < expit(-1.2 + 0.7 * x + 0.8 * treated)
    found.options |= {"covariates": ["x1"], "missing": "drop"}
    return found


def saturation_trial(rng: Generator) -> Population:
    village = np.arange(45).repeat(20)
    table = table_at(scattered(45, 1, rng)[village], rng).assign(village=village)
    arms = shuffled(np.tile([0.0, 0.3, 0.6], 15))
    found = Population(table, [within(10.0 * village[:, None], 1)], [0.05], None, {"cluster": "village"})

    def assign(rng: Generator) -> Array:
        found.more["arm"] = arms(rng)[village]
        return 1.0 * (rng.random((45, 20)).argsort().ravel() < (20 * found.more["arm"]).round())

    found.assign = assign
    found.options["propensity"] = {"name": "trial", "arm": "arm"}
    found.options["allocation"], found.options["alpha"] = "as_assigned", [0, *ALPHA]
    return found


def small_strata(rng: Generator) -> Population:
    found = on_a_map(600, 12, rng)
    found.table = found.table.assign(stratum=found.table.east.rank().astype(int).sub(1) // 4)
    found.assign = shuffled(1.0 * (found.table.groupby("stratum").cumcount() < 2).to_numpy(), found.table.stratum)
    found.options["propensity"] = {"name": "lottery", "strata": "stratum"}
    return found


def hubs(rng: Generator) -> Population:
    """Everyone names five others, and a few are named by many."""
    fame = rng.pareto(1.5, 1000) + 1
    pairs = pd.DataFrame({"source": np.arange(1000).repeat(5), "target": rng.choice(1000, 5000, p=fame / fame.sum())})
    pairs = pairs.query("source != target").drop_duplicates()
    links = sparse.csr_array((np.ones(len(pairs)), (pairs.source, pairs.target)), shape=(1000, 1000))
    found = on_a_map(1000, 12, rng)
    found.table["y"] += links @ rng.normal(0, 0.4, 1000)
    found.terms = [links]
    found.options |= {"neighbours": {"name": "edges", "directed": True}, "edge_table": links}
    return found


def by_share(rng: Generator) -> Population:
    """The outcome follows the share of neighbours treated, and the analysis their number. Degrees are very uneven."""
    found = town_and_country(rng)
    links, degrees = found.terms[0], found.terms[0].sum(axis=1)
    found.effects = lambda treated: (links @ treated) / np.maximum(degrees, 1)
    found.slopes = [np.mean(degrees > 0) / degrees.mean()]
    return found


def bending(rng: Generator) -> Population:
    """Each further treated neighbour does less. The slope is then the mean effect of one more."""
    found = on_a_map(1500, 6, rng)
    links, degrees = found.terms[0], found.terms[0].sum(axis=1)
    found.effects = lambda treated: 1.5 * (1 - 0.5 ** (links @ treated))
    found.slopes = [np.average(0.75 * 0.8 ** (degrees - 1), weights=degrees)]
    return found


POPULATIONS = {
    "1,500 on a dense map": partial(on_a_map, 1500, 38),
    "400 on a map": partial(on_a_map, 400, 14),
    "Town and country": town_and_country,
    "Three rings": three_rings,
    "Each link has its own effect": own_effects,
    "Observational, with a smooth confounder": confounded,
    "80 schools treated whole": partial(schools, 80, False),
    "The same in 40 pairs": partial(schools, 80, True),
    "30 schools": partial(schools, 30, False),
    "200 plants reach 1,500 places": plants,
    "A slope for the untreated alone": lambda rng: with_interaction(on_a_map(1500, 12, rng)),
    "100 villages with `mixed_logit`, and links across them": partial(villages, 100, True),
    "60 such villages as the neighbours, for the untreated alone": lambda rng: with_interaction(
        villages(60, False, rng)
    ),
    "A third of the outcomes missing": missing_outcomes,
    "A saturation trial of 45 villages": saturation_trial,
    "A lottery in strata of four": small_strata,
    "Nominations, with hubs": hubs,
    "The spillover levels off": bending,
    "Town and country, where it follows the share": by_share,
}


@cache
def population(name: str) -> Population:
    return POPULATIONS[name](np.random.default_rng(list(POPULATIONS).index(name)))


def replicate(name: str, index: int) -> dict[str, float]:
    found, rng = population(name), np.random.default_rng([1, index])
    treated = found.assign(rng)
    exposures = np.column_stack([term @ treated for term in found.terms])
    effects = exposures @ found.slopes if found.effects is None else found.effects(treated)
    table, options = found.table.assign(a=treated, **found.more), {"estimator": "additive", "allocation": "bernoulli"}
    if found.outcomes is None:
        table["y"] = (table.y + OWN * treated + effects).mask(
            found.lost(treated, rng) if found.lost else table.y.isna()
        )
    else:
        options["outcome_table"] = found.outcomes.assign(y=found.outcomes.y + effects)
    with warnings.catch_warnings(action="ignore"):
        options |= {"alpha": ALPHA} | found.options
        results = studyrunner.analyze(table, outcome="y", treatment="a", x="east", y="north", **options)
    reach = np.array([term.sum(axis=1).mean() for term in found.terms])

    def holds(values: xr.DataArray, truth: Array | float) -> Array:
        return (values.sel(stat="lower").values <= truth) & (truth <= values.sel(stat="upper").values)

    slopes = results.slope.isel(exposure_term=slice(1, 1 + len(found.terms)))
    spillover = results.indirect.sel(treatment=0, alpha_from=ALPHA[0], alpha_to=ALPHA[1])
    tests = results.additivity_p_value.to_series() if "additivity_p_value" in results else {}
    return {
        "own": holds(results.slope.sel(exposure_term="own"), OWN) if found.outcomes is None else np.nan,
        "spillover": holds(spillover, np.ptp(ALPHA) * reach @ found.slopes),
        "sources": float(results.slope_sources[1:].min()),
        "warned": bool(re.search("Few independent|seems? to", results.attrs["warnings"])),
        **{f"slope {k}": held for k, held in enumerate(holds(slopes, np.array(found.slopes)))},
        **{f"test of {departure}": p_value < 0.05 for departure, p_value in tests.items()},
    }


def percent(shares: pd.Series) -> str:
    return "–".join(dict.fromkeys(f"{100 * share:.1f}" for share in (shares.min(), shares.max()))).replace("nan", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", default="", help="a pattern that the populations' names must hold")
    options = parser.parse_args()
    print("| Population | Links | Sources | Warned | Slopes | Own | Spillover | Tests |\n|" + " --- |" * 8)
    with ProcessPoolExecutor() as pool:
        for name in pd.Series(list(POPULATIONS)).loc[lambda names: names.str.contains(options.only)]:
            rows = pd.DataFrame(pool.map(partial(replicate, name), range(options.draws), chunksize=20)).astype(float)
            means, links = rows.mean(), sum((term != 0).sum(axis=1).mean() for term in population(name).terms)
            cells = [f"{links:.0f}", f"{rows.sources.median():.0f}", f"{means.warned:.0%}"]
            cells += [percent(means.filter(like=part)) for part in ("slope", "own", "spillover", "test")]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

"""Data and shortcuts that the tests share."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xlwt
from scipy.spatial import KDTree
from scipy.special import expit

import studyrunner
from studyrunner.numerics import Clusters
from studyrunner.plugin import Coordinates, Counterfactual, Covariates, Sample
from studyrunner.registry.names import current_registry
from studyrunner.report.choice.headline import choices_for
from studyrunner.results.tables.tidy import effects_table

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
ALPHA = [0.3, 0.5]
TRIAL = {"name": "trial", "arm": "arm"}
#: The jackknife with every cluster refitted, for identities that hold to rounding error.
EXACT = {"name": "jackknife", "exact_up_to": 1000}
#: The demo, made quick.
QUICK = ["study=demo", "inference=sandwich", "alpha.values=[0.3,0.5]", "report=false"]


def trial(n_clusters=40, sizes=(3, 8), sd=0.8, seed=0):
    """Confounded data with a direct effect of −1 and a spillover of −2."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(n_clusters), rng.integers(*sizes, n_clusters, endpoint=True))
    x1, x2 = rng.normal(size=(2, len(group)))
    treated = 1 * (rng.random(len(group)) < expit(-0.3 + 0.6 * x1 - 0.3 * x2 + rng.normal(0, sd, n_clusters)[group]))
    share = (np.bincount(group, treated)[group] - treated) / np.maximum(np.bincount(group)[group] - 1, 1)
    east, north = rng.uniform(0, 1000, (2, n_clusters))[:, group] + rng.normal(0, 10, (2, len(group)))
    outcome = 5 + x1 - treated - 2 * share + rng.normal(size=len(group))
    return pd.DataFrame({"Y": outcome, "A": treated, "g": group, "x1": x1, "x2": x2, "east": east, "north": north})


def analyze(frame, **changes):
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ["x1", "x2"], "x": "east", "y": "north"}
    return studyrunner.analyze(frame, **{"alpha": ALPHA, "inference": "sandwich"} | roles | changes)


def warnings_of(results):
    return " ".join(json.loads(results.attrs["warnings"]))


def notes_of(results):
    return " ".join(json.loads(results.attrs["data_notes"]))


def plugin(kind, name, **options):
    return current_registry().find(kind, name)(**options)


def sample_of(sizes, points=None, geographic=False):
    n = sum(sizes)
    points = np.random.default_rng(0).uniform(0, 100, (n, 2)) if points is None else np.asarray(points, dtype=float)
    return Sample(
        clusters=Clusters(np.array(sizes)),
        outcome=np.zeros(n),
        treatment=np.zeros(n),
        covariates=Covariates(np.empty((n, 0)), ()),
        coordinates=Coordinates(points, geographic),
    )


def vectors(n):
    return np.array(list(itertools.product((0.0, 1.0), repeat=n)))


def enumerated(allocation, sample, predictor, alpha):
    """The probability (2ⁿ, K) of every vector of a single cluster, and the counterfactual that gave it."""
    counterfactual = Counterfactual(allocation, sample, np.asarray(predictor), np.array(alpha), 0)
    return np.exp([counterfactual.log_probabilities(a)[0][0] for a in vectors(len(predictor))]), counterfactual


def assert_matches(found, expected, tolerance=1e-3):
    """Agreement relative to the expected array's largest entry."""
    expected = np.asarray(expected, dtype=float)
    assert np.shape(found) == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected)))


def assert_finite(results):
    for name, values in results.data_vars.items():
        if name.endswith(("_ratio", "_effectiveness")):  # with few events, a ratio's interval can be unbounded
            assert np.isfinite(values[:2]).all() and not np.isnan(values).any(), name
        else:
            assert values.dtype.kind != "f" or np.isfinite(values).all(), name


def assert_finite_or_explained(results):
    """Every estimate is a number with a standard error, or is NaN throughout and has a reason."""
    table = effects_table(results)
    gap = table.estimate.isna()
    assert (gap == table.not_estimable.notna()).all()
    assert table[gap][["se", "lower", "upper"]].isna().all(axis=None)
    assert np.isfinite(table[~gap][["estimate", "se"]]).all(axis=None)
    assert table[~gap][["lower", "upper"]].notna().all(axis=None)
    for name in ("direct", "indirect"):
        assert (results[f"{name}_band"].isnull() == results[name].sel(stat="estimate").isnull()).all()


def field_study(n_clusters=60, sizes=(4, 9), seed=0):
    """`trial` with ineligible units, clusters that have no others, sampling weights and two subgroups."""
    frame, rng = trial(n_clusters, sizes, seed=seed), np.random.default_rng([seed, 1])
    frame["poor"] = 1 * ((rng.random(len(frame)) < 0.7) & (frame.g % 15 > 0))
    frame["A"] *= frame.poor
    frame["s"], frame["sex"] = rng.uniform(0.5, 2, len(frame)), rng.choice(["F", "M"], len(frame))
    return frame.assign(Y=frame.Y + frame.A * (frame.sex == "F"))


def with_missing(frame, seed=0):
    """Outcomes lost more often among the untreated and where x1 is high. `rho` is the chance of keeping one."""
    rho = expit(0.3 + 0.8 * frame.A - 0.5 * frame.x1)
    return frame.assign(Y=frame.Y.where(np.random.default_rng([seed, 2]).random(len(frame)) < rho), rho=rho)


def write_xls(frame, name):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([frame.columns, *frame.astype(object).values]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, None if pd.isna(cell) else cell)
    book.save(name)


def randomised(frame=None, arms=(0.25, 0.75), shares=None, seed=0):
    """Clusters take the arms in turn, and treat those `shares` of their eligible. x1 explains most of the outcome."""
    frame, rng = trial(60, sizes=(8, 14), seed=seed) if frame is None else frame, np.random.default_rng([seed, 3])
    eligible = frame.get("poor", frame.g * 0 + 1)
    size, share = eligible.groupby(frame.g).transform("sum"), np.array(shares or arms)[frame.g % len(arms)]
    rank = pd.Series(rng.random(len(frame))).where(eligible == 1).groupby(frame.g).rank()
    frame = frame.assign(arm=np.array(arms)[frame.g % len(arms)], A=1 * (rank <= np.round(share * size)))
    others = (frame.groupby("g").A.transform("sum") - frame.A) / np.maximum(size - eligible, 1)
    return frame.assign(Y=5 + 3 * frame.x1 - frame.A - 2 * others + rng.normal(size=len(frame)))


def as_trial(frame, **changes):
    options = {"propensity": TRIAL, "allocation": "as_assigned", "alpha": None, "inference": EXACT}
    return analyze(frame, **options | changes)


def in_blocks(blocks, size=8, coverage=None, seed=0):
    """A trial whose `blocks` each list their clusters' arms. Blocks differ much more than the clusters within one.

    An arm treats its `coverage` of each cluster; by default all, or none in the arm 0. Treatment adds 1.
    """
    rng, arm = np.random.default_rng(seed), np.concatenate(blocks)
    block = np.repeat(np.arange(len(blocks)), [len(arms) for arms in blocks])
    share = np.array([coverage[name] for name in arm.tolist()]) if coverage else 1.0 * (arm != arm[0])
    g = np.repeat(np.arange(len(arm)), size)
    treated = 1 * (pd.Series(rng.random(len(g))).groupby(g).rank() <= np.round(share[g] * np.bincount(g)[g]))
    level = 3 * rng.normal(size=len(blocks))[block] + 0.3 * rng.normal(size=len(arm))
    x1, x2, noise = rng.normal(size=(3, len(g)))
    columns = {"A": treated, "g": g, "arm": arm[g], "block": block[g], "x1": x1, "x2": x2}
    return pd.DataFrame(columns).assign(Y=level[g] + treated + x1 + noise)


def as_blocked(frame, propensity=(), **changes):
    options = {"propensity": TRIAL | {"blocks": "block"} | dict(propensity), "x": None, "y": None}
    return as_trial(frame, **options | changes)


def on_a_map(n=400, degree=4, eligible=1.0, seed=0):
    """Confounded units with about `degree` others within 1. The direct effect is −1, and that of their share −2."""
    rng = np.random.default_rng(seed)
    points, x1, can = rng.uniform(0, np.sqrt(np.pi * n / degree), (n, 2)), rng.normal(size=n), rng.random(n) < eligible
    treated = 1 * (can & (rng.random(n) < expit(-0.2 + 0.4 * x1)))
    pairs = KDTree(points).query_pairs(1, output_type="ndarray")
    unit, neighbour = pairs.ravel(), pairs[:, ::-1].ravel()
    share = np.bincount(unit, treated[neighbour], n) / np.maximum(np.bincount(unit, can[neighbour], n), 1)
    frame = pd.DataFrame({"A": treated, "x1": x1, "can": can, "share": share, "sex": rng.integers(2, size=n)})
    return frame.assign(east=points[:, 0], north=points[:, 1], Y=x1 - treated - 2 * share + rng.normal(size=n))


def within_radius(frame, levels=(), **changes):
    """As study=network."""
    methods = {"clustering": "none", "propensity": "logit", "allocation": "bernoulli", "inference": "network"}
    neighbours = {"name": "radius", "distance": 1, "levels": levels}
    return analyze(frame, **methods | {"cluster": None, "covariates": ["x1"], "neighbours": neighbours} | changes)


def words_of(results):
    """The page's text, down to the record of how it was made."""
    page = studyrunner.write_report(results).read_text().partition("<h2>Provenance")[0]
    return re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", page, flags=re.S)


def censored(frame, seed=0):
    """`Y` becomes an event that came at the time `t`. The treated and those with a high x1 leave sooner."""
    rng = np.random.default_rng([seed, 4])
    comes = rng.exponential(np.exp(0.5 - 0.7 * (frame.Y - frame.Y.mean()) / frame.Y.std()))
    leaves = rng.exponential(np.exp(1 - 0.5 * frame.A - 0.4 * frame.x1))
    return frame.assign(Y=1 * (comes <= leaves), t=np.minimum(comes, leaves), comes=comes)


def others_mean(cluster, values):
    cluster, values = np.asarray(cluster), np.asarray(values, dtype=float)
    return (np.bincount(cluster, values)[cluster] - values) / np.maximum(np.bincount(cluster)[cluster] - 1, 1)


def errors_from(found, truth):
    """How many of its standard errors an estimate lies from the truth."""
    return abs(found.sel(stat="estimate").item() - truth) / found.sel(stat="se").item()


def by_slopes(frame, neighbours=(), **changes):
    """`within_radius` with estimator=additive, and further options of the radius."""
    options = {"estimator": "additive", "neighbours": {"name": "radius", "distance": 1} | dict(neighbours)}
    return within_radius(frame, **options | changes)


def main_rows(results):
    """Those of the report's main table."""
    return [effect.row(results) for effect in choices_for(results).main_effects(results)]

"""The table of docs/what-works.md, made by trying every cell. `python tests/what_works.py` writes it into that page."""

import warnings

import numpy as np
from omegaconf import OmegaConf

import studyrunner
from support import ROOT, censored, field_study, randomised, trial, with_missing

PAGE, HEADING = ROOT / "docs/what-works.md", "## The table\n\n"
ROLES = {"outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ["x1"], "x": "east", "y": "north"}
RADIUS = {"name": "radius", "distance": 18}
OF_A_TRIAL = {"propensity": {"name": "trial", "arm": "arm"}, "allocation": "as_assigned", "alpha": None}

#: Each column's name, and its arguments to `analyze`. Its `design` names one of `DESIGNS`.
ESTIMATORS = {
    f"`{name}`": {"estimator": name} for name in ("hajek", "ipw", "doubly_robust", "contextual", "regression")
}
COLUMNS = ESTIMATORS | {
    "`additive`": {"estimator": "additive"},
    "Network": {"neighbours": RADIUS},
    "Two-stage trial": OF_A_TRIAL | {"design": "two stages"},
    "Cluster trial": OF_A_TRIAL | {"design": "whole clusters"},
    "Censored time": {"time": "t", "outcome": "event", "horizons": 1},
}
DESIGNS = {
    None: lambda frame: frame,
    "two stages": randomised,
    "whole clusters": lambda frame: randomised(frame, arms=(0, 1)),
}
ROWS = {
    "[Subgroups and targets](field-studies.md)": {"subgroups": "sex", "target": "x2 > -1"},
    "[Sampling weights](field-studies.md)": {"weight": "s", "cluster_weights": "size"},
    "[Ineligible units](field-studies.md)": {"eligible": "poor"},
    "[Missing outcomes](field-studies.md#missing-values)": {"missing": "drop"},
    "[Non-compliance](trials.md#non-compliance)": {"received": "took"},
    "[Censored time](time-to-event.md)": COLUMNS["Censored time"],
    "[Neighbours by links or distance](networks.md)": COLUMNS["Network"],
    "[Rings, weights or kinds of link](each-neighbour.md#exposures)": {"neighbours": RADIUS | {"rings": [9]}},
    "[Exposure levels](networks.md#exposure-levels)": {"neighbours": {"name": "cluster", "levels": [0, 3]}},
    "[Two-stage trial](trials.md#two-stage-trials)": COLUMNS["Two-stage trial"],
    "[Cluster trial with named arms](trials.md#named-arms)": COLUMNS["Cluster trial"]
    | {"propensity": {"name": "trial", "arm": "arm", "control": 0}},
    "[Randomisation tests](trials.md#randomisation-tests)": COLUMNS["Two-stage trial"] | {"permutations": 19},
    "[Policies from the observed coverage](methods.md#estimands)": {"f_alpha": "odds_shift"},
    "[Programmes](programs.md)": {"program": "odds_multiplier"},
    "[`allocation=cluster_effect`](correlated-allocations.md)": {"allocation": "cluster_effect"},
    "[`allocation=spatial`](correlated-allocations.md)": {"allocation": {"name": "spatial", "tolerance": 0.05}},
    "[A learnt propensity](learners.md)": {"propensity": {"name": "learner", "learner": "boosting", "splits": 1}},
    "[Hidden confounders](assumptions.md)": {"sensitivity": "hidden_confounder"},
    "[The bootstrap](intervals.md)": {"inference": {"name": "bootstrap", "replicates": 20}},
    "[Independent groups](intervals.md#groups-and-blocks)": {"inference": {"name": "sandwich", "groups": "district"}},
}


def table_for(design, options):
    frame = field_study(48, sizes=(8, 10)) if "eligible" in options else trial(48, sizes=(8, 10))
    rng = np.random.default_rng(0)
    frame = DESIGNS[design](frame.assign(sex=rng.integers(2, size=len(frame)), s=rng.uniform(1, 2, len(frame))))
    followed = censored(frame)
    frame = frame.assign(event=followed.Y, t=followed.t, district=frame.g // 2, took=frame.A * (frame.x2 > -1))
    if "missing" in options:
        frame = with_missing(frame).assign(event=lambda lossy: lossy.event.where(lossy.Y.notna()))
    return frame


def refusal(row, column):
    """The error that the two together give, or ""."""
    options = OmegaConf.to_container(OmegaConf.merge(*map(as_mappings, (row, column))))
    options |= {"neighbours": options["neighbours"] | RADIUS} if "distance" in options.get("neighbours", ()) else {}
    if "allocation" in row and "design" not in row:
        options["allocation"] = row["allocation"]
    if "design" in row and "design" in column:
        options["design"] = column["design"] if "permutations" in row else row["design"]
    frame = table_for(options.pop("design", None), options)
    try:
        with warnings.catch_warnings(action="ignore"):
            studyrunner.analyze(frame, **ROLES | {"alpha": [0.4, 0.5], "inference": "sandwich"} | options)
    except studyrunner.StudyError as error:
        return str(error)
    return ""


def as_mappings(options):
    """With each plugin as a mapping, so that two of them can be merged."""
    plugins = ("neighbours", "propensity", "allocation")
    return {
        key: {"name": value} if key in plugins and isinstance(value, str) else value for key, value in options.items()
    }


def cell(row, column):
    """Empty where the row is the column, or another design."""
    is_a_design = "propensity" in row and "permutations" not in row
    if row == column or (is_a_design and "design" in column):
        return ""
    if not refusal(row, column):
        return "Yes"
    return "No" if "estimator" in column or refusal(row, column | {"estimator": "additive"}) else "With `additive`"


def table():
    rows = [["", *COLUMNS], ["---"] * (1 + len(COLUMNS))]
    rows += [[name, *(cell(row, column) for column in COLUMNS.values())] for name, row in ROWS.items()]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in rows)


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text(encoding="utf-8").partition(HEADING)[0] + HEADING + table(), encoding="utf-8")
